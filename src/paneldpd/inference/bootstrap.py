"""The bootstrap: refits to samples drawn from the fit, as in the paper, or from the subjects."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from tqdm import tqdm

from paneldpd.core.arrays import Array
from paneldpd.core.model.layout import Layout
from paneldpd.core.model.sampling import draw_counts
from paneldpd.core.search.misfit import flag_misfits
from paneldpd.core.search.scp import STATUS_NAMES, Solution, Status
from paneldpd.core.search.solver import Solver
from paneldpd.core.streams import streams
from paneldpd.design.specification import Specification, prepare
from paneldpd.inference.draws import STATISTICS
from paneldpd.inference.goodness import GoodnessOfFit
from paneldpd.options import Options
from paneldpd.panel import Panel

FULL_SIZE = 10_000


def default_sizes(spec: Specification) -> dict[str, int]:
    """10,000 samples where refits are very quick. Otherwise the reported estimator gets most, and the rest a glance."""
    layout = spec.model.layout
    # For one refit, roughly.
    microseconds = 3 * len(layout.designs.event) + (8 if spec.options.dispersion else 0.07) * layout.cells

    def size(budget: float, least: int) -> int:
        affordable = (size for size in (2000, 1000, 500, 200, 100) if least <= size <= budget / microseconds)
        return FULL_SIZE if microseconds <= 100 else next(affordable, least)

    return {"reported": size(1e6, 200 if microseconds < 1e5 else 50), "compared": size(4e5, 50)}


def from_model(spec: Specification, x: Array, seed: int, numbers: Sequence[int]) -> Array:
    """Counts (samples, cells) drawn from the fit x (1, p)."""
    model = spec.model
    distribution = (model.cell_means(x)[0], model.variation(x[0]), model.distribution.shared)
    return np.stack([draw_counts(rng, model.layout, *distribution) for rng in streams(seed, ["parametric"], numbers)])


def from_subjects(layout: Layout, seed: int, numbers: Sequence[int]) -> Array:
    """How often each resample holds each subject (samples, subjects). Clusters are drawn whole."""
    picks = (rng.integers(layout.units, size=layout.units) for rng in streams(seed, ["subjects"], numbers))
    multiplicity = np.stack([np.bincount(pick, minlength=layout.units) for pick in picks])
    return multiplicity if layout.cluster is None else multiplicity[:, layout.cluster]


def batches(spec: Specification, samples: Sequence[int], label: str | None = None) -> Iterator[Sequence[int]]:
    """Some of the samples at a time. With a `label`, work that takes over two seconds shows its progress."""
    with tqdm(total=len(samples), desc=label, unit=" refits", delay=2, mininterval=2, disable=label is None) as bar:
        for part in spec.batches(len(samples), 1 if label is None else 0.2):
            yield samples[part]
            bar.update(len(samples[part]))


def refits(spec: Specification, x: Array, gamma: float | None, scheme: str, seed: int, samples: int) -> pd.DataFrame:
    """The estimates under the constraints, for the same samples as `bootstrap` draws. A failed refit is empty."""
    assert spec.panel
    counts, found = spec.panel.data["count"].to_numpy()[None], []
    for numbers in batches(spec, range(1, samples + 1), "Bootstrap"):
        if scheme == "subjects":
            solver = spec.solver_for(gamma, counts, from_subjects(spec.model.layout, seed, numbers))
        else:
            solver = spec.solver(from_model(spec, x, seed, numbers))
        refit = solver.fit(gamma or 0.0)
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
    solver = spec.solver_for(gamma, counts)
    robustness = solver.objective.chosen_weights(solver.all_rows)
    goodness = GoodnessOfFit(model, None if robustness is None else robustness[0])

    def both(solver: Solver) -> dict[bool, Solution]:
        free = solver.unrestricted(value)
        return {False: free} | ({True: solver.restrict(free, value)} if spec.constraints else {})

    def record(scheme: str, restricted: bool, numbers: Sequence[int], refit: Solution, drawn: Array | None) -> None:
        frame = pd.DataFrame(model.reported(refit.x), columns=spec.names)
        with np.errstate(all="ignore"):
            frame[STATISTICS] = np.nan if drawn is None else goodness.statistics(drawn, refit.x)
        about = {"restricted": restricted, "scheme": scheme, "sample": numbers, "status": STATUS_NAMES[refit.status]}
        frames.append(frame.assign(gamma=np.nan if gamma is None else gamma, **about))

    fits, parents = both(solver), {}
    for restricted, parent in fits.items():
        record("data", restricted, [0], parent := flag_misfits(solver, fits[False], parent, value), counts)
        if parent.status[0] <= Status.AT_BOUND:
            parents[restricted] = parent.x
    for numbers in batches(spec, samples if parents else []):
        source = None
        for restricted, x in parents.items():
            if source is None or not np.array_equal(x, source):  # Otherwise both fits give the same samples.
                source, drawn = x, from_model(spec, x, seed, numbers)
                refitter = spec.solver(drawn)
                free = refitter.unrestricted(value)
            record("parametric", restricted, numbers, refitter.restrict(free, value) if restricted else free, drawn)
        if not resample:  # Goodness of fit needs only the parametric samples.
            continue
        resampled = both(spec.solver_for(gamma, counts, from_subjects(model.layout, seed, numbers)))
        for restricted in parents:
            record("subjects", restricted, numbers, resampled[restricted], None)
    return pd.concat(frames, ignore_index=True)
