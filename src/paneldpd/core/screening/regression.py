"""The screen's working model: `plain.scoring_step` for a batch. Arrays are (B, values) unless noted.

It is a log-linear quasi-likelihood fit (Wedderburn, 1974), with the variance m·(1 + δ + κm). It has a level for each
period and a free slope on the interval's length, so that a fault of the user's model does not make true counts look
wrong. Sums over the values go by blocks, so that a large data set can use several threads.
"""

from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, group_sums
from paneldpd.core.screening.constants import KAPPA_PREFERENCE, LONGEST_STEP, PSEUDO_COUNT, RIDGE, STARTING_KAPPA
from paneldpd.core.threads import in_blocks


class Observations(NamedTuple):
    """The counts of one event type, or the subjects' totals of it."""

    values: Array
    weights: Array  # How often a resample holds each. While fitting, times its robustness weight.
    predictors: Array  # (B, k, values), centred within periods
    level_variance: Array  # The least variance of the first predictor, if that is an estimate.


class WorkingFit(NamedTuple):
    mean: Array
    slopes: Array  # (B, k, 1)
    delta: Array  # (B, 1)
    kappa: Array  # (B, 1)
    leverage: Array


def total(values: Array) -> Array:
    """(B, values) → (B, 1)."""
    return values.sum(axis=-1, keepdims=True)


def centre(rows: Array, weights: Array, period: Array) -> Array:
    """`rows` (B or 1, k, values), less their weighted means within periods."""
    periods = period.max() + 1

    def period_sums(block: slice) -> list[Array]:
        weighted = rows[..., block] * weights[:, None, block]
        sums = group_sums(weighted.reshape(-1, weighted.shape[-1]), period[block], periods)
        sizes = group_sums(weights[:, block], period[block], periods)
        return [sums, sizes]

    sums, sizes = in_blocks(period_sums, len(period))
    means = sums.reshape(len(weights), -1, periods) / (sizes[:, None] + 1e-9)
    centred = np.empty((len(weights), *rows.shape[1:]))

    def subtract_means(block: slice) -> None:
        centred[..., block] = rows[..., block] - means.take(period[block], axis=2)

    in_blocks(subtract_means, len(period))
    return centred


def log_residuals(data: Observations, period: Array) -> Array:
    """From ridge regression on the log scale, where no value has much influence."""
    x = data.predictors
    logs = centre(np.log(data.values + PSEUDO_COUNT)[:, None], data.weights, period)[:, 0]

    def block_sums(block: slice) -> list[Array]:
        weights = data.weights[:, block]
        return _normal_equations(x[..., block], weights, weights * logs[:, block])

    gram, right_side = in_blocks(block_sums, len(period))
    slopes = np.linalg.solve(gram + RIDGE * np.eye(x.shape[1]), right_side)
    return logs - (slopes.mT @ x)[:, 0]


def starting_fit(data: Observations, exposure: Array) -> WorkingFit:
    """One rate for all."""
    events = total(data.weights * data.values) + PSEUDO_COUNT
    mean = exposure * events / (total(data.weights * exposure) + 1e-300)
    batch, predictors, _ = data.predictors.shape
    return WorkingFit(
        mean=mean,
        slopes=np.zeros((batch, predictors, 1)),
        delta=np.zeros((batch, 1)),
        kappa=np.full((batch, 1), STARTING_KAPPA),
        leverage=np.zeros_like(mean),
    )


def scoring_step(fit: WorkingFit, data: Observations, period: Array, given_delta: Array | None) -> WorkingFit:
    """One step each for the levels, the slopes and the variance. δ is `given_delta` if the data allow that much."""
    x = data.predictors
    length = len(period)
    ridge = RIDGE * np.eye(x.shape[1])
    period_events, level_step = _level_step(fit, data, period)
    mean = np.empty(data.values.shape)
    dispersion = np.empty(data.values.shape)

    def move_levels(block: slice) -> list[Array]:
        """Returns the normal equations of the slopes."""
        moved = fit.mean[:, block] * level_step.take(period[block], axis=1)
        mean[:, block] = moved
        dispersion[:, block] = 1 + fit.delta + fit.kappa * moved
        precision = data.weights[:, block] / dispersion[:, block]
        return _normal_equations(x[..., block], precision * moved, precision * (data.values[:, block] - moved))

    gram, score = in_blocks(move_levels, length)
    covariance = np.linalg.inv(gram + ridge)
    step = covariance @ (score - ridge @ fit.slopes)
    change = (step.mT @ x)[:, 0]
    longest = np.maximum(change.max(axis=1), -change.min(axis=1))
    damping = LONGEST_STEP / np.maximum(longest, LONGEST_STEP)[:, None]
    slopes = fit.slopes + damping[..., None] * step

    def move_slopes(block: slice) -> list[Array]:
        """Returns the normal equations of δ and κ."""
        moved = np.maximum(mean[:, block] * np.exp(damping * change[:, block]), 1e-12)
        mean[:, block] = moved
        return _variance_sums(data.values[:, block], data.weights[:, block], moved, dispersion[:, block])

    delta, kappa = _solve_variance(in_blocks(move_slopes, length), given_delta)
    period_variance = 1 / period_events
    leverage = np.empty(data.values.shape)

    def fill_leverage(block: slice) -> None:
        log_mean_variance = np.einsum("bku,bku->bu", covariance @ x[..., block], x[..., block])
        log_mean_variance += period_variance.take(period[block], axis=1)
        leverage[:, block] = np.minimum(log_mean_variance * mean[:, block] / (1 + delta + kappa * mean[:, block]), 1)

    in_blocks(fill_leverage, length)
    return WorkingFit(mean, slopes, delta, kappa, leverage)


def _level_step(fit: WorkingFit, data: Observations, period: Array) -> tuple[Array, Array]:
    """For each period (B, periods): its weighted events, and their ratio to those expected."""
    periods = period.max() + 1

    def block_sums(block: slice) -> list[Array]:
        precision = data.weights[:, block] / (1 + fit.delta + fit.kappa * fit.mean[:, block])
        observed = group_sums(precision * data.values[:, block], period[block], periods)
        expected = group_sums(precision * fit.mean[:, block], period[block], periods)
        return [observed, expected]

    observed, expected = in_blocks(block_sums, len(period))
    events = observed + PSEUDO_COUNT
    return events, events / (expected + PSEUDO_COUNT)


def _normal_equations(x: Array, weights: Array, weighted_response: Array) -> list[Array]:
    gram = (x * weights[:, None]) @ x.mT
    right_side = x @ weighted_response[..., None]
    return [gram, right_side]


def _variance_sums(values: Array, weights: Array, mean: Array, dispersion: Array) -> list[Array]:
    """Σw, Σwm, Σwm², Σwy and Σwmy, where y is the excess of a squared Pearson residual over 1."""
    y = (values - mean) ** 2 / mean - 1
    w = weights * mean / ((1 + mean) * dispersion**2)
    wm = w * mean
    return [total(w), total(wm), total(wm * mean), total(w * y), total(wm * y)]


def _solve_variance(sums: list[Array], given_delta: Array | None) -> tuple[Array, Array]:
    """δ ≥ 0 and κ ≥ 0 in y = δ + κm, by weighted least squares."""
    w, wm, wmm, wy, wmy = np.array(sums) + 1e-100  # A resample may hold none of the values.
    delta = given_delta
    if delta is None:
        delta = (wmm * wy - wm * wmy) / (KAPPA_PREFERENCE * w * wmm - wm**2)
    delta = delta.clip(0, np.maximum(wy / w, 0))
    kappa = np.maximum((wmy - delta * wm) / wmm, 0)
    return delta, kappa
