"""How far from the limit of its range a parameter could lie. With no events, the sandwich sees no spread."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.search.solver import Solver

_MOST_TRIALS, _CLOSE = 20, 0.01  # The search ends with a step that changes the distance by less than this share.


class BoundaryLimit(NamedTuple):
    coordinate: int
    rows: Array  # The data sets in which it is at a limit.
    at_floor: Array
    x: Array  # Their estimates, with it moved inwards to the edge of what the data allow.


def boundary_limits(solver: Solver, x: Array, gamma: float, level: float) -> Iterator[BoundaryLimit]:
    """The edge is where the objective, as a log-likelihood, is worse by −log(1 − level). For a rate with no events
    that is the exact limit, the rule of three."""
    model, objective = solver.model, solver.objective
    bounded = solver.at_bounds(x, solver.all_rows)[:, : model.mean_size]
    for coordinate in np.flatnonzero(bounded.any(axis=0)):
        rows = np.flatnonzero(bounded[:, coordinate])
        start, lower, upper = (part[rows, coordinate] for part in (x, solver.lower, solver.upper))
        at_floor, point, here = start - lower < upper - start, x[rows], objective.evaluate(x[rows], rows, gamma)
        unit = (1 + gamma) * here.size / objective.evaluate(point, rows, 0.0).size / model.layout.subjects
        inwards, allowed = np.where(at_floor, 1, -1), -np.log1p(-level) * unit
        # The loss is nearly a power of the distance, so Newton's method on their logs is quick. A bracket guards it.
        near, far = np.log(1e-9 * (upper - lower)), np.log(upper - lower)
        trial, live = np.log(model.scale(point)[:, coordinate]).clip(near, far - 1), np.arange(len(rows))
        for _ in range(_MOST_TRIALS):
            point[live, coordinate] = start[live] + (move := inwards[live] * np.exp(own := trial[live]))
            there = objective.evaluate(point[live], rows[live], gamma)
            loss = there.value - here.value[live]
            inside = loss < allowed[live]
            near[live], far[live] = np.where(inside, own, near[live]), np.where(inside, far[live], own)
            newton = own - np.log(loss / allowed[live]) * loss / (there.gradient[:, coordinate] * move)
            trial[live] = np.where((near[live] < newton) & (newton < far[live]), newton, (near + far)[live] / 2)
            if not len(live := live[np.abs(trial[live] - own) > _CLOSE]):
                break
        point[:, coordinate] = start + inwards * np.exp(trial)
        yield BoundaryLimit(int(coordinate), rows, at_floor, point)
