"""The bootstrap: refits to samples drawn from the fit, as in the paper, or from the subjects."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from tqdm import tqdm

from paneldpd.core.arrays import Array, chunks
from paneldpd.core.model.layout import Layout
from paneldpd.core.model.sampling import draw_counts, streams
from paneldpd.core.search.estimator import Estimator
from paneldpd.core.search.misfit import judged
from paneldpd.core.search.scp import STATUS_NAMES, Solution, Status
from paneldpd.design.specification import Specification, prepare
from paneldpd.inference.goodness import STATISTICS, GoodnessOfFit, p_values
from paneldpd.labels import USABLE
from paneldpd.options import Options
from paneldpd.panel import Panel

FULL_SIZE = 10_000
_GROUP = ["gamma", "restricted"]


def default_size(spec: Specification) -> int:
    """10,000 samples, or as many as keep the whole bootstrap of a large file to a few minutes."""
    layout = spec.model.layout
    microseconds = 3 * len(layout.designs.event) + 0.07 * layout.cells  # For one refit, roughly.
    if microseconds <= 1000:
        return FULL_SIZE
    return next((size for size in (2000, 1000, 500, 200, 100) if size * microseconds <= 3.2e6), 50)


def from_model(spec: Specification, x: Array, seed: int, numbers: Sequence[int]) -> Array:
    """Counts (samples, cells) drawn from the fit x (1, p)."""
    model = spec.model
    law = (model.cell_means(x)[0], model.variation(x[0]), model.law.shared)
    return np.stack([draw_counts(rng, model.layout, *law) for rng in streams(seed, ["parametric"], numbers)])


def from_subjects(layout: Layout, seed: int, numbers: Sequence[int]) -> Array:
    """How often each resample holds each subject (samples, subjects). Clusters are drawn whole."""
    picks = (rng.integers(layout.units, size=layout.units) for rng in streams(seed, ["subjects"], numbers))
    multiplicity = np.stack([np.bincount(pick, minlength=layout.units) for pick in picks])
    return multiplicity if layout.cluster is None else multiplicity[:, layout.cluster]


def batches(spec: Specification, samples: Sequence[int], label: str | None = None) -> Iterator[Sequence[int]]:
    """Some of the samples at a time. With a `label`, work that takes over two seconds shows its progress."""
    with tqdm(total=len(samples), desc=label, unit=" refits", delay=2, mininterval=2, disable=label is None) as bar:
        for part in chunks(len(samples), spec.numbers_per_data_set * (1 if label is None else 5)):
            yield samples[part]
            bar.update(len(samples[part]))


def refits(spec: Specification, x: Array, gamma: float | None, scheme: str, seed: int, samples: int) -> pd.DataFrame:
    """The estimates under the constraints, for the same samples as `bootstrap` draws. A failed refit is empty."""
    assert spec.panel
    counts, found = spec.panel.data["count"].to_numpy()[None], []
    for numbers in batches(spec, range(1, samples + 1), "Bootstrap"):
        if scheme == "subjects":
            estimator = spec.estimator_for(gamma, counts, from_subjects(spec.model.layout, seed, numbers))
        else:
            estimator = spec.estimator(from_model(spec, x, seed, numbers))
        refit = estimator.fit(gamma or 0.0)
        found.append(np.where(refit.status[:, None] <= Status.AT_BOUND, spec.model.reported(refit.x), np.nan))
    return pd.DataFrame(np.concatenate(found), pd.RangeIndex(1, samples + 1, name="sample"), spec.names)


def bootstrap(
    panel: Panel, options: Options, gamma: float | None, seed: int, samples: Sequence[int], resample: bool = True
) -> pd.DataFrame:
    """A row for each sample, scheme and restriction: the refit and, if parametric, its goodness of fit.

    Sample 0 is the data itself, and a fit to it that failed gets no others. Every refit starts from its own sample.
    A γ of None is the default estimator, which screens each resample of the subjects anew.
    """
    spec, plain = prepare(panel, options)
    model, counts, value, frames = spec.model, plain.samples.counts, gamma or 0.0, []
    estimator = spec.estimator_for(gamma, counts)
    say = estimator.objective.chosen_weights(estimator.everything)
    goodness = GoodnessOfFit(model, None if say is None else say[0])

    def both(estimator: Estimator) -> dict[bool, Solution]:
        free = estimator.unrestricted(value)
        return {False: free} | ({True: estimator.restrict(free, value)} if spec.constraints else {})

    def record(scheme: str, restricted: bool, numbers: Sequence[int], refit: Solution, drawn: Array | None) -> None:
        frame = pd.DataFrame(model.reported(refit.x), columns=spec.names)
        with np.errstate(all="ignore"):
            frame[STATISTICS] = np.nan if drawn is None else goodness.statistics(drawn, refit.x)
        about = {"restricted": restricted, "scheme": scheme, "sample": numbers, "status": STATUS_NAMES[refit.status]}
        frames.append(frame.assign(gamma=np.nan if gamma is None else gamma, **about))

    fits, parents = both(estimator), {}
    for restricted, parent in fits.items():
        record("data", restricted, [0], parent := judged(estimator, fits[False], parent, value), counts)
        if parent.status[0] <= Status.AT_BOUND:
            parents[restricted] = parent.x
    for numbers in batches(spec, samples if parents else []):
        source = None
        for restricted, x in parents.items():
            if source is None or not np.array_equal(x, source):  # Otherwise both fits give the same samples.
                source, drawn = x, from_model(spec, x, seed, numbers)
                refitter = spec.estimator(drawn)
                free = refitter.unrestricted(value)
            record("parametric", restricted, numbers, refitter.restrict(free, value) if restricted else free, drawn)
        if not resample:  # Goodness of fit needs only the parametric samples.
            continue
        resampled = both(spec.estimator_for(gamma, counts, from_subjects(model.layout, seed, numbers)))
        for restricted in parents:
            record("subjects", restricted, numbers, resampled[restricted], None)
    return pd.concat(frames, ignore_index=True)


def _by_estimator(draws: pd.DataFrame) -> list[tuple[dict[str, object], pd.Series, pd.DataFrame]]:
    """For each γ and restriction: its labels, the fit to the data, and the refits in order."""
    return [
        (
            dict(zip(_GROUP, key, strict=True)),
            own[own["scheme"] == "data"].iloc[0],
            own[own["scheme"] != "data"].sort_values("sample"),
        )
        for key, own in draws.groupby(_GROUP, dropna=False)
    ]


def summarise(draws: pd.DataFrame) -> pd.DataFrame:
    """Bias and MSE around the fit to the data, and 95% percentile intervals. Failed refits are counted, not used."""
    names, frames = draws.columns[: draws.columns.get_loc(STATISTICS[0])], []
    for labels, parent, refits in _by_estimator(draws):
        estimate = parent[names].astype(float) * (1 if parent["status"] in USABLE else np.nan)
        for scheme in ("parametric", "subjects"):
            own = refits[refits["scheme"] == scheme]
            values = own.loc[own["status"].isin(USABLE), names]
            errors = values - estimate
            measures = {
                "estimate": estimate,
                "bias": errors.mean(),
                "bias_mcse": errors.sem(),
                "mse": (errors**2).mean(),
                "mse_mcse": (errors**2).sem(),
                "se": values.std(),
                "lower": values.quantile(0.025),
                "upper": values.quantile(0.975),
            }
            tallies = {
                "samples": len(own),
                "failed": len(own) - len(values),
                "at_bound": (own["status"] == "at_bound").sum(),
            }
            frames.append(pd.DataFrame({**labels, "scheme": scheme, "parameter": names, **measures, **tallies}))
    return pd.concat(frames, ignore_index=True)


def goodness_of_fit(draws: pd.DataFrame) -> pd.DataFrame:
    frames = []
    for labels, parent, refits in _by_estimator(draws):
        own = refits[refits["scheme"] == "parametric"]
        usable = own["status"].isin(USABLE)
        table = p_values(parent[STATISTICS].to_numpy(float), own.loc[usable, STATISTICS].to_numpy())
        frames.append(pd.DataFrame({**labels, **table, "failed": (~usable).sum()}))
    return pd.concat(frames, ignore_index=True)
