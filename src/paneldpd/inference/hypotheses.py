"""Tests of a model's terms, and of hypotheses in the constraint language.

The statistic is always Wald's, from the sandwich. Alone it rejects too often where a group is small and its counts
are skewed: a group that happens to lack high counts has both a low mean and a small standard error. So each p-value
has a safeguard.

    One degree of freedom   The variance may not fall far below one that is pooled over all subjects.
                            Where the screen acts on few subjects, the score test must agree too.
    Several                 The p-value is the larger of Wald's and that of the robust score test.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr

from paneldpd.constraints.system import ConstraintSystem
from paneldpd.core.arrays import Array, differentiate
from paneldpd.core.screening.screen import screen
from paneldpd.core.search.scp import Restrictions, Status
from paneldpd.core.search.solver import Solver
from paneldpd.core.uncertainty.covariance import empirical, information, inverse, normals_of, regular_point
from paneldpd.core.uncertainty.residuals import LEAST_P, Test, hotelling_p_value
from paneldpd.core.uncertainty.small_samples import Correction
from paneldpd.errors import InputError, listing
from paneldpd.estimation.estimate import Estimate
from paneldpd.estimation.intervals import Function
from paneldpd.inference.follow_up import stops_at_an_event
from paneldpd.inference.margins import doubtful_bounds, in_ratios
from paneldpd.inference.order_tests import tests_of
from paneldpd.inference.residuals import Residuals
from paneldpd.labels import SIGNIFICANCE

_RANK = 1e-9
_SAME_WEIGHT = 0.1  # Two screens whose weights are all this close have found the same outliers.
_FEW_DEGREES = 100  # With more, what the screen takes from a group is small beside the group's error.
_NO_GAIN = 1e-4  # A smaller likelihood ratio is the search's error.
_SINGLES_SHARE = 0.02  # Of the level of a joint test, added for the tests of its single effects.
_POOLED_TOLERANCE = 1.1  # By this factor the sandwich may fall short of the pooled variance, as it does by chance.


def effect_tests(estimate: Estimate) -> list[Test]:
    """For each effect alone, in the order of the parameters."""
    places = estimate.spec.effect_places.ravel()
    return tests_of_effects(estimate, list(places[:, None]))


def effect_table(estimate: Estimate, level: float = 0.95) -> pd.DataFrame:
    """The rate ratios with their p-values."""
    p_values = np.array([test.p_value for test in effect_tests(estimate)], float)
    return estimate.rate_ratios(level).assign(p_value=p_values)


def term_tests(estimate: Estimate) -> pd.DataFrame:
    """That a term has no effect: for each event type and, if there are several, for all at once."""
    spec = estimate.spec
    owners = np.array(spec.terms.owners)
    groups: dict[str, Array] = {}
    for term in dict.fromkeys(spec.terms.owners):
        places = spec.effect_places[:, owners == term]
        for event, of_event in zip(spec.events, places, strict=True):
            groups[f"{term}[{event}]"] = of_event
        if len(spec.events) > 1:
            groups[term] = places.ravel()
    tests = dict(zip(groups, tests_of_effects(estimate, list(groups.values())), strict=True))
    if spec.options.zero_inflation:
        tests["zero_inflation"] = zero_inflation_test(estimate)
    return _table(list(tests.values()), pd.Index(list(tests), name="term"))


def zero_inflation_test(estimate: Estimate) -> Test:
    """That all are at risk: a constant share's likelihood ratio, against an equal mixture of 0 and χ²₁.

    The share then lies on its boundary (Self and Liang, 1987). With clusters or weights the ratio is divided by the
    share's design effect (Rao and Scott, 1984).
    """
    inflated = estimate.by_likelihood
    if inflated.spec.zero_terms.columns:
        inflated = inflated.variant(zero_inflation=True)
    plain = inflated.variant(zero_inflation=False)
    if max(inflated.solution.status[0], plain.solution.status[0]) > Status.AT_BOUND:
        return Test(np.nan, 1, np.nan)
    layout = inflated.spec.model.layout
    statistic = 2 * layout.subjects * (plain.objective - inflated.objective)
    if statistic < _NO_GAIN:
        return Test(0.0, 1, 1.0)
    if layout.cluster is not None or layout.weights is not None or layout.stratum is not None:
        parts = inflated.uncertainty.parts
        statistic /= parts.covariance()[0, -1, -1] * layout.subjects / parts.bread[0, -1, -1]
    return Test(statistic, 1, max(ndtr(-np.sqrt(statistic)), LEAST_P))


def joint_tests(estimate: Estimate) -> pd.DataFrame:
    """Those of several degrees of freedom, if some term has several columns."""
    owners = estimate.spec.terms.owners
    if len(set(owners)) == len(owners):
        return pd.DataFrame({"p_value": []})
    tests = term_tests(estimate)
    return tests[tests["df"] > 1]


def hypothesis_test(estimate: Estimate, hypothesis: str | Sequence[str]) -> pd.DataFrame:
    """A small p-value speaks against the hypothesis. One with inequalities gets a chi-bar-square p-value."""
    texts = [hypothesis] if isinstance(hypothesis, str) else list(hypothesis)
    if not texts:
        raise InputError("The hypothesis is empty. Write it like a constraint, such as 'b[x] == 1'.")
    spec = estimate.spec
    system = spec.constraint_system(texts)
    _require_compatible(estimate, system)
    if system.restrictions.equal.all():
        test = _test_of_equalities(estimate, system)
    else:
        statistic, df, p_value = tests_of(system, estimate.uncertainty, given_equalities=True)[0].iloc[1]
        test = Test(statistic, int(np.nan_to_num(df)), p_value)
    table = _table([test], pd.Index([" and ".join(map(str, texts))], name="hypothesis"))
    for text in doubtful_bounds(estimate, system):
        warnings.warn(text, stacklevel=4)
    as_ratios = in_ratios(estimate, system)
    if as_ratios:
        table["as_ratio"] = as_ratios
    return table


def _require_compatible(estimate: Estimate, system: ConstraintSystem) -> None:
    """A hypothesis that fails alone lies at or beyond a bound, as b == 0 does, and can still be tested."""
    solver = estimate.solver
    if len(set(system.texts)) < 2:
        return
    conflict = system.conflict(solver.lower, solver.upper, solver.crude_start)
    if len(conflict) > 1:
        raise InputError(
            f"The hypotheses {listing(conflict)} contradict each other, so they cannot be tested together. "
            "Test them one at a time."
        )


def tests_of_effects(estimate: Estimate, groups: list[Array]) -> list[Test]:
    """That the effects at each group of places are all 0."""
    if not groups:
        return []
    uncertainty = estimate.uncertainty
    covariance = uncertainty.parts.covariance(uncertainty.normals(active=False))[0]
    free_variances = np.diag(uncertainty.parts.covariance()[0])
    inflation, degrees_of_freedom = uncertainty.parameter_correction
    effects = estimate.spec.effect_places.ravel()
    to_pooled = np.ones(estimate.spec.model.size)
    to_pooled[effects] = pooled_factors(estimate, np.eye(len(to_pooled))[effects])

    def wald_test(places: Array) -> Test:
        factor = to_pooled[places] if len(places) == 1 else 1
        correction = Correction(inflation[0, places] * factor, degrees_of_freedom[0, places])
        values = estimate.x[0, places]
        return _wald_test(estimate, values, covariance[np.ix_(places, places)], free_variances[places], correction)

    tests = []
    for places in groups:
        singles = [wald_test(place) for place in places[:, None]] if len(places) > 1 else []
        hypothesis = partial(np.take, indices=places, axis=-1)
        tests.append(_with_score_test(estimate, wald_test(places), singles, degrees_of_freedom[0, places], hypothesis))
    return tests


def _test_of_equalities(estimate: Estimate, system: ConstraintSystem) -> Test:
    uncertainty = estimate.uncertainty
    normals = uncertainty.jacobian(system.contrasts)
    inflation, degrees_of_freedom = uncertainty.small_sample_correction(normals)
    to_pooled = pooled_factors(estimate, normals[0])
    free_variances = np.einsum("kp,pq,kq->k", normals[0], uncertainty.parts.covariance()[0], normals[0])
    with np.errstate(all="ignore"):
        values = system.contrasts(estimate.x)[0]
    covariance = uncertainty.covariance(system.contrasts)[0]

    def wald_test(rows: Array) -> Test:
        factor = to_pooled[rows] if len(rows) == 1 else 1
        correction = Correction(inflation[0, rows] * factor, degrees_of_freedom[0, rows])
        return _wald_test(estimate, values[rows], covariance[np.ix_(rows, rows)], free_variances[rows], correction)

    rows = np.arange(len(values))
    singles = [wald_test(row) for row in rows[:, None]]
    return _with_score_test(estimate, wald_test(rows), singles, degrees_of_freedom[0], system.restrictions.function)


def _wald_test(
    estimate: Estimate, values: Array, covariance: Array, free_variances: Array, correction: Correction
) -> Test:
    """The statistic is the plain one. Its p-value has the small-sample correction, as in Hotelling's test.

    `free_variances` are those without the fit's equalities, beside which a direction that they fix has none.
    """
    inflation, degrees_of_freedom = correction
    if not np.isfinite(covariance.sum() + values.sum() + inflation.sum()):
        return Test(np.nan, len(values), np.nan)
    whitening = _whitening(covariance, free_variances)
    df = len(whitening)
    # Estimates from separate groups of subjects pool their degrees of freedom, but never beyond those of the sample.
    most = estimate.spec.model.layout.degrees_of_freedom
    pooled = min((df + 1) / 2 / np.mean(1 / degrees_of_freedom), most)
    pooled = max(pooled, degrees_of_freedom.min())
    too_few_units = pooled <= df - 1 or most <= df < len(values)
    if df == 0 or too_few_units:
        return Test(np.nan, df, np.nan)
    plain = ((whitening @ values) ** 2).sum()
    corrected = ((whitening @ (values / np.sqrt(inflation))) ** 2).sum()
    return Test(plain, df, hotelling_p_value(corrected, df, pooled))


def guarded_p_value(estimate: Estimate, p_value: float, degrees_of_freedom: float, hypothesis: Function) -> float:
    """For one degree of freedom.

    A true extreme stands out most in the group whose other counts are low by chance. Leaving it out then moves the
    groups apart and shrinks the error at once, so a screen that does not know the groups is asked too. If it
    finds other outliers, the score test on its weights must agree.
    """
    is_screened = estimate.estimator.screens and not estimate.is_mle and estimate.uncertainty.kind == "sandwich"
    if not (is_screened and degrees_of_freedom < _FEW_DEGREES and p_value < SIGNIFICANCE):
        return p_value
    blind = _screened_under(estimate, hypothesis)
    weights = blind.objective.robustness_weights(estimate.x, blind.all_rows, 0.0)[0]
    if np.abs(weights - estimate.robustness).max() < _SAME_WEIGHT:
        return p_value
    return max(p_value, float(np.fmin(_score_p_value(estimate, blind, hypothesis), p_value / _SINGLES_SHARE)))


def _with_score_test(
    estimate: Estimate, wald: Test, singles: list[Test], degrees_of_freedom: Array, hypothesis: Function
) -> Test:
    """A small level cannot make the score test reject, however far it stands out. Its own test, in `singles`, can."""
    if wald.df < 2 or np.isnan(wald.p_value) or estimate.uncertainty.kind == "model":
        return wald._replace(p_value=guarded_p_value(estimate, wald.p_value, degrees_of_freedom.min(), hypothesis))
    least_single = np.nanmin([1.0, *(test.p_value for test in singles)])
    bonferroni = least_single * len(singles) / _SINGLES_SHARE
    score_p_value = _score_p_value(estimate, _screened_under(estimate, hypothesis), hypothesis)
    safeguard = np.minimum(score_p_value, bonferroni)
    return wald._replace(p_value=float(np.maximum(wald.p_value, safeguard)))


def _score_p_value(estimate: Estimate, solver: Solver, hypothesis: Function) -> float:
    """The generalised score test (Boos, 1992) that `hypothesis` is 0, or NaN if no fit under it is found.

    The spread of the scores is taken at that fit. As in Wald's test, the fit's equalities hold and its inequalities
    have no part.
    """
    spec = estimate.spec
    gamma = estimate.estimator.gamma
    equalities = None
    if spec.constraints is not None and spec.constraints.restrictions.equal.any():
        equalities = spec.constraints.restrictions.only(spec.constraints.restrictions.equal)

    def under_the_null(x: Array) -> Array:
        if equalities is None:
            return hypothesis(x)
        return np.concatenate([hypothesis(x), equalities.function(x)], axis=-1)

    with np.errstate(all="ignore"):
        rows = under_the_null(estimate.x).shape[-1]
    solver = solver.with_restrictions(Restrictions(under_the_null, np.ones(rows, bool)))
    null = solver.restrict(estimate.solution, gamma)
    if null.status[0] > Status.AT_BOUND:
        return np.nan

    x = regular_point(solver, null.x)
    scale = spec.model.scale(x)
    fixed = normals_of(equalities, x, scale, active=False)
    pinning = fixed if spec.pinned else None
    # The Hessian here depends on the very scores that are tested, which would spoil the level.
    bread = inverse(information(solver, x, solver.all_rows, gamma), pinning)
    sandwich = empirical(solver, null.x, gamma, pinning)._replace(bread=bread)
    gradient = solver.objective.scores(x, solver.all_rows, gamma)[0].gradient[0]
    gradient = np.where(solver.at_bounds(x, solver.all_rows)[0], 0, gradient)
    normals = differentiate(hypothesis, x, scale)[1][0]
    step = normals @ sandwich.projected(fixed)[0] @ gradient
    covariance = normals @ sandwich.covariance(fixed)[0] @ normals.T
    if not np.isfinite(covariance.sum() + step.sum()):
        return np.nan
    whitening = _whitening(covariance, np.diag(normals @ sandwich.covariance()[0] @ normals.T))
    layout = spec.model.layout
    statistic = ((whitening @ step) ** 2).sum()
    if layout.stratum is None:  # With strata, the sandwich has this factor already.
        statistic *= (layout.units - 1) / layout.units
    return hotelling_p_value(statistic, len(whitening), layout.degrees_of_freedom)


def _screened_under(estimate: Estimate, hypothesis: Function) -> Solver:
    """The solver, with weights from a screen that does not know the tested columns.

    One that knows them trims each group about its own mean, which makes chance differences between groups look real.
    """
    if estimate.is_mle or not estimate.estimator.screens:
        return estimate.solver
    spec = estimate.spec
    layout = spec.model.layout
    involved = estimate.uncertainty.jacobian(hypothesis)[0].any(axis=0)
    tested = involved[spec.effect_places].any(axis=0)
    designs = layout.designs._replace(covariates=layout.designs.covariates[~tested])
    screening = spec.with_own_tail(screen(replace(layout, designs=designs), spec.counts), spec.counts)
    return estimate.solver.with_objective(spec.family.objective(screening.robustness))


def pooled_factors(estimate: Estimate, contrasts: Array) -> Array:
    """For contrasts (k, p): the factor, from 1 up, that brings the sandwich's variance near to the pooled one.

    Let a unit add the error u to a contrast, with the working variance v. The sandwich is Σu², in which the units
    with the largest v rule. The pooled variance is Σv times a mean of u²/v in which all have a fairer share, √v.
    It is no guide where an event ends follow-up, since v is then small just where u is large.
    """
    if not estimate.converged or estimate.uncertainty.kind == "model" or stops_at_an_event(estimate):
        return np.ones(len(contrasts))
    model = estimate.spec.model
    blocks = contrasts[:, : model.mean_size].reshape(len(contrasts), model.layout.events, model.block_size)
    errors = np.zeros((len(contrasts), model.layout.units))
    variances = np.zeros_like(errors)
    with np.errstate(all="ignore"):
        for event in range(model.layout.events):
            involved = np.isfinite(blocks).all(axis=(1, 2)) & blocks[:, event].any(axis=1)
            error, variance = Residuals(estimate, event).influence(blocks[involved, event])
            errors[involved] += error
            variances[involved] += variance
        shares = np.sqrt(variances)
        mean_ratio = (errors**2 / np.maximum(shares, 1e-150)).sum(axis=1) / shares.sum(axis=1)
        ratio = variances.sum(axis=1) * mean_ratio / (errors**2).sum(axis=1)
    return np.where(np.isfinite(ratio), np.maximum(ratio / _POOLED_TOLERANCE, 1), 1)


def _whitening(covariance: Array, scale: Array) -> Array:
    """Rows that turn the values into independent ones of variance 1. What is tiny beside `scale` gets no row."""
    root = np.sqrt(np.maximum(scale, 1e-300))
    variances, axes = np.linalg.eigh(covariance / np.outer(root, root))
    kept = variances > _RANK
    return (axes[:, kept] / np.sqrt(variances[kept])).T / root


def _table(tests: list[Test], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(tests, index, Test._fields)
