"""How far from the limit of its range a parameter could lie. With no events, the sandwich sees no spread."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.search.estimator import Estimator

_HALVINGS = 10


class Reach(NamedTuple):
    coordinate: int
    rows: Array  # The data sets in which it is at a limit.
    at_floor: Array
    x: Array  # Their estimates, with it moved inwards to the edge of what the data allow.


def reaches(estimator: Estimator, x: Array, gamma: float, level: float) -> Iterator[Reach]:
    """The edge is where the objective, as a log-likelihood, is worse by −log(1 − level). For a rate with no events
    that is the exact limit, the rule of three."""
    model, objective = estimator.model, estimator.objective
    bounded = estimator.at_bounds(x, estimator.everything)[:, : model.mean_size]
    for coordinate in np.flatnonzero(bounded.any(axis=0)):
        rows = np.flatnonzero(bounded[:, coordinate])
        start, lower, upper = (part[rows, coordinate] for part in (x, estimator.lower, estimator.upper))
        at_floor, point, here = start - lower < upper - start, x[rows], objective.evaluate(x[rows], rows, gamma)
        unit = (1 + gamma) * here.size / objective.evaluate(point, rows, 0.0).size / model.layout.subjects
        near, far = np.log(1e-9 * (upper - lower)), np.log(upper - lower)
        for _ in range(_HALVINGS):
            middle = (near + far) / 2
            point[:, coordinate] = start + np.where(at_floor, 1, -1) * np.exp(middle)
            inside = objective.evaluate(point, rows, gamma).value - here.value < -np.log1p(-level) * unit
            near, far = np.where(inside, middle, near), np.where(inside, far, middle)
        yield Reach(int(coordinate), rows, at_floor, point)
