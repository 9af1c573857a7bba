"""The algorithm of the paper's section 4.1, step for step: linear models of the objective in a box of fixed size.

It works in a and b themselves, takes every step, and has no other limit than that they stay positive. The objective
is the whole of eq. 5, and ζ is held fixed. `core/search/scp.py` is what the estimators use.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from paneldpd.core.arrays import Array, differentiate
from paneldpd.core.families.negative_multinomial import NegativeMultinomial
from paneldpd.core.search.subproblem import Subproblems, solve_subproblems
from paneldpd.errors import InputError
from paneldpd.paper.scenarios import Design
from paneldpd.paper.simulation import named_model

_FLOOR = 1e-5  # As in the paper's listing.
_SETTLED = 1e-6  # A step of less than this share of the radius is convergence.
_CURVATURE = 1e-7  # Against a gradient of 1. It picks one solution of the linear program, for the quadratic solver.


class Iterate(NamedTuple):
    estimate: Array  # (data sets, parameters): a[1], b[1], a[2], b[2] and so on, on the paper's scale
    converged: Array


def printed_algorithm(
    counts: Array,
    design: Design,
    gamma: float,
    start: ArrayLike,
    radius: ArrayLike,
    iterations: int,
    constraints: ArrayLike = (),
) -> Iterate:
    """For counts (data sets, subjects, events, intervals). `constraints` is the matrix A of the paper's Aθ ≥ 0.

    Of `design` it uses the sizes, the schedule and ζ, and never the true a and b.
    """
    spec = named_model(design, NegativeMultinomial)
    solver = spec.solver(counts.reshape(len(counts), -1))
    batch = len(counts)
    size = spec.model.size
    theta = np.broadcast_to(start, (batch, size)).astype(float)
    radii = np.broadcast_to(radius, size).astype(float)
    if (theta <= 0).any() or (radii <= 0).any():
        raise InputError("The start and the radius must be positive.")

    # Steps are measured in radii, and each constraint by the length of its row on that scale.
    matrix = np.reshape(constraints, (-1, size)).astype(float)
    matrix /= np.linalg.norm(matrix * radii, axis=1, keepdims=True)

    def coordinates(theta: Array) -> Array:
        """The engine's: for each event type, the log of the expected total, and b."""
        a = theta[..., 0::2]
        b = theta[..., 1::2]
        x = theta.copy()
        x[..., 0::2] = np.log(design.frailty_mean * a * (design.times[-1] ** b - design.times[0] ** b))
        return x

    converged = np.zeros(batch, bool)
    for _ in range(iterations):
        x, jacobian = differentiate(coordinates, theta, theta)
        in_coordinates = solver.objective.evaluate(x, solver.all_rows, gamma).gradient
        gradient = np.einsum("bq,bqp->bp", in_coordinates, jacobian) * radii
        linear_programs = Subproblems(
            gradient=gradient / np.abs(gradient).max(axis=1, keepdims=True),
            hessian=np.tile(_CURVATURE * np.eye(size), (batch, 1, 1)),
            residual=theta @ matrix.T,
            normals=np.tile(matrix * radii, (batch, 1, 1)),
            equal=np.zeros(len(matrix), bool),
            lower=np.maximum((_FLOOR - theta) / radii, -1),
            upper=np.ones((batch, size)),
            was_active=np.zeros((batch, len(matrix) + 2 * size), bool),
        )
        step = solve_subproblems(linear_programs).step
        theta = np.maximum(theta + step * radii, _FLOOR)
        converged = np.abs(step).max(axis=1) < _SETTLED
        if converged.all():
            break
    return Iterate(theta, converged)
