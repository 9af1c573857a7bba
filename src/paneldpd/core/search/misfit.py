"""Whether a minimum misses the bulk of the data, overall or for a group of subjects.

DPD can run away: when every subject is improbable, the objective is least at an enormous mean. It can also shrink onto
a tight minority. Outliers only raise what is seen, so a fit is too high if it exceeds all the events, and too low if it
falls short of those that are left without extreme subjects.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from paneldpd.core.arrays import Array, group_sums, run_starts
from paneldpd.core.search.scp import Solution, Status
from paneldpd.core.search.solver import Solver

# A group gets more room than the whole, since no covariate's form is exact.
_FACTOR_OVERALL = 2.0
_FACTOR_IN_A_GROUP = 4.0
# A gap must also be far beyond chance: this many standard errors and, for a fit that is too high, this improbable.
_STANDARD_ERRORS = 3.5
_CHANCE = 1e-4
_FRAILTY_VARIANCES = (1.0, 3.0)  # A wild fit's estimate cannot be trusted beyond these.
_EXTREME = 5.0  # Times the median subject's events.


class Miss(NamedTuple):
    place: int  # In the batch.
    partition: int  # 0 for the whole data, and then the solver's partitions from 1.
    group: int
    event: int
    observed: float
    expected: float


def misses(solver: Solver, x: Array, rows: Array) -> Iterator[Miss]:
    """Every group and event type that the fits x (B, p) to the data sets `rows` miss."""
    model = solver.model
    layout = model.layout
    if model.distribution.within_subjects:  # Its means are not those of the observed if follow-up is informative.
        return
    counts, weights = solver.cell_sums
    counts = counts[rows]
    with np.errstate(all="ignore"):
        means = model.marginal_design_means(x)
    weighted_means = weights[rows] * means
    variance = model.variance(x).clip(*_FRAILTY_VARIANCES)

    whole = np.zeros_like(layout.designs.event)
    for partition, groups in enumerate([whole, *solver.partitions()]):
        factor = _FACTOR_OVERALL if partition == 0 else _FACTOR_IN_A_GROUP
        codes = groups * layout.events + layout.designs.event
        observed = layout.subjects * group_sums(counts, codes, codes.max() + 1)
        expected = layout.subjects * group_sums(weighted_means, codes, codes.max() + 1)
        # The sums are cheap. Only where they are far apart are the subjects looked at.
        suspect = (expected > factor * observed) | (observed > factor * expected)
        for code in np.flatnonzero(suspect.any(axis=0)).tolist():
            places = np.flatnonzero(suspect[:, code])
            subject_counts, subject_means = _subject_totals(solver, rows[places], means[places], codes == code)
            group, event = divmod(code, layout.events)
            for place in places[_is_significant(subject_counts, subject_means, variance[places], factor)]:
                yield Miss(place, partition, group, event, observed[place, code], expected[place, code])


def _subject_totals(solver: Solver, rows: Array, means: Array, in_group: Array) -> tuple[Array, Array]:
    """Each subject's observed and expected events (B, subjects) in the design cells that are `in_group`."""
    layout = solver.model.layout
    cells = np.flatnonzero(in_group[layout.design_cell])
    first = run_starts(layout.cell_subject[cells])
    observed = np.add.reduceat(solver.samples.counts_of(rows).take(cells, axis=1), first, axis=1)
    expected = np.add.reduceat(means.take(layout.design_cell[cells], axis=1), first, axis=1)
    return observed.astype(float), expected.clip(1e-200, 1e200)


def _is_significant(counts: Array, means: Array, variance: Array, factor: float) -> Array:
    """(B,) whether a fit is out by `factor`, and by more than chance, from the subjects' totals (B, subjects)."""
    too_high = means.sum(axis=1) > counts.sum(axis=1)
    median_ratio = np.median(counts / means, axis=1, keepdims=True)
    is_ordinary = counts <= _EXTREME * (median_ratio * means + 0.5)
    kept = too_high[:, None] | is_ordinary
    observed = (counts * kept).sum(axis=1)
    expected = (means * kept).sum(axis=1)
    low = np.where(too_high, observed, expected)
    high = np.where(too_high, expected, observed)
    standard_error = np.linalg.norm(counts * kept, axis=1) + 1

    # Low counts show little spread, so a few subjects with small frailties need the gamma distribution's lower tail.
    expected = np.maximum(expected, 1e-200)
    shape = 1 / (1 / expected + variance / counts.shape[1])
    by_chance = too_high & (gammainc(shape, shape * (observed + 1) / expected) > _CHANCE)
    return ~by_chance & (high > factor * low) & (high - low > _STANDARD_ERRORS * standard_error)


def _has_miss(solver: Solver, x: Array, rows: Array) -> Array:
    """(B,) whether each fit misses any group."""
    found = np.zeros(len(rows), bool)
    if len(rows) > 0:
        for miss in misses(solver, x, rows):
            found[miss.place] = True
    return found


def flag_misfits(
    solver: Solver, free: Solution, solution: Solution, gamma: float, rows: Array | None = None
) -> Solution:
    """`solution`, with the status MISFIT where it misses. What the constraints alone force does not count."""
    if rows is None:
        rows = solver.all_rows
    fitted = np.flatnonzero(solution.status <= Status.AT_BOUND)
    missed = fitted[_has_miss(solver, solution.x[fitted], rows[fitted])]

    if solver.restrictions is not None:
        # The constraints force a miss if the free fit has none, and the restricted MLE has one too.
        forced = ~_has_miss(solver, free.x[missed], rows[missed])
        if gamma > 0 and forced.any():
            data_sets = rows[missed[forced]]
            forced[forced] = _has_miss(solver, solver.fit(0.0, data_sets).x, data_sets)
        missed = missed[~forced]

    status = solution.status.copy()
    status[missed] = Status.MISFIT
    return solution._replace(status=status)


def checked_fit(solver: Solver, gamma: float, rows: Array | None = None) -> Solution:
    """`Solver.fit`, with misfits flagged."""
    free = solver.unrestricted(gamma, rows)
    restricted = solver.restrict(free, gamma, rows)
    return flag_misfits(solver, free, restricted, gamma, rows)
