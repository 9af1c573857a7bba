"""Robust Wald tests of a model's terms, and of hypotheses in the constraint language."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from paneldpd.constraints.system import ConstraintSystem
from paneldpd.core.arrays import Array
from paneldpd.core.uncertainty.residuals import LEAST_P, Test
from paneldpd.errors import InputError
from paneldpd.estimation.intervals import Uncertainty
from paneldpd.inference.order_tests import tests_of

_RANK = 1e-9


def term_tests(fit: Uncertainty) -> pd.DataFrame:
    """That a term has no effect: for each event type and, if there are several, for all at once."""
    spec, owners = fit.spec, np.array(fit.spec.terms.owners)
    places = spec.model.split(np.arange(spec.model.size))[1]
    terms: dict[str, Array] = {}
    for term in dict.fromkeys(spec.terms.owners):
        own = places[:, owners == term]
        terms |= {f"{term}[{event}]": row for event, row in zip(spec.events, own, strict=True)}
        terms |= {term: own.ravel()} if len(own) > 1 else {}
    return _table(dict(zip(terms, _of_effects(fit, list(terms.values())), strict=True)), "term")


def effect_p_values(fit: Uncertainty) -> Array:
    """For each effect alone. It is below 0.05 just when the 95% interval, before any bound cuts it, leaves out 0."""
    places = np.flatnonzero(fit.spec.mask(False, True, False))
    return np.array([test.p_value for test in _of_effects(fit, list(places[:, None]))])


def _of_effects(fit: Uncertainty, groups: list[Array]) -> list[Test]:
    covariance, (inflation, degrees_of_freedom) = fit.parts.covariance(fit.normals(False))[0], fit.parameter_correction
    free, units = np.diag(fit.parts.covariance()[0]), fit.spec.model.layout.units
    return [
        _wald(
            fit.x[0, own], covariance[np.ix_(own, own)], free[own], inflation[0, own], degrees_of_freedom[0, own], units
        )
        for own in groups
    ]


def hypothesis_test(fit: Uncertainty, hypothesis: str | Sequence[str]) -> pd.DataFrame:
    """A small p-value speaks against the hypothesis. One with inequalities gets a chi-bar-square p-value."""
    spec, texts = fit.spec, [hypothesis] if isinstance(hypothesis, str) else list(hypothesis)
    if not texts:
        raise InputError("The hypothesis is empty. Write it like a constraint, such as 'b[x] == 1'.")
    system = ConstraintSystem(texts, spec.model, spec.parameters, spec.events)
    if system.restrictions.equal.all():
        normals = fit.jacobian(system.contrasts)
        inflation, degrees_of_freedom = (part[0] for part in fit.small_sample_correction(normals))
        free = np.einsum("kp,pq,kq->k", normals[0], fit.parts.covariance()[0], normals[0])
        with np.errstate(all="ignore"):
            values = system.contrasts(fit.x)[0]
        test = _wald(
            values, fit.covariance(system.contrasts)[0], free, inflation, degrees_of_freedom, spec.model.layout.units
        )
    else:
        statistic, df, p_value = tests_of(system, fit, given_equalities=True)[0].iloc[1]
        test = Test(statistic, int(np.nan_to_num(df)), p_value)
    return _table({" and ".join(map(str, texts)): test}, "hypothesis")


def _wald(
    values: Array, covariance: Array, free: Array, inflation: Array, degrees_of_freedom: Array, units: int
) -> Test:
    """The statistic is the plain one. Its p-value has the intervals' allowances, as in Hotelling's test.

    `free` holds the variances without the fit's equalities, beside which a direction that they fix has none.
    """
    if not np.isfinite(covariance.sum() + values.sum() + inflation.sum()):
        return Test(np.nan, len(values), np.nan)
    root = np.sqrt(np.maximum(free, 1e-300))
    spread, axes = np.linalg.eigh(covariance / np.outer(root, root))
    whitening, df = (axes[:, spread > _RANK] / np.sqrt(spread[spread > _RANK])).T, int((spread > _RANK).sum())
    # Estimates from separate groups of subjects pool their degrees of freedom, but never beyond those of the sample.
    pooled = max(min((df + 1) / 2 / np.mean(1 / degrees_of_freedom), units - 1), degrees_of_freedom.min())
    if not df or pooled <= df - 1 or (df < len(values) and df >= units - 1):
        return Test(np.nan, df, np.nan)
    plain, corrected = (((whitening @ (values / root / factor)) ** 2).sum() for factor in (1, np.sqrt(inflation)))
    return Test(plain, df, max(fdtrc(df, pooled - df + 1, corrected * (pooled - df + 1) / (pooled * df)), LEAST_P))


def _table(tests: dict[str, Test], name: str) -> pd.DataFrame:
    return pd.DataFrame(list(tests.values()), pd.Index(list(tests), name=name), Test._fields)
