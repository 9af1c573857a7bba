"""Robust Wald-type tests of the constraints, with chi-bar-square p-values (Silvapulle and Sen, 2005).

The unrestricted estimate is standardised to z ~ N(0, I), where the constraints read c + Gz ≥ 0.
"""

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from paneldpd.constraints.system import ConstraintSystem
from paneldpd.core.arrays import Array, chunks
from paneldpd.core.search.subproblem import Subproblems, solve_subproblems
from paneldpd.core.uncertainty.residuals import LEAST_P
from paneldpd.estimation.intervals import Uncertainty

TESTS = ["equality against order", "order against no restriction"]
_DRAWS = 20_000
_RANK = 1e-7


def order_tests(free: Uncertainty) -> list[pd.DataFrame]:
    """For each data set, from its unrestricted fit. A test that these constraints do not allow gets NaN."""
    assert free.spec.constraints
    return [table.drop(columns="df") for table in tests_of(free.spec.constraints, free, given_equalities=False)]


def tests_of(system: ConstraintSystem, fit: Uncertainty, given_equalities: bool) -> list[pd.DataFrame]:
    normals, x = fit.jacobian(system.contrasts), fit.parts.x
    # The constraint that rests on the fewest subjects sets the allowance for all.
    inflation, degrees_of_freedom = fit.small_sample_correction(normals, given_equalities)
    covariances = fit.parts.covariance(fit.normals(False) if given_equalities else None)
    if fit.spec.pinned and not given_equalities:  # There is no unrestricted fit.
        covariances *= np.nan
    with np.errstate(all="ignore"):
        parts = zip(
            system.contrasts(x),
            normals,
            covariances,
            inflation.max(axis=1),
            degrees_of_freedom.min(axis=1),
            strict=True,
        )
    return [_tests(system.restrictions.equal, *own) for own in parts]


def _tests(
    equal: Array, values: Array, normals: Array, covariance: Array, inflation: float, degrees_of_freedom: float
) -> pd.DataFrame:
    table = pd.DataFrame(np.nan, pd.Index(TESTS, name="test"), ["statistic", "df", "p_value"])
    if not np.isfinite(covariance).all():
        return table
    if not np.isfinite(values.sum() + normals.sum()):  # A constraint is undefined at the unrestricted estimate.
        return table
    spread, axes = np.linalg.eigh(covariance)
    normals = normals @ (axes * np.sqrt(spread.clip(min=0)))
    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    values, normals = values / lengths, normals / lengths[:, None]

    # Keep only the directions that the constraints can see.
    _, singular, directions = np.linalg.svd(normals, full_matrices=False)
    normals = normals @ directions[singular > _RANK].T
    rank = normals.shape[1]
    if rank == 0:
        return table
    outside = float((_project(values[None], normals, equal)[0] ** 2).sum())
    to_equality = np.linalg.lstsq(normals, -values)[0]
    can_all_bind = np.abs(normals @ to_equality + values).max() < 0.05

    def p_value(statistic: float, weights: Array) -> float:
        """`weights[k]` is for k degrees of freedom. F stands in for χ², as t does in the intervals."""
        k = np.arange(1, len(weights))
        return (
            1.0
            if statistic < 1e-10
            else max(float(weights[1:] @ fdtrc(k, degrees_of_freedom, statistic / inflation / k)), LEAST_P)
        )

    if can_all_bind:
        weights = binding_weights(normals, equal)
        table.iloc[1] = outside, rank, p_value(outside, weights)
        if not equal.all():
            inside = max(float(to_equality @ to_equality) - outside, 0)
            table.iloc[0] = inside, rank, p_value(inside, weights[::-1])
    else:
        # As with two-sided bounds, no point binds them all. This mixture has the heaviest possible tail.
        weights = np.zeros(rank + 1)
        weights[-2:] = 0.5
        table.iloc[1] = outside, rank, p_value(outside, weights)
    return table


def binding_weights(normals: Array, equal: Array) -> Array:
    """The chance that 0, 1, … independent constraints bind when N(0, I) is projected on Gz ≥ 0."""
    count, rank = normals.shape
    if count == rank and (~equal).sum() <= 3:
        # Given the equalities, the multipliers of the rest have this precision matrix as their covariance.
        precision = np.linalg.inv(normals @ normals.T)[np.ix_(~equal, ~equal)]
        none, every = _orthant(np.linalg.inv(precision)), _orthant(precision)
        weights = [[1.0], [0.5, 0.5], [none, 0.5, every], [none, 0.5 - every, 0.5 - none, every]][len(precision)]
        return np.concatenate([np.zeros(equal.sum()), weights])
    half = np.random.default_rng(0).standard_normal((_DRAWS // 2, rank))
    binding = _project(np.vstack([half, -half]) @ normals.T, normals, equal)[1]
    return np.bincount(np.minimum(binding, rank), minlength=rank + 1) / _DRAWS


def _orthant(covariance: Array) -> float:
    """P(all coordinates > 0) for a centred normal of up to three dimensions."""
    size, root = len(covariance), np.sqrt(np.diag(covariance))
    angles = np.arcsin((covariance / np.outer(root, root))[np.triu_indices(size, 1)].clip(-1, 1))
    return float((1 + 2 / np.pi * angles.sum()) / 2**size)


def _project(values: Array, normals: Array, equal: Array) -> tuple[Array, Array]:
    """The shortest steps d with values + Gd ≥ 0, and how many constraints bind at each."""
    (count, rank), steps, binding = normals.shape, [], []
    for part in chunks(len(values), normals.size):
        batch = len(values[part])
        solved = solve_subproblems(
            Subproblems(
                gradient=np.zeros((batch, rank)),
                hessian=np.broadcast_to(np.eye(rank), (batch, rank, rank)),
                residual=values[part],
                normals=np.broadcast_to(normals, (batch, count, rank)),
                equal=equal,
                lower=np.full((batch, rank), -1e9),
                upper=np.full((batch, rank), 1e9),
                was_active=np.zeros((batch, count + 2 * rank), bool),
            )
        )
        steps.append(solved.step)
        binding.append((solved.multipliers != 0).sum(axis=1))
    return np.concatenate(steps), np.concatenate(binding)
