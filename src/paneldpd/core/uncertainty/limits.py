"""How far from the limit of its range a parameter could lie. With no events, the sandwich sees no spread."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.search.solver import Solver

_MOST_TRIALS = 20
_TOLERANCE = 0.01  # The search ends with a step that changes the distance by less than this share.


class BoundaryLimit(NamedTuple):
    coordinate: int
    rows: Array  # The data sets in which it is at a limit.
    at_floor: Array
    x: Array  # Their estimates, with it moved inwards to the edge of what the data allow.


def boundary_limits(solver: Solver, x: Array, gamma: float, level: float) -> Iterator[BoundaryLimit]:
    """One for each parameter of the mean that is at a limit in any data set.

    The edge is where the objective, as a log-likelihood, is worse by −log(1 − level). For a rate with no events that is
    the exact limit, the rule of three (Hanley and Lippman-Hand, 1983).
    """
    bounded = solver.at_bounds(x, solver.all_rows)[:, : solver.model.mean_size]
    for coordinate in np.flatnonzero(bounded.any(axis=0)).tolist():
        rows = np.flatnonzero(bounded[:, coordinate])
        yield _limit_of(solver, x[rows], rows, coordinate, gamma, level)


def _limit_of(solver: Solver, x: Array, rows: Array, coordinate: int, gamma: float, level: float) -> BoundaryLimit:
    """The loss is nearly a power of the distance, so Newton's method on their logs is quick. A bracket guards it."""
    objective = solver.objective
    estimate = x[:, coordinate]
    lower = solver.lower[rows, coordinate]
    upper = solver.upper[rows, coordinate]
    at_floor = estimate - lower < upper - estimate
    inwards = np.where(at_floor, 1, -1)

    here = objective.evaluate(x, rows, gamma)
    likelihood_size = objective.evaluate(x, rows, 0.0).size
    per_log_likelihood = (1 + gamma) * here.size / likelihood_size / solver.model.layout.subjects
    allowed_loss = -np.log1p(-level) * per_log_likelihood

    # These three are logs of distances from the estimate.
    near = np.log(1e-9 * (upper - lower))
    far = np.log(upper - lower)
    trial = np.log(solver.model.scale(x)[:, coordinate]).clip(near, far - 1)
    point = x.copy()
    running = np.arange(len(rows))
    for _ in range(_MOST_TRIALS):
        tried = trial[running]
        move = inwards[running] * np.exp(tried)
        point[running, coordinate] = estimate[running] + move
        there = objective.evaluate(point[running], rows[running], gamma)
        loss = there.value - here.value[running]

        allowed = loss < allowed_loss[running]
        near[running] = np.where(allowed, tried, near[running])
        far[running] = np.where(allowed, far[running], tried)
        newton = tried - np.log(loss / allowed_loss[running]) * loss / (there.gradient[:, coordinate] * move)
        in_bracket = (near[running] < newton) & (newton < far[running])
        trial[running] = np.where(in_bracket, newton, (near[running] + far[running]) / 2)

        running = running[np.abs(trial[running] - tried) > _TOLERANCE]
        if len(running) == 0:
            break
    point[:, coordinate] = estimate + inwards * np.exp(trial)
    return BoundaryLimit(coordinate, rows, at_floor, point)
