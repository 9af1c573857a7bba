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
from paneldpd.design.identification import is_identified
from paneldpd.errors import InputError
from paneldpd.estimation.estimate import Estimate
from paneldpd.estimation.intervals import Uncertainty
from paneldpd.inference.follow_up import events_shorten_time

TESTS = ["equality against order", "order against no restriction"]
_DRAWS = 20_000  # For weights that have no closed form.
_RANK_TOLERANCE = 1e-7


def constraint_tests(estimate: Estimate) -> pd.DataFrame:
    """Of the constraints, given any equalities that these data cannot test."""
    system = estimate.spec.constraints
    if system is None:
        raise InputError("The fit has no constraints to test.")
    assumed = assumed_equalities(estimate)
    others = set(system.texts) - set(assumed)
    if not assumed or not others:
        return order_tests(estimate.unrestricted_uncertainty)[0]
    relaxed = estimate.constrained_by(assumed).uncertainty
    return tests_of(system.only(others), relaxed, given_equalities=True)[0].drop(columns="df")


def assumed_equalities(estimate: Estimate) -> list[str]:
    """Those that identify the model; and those on the baseline alone, if the data must give it a false shape."""
    spec = estimate.spec
    system = spec.constraints
    if system is None or not system.restrictions.equal.any():
        return []
    equalities = list(dict.fromkeys(system.texts[system.restrictions.equal].tolist()))
    on_baseline = [text for text in equalities if system.only([text]).heads <= set(spec.model.baseline.names)]
    needed = on_baseline if events_shorten_time(estimate) else []
    if not spec.pinned:
        return needed
    # Where either would do, the equality on the baseline stays, so that the one on an effect is tested.
    for text in sorted(equalities, key=lambda text: text in on_baseline):
        others = [other for other in equalities if other != text]
        if text not in needed and others and is_identified(estimate.solver, system.only(others).restrictions):
            equalities = others
    return equalities


def order_tests(free: Uncertainty) -> list[pd.DataFrame]:
    """For each data set, from its unrestricted fit. A test that these constraints do not allow gets NaN."""
    assert free.spec.constraints
    tables = tests_of(free.spec.constraints, free, given_equalities=False)
    return [table.drop(columns="df") for table in tables]


def tests_of(system: ConstraintSystem, fit: Uncertainty, given_equalities: bool) -> list[pd.DataFrame]:
    """Both `TESTS` of `system` for each data set. With `given_equalities`, those of the fitted model are assumed."""
    normals = fit.jacobian(system.contrasts)
    inflation, degrees_of_freedom = fit.small_sample_correction(normals, given_equalities)
    if given_equalities:
        covariances = fit.parts.covariance(fit.normals(False))
    else:
        covariances = fit.parts.covariance(None)
        if fit.spec.pinned:  # There is no unrestricted fit.
            covariances *= np.nan
    with np.errstate(all="ignore"):
        values = system.contrasts(fit.parts.x)

    # The constraint that rests on the fewest subjects sets the small-sample correction for all.
    return [
        _test_one_data_set(
            values[index],
            normals[index],
            covariances[index],
            equal=system.restrictions.equal,
            inflation=inflation[index].max(),
            degrees_of_freedom=degrees_of_freedom[index].min(),
        )
        for index in range(len(values))
    ]


def _test_one_data_set(
    values: Array, normals: Array, covariance: Array, *, equal: Array, inflation: float, degrees_of_freedom: float
) -> pd.DataFrame:
    table = pd.DataFrame(np.nan, index=pd.Index(TESTS, name="test"), columns=["statistic", "df", "p_value"])
    if not np.isfinite(covariance).all():
        return table
    if not np.isfinite(values.sum() + normals.sum()):  # A constraint is undefined at the unrestricted estimate.
        return table
    values, normals = _standardise(values, normals, covariance)
    rank = normals.shape[1]
    if rank == 0:
        return table

    def result(statistic: float, weights: Array) -> tuple[float, int, float]:
        return statistic, rank, _chi_bar_square_p_value(statistic, weights, inflation, degrees_of_freedom)

    # The statistics are squared distances from the estimate: to the constraints' region, and to where all bind.
    steps_to_order, _ = _project(values[None], normals, equal)
    distance_to_order = float((steps_to_order**2).sum())
    step_to_equality = np.linalg.lstsq(normals, -values)[0]
    distance_to_equality = float(step_to_equality @ step_to_equality)
    all_can_bind = np.abs(normals @ step_to_equality + values).max() < 0.05

    equality_test, order_test = TESTS
    if all_can_bind:
        weights = binding_weights(normals, equal)
        if not equal.all():
            table.loc[equality_test] = result(max(distance_to_equality - distance_to_order, 0), weights[::-1])
    else:
        # As with two-sided bounds, no point binds them all. This mixture has the heaviest tail (Perlman, 1969).
        weights = np.zeros(rank + 1)
        weights[-2:] = 0.5
    table.loc[order_test] = result(distance_to_order, weights)
    return table


def _standardise(values: Array, normals: Array, covariance: Array) -> tuple[Array, Array]:
    """c and G. Each row of G has length 1, and G has a column only for directions that the constraints depend on."""
    variances, axes = np.linalg.eigh(covariance)
    normals = normals @ (axes * np.sqrt(variances.clip(min=0)))
    standard_errors = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    normals = normals / standard_errors[:, None]
    _, singular_values, directions = np.linalg.svd(normals, full_matrices=False)
    return values / standard_errors, normals @ directions[singular_values > _RANK_TOLERANCE].T


def _chi_bar_square_p_value(statistic: float, weights: Array, inflation: float, degrees_of_freedom: float) -> float:
    """`weights[k]` is for k degrees of freedom. F stands in for χ², as t does in the intervals."""
    if statistic < 1e-10:
        return 1.0
    k = np.arange(1, len(weights))
    tails = fdtrc(k, degrees_of_freedom, statistic / inflation / k)
    return max(float(weights[1:] @ tails), LEAST_P)


def binding_weights(normals: Array, equal: Array) -> Array:
    """The chance that 0, 1, … independent constraints bind when N(0, I) is projected on Gz ≥ 0."""
    constraints, rank = normals.shape
    inequalities = (~equal).sum()
    if constraints == rank and inequalities <= 3:
        return _exact_weights(normals, equal)
    draws = np.random.default_rng(0).standard_normal((_DRAWS // 2, rank))
    antithetic_draws = np.vstack([draws, -draws])
    _, binding = _project(antithetic_draws @ normals.T, normals, equal)
    return np.bincount(np.minimum(binding, rank), minlength=rank + 1) / _DRAWS


def _exact_weights(normals: Array, equal: Array) -> Array:
    """For up to three inequalities. The odd weights sum to a half, and so do the even ones."""
    # Given the equalities, the multipliers of the rest have this precision matrix as their covariance.
    precision = np.linalg.inv(normals @ normals.T)[np.ix_(~equal, ~equal)]
    none_binds = _orthant_probability(np.linalg.inv(precision))
    all_bind = _orthant_probability(precision)
    by_number_of_inequalities = {
        0: [1.0],
        1: [0.5, 0.5],
        2: [none_binds, 0.5, all_bind],
        3: [none_binds, 0.5 - all_bind, 0.5 - none_binds, all_bind],
    }
    # Equalities always bind.
    return np.concatenate([np.zeros(equal.sum()), by_number_of_inequalities[len(precision)]])


def _orthant_probability(covariance: Array) -> float:
    """P(all coordinates > 0) for a centred normal of up to three dimensions."""
    size = len(covariance)
    deviations = np.sqrt(np.diag(covariance))
    correlations = (covariance / np.outer(deviations, deviations))[np.triu_indices(size, 1)]
    angles = np.arcsin(correlations.clip(-1, 1))
    return float((1 + 2 / np.pi * angles.sum()) / 2**size)


def _project(values: Array, normals: Array, equal: Array) -> tuple[Array, Array]:
    """The shortest steps d with values + Gd ≥ 0, and how many constraints bind at each."""
    constraints, rank = normals.shape
    steps = []
    binding = []
    for part in chunks(len(values), normals.size):
        batch = len(values[part])
        solved = solve_subproblems(
            Subproblems(
                gradient=np.zeros((batch, rank)),
                hessian=np.broadcast_to(np.eye(rank), (batch, rank, rank)),
                residual=values[part],
                normals=np.broadcast_to(normals, (batch, constraints, rank)),
                equal=equal,
                lower=np.full((batch, rank), -1e9),
                upper=np.full((batch, rank), 1e9),
                was_active=np.zeros((batch, constraints + 2 * rank), bool),
            )
        )
        steps.append(solved.step)
        binding.append((solved.multipliers != 0).sum(axis=1))
    return np.concatenate(steps), np.concatenate(binding)
