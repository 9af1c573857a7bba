"""Covariances of a batch of estimates, in the optimiser's coordinates."""

from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, differentiate
from paneldpd.core.objectives.subject_dpd import Moments, SubjectDPD
from paneldpd.core.search.estimator import Estimator
from paneldpd.core.search.scp import FEASIBLE, Restrictions


class Sandwich(NamedTuple):
    """J⁻¹ and K/m, of which the unrestricted covariance is J⁻¹KJ⁻¹/m, and the point where they were taken."""

    x: Array
    bread: Array
    meat: Array

    def covariance(self, normals: Array | None = None) -> Array:
        """LKL/m with L = J⁻¹ − J⁻¹H(HᵀJ⁻¹H)⁺HᵀJ⁻¹. The rows of `normals` (B, q, p) make up Hᵀ; zero rows are idle."""
        bread = self.projected(normals)
        return bread @ self.meat @ bread

    def projected(self, normals: Array | None) -> Array:
        """L."""
        bread = self.bread
        if normals is not None:
            rows = np.flatnonzero(normals.any(axis=(1, 2)) & np.isfinite(bread).all(axis=(1, 2)))
            across, bread = normals[rows] @ bread[rows], bread.copy()
            gram = across @ normals[rows].mT
            bread[rows] -= across.mT @ np.linalg.pinv(gram, 1e-11, hermitian=True) @ across
        return bread


def model_based(estimator: Estimator, x: Array, gamma: float) -> Sandwich:
    """Eqs. 17 and 18: J = Σ uuᵀf^(1+γ) and K = Σ uuᵀf^(1+2γ) − ξξᵀ under the paper's law."""
    x, model, rows = regular_point(estimator, x), estimator.model, estimator.everything
    objective = SubjectDPD(model, estimator.samples)
    single = objective.moments(x, rows, 1 + gamma)
    double = objective.moments(x, rows, 1 + 2 * gamma) if gamma > 0 else single
    return Sandwich(x, inverse(single.second), score_covariance(double, single, single) / model.layout.subjects)


def empirical(estimator: Estimator, x: Array, gamma: float) -> Sandwich:
    """J and K from the data: the objective's Hessian, and the spread of the subjects' gradients."""
    x, model, rows = regular_point(estimator, x), estimator.model, estimator.everything
    here, scores = estimator.objective.scores(x, rows, gamma)
    bread = inverse(here.hessian)
    # Off an interior minimum the Hessian need not measure information.
    unfit = np.isnan(bread[:, 0, 0]) | estimator.at_bounds(x, rows)[:, model.mean_size :].any(axis=1)
    if unfit.any():
        bread[unfit] = inverse(estimator.objective.information(x[unfit], rows[unfit], gamma))
    scores -= here.gradient[:, None]
    meat = scores.mT @ scores / model.layout.subjects**2
    if (feedback := estimator.objective.feedback(x, rows)) is not None:
        own = (feedback != np.eye(model.size)).any(axis=(1, 2)) & np.isfinite(bread).all(axis=(1, 2))
        carried = np.linalg.solve(bread[own], feedback[own] @ bread[own])
        meat[own] = carried @ meat[own] @ carried.mT
    return Sandwich(x, bread, meat)


def score_covariance(joint: Moments, first: Moments, second: Moments) -> Array:
    """Cov(u·f^γ, u·f^γ′) = Σ uuᵀf^(1+γ+γ′) − ξ_γ ξ_γ′ᵀ, averaged over subjects."""
    return joint.second - first.first.mT @ second.first


def regular_point(estimator: Estimator, x: Array) -> Array:
    """Where derivatives exist: a variance of 0 moves to its floor, and a missing fit to its start."""
    return np.maximum(np.where(np.isnan(x), estimator.crude_start, x), estimator.lower)


def normals_of(restrictions: Restrictions | None, x: Array, scale: Array, active: bool) -> Array | None:
    """Unit gradients of the equalities and, if `active`, of the inequalities that bind. Other rows are 0."""
    if restrictions is None or not (active or restrictions.equal.any()):
        return None
    with np.errstate(all="ignore"):
        values, normals = differentiate(restrictions.function, x, scale)
        lengths = np.sqrt(((normals * scale[:, None]) ** 2).sum(axis=2))
        kept = restrictions.equal | (active & (values <= 10 * FEASIBLE * lengths))
        return np.nan_to_num(normals / lengths[:, :, None], posinf=0, neginf=0) * kept[:, :, None]


def inverse(matrices: Array) -> Array:
    """Inverses of symmetric matrices (B, p, p), with NaN for any that is not positive definite."""
    diagonal = np.einsum("bii->bi", matrices)
    usable = np.isfinite(matrices).all(axis=(1, 2)) & (diagonal > 0).all(axis=1)
    root = np.sqrt(np.where(usable[:, None], diagonal, 1))
    outer = root[:, :, None] * root[:, None]
    values, vectors = np.linalg.eigh(np.where(usable[:, None, None], matrices / outer, np.eye(root.shape[1])))
    values[~usable | (values[:, 0] < 1e-11)] = np.nan
    return (vectors / values[:, None]) @ vectors.mT / outer
