"""Covariances of a batch of estimates, in the optimiser's coordinates."""

import math
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, differentiate
from paneldpd.core.compiled import kernel
from paneldpd.core.objectives.subject_dpd import Moments, SubjectDPD
from paneldpd.core.search.scp import FEASIBLE, Restrictions
from paneldpd.core.search.solver import Solver

_SINGULAR = 5e10  # A variance inflation factor.


class Sandwich(NamedTuple):
    """J⁻¹ and K/m, of which the unrestricted covariance is J⁻¹KJ⁻¹/m, and the point where they were taken."""

    x: Array
    bread: Array
    meat: Array

    def covariance(self, normals: Array | None = None) -> Array:
        """LKL/m with L = J⁻¹ − J⁻¹H(HᵀJ⁻¹H)⁺HᵀJ⁻¹. The rows of `normals` (B, q, p) make up Hᵀ; zero rows are idle."""
        bread = self.projected(normals)
        return bread @ self.meat @ bread.mT  # The two-step estimator's J is not symmetric.

    def projected(self, normals: Array | None) -> Array:
        """L."""
        bread = self.bread
        if normals is not None:
            rows = np.flatnonzero(normals.any(axis=(1, 2)) & np.isfinite(bread).all(axis=(1, 2)))
            left = bread[rows] @ normals[rows].mT
            right = normals[rows] @ bread[rows]
            bread = bread.copy()
            bread[rows] -= left @ np.linalg.pinv(right @ normals[rows].mT, 1e-11) @ right
        return bread


def model_based(solver: Solver, x: Array, gamma: float, fixed: Array | None = None) -> Sandwich:
    """Eqs. 17 and 18: J = Σ uuᵀf^(1+γ) and K = Σ uuᵀf^(1+2γ) − ξξᵀ. Under other laws both are the information."""
    x, model, rows = regular_point(solver, x), solver.model, solver.all_rows
    if not model.distribution.is_paper_model:
        bread, hessian = _bread(solver, x, gamma, solver.objective.evaluate(x, rows, gamma).hessian, fixed)
        return Sandwich(x, bread, hessian / model.layout.subjects)
    objective = SubjectDPD(model, solver.samples)
    single = objective.moments(x, rows, 1 + gamma)
    double = objective.moments(x, rows, 1 + 2 * gamma) if gamma > 0 else single
    return Sandwich(x, inverse(single.second, fixed), score_covariance(double, single, single) / model.layout.subjects)


def _bread(solver: Solver, x: Array, gamma: float, hessian: Array, fixed: Array | None) -> tuple[Array, Array]:
    """J⁻¹ and J. Off an interior minimum the Hessian need not measure information."""
    bread, rows = inverse(hessian, fixed), solver.all_rows
    unfit = np.isnan(bread[:, 0, 0]) | solver.at_bounds(x, rows)[:, solver.model.mean_size :].any(axis=1)
    if unfit.any():
        hessian[unfit] = solver.objective.information(x[unfit], rows[unfit], gamma)
        bread[unfit] = inverse(hessian[unfit], None if fixed is None else fixed[unfit])
    return bread, hessian


def empirical(solver: Solver, x: Array, gamma: float, fixed: Array | None = None) -> Sandwich:
    """J and K from the data: the objective's Hessian, and the spread of the gradients of subjects, or of clusters."""
    x, model, rows = regular_point(solver, x), solver.model, solver.all_rows
    here, scores = solver.objective.scores(x, rows, gamma)
    bread, layout = _bread(solver, x, gamma, here.hessian, fixed)[0], model.layout
    scores -= here.gradient[:, None]
    scores = layout.unit_sums(scores.mT if layout.weights is None else scores.mT * layout.weights)
    meat = scores @ scores.mT / layout.subjects**2
    if (feedback := solver.objective.feedback(x, rows)) is not None:
        own = (feedback != np.eye(model.size)).any(axis=(1, 2)) & np.isfinite(bread).all(axis=(1, 2))
        carried = np.linalg.solve(bread[own], feedback[own] @ bread[own])
        meat[own] = carried @ meat[own] @ carried.mT
    return Sandwich(x, bread, meat)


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
        values, normals = differentiate(restrictions.function, x, scale)
        lengths = np.sqrt(((normals * scale[:, None]) ** 2).sum(axis=2))
        kept = restrictions.equal | (active & (values <= 10 * FEASIBLE * lengths))
        return np.nan_to_num(normals / lengths[:, :, None], posinf=0, neginf=0) * kept[:, :, None]


def inverse(matrices: Array, fixed: Array | None = None) -> Array:
    """Inverses of matrices (B, p, p), with NaN for any that is not positive definite.

    They are first stiffened along the equalities' normals, `fixed`. That leaves L as it is, and lets it exist where
    only the equalities fix a parameter.
    """
    if fixed is not None:
        matrices = matrices + np.abs(np.einsum("bii->bi", matrices)).mean(axis=1)[:, None, None] * (fixed.mT @ fixed)
    inverses = np.array(matrices, float, order="C")
    _sweep(inverses)
    with np.errstate(all="ignore"):
        inflation = np.einsum("bii,bii->bi", matrices, inverses)
    inverses[~((inflation < _SINGULAR).all(axis=1) & np.isfinite(matrices).all(axis=(1, 2)))] = np.nan
    return inverses


@kernel
def _sweep(matrices: Array) -> None:
    """Gauss-Jordan elimination in place. LAPACK is slow on small matrices, and one failure stops a whole batch."""
    size = matrices.shape[1]
    for b in range(len(matrices)):
        for k in range(size):
            scale = 1 / matrices[b, k, k] if matrices[b, k, k] > 0 else math.nan
            matrices[b, k, k] = 1.0
            for column in range(size):
                matrices[b, k, column] *= scale
            for row in range(size):
                if row != k:
                    factor, matrices[b, row, k] = matrices[b, row, k], 0.0
                    for column in range(size):
                        matrices[b, row, column] -= factor * matrices[b, k, column]
