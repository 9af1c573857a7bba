"""The algebra of every robust score test: whitening for a frailty, scores beyond a model, and Hotelling's test."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincc, fdtrc

from paneldpd.core.arrays import Array, group_sums

LEAST_P = 1e-300  # A p-value never underflows to 0.


class Test(NamedTuple):
    statistic: float
    df: int
    p_value: float


def frailty_share(kappa: Array, squares: Array) -> Array:
    """λ, such that (I − λwwᵀ)² is the inverse of I + κwwᵀ. `squares` is wᵀw."""
    root = np.sqrt(1 + kappa * squares)
    return kappa / (root * (1 + root))


def basis(rows: Array, scale: Array | None = None) -> Array:
    """Orthonormal rows with the same span. What is tiny beside `scale`, by default their lengths, is dropped."""
    if scale is None:
        scale = np.linalg.norm(rows, axis=1)
    rows = rows / np.maximum(scale, 1e-150)[:, None]
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = values > 1e-9
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ rows


def unit_scores(residuals: Array, fitted: Array, added: Array, lengths: Array, unit: Array, units: int) -> Array:
    """(k, units): the scores of the rows `added` (k, cells), beyond the orthonormal rows `fitted` and each other.

    A row that is left with next to nothing, beside its `lengths`, gets zeros.
    """
    new = (added - added @ fitted.T @ fitted) / np.maximum(lengths, 1e-150)[:, None]
    new[np.linalg.norm(new, axis=1) < 1e-5] = 0
    residuals = residuals - residuals @ fitted.T @ fitted
    return np.linalg.pinv(new @ new.T, 1e-9, hermitian=True) @ group_sums(new * residuals, unit, units)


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
