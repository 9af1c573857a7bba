"""Covariances of a batch of estimates, in the optimiser's coordinates."""

import math
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, differentiate
from paneldpd.core.compiled import kernel
from paneldpd.core.objectives.subject_dpd import Moments, SubjectDPD
from paneldpd.core.search.scp import FEASIBLE, Restrictions
from paneldpd.core.search.solver import Solver

_SINGULAR = 5e10  # A matrix with so large a variance inflation factor counts as singular.


class Sandwich(NamedTuple):
    """J⁻¹ and K/m, of which the unrestricted covariance is J⁻¹KJ⁻¹/m, and the point where they were taken."""

    x: Array
    bread: Array
    meat: Array
    scores: Array | None = None  # (B, p, units), whose outer products sum to the meat if that is from the data

    def covariance(self, normals: Array | None = None) -> Array:
        """LKL/m with L = J⁻¹ − J⁻¹H(HᵀJ⁻¹H)⁺HᵀJ⁻¹. `normals` (B, q, p) is Hᵀ, in which rows of 0 do nothing."""
        bread = self.projected(normals)
        return bread @ self.meat @ bread.mT  # The two-step estimator's J is not symmetric.

    def projected(self, normals: Array | None) -> Array:
        """L."""
        if normals is None:
            return self.bread
        rows = np.flatnonzero(normals.any(axis=(1, 2)) & np.isfinite(self.bread).all(axis=(1, 2)))
        left = self.bread[rows] @ normals[rows].mT
        right = normals[rows] @ self.bread[rows]
        bread = self.bread.copy()
        bread[rows] -= left @ np.linalg.pinv(right @ normals[rows].mT, 1e-11) @ right
        return bread


def model_based(solver: Solver, x: Array, gamma: float, fixed: Array | None = None) -> Sandwich:
    """Eqs. 17 and 18: J = Σ uuᵀf^(1+γ) and K = Σ uuᵀf^(1+2γ) − ξξᵀ. In other models both are the information."""
    x = regular_point(solver, x)
    model = solver.model
    rows = solver.all_rows
    if not model.distribution.is_paper_model:
        hessian = solver.objective.evaluate(x, rows, gamma).hessian
        bread, meat = _bread(solver, x, gamma, hessian, fixed)
        return Sandwich(x, bread, meat / model.layout.subjects)

    objective = SubjectDPD(model, solver.samples)
    single = objective.moments(x, rows, 1 + gamma)
    double = objective.moments(x, rows, 1 + 2 * gamma) if gamma > 0 else single
    meat = score_covariance(double, single, single) / model.layout.subjects
    return Sandwich(x, inverse(single.second, fixed), meat)


def empirical(solver: Solver, x: Array, gamma: float, fixed: Array | None = None) -> Sandwich:
    """The sandwich of Huber (1967): J is the Hessian, and K the spread of the subjects' or clusters' gradients."""
    x = regular_point(solver, x)
    layout = solver.model.layout
    here, scores = solver.objective.scores(x, solver.all_rows, gamma)
    bread, _ = _bread(solver, x, gamma, here.hessian, fixed)

    scores -= here.gradient[:, None]  # Under constraints their mean is not 0.
    scores = scores.mT
    if layout.weights is not None:
        scores = scores * layout.weights
    scores = layout.unit_deviations(scores) / layout.subjects

    feedback = solver.objective.feedback(x, solver.all_rows)
    if feedback is not None:
        # The feedback F acts on the estimate, so J·F·J⁻¹ acts on the scores.
        has_feedback = (feedback != np.eye(solver.model.size)).any(axis=(1, 2))
        rows = has_feedback & np.isfinite(bread).all(axis=(1, 2))
        on_scores = np.linalg.solve(bread[rows], feedback[rows] @ bread[rows])
        scores[rows] = on_scores @ scores[rows]
    return Sandwich(x, bread, scores @ scores.mT, scores)


def _bread(solver: Solver, x: Array, gamma: float, hessian: Array, fixed: Array | None) -> tuple[Array, Array]:
    """J⁻¹ and J. Off an interior minimum the Hessian need not measure information, which then overwrites it."""
    bread = inverse(hessian, fixed)
    variance_at_bound = solver.at_bounds(x, solver.all_rows)[:, solver.model.mean_size :].any(axis=1)
    rows = np.flatnonzero(np.isnan(bread[:, 0, 0]) | variance_at_bound)
    if len(rows) > 0:
        hessian[rows] = information(solver, x[rows], rows, gamma)
        bread[rows] = inverse(hessian[rows], None if fixed is None else fixed[rows])
    return bread, hessian


def information(solver: Solver, x: Array, rows: Array, gamma: float) -> Array:
    """What the Hessian estimates, in a form that stays positive at a bound.

    A coordinate at a bound has no curvature to go by. The regression of its scores on the others' says how it goes
    with them, and what is left of their spread stands in for its own.
    """
    matrices = solver.objective.information(x, rows, gamma)
    if solver.model.distribution.is_orthogonal:
        return matrices
    idle = solver.idle(x, rows)
    bounded = solver.at_bounds(x, rows) & ~idle
    bounded[:, : solver.model.mean_size] = False
    _, scores = solver.objective.scores(x, rows, gamma)
    for matrix, products, is_idle, is_bounded in zip(matrices, scores.mT @ scores, idle, bounded, strict=True):
        inner = np.flatnonzero(~is_idle & ~is_bounded)
        block = np.ix_(inner, inner)
        slopes = np.eye(len(matrix))[inner]
        slopes[:, is_bounded] = np.linalg.pinv(products[block], hermitian=True) @ products[inner][:, is_bounded]
        remaining = np.diag(products - slopes.T @ products[block] @ slopes).clip(min=1e-100)
        per_product = np.trace(matrix[block]) / np.trace(products[block])
        matrix[:] = slopes.T @ matrix[block] @ slopes + np.diag(remaining * per_product * (is_idle | is_bounded))
    return matrices


def score_covariance(joint: Moments, first: Moments, second: Moments) -> Array:
    """Cov(u·f^γ, u·f^γ′) = Σ uuᵀf^(1+γ+γ′) − ξ_γ ξ_γ′ᵀ, averaged over subjects."""
    return joint.second - first.first.mT @ second.first


def regular_point(solver: Solver, x: Array) -> Array:
    """Where derivatives exist: a variance of 0 moves to its floor, and a missing fit to its start."""
    return np.maximum(np.where(np.isnan(x), solver.crude_start, x), solver.lower)


def normals_of(restrictions: Restrictions | None, x: Array, scale: Array, active: bool) -> Array | None:
    """Unit gradients of the equalities and, if `active`, of the inequalities that bind. Other rows are 0."""
    if restrictions is None or not (active or restrictions.equal.any()):
        return None
    with np.errstate(all="ignore"):
        values, gradients = differentiate(restrictions.function, x, scale)
        lengths = np.sqrt(((gradients * scale[:, None]) ** 2).sum(axis=2))
        normals = np.nan_to_num(gradients / lengths[:, :, None], posinf=0, neginf=0)
        kept = np.broadcast_to(restrictions.equal, values.shape)
        if active:
            kept = kept | (values <= 10 * FEASIBLE * lengths)
    return normals * kept[:, :, None]


def inverse(matrices: Array, fixed: Array | None = None) -> Array:
    """Inverses of matrices (B, p, p), with NaN for any that is not positive definite.

    They are first stiffened along the equalities' normals, `fixed`. That leaves L as it is, and lets it exist where
    only the equalities fix a parameter.
    """
    if fixed is not None:
        magnitude = np.abs(np.einsum("bii->bi", matrices)).mean(axis=1)
        matrices = matrices + magnitude[:, None, None] * (fixed.mT @ fixed)
    inverses = np.array(matrices, float, order="C")
    _sweep(inverses)
    with np.errstate(all="ignore"):
        inflation = np.einsum("bii,bii->bi", matrices, inverses)
    regular = (inflation < _SINGULAR).all(axis=1) & np.isfinite(matrices).all(axis=(1, 2))
    inverses[~regular] = np.nan
    return inverses


@kernel
def _sweep(matrices: Array) -> None:
    """Gauss-Jordan elimination in place. LAPACK is slow on small matrices, and one failure stops a whole batch."""
    size = matrices.shape[1]
    for b in range(len(matrices)):
        for k in range(size):
            pivot = matrices[b, k, k]
            scale = 1 / pivot if pivot > 0 else math.nan
            matrices[b, k, k] = 1.0
            for column in range(size):
                matrices[b, k, column] *= scale
            for row in range(size):
                if row != k:
                    factor = matrices[b, row, k]
                    matrices[b, row, k] = 0.0
                    for column in range(size):
                        matrices[b, row, column] -= factor * matrices[b, k, column]
