"""Whether a minimum misses the bulk of the data, overall or for a group of subjects.

DPD can run away: when every subject is improbable, the objective is least at an enormous mean. It can also shrink onto
a tight minority. Outliers only raise what is seen, so a fit is too high if it exceeds all the events, and too low if it
falls short of those that are left without extreme subjects.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from paneldpd.core.arrays import Array, group_sums
from paneldpd.core.search.scp import Solution, Status
from paneldpd.core.search.solver import Solver

# A group gets more room than the whole, since no covariate's form is exact.
_FACTOR_OVERALL, _FACTOR_IN_A_GROUP = 2.0, 4.0
_STANDARD_ERRORS, _CHANCE = 3.5, 1e-4
_FRAILTY_VARIANCES = (1.0, 3.0)  # A wild fit's own estimate cannot be trusted beyond these.
_EXTREME = 5.0  # Times the median subject's events.


class Miss(NamedTuple):
    place: int  # In the batch.
    partition: int
    group: int
    event: int
    observed: float
    expected: float


def misses(solver: Solver, x: Array, rows: Array) -> Iterator[Miss]:
    model, layout = solver.model, solver.model.layout
    if not model.distribution.specified:  # Its means are not those of the observed if follow-up is informative.
        return
    observed, weight = (part[rows] for part in solver.cell_sums)
    with np.errstate(all="ignore"):
        means = np.exp(model.log_design_means(x))
    variance = model.variance(x).clip(*_FRAILTY_VARIANCES)
    partitions: Sequence[Array] = [np.zeros_like(layout.designs.event), *solver.partitions()]
    for partition, codes in enumerate(partitions):
        group, factor = (
            codes * layout.events + layout.designs.event,
            _FACTOR_IN_A_GROUP if partition else _FACTOR_OVERALL,
        )
        seen, due = (layout.subjects * group_sums(part, group, group.max() + 1) for part in (observed, weight * means))
        suspect = (due > factor * seen) | (seen > factor * due)
        for own in np.flatnonzero(suspect.any(axis=0)).tolist():
            places, cells = np.flatnonzero(suspect[:, own]), np.flatnonzero((group == own)[layout.design_cell])
            firsts = np.flatnonzero(np.diff(layout.cell_subject[cells], prepend=-1))
            counts = np.add.reduceat(solver.samples.counts_of(rows[places]).take(cells, axis=1), firsts, axis=1)
            expected = np.add.reduceat(means[places].take(layout.design_cell[cells], axis=1), firsts, axis=1)
            for place in places[
                _beyond_doubt(counts.astype(float), expected.clip(1e-200, 1e200), variance[places], factor)
            ]:
                yield Miss(
                    place, partition, own // layout.events, own % layout.events, seen[place, own], due[place, own]
                )


def _beyond_doubt(counts: Array, expected: Array, variance: Array, factor: float) -> Array:
    """From each subject's events in the group (B, subjects)."""
    too_high = expected.sum(axis=1) > counts.sum(axis=1)
    kept = too_high[:, None] | (counts <= _EXTREME * (np.median(counts / expected, axis=1)[:, None] * expected + 0.5))
    seen, due = (counts * kept).sum(axis=1), (expected * kept).sum(axis=1)
    low, high = np.where(too_high, [seen, due], [due, seen])
    # Low counts show little spread, so a few subjects with small frailties need the gamma law's own lower tail.
    shape = 1 / (1 / np.maximum(due, 1e-200) + variance / counts.shape[1])
    by_chance = too_high & (gammainc(shape, shape * (seen + 1) / np.maximum(due, 1e-200)) > _CHANCE)
    return (
        ~by_chance
        & (high > factor * low)
        & (high - low > _STANDARD_ERRORS * (np.linalg.norm(counts * kept, axis=1) + 1))
    )


def flag_misfits(
    solver: Solver, free: Solution, solution: Solution, gamma: float, rows: Array | None = None
) -> Solution:
    """`solution`, with the status MISFIT where it misses. What the constraints alone force does not count."""
    rows = solver.all_rows if rows is None else rows

    def missing(own: Solution, places: Array, data_sets: Array) -> Array:
        found = np.zeros(len(places), bool)
        if len(places):
            found[[miss.place for miss in misses(solver, own.x[places], data_sets)]] = True
        return found

    places = np.flatnonzero(solution.status <= Status.AT_BOUND)
    places = places[missing(solution, places, rows[places])]
    if solver.restrictions is not None:
        forced = ~missing(free, places, rows[places])
        if gamma > 0 and forced.any():
            own = rows[places[forced]]
            forced[forced] = missing(solver.fit(0.0, own), np.arange(len(own)), own)
        places = places[~forced]
    status = solution.status.copy()
    status[places] = Status.MISFIT
    return solution._replace(status=status)


def checked_fit(solver: Solver, gamma: float, rows: Array | None = None) -> Solution:
    free = solver.unrestricted(gamma, rows)
    return flag_misfits(solver, free, solver.restrict(free, gamma, rows), gamma, rows)
