"""Residuals that the fitted distribution makes uncorrelated, and a score test on them that holds under any other."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincc, fdtrc

from paneldpd.core.arrays import Array, group_sums
from paneldpd.core.model.means import Model

LEAST_P = 1e-300  # A p-value never underflows to 0.


class Test(NamedTuple):
    statistic: float
    df: int
    p_value: float


def working_variance(model: Model, x: Array, means: Array, event: Array) -> tuple[Array, Array]:
    """w² (B, cells) and κ (B, events), such that the cells of one frailty have Var(n/μ) = diag(1/w²) + κ."""
    delta, kappa, phi = model.variation(x)
    if not model.distribution.joint:  # Margins do not tie counts together, so κ adds to each one's variance alone.
        return means / (1 + delta[:, event] + kappa[:, event] * means), np.zeros_like(kappa)
    between_visits = phi * (1 + kappa)
    return means / (1 + delta[:, event] + between_visits[:, event] * means), kappa


def frailty_share(kappa: Array, squares: Array) -> Array:
    """λ, such that (I − λwwᵀ)² is the inverse of I + κwwᵀ. `squares` is wᵀw."""
    root = np.sqrt(1 + kappa * squares)
    return kappa / (root * (1 + root))


def whitened(model: Model, x: Array, robustness: Array, columns: Array) -> Array:
    """Rows (k, cells) on the scale of the log mean, transformed so that least squares is efficient. x is (1, p)."""
    layout = model.layout
    precision, kappa = working_variance(model, x, model.cell_means(x), layout.cell_event)
    root = np.sqrt(precision[0] * robustness)
    share = frailty_share(kappa[0, layout.cell_event], model.group_sums(root**2))
    transformed = root * (columns - share * model.group_sums(columns * root**2))
    if layout.weights is None:
        return transformed
    return transformed * np.sqrt(layout.to_cells(layout.weights))


def basis(rows: Array, scale: Array | None = None) -> Array:
    """Orthonormal rows with the same span. What is tiny beside `scale`, by default their lengths, is dropped."""
    if scale is None:
        scale = np.linalg.norm(rows, axis=1)
    rows = rows / np.maximum(scale, 1e-150)[:, None]
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = values > 1e-9
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ rows


def score_test(residuals: Array, fitted: Array, added: Array, unit: Array) -> Test:
    """Whether the rows `added` explain the residuals (cells,), beyond the orthonormal rows `fitted`.

    Scores are summed within each `unit`, and judged by their spread about 0, as in Hotelling's test.
    """
    scores = unit_scores(residuals, fitted, added, unit)
    if len(scores) == 0:
        return Test(np.nan, 0, np.nan)
    return hotelling_test(scores)


def unit_scores(residuals: Array, fitted: Array, added: Array, unit: Array) -> Array:
    """The scores (k, units) of `score_test`, for what the rows `added` have beyond the rows `fitted`."""
    residuals = residuals - residuals @ fitted.T @ fitted
    new = basis(added - added @ fitted.T @ fitted, np.linalg.norm(added, axis=1))
    return group_sums(new * residuals, unit, int(unit.max()) + 1)


def hotelling_p_value(statistic: float, df: int, residual_df: float) -> float:
    """For Wald's statistic, when the covariance is estimated with `residual_df` degrees of freedom."""
    denominator_df = residual_df - df + 1
    return max(float(fdtrc(df, denominator_df, statistic * denominator_df / (residual_df * df))), LEAST_P)


def hotelling_test(scores: Array) -> Test:
    """Hotelling's (1931) test that the units' scores (k, units) have mean 0. Rows of 0 cost no degree of freedom."""
    units = scores.shape[1]
    scores = basis(scores)
    df = len(scores)
    if not 0 < df < units:
        return Test(np.nan, df, np.nan)
    statistic = float((scores.sum(axis=1) ** 2).sum())
    # With the spread taken about 0, statistic/units has a beta distribution for normal scores.
    p_value = betaincc(df / 2, (units - df) / 2, min(statistic / units, 1))
    return Test(statistic, df, max(float(p_value), LEAST_P))
