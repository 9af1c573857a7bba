"""Residuals that the fitted law makes uncorrelated, and a score test on them that holds under any law."""

from typing import NamedTuple

import numpy as np
from scipy.special import betaincc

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
    own = phi * (1 + kappa) if model.distribution.joint else kappa
    return means / (1 + delta[:, event] + own[:, event] * means), kappa * model.distribution.joint


def frailty_share(kappa: Array, squares: Array) -> Array:
    """λ, such that (I − λwwᵀ)² is the inverse of I + κwwᵀ. `squares` is wᵀw."""
    root = np.sqrt(1 + kappa * squares)
    return kappa / (root * (1 + root))


def whitened(model: Model, x: Array, robustness: Array, columns: Array) -> Array:
    """Rows (k, cells) on the scale of the log mean, turned so that least squares on them is efficient. x is (1, p)."""
    layout = model.layout
    precision, kappa = (part[0] for part in working_variance(model, x, model.cell_means(x), layout.cell_event))
    root = np.sqrt(precision * robustness)
    taken = frailty_share(kappa[layout.cell_event], model.group_sums(root**2))
    turned = root * (columns - taken * model.group_sums(columns * root**2))
    return turned if layout.weights is None else turned * np.sqrt(layout.to_cells(layout.weights))


def basis(rows: Array, scale: Array | None = None) -> Array:
    """Orthonormal rows with the same span. What is tiny beside `scale`, the rows' own lengths, counts as nothing."""
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1) if scale is None else scale, 1e-150)[:, None]
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])).T @ rows


def score_test(residuals: Array, fitted: Array, added: Array, unit: Array) -> Test:
    """Whether the rows `added` explain the residuals (cells,), beyond the orthonormal rows `fitted`.

    Scores are summed within each `unit`, and judged by their own spread about 0, as in Hotelling's test.
    """
    residuals = residuals - residuals @ fitted.T @ fitted
    new = basis(added - added @ fitted.T @ fitted, np.linalg.norm(added, axis=1))
    if not len(new):
        return Test(np.nan, 0, np.nan)
    return hotelling_test(group_sums(new * residuals, unit, int(unit.max()) + 1))


def hotelling_test(scores: Array) -> Test:
    """That the units' scores (k, units) have the mean 0. A row of zeros costs no degree of freedom."""
    units = scores.shape[1]
    scores = basis(scores)
    if not 0 < len(scores) < units:
        return Test(np.nan, len(scores), np.nan)
    statistic = float((scores.sum(axis=1) ** 2).sum())
    p_value = betaincc(len(scores) / 2, (units - len(scores)) / 2, min(statistic / units, 1))
    return Test(statistic, len(scores), max(float(p_value), LEAST_P))
