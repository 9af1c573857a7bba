"""Fit the working model and its tail in turn, until the weights settle: `plain.reweight` for a batch.

A data set leaves the batch when its weights have settled. Arrays are (B, values) unless noted.
"""

from typing import Any, NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, select_rows
from paneldpd.core.screening import constants as c
from paneldpd.core.screening.regression import Observations, log_residuals, scoring_step, starting_fit, total
from paneldpd.core.screening.tails import Tail, fit_tail, weights_from


class Screened(NamedTuple):
    """What the screen found of each count, or of each total."""

    expected: Array
    probability: Array  # Of a value as high, in the tail that the data show.
    robustness: Array  # The weight, from 0 to 1.
    slope: Array  # Of the weight, as the log of the expected value rises.
    crowded: Array  # 1 if it lost most of its weight from a start that down-weighted too many values.

    @classmethod
    def zeros(cls, batch: int, values: int) -> "Screened":
        return cls._make(np.zeros((len(cls._fields), batch, values)))


class Setting(NamedTuple):
    """What all data sets of a batch have in common. Arrays are (values,)."""

    period: Array
    copies: Array  # How many of the data's values each stands for.
    testable: Array  # Whether it may be down-weighted.
    most_contaminated: float


def reweight(
    data: Observations, exposure: Array, setting: Setting, given_delta: Array | None = None
) -> tuple[Screened, Array]:
    """The results, and the working model's δ (B, 1)."""
    batch, values = data.values.shape
    results = Screened.zeros(batch, values)
    delta = np.zeros((batch, 1))
    residuals = log_residuals(data, setting.period)
    exposure = np.broadcast_to(exposure, (batch, values))
    rows = np.arange(batch)
    for trim in (c.FIRST_TRIM, c.SECOND_TRIM):
        weights = _trimmed_start(data, residuals[rows], setting, trim)
        _iterate(data, exposure[rows], setting, given_delta, weights, rows, results, delta)
        # A crowd of high values may be part of the population, and gets a gentler second start.
        crowded = _is_crowded(data, results.robustness[rows])
        if not crowded.any():
            break
        data = _subset(data, crowded)
        rows = rows[crowded]
        results.crowded[rows] = np.maximum(results.crowded[rows], results.robustness[rows] < 0.5)
    return results, delta


def _trimmed_start(data: Observations, residuals: Array, setting: Setting, trim: float) -> Array:
    """Weights that leave out the highest values, so that errors cannot mask each other."""
    cutoff = np.quantile(residuals.repeat(setting.copies, axis=1), 1 - trim, axis=1, keepdims=True)
    trimmed = (residuals > cutoff) & (data.values >= c.SMALLEST_TRIMMED) & setting.testable
    return 1.0 - trimmed


def _iterate(
    data: Observations,
    exposure: Array,
    setting: Setting,
    given_delta: Array | None,
    weights: Array,
    rows: Array,
    results: Screened,
    delta: Array,
) -> None:
    """From the starting `weights`, fill in those `rows` of `results` and `delta`."""
    fit = starting_fit(data._replace(weights=data.weights * weights), exposure)
    for round_number in range(c.MOST_ROUNDS):
        weighted = data._replace(weights=data.weights * weights)
        running_delta = None if given_delta is None else given_delta[rows]
        for _ in range(c.SCORING_STEPS.get(round_number, 1)):
            fit = scoring_step(fit, weighted, setting.period, running_delta)
        tail = fit_tail(weighted, fit, setting.testable)
        probability = tail.probability()
        previous = weights
        weights = weights_from(probability, data.weights, setting.most_contaminated)

        results.expected[rows] = fit.mean
        results.probability[rows] = probability
        results.robustness[rows] = weights
        results.slope[rows] = 0
        delta[rows] = fit.delta

        down_weighted = weights.min(axis=1) < 1
        unsettled = np.abs(weights - previous).max(axis=1) > c.WEIGHT_TOLERANCE
        running = down_weighted & unsettled & (round_number < c.MOST_ROUNDS - 1)
        ended = down_weighted & ~running
        if ended.any():
            results.slope[rows[ended]] = _weight_slopes(_subset(tail, ended), data.weights[ended], setting)
        if not running.any():
            return
        data = _subset(data, running)
        fit = _subset(fit, running)
        weights = weights[running]
        rows = rows[running]


def _weight_slopes(tail: Tail, frequency: Array, setting: Setting) -> Array:
    """By central differences. A higher mean is taken to shrink every excess in proportion."""
    at_higher_mean = weights_from(tail.probability(np.exp(-c.SLOPE_STEP)), frequency, setting.most_contaminated)
    at_lower_mean = weights_from(tail.probability(np.exp(c.SLOPE_STEP)), frequency, setting.most_contaminated)
    return (at_higher_mean - at_lower_mean) / (2 * c.SLOPE_STEP)


def _is_crowded(data: Observations, weights: Array) -> Array:
    """(B,) whether too many values were down-weighted, overall or on one side of a predictor."""
    beyond_limit = data.weights * (1 - weights - c.CROWD_SHARE)
    overall = total(beyond_limit)
    above = np.einsum("bku,bu->bk", data.predictors > 0, beyond_limit)
    below = overall - above
    # Whole values often meet the limit exactly, as 4 of 15 do. Rounding must not decide those.
    return np.hstack([overall, above, below]).max(axis=1) > 1 - 1e-6


def _subset(arrays: Any, kept: Array) -> Any:
    """A named tuple of arrays, for the data sets that are `kept`. It is copied only if any are not."""
    if kept.all():
        return arrays
    return select_rows(arrays, kept)
