"""What the screen expects of each unit, which is a count or a total. Arrays are (B, units).

The reference is a log-linear quasi-likelihood fit, with variance m·(1 + δ + κm). It has a level for each period and a
free slope on the interval's length, so that a fault of the user's model does not make honest counts look wrong.
"""

from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, group_sums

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

    @property
    def odds(self) -> Array:
        return self.delta + self.kappa * self.mean


def total(values: Array) -> Array:
    return values.sum(axis=-1, keepdims=True)


def centred(values: Array, weights: Array, period: Array) -> Array:
    sums, sizes = (group_sums(part, period, period.max() + 1) for part in (weights * values, weights))
    return values - (sums / (sizes + 1e-9)).take(period, axis=1)


def log_residuals(units: Units, period: Array) -> Array:
    """From least squares on log(n + ½), a scale on which no count has much pull."""
    x, logs = units.features, centred(np.log(units.counts + 0.5), units.weights, period)
    weighted = x * units.weights[:, None]
    slopes = np.linalg.solve(weighted @ x.mT + _RIDGE * np.eye(x.shape[1]), weighted @ logs[..., None])
    return logs - (slopes.mT @ x)[:, 0]


def start(units: Units, exposure: Array) -> Reference:
    mean = exposure * (total(units.weights * units.counts) + 0.5) / (total(units.weights * exposure) + 1e-300)
    zero = np.zeros((len(mean), 1))
    return Reference(mean, np.zeros((*units.features.shape[:2], 1)), zero, zero + 0.5, np.zeros_like(mean))


def improved(fit: Reference, units: Units, period: Array, most_delta: Array | None) -> Reference:
    """One scoring step each for the levels, the slopes and the variance. δ is `most_delta` if the data allow."""
    counts, weights, x, _ = units
    precision, ridge = weights / (1 + fit.odds), _RIDGE * np.eye(x.shape[1])
    seen, due = (group_sums(precision * part, period, period.max() + 1) + 0.5 for part in (counts, fit.mean))
    mean = fit.mean * (seen / due).take(period, axis=1)

    spread = 1 + fit.delta + fit.kappa * mean
    inverse = np.linalg.inv((x * (weights * mean / spread)[:, None]) @ x.mT + ridge)
    step = inverse @ (x @ (weights * (counts - mean) / spread)[..., None] - ridge @ fit.slopes)
    change = (step.mT @ x)[:, 0]
    damping = 2 / np.maximum(np.abs(change).max(axis=1, keepdims=True), 2)
    mean = np.maximum(mean * np.exp(damping * change), 1e-12)

    # Least squares of the excess variance on 1 and m. Where all m are alike, the factor 1.02 gives it to κ.
    excess, reliability = (counts - mean) ** 2 / mean - 1, weights * mean / (1 + mean) / spread**2
    s0, s1, s2, y0, y1 = (total(reliability * part) + 1e-100 for part in (1, mean, mean**2, excess, excess * mean))
    delta = (s2 * y0 - s1 * y1) / (1.02 * s0 * s2 - s1**2) if most_delta is None else most_delta
    delta = delta.clip(0, np.maximum(y0 / s0, 0))
    kappa = np.maximum((y1 - delta * s1) / s2, 0)
    uncertainty = (inverse @ x * x).sum(axis=1) + (1 / seen).take(period, axis=1)
    leverage = np.minimum(uncertainty * mean / (1 + delta + kappa * mean), 1)
    return Reference(mean, fit.slopes + damping[..., None] * step, delta, kappa, leverage)
