"""The bootstrap: refits to samples drawn from the fit, as in the paper, or from the subjects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array, chunks
from paneldpd.core.model.sampling import draw_counts, streams
from paneldpd.core.search.scp import STATUS_NAMES, USABLE, Solution
from paneldpd.design.specification import Options, Specification, prepare
from paneldpd.inference.goodness import STATISTICS, GoodnessOfFit, p_values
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


def bootstrap(panel: Panel, options: Options, gamma: float, seed: int, samples: Sequence[int]) -> pd.DataFrame:
    """A row for each sample, scheme and restriction: the refit and, if parametric, its goodness of fit.

    Sample 0 is the data itself. Every refit starts from its own sample, never from the first fit.
    """
    spec, estimator = prepare(panel, options)
    model, counts = spec.model, estimator.samples.counts
    goodness, layout, frames = GoodnessOfFit(model, panel.visits), model.layout, []

    def both(counts: Array, multiplicity: Array | None = None) -> dict[bool, Solution]:
        refitter = spec.estimator(counts, multiplicity)
        free = refitter.unrestricted(gamma)
        return {False: free} | ({True: refitter.restrict(free, gamma)} if spec.constraints else {})

    def record(scheme: str, restricted: bool, numbers: Sequence[int], refit: Solution, drawn: Array | None) -> None:
        frame = pd.DataFrame(model.reported(refit.x), columns=spec.names)
        frame[STATISTICS] = np.nan if drawn is None else goodness.statistics(drawn, refit.x)
        frames.append(
            frame.assign(
                gamma=gamma, restricted=restricted, scheme=scheme, sample=numbers, status=STATUS_NAMES[refit.status]
            )
        )

    parents = both(counts)
    binding = bool(spec.constraints) and not np.array_equal(parents[False].x, parents[True].x)
    for restricted, parent in parents.items():
        record("data", restricted, [0], parent, counts)
    for part in chunks(len(samples), spec.numbers_per_data_set):
        numbers = samples[part]
        for restricted, parent in parents.items():
            if not restricted or binding:  # Otherwise both fits give the same samples.
                means, variance = (np.exp(model.log_cell_means(parent.x)[0]), float(model.split(parent.x)[2][0]))
                drawn = np.stack(
                    [draw_counts(rng, layout, means, variance) for rng in streams(seed, ["parametric"], numbers)]
                )
                refitter = spec.estimator(drawn)
                free = refitter.unrestricted(gamma)
            record("parametric", restricted, numbers, refitter.restrict(free, gamma) if restricted else free, drawn)
        picks = (rng.integers(layout.subjects, size=layout.subjects) for rng in streams(seed, ["subjects"], numbers))
        for restricted, refit in both(
            counts, np.stack([np.bincount(pick, minlength=layout.subjects) for pick in picks])
        ).items():
            record("subjects", restricted, numbers, refit, None)
    return pd.concat(frames, ignore_index=True)


def _by_estimator(draws: pd.DataFrame) -> list[tuple[dict[str, object], pd.Series, pd.DataFrame]]:
    """For each γ and restriction: its labels, the fit to the data, and the refits in order."""
    return [
        (
            dict(zip(_GROUP, key, strict=True)),
            own[own["scheme"] == "data"].iloc[0],
            own[own["scheme"] != "data"].sort_values("sample"),
        )
        for key, own in draws.groupby(_GROUP)
    ]


def summarise(draws: pd.DataFrame) -> pd.DataFrame:
    """Bias and MSE around the fit to the data, and 95% percentile intervals. Failed refits are counted, not used."""
    names, frames = draws.columns[: draws.columns.get_loc(STATISTICS[0])], []
    for labels, parent, refits in _by_estimator(draws):
        estimate = parent[names].astype(float)
        for scheme, own in refits.groupby("scheme"):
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
