"""What the screen expects of each unit, which is a count or a total. Arrays are (B, units).

The reference is a log-linear quasi-likelihood fit, with variance m·(1 + δ + κm). It has a level for each period and a
free slope on the interval's length, so that a fault of the user's model does not make honest counts look wrong.
"""

from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, group_sums
from paneldpd.core.threads import in_blocks

_RIDGE = 0.25  # A prior standard deviation of 2 for each slope. It keeps sparse and collinear fits finite.


class Units(NamedTuple):
    counts: Array
    weights: Array  # How often a resample holds each.
    features: Array  # (B, k, units), centred within periods
    noise: Array  # The least variance of the first feature, which may be an estimate itself.


class Reference(NamedTuple):
    mean: Array
    slopes: Array  # (B, k, 1)
    delta: Array  # (B, 1)
    kappa: Array
    leverage: Array


def total(values: Array) -> Array:
    return values.sum(axis=-1, keepdims=True)


def centred(rows: Array, weights: Array, period: Array) -> Array:
    """`rows` (B or 1, k, units), less their weighted means within periods."""
    periods, result = period.max() + 1, np.empty((len(weights), *rows.shape[1:]))

    def add(own: slice) -> list[Array]:
        weighted = (rows[..., own] * weights[:, None, own]).reshape(-1, len(period[own]))
        return [group_sums(part, period[own], periods) for part in (weighted, weights[:, own])]

    def subtract(own: slice) -> None:
        result[..., own] = rows[..., own] - means.take(period[own], axis=2)

    sums, sizes = in_blocks(add, len(period))
    means = sums.reshape(len(weights), -1, periods) / (sizes[:, None] + 1e-9)
    in_blocks(subtract, len(period))
    return result


def _normal_equations(x: Array, weights: Array, weighted_values: Array) -> list[Array]:
    return [(x * weights[:, None]) @ x.mT, x @ weighted_values[..., None]]


def log_residuals(units: Units, period: Array) -> Array:
    """From least squares on log(n + ½), a scale on which no count has much pull."""
    x, weights = units.features, units.weights
    logs = centred(np.log(units.counts + 0.5)[:, None], weights, period)[:, 0]
    gram, right = in_blocks(
        lambda own: _normal_equations(x[..., own], weights[:, own], weights[:, own] * logs[:, own]), len(period)
    )
    return logs - (np.linalg.solve(gram + _RIDGE * np.eye(x.shape[1]), right).mT @ x)[:, 0]


def start(units: Units, exposure: Array) -> Reference:
    mean = exposure * (total(units.weights * units.counts) + 0.5) / (total(units.weights * exposure) + 1e-300)
    zero = np.zeros((len(mean), 1))
    return Reference(mean, np.zeros((*units.features.shape[:2], 1)), zero, zero + 0.5, np.zeros_like(mean))


def improved(fit: Reference, units: Units, period: Array, most_delta: Array | None) -> Reference:
    """One scoring step each for the levels, the slopes and the variance. δ is `most_delta` if the data allow."""
    (counts, weights, x, _), length, periods = units, len(period), period.max() + 1
    mean, spread, change, leverage = (np.empty(counts.shape) for _ in range(4))

    def level_sums(own: slice) -> list[Array]:
        precision = weights[:, own] / (1 + fit.delta + fit.kappa * fit.mean[:, own])
        return [group_sums(precision * part[:, own], period[own], periods) for part in (counts, fit.mean)]

    def slope_sums(own: slice) -> list[Array]:
        mean[:, own] = m = fit.mean[:, own] * level_step.take(period[own], axis=1)
        spread[:, own] = 1 + fit.delta + fit.kappa * m
        precision = weights[:, own] / spread[:, own]
        return _normal_equations(x[..., own], precision * m, precision * (counts[:, own] - m))

    def variance_sums(own: slice) -> list[Array]:
        mean[:, own] = m = np.maximum(mean[:, own] * np.exp(damping * change[:, own]), 1e-12)
        excess, reliability = (counts[:, own] - m) ** 2 / m - 1, weights[:, own] * m / ((1 + m) * spread[:, own] ** 2)
        more = reliability * m
        return [total(part) for part in (reliability, more, more * m, reliability * excess, more * excess)]

    def fill_leverage(own: slice) -> None:
        uncertainty = np.einsum("bku,bku->bu", inverse @ x[..., own], x[..., own]) + rarity.take(period[own], axis=1)
        leverage[:, own] = np.minimum(uncertainty * mean[:, own] / (1 + delta + kappa * mean[:, own]), 1)

    seen, due = (part + 0.5 for part in in_blocks(level_sums, length))
    level_step, rarity, ridge = seen / due, 1 / seen, _RIDGE * np.eye(x.shape[1])

    gram, score = in_blocks(slope_sums, length)
    inverse = np.linalg.inv(gram + ridge)
    step = inverse @ (score - ridge @ fit.slopes)
    np.matmul(step.mT, x, out=change[:, None])
    damping = 2 / np.maximum(np.maximum(change.max(axis=1), -change.min(axis=1)), 2)[:, None]

    # Least squares of the excess variance on 1 and m. Where all m are alike, the factor 1.02 gives it to κ.
    s0, s1, s2, y0, y1 = (part + 1e-100 for part in in_blocks(variance_sums, length))
    delta = (s2 * y0 - s1 * y1) / (1.02 * s0 * s2 - s1**2) if most_delta is None else most_delta
    delta = delta.clip(0, np.maximum(y0 / s0, 0))
    kappa = np.maximum((y1 - delta * s1) / s2, 0)
    in_blocks(fill_leverage, length)
    return Reference(mean, fit.slopes + damping[..., None] * step, delta, kappa, leverage)
