"""The bootstrap: refits to samples drawn from the fit, as in the paper, or from the subjects."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from tqdm import tqdm

from paneldpd.core.arrays import Array
from paneldpd.core.families.family import Need
from paneldpd.core.model.layout import Layout
from paneldpd.core.model.strata import resample_in_strata
from paneldpd.core.search.misfit import flag_misfits
from paneldpd.core.search.scp import STATUS_NAMES, Solution, Status
from paneldpd.core.search.solver import Solver
from paneldpd.core.streams import streams
from paneldpd.design.preparation import prepare
from paneldpd.design.specification import Specification
from paneldpd.estimation.estimate import Estimate
from paneldpd.estimators import Estimator
from paneldpd.inference.draws import STATISTICS
from paneldpd.inference.goodness import GoodnessOfFit
from paneldpd.options import Options
from paneldpd.panel import Panel

FULL_SIZE = 10_000
# With so many counts, a simulation stops once this many samples are as extreme as the data.
COSTLY_CELLS = 10_000
FEW_HITS = 8
_FEW_UNITS = 30


def default_sizes(spec: Specification) -> dict[str, int]:
    """10,000 samples where refits are very quick. Otherwise the reported estimator gets most, and the rest a glance."""
    layout = spec.model.layout
    microseconds = 3 * len(layout.designs.event) + spec.family.microseconds_per_count * layout.cells  # For one refit.
    if microseconds <= 100:
        return {"reported": FULL_SIZE, "compared": FULL_SIZE}

    def size(budget: float, least: int) -> int:
        affordable = (size for size in (2000, 1000, 500, 200, 100) if least <= size <= budget / microseconds)
        return next(affordable, least)

    return {"reported": size(1e6, 200 if microseconds < 1e5 else 50), "compared": size(4e5, 50)}


def few_units_warnings(layout: Layout) -> list[str]:
    if layout.degrees_of_freedom + 1 >= _FEW_UNITS:
        return []
    units = "subjects" if layout.cluster is None else "clusters"
    if layout.stratum is not None:
        units += f", which have {layout.degrees_of_freedom} degrees of freedom within their strata"
    return [
        f"The bootstrap resamples only {layout.units} {units}. With fewer than {_FEW_UNITS} its intervals tend to be "
        "too short. Prefer the sandwich intervals, which have a small-sample correction."
    ]


def from_model(spec: Specification, x: Array, seed: int, numbers: Sequence[int]) -> Array:
    """Counts (samples, cells) drawn from the fit x (1, p)."""
    model = spec.model
    means = model.cell_means(x)[0]
    spread = x[0, model.mean_size :]
    generators = streams(seed, ["parametric"], numbers)
    return np.stack([spec.family.draw(rng, spread, model.layout, means) for rng in generators])


def from_subjects(layout: Layout, seed: int, numbers: Sequence[int]) -> Array:
    """How often each resample holds each subject (samples, subjects). Clusters are drawn whole, within strata."""

    def resample(rng: np.random.Generator) -> Array:
        if layout.stratum is not None:
            return resample_in_strata(rng, layout.stratum)
        return np.bincount(rng.integers(layout.units, size=layout.units), minlength=layout.units)

    multiplicity = np.stack([resample(rng) for rng in streams(seed, ["subjects"], numbers)])
    return multiplicity[:, : layout.subjects] if layout.cluster is None else multiplicity[:, layout.cluster]


def batches(spec: Specification, samples: Sequence[int], label: str | None = None) -> Iterator[Sequence[int]]:
    """Some of the samples at a time. With a `label`, work that takes over two seconds shows its progress."""
    hidden = None if label else True  # With None, it shows on a terminal alone.
    with tqdm(total=len(samples), desc=label, unit=" refits", delay=2, mininterval=2, disable=hidden) as bar:
        for part in spec.batches(len(samples), share=1 if label is None else 0.2):
            yield samples[part]
            bar.update(len(samples[part]))


def refits(estimate: Estimate, scheme: str, seed: int, samples: int) -> pd.DataFrame:
    """The estimates under the constraints, for the same samples as `bootstrap` draws. A failed refit is empty."""
    spec = estimate.spec
    found = []
    for numbers in batches(spec, range(1, samples + 1), "Bootstrap"):
        if scheme == "subjects":
            solver = spec.solver_for(estimate.estimator, spec.counts, from_subjects(spec.model.layout, seed, numbers))
        else:
            solver = spec.solver(from_model(spec, estimate.x, seed, numbers))
        refit = solver.fit(estimate.estimator.gamma)
        found.append(np.where(refit.status[:, None] <= Status.AT_BOUND, spec.model.reported(refit.x), np.nan))
    return pd.DataFrame(np.concatenate(found), pd.RangeIndex(1, samples + 1, name="sample"), spec.names)


def bootstrap(
    panel: Panel, options: Options, estimator: Estimator, seed: int, samples: Sequence[int], resample: bool = True
) -> pd.DataFrame:
    """A row for each sample, scheme and restriction: the refit and, if parametric, its goodness of fit.

    Sample 0 is the data itself, and a fit to it that failed gets no others. Every refit starts from its own sample.
    The default estimator screens each resample of the subjects anew. Goodness of fit does without `resample`.
    """
    spec = prepare(panel, options)[0]
    run = _Bootstrap(spec, estimator, seed)
    for numbers in batches(spec, samples if run.parents else []):
        if spec.family.has(Need.PARAMETRIC_BOOTSTRAP):
            run.add_parametric(numbers)
        if resample:
            run.add_resamples(numbers)
    return pd.concat(run.frames, ignore_index=True)


class _Bootstrap:
    """The fits to the data, and a growing record of refits. Fits are keyed by whether they are restricted."""

    def __init__(self, spec: Specification, estimator: Estimator, seed: int) -> None:
        self.spec = spec
        self.estimator = estimator
        self.seed = seed
        self.frames: list[pd.DataFrame] = []
        self.parents: dict[bool, Array] = {}

        solver = spec.solver_for(estimator, spec.counts)
        robustness = solver.objective.chosen_weights(solver.all_rows)
        self.goodness = GoodnessOfFit(spec, None if robustness is None else robustness[0])
        fits = self._fit(solver)
        for restricted, solution in fits.items():
            parent = flag_misfits(solver, fits[False], solution, estimator.gamma)
            self._record("data", restricted, [0], parent, spec.counts)
            if parent.status[0] <= Status.AT_BOUND:
                self.parents[restricted] = parent.x

    def add_parametric(self, numbers: Sequence[int]) -> None:
        source = None
        for restricted, x in self.parents.items():
            if source is None or not np.array_equal(x, source):  # Otherwise both fits give the same samples.
                source = x
                drawn = from_model(self.spec, x, self.seed, numbers)
                solver = self.spec.solver(drawn)
                refit = solver.unrestricted(self.estimator.gamma)
            if restricted:
                refit = solver.restrict(refit, self.estimator.gamma)
            self._record("parametric", restricted, numbers, refit, drawn)

    def add_resamples(self, numbers: Sequence[int]) -> None:
        multiplicity = from_subjects(self.spec.model.layout, self.seed, numbers)
        fits = self._fit(self.spec.solver_for(self.estimator, self.spec.counts, multiplicity))
        for restricted in self.parents:
            self._record("subjects", restricted, numbers, fits[restricted], None)

    def _fit(self, solver: Solver) -> dict[bool, Solution]:
        fits = {False: solver.unrestricted(self.estimator.gamma)}
        if self.spec.constraints:
            fits[True] = solver.restrict(fits[False], self.estimator.gamma)
        return fits

    def _record(
        self, scheme: str, restricted: bool, numbers: Sequence[int], refit: Solution, counts: Array | None
    ) -> None:
        model = self.spec.model
        frame = pd.DataFrame(model.reported(refit.x), columns=self.spec.names)
        frame[STATISTICS] = np.nan
        if counts is not None and self.spec.has_distribution:
            with np.errstate(all="ignore"):
                frame[STATISTICS] = self.goodness.statistics(counts, refit.x)
        about = {"restricted": restricted, "scheme": scheme, "sample": numbers, "status": STATUS_NAMES[refit.status]}
        self.frames.append(frame.assign(gamma=self.estimator.table_gamma, **about))
