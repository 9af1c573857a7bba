"""From the working model to weights: `plain.tail_probabilities` and `plain.weights_from` for a batch.

If the working model held, −log P(N ≥ n) would be exponential with mean 1. Real counts have lighter or heavier tails, so
that mean is estimated from the upper half of the values with events, and the tail is then made generalised Pareto.
Arrays are (B, values) unless noted.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from paneldpd.core.arrays import Array
from paneldpd.core.screening import constants as c
from paneldpd.core.screening.negative_binomial import tail_and_mass
from paneldpd.core.screening.regression import Observations, WorkingFit, total
from paneldpd.core.threads import in_blocks


class Tail(NamedTuple):
    """A generalised Pareto tail (Pickands, 1975), and each value's place in it."""

    excess: Array  # Beyond the threshold, in units of the tail's scale.
    shape: Array
    share: Array  # (B, 1) of the values, that lie in the tail.

    def probability(self, stretch: float = 1.0) -> Array:
        """Of a value as high, if its excess were multiplied by `stretch`. It is 1 outside the tail."""
        probability = np.ones_like(self.excess)

        def fill(block: slice) -> None:
            inside = np.nonzero(self.excess[:, block] > 0)
            shape = self.shape[:, block][inside]
            excess = self.excess[:, block][inside]
            share = self.share[inside[0], 0]
            probability[:, block][inside] = share * np.exp(-np.log1p(shape * excess * stretch) / shape)

        in_blocks(fill, probability.shape[1])
        return probability


def fit_tail(data: Observations, fit: WorkingFit, testable: Array) -> Tail:
    """`data` has the weights that the working model was fitted with. Only `testable` values get an excess."""
    size = np.maximum(total(data.weights), 1)
    with_events = np.maximum(total(data.weights * (data.values > 0)), 1)
    threshold = c.TAIL_SHARE * with_events / size
    inflation = c.INFLATION_FOR_FEW_EVENTS / np.sqrt(with_events)
    inflation += c.INFLATION_FOR_LEVERAGE * total(data.weights * fit.leverage) / size
    level_slope_squared = np.minimum(fit.slopes[:, 0] ** 2, 1)
    excess = np.empty(data.values.shape)
    shape = np.empty(data.values.shape)

    def place_values(block: slice) -> list[Array]:
        """Returns the block's part of the tail's size and total excess."""
        mean = fit.mean[:, block]
        leverage = fit.leverage[:, block]
        odds = fit.delta + np.maximum(fit.kappa, level_slope_squared * data.level_variance[:, block]) * mean
        # The working model is itself estimated, so its mean and variance are both raised a little.
        at_least, exactly = tail_and_mass(
            data.values[:, block], mean + leverage * (1 + fit.delta), odds + (1 + odds) * inflation
        )
        at_least = np.fmax(at_least, 1e-300)
        excess[:, block] = np.maximum(np.log(threshold) - np.log(at_least) / (1 + leverage), 0) * testable[block]
        shape[:, block] = c.PARETO_SHAPE * mean**2 / (mean**2 + c.HALF_SHAPE_MEAN**2)
        return _tail_sums(at_least, exactly, data.weights[:, block], threshold)

    tail_size, total_excess = in_blocks(place_values, data.values.shape[1])
    tail_size = tail_size + 1  # One more value, with the excess of 1 that the working model expects.
    total_excess = total_excess + 1
    excess /= (total_excess / tail_size) ** (tail_size / (tail_size + c.PRIOR_TAIL_SIZE))
    shape += (1 + 4 * c.PRIOR_TAIL_SIZE / tail_size) / (tail_size + 2 * c.PRIOR_TAIL_SIZE)
    return Tail(excess, shape, tail_size / size)


def _tail_sums(at_least: Array, exactly: Array, weights: Array, threshold: Array) -> list[Array]:
    """The weighted number of tail probabilities p below the threshold, and their sum of log(threshold/p), as (B, 1).

    Counts are discrete, so each one's p is spread evenly from P(N > n) to P(N ≥ n).
    """
    batch = len(weights)
    width = np.clip(exactly / at_least, 1e-6, 1) * at_least
    inside = np.nonzero(at_least - width < threshold)
    data_set = inside[0]
    at_least = at_least[inside]
    width = width[inside]
    threshold = threshold[data_set, 0]

    density = weights[inside] / width
    low = at_least - width
    high = np.minimum(at_least, threshold)
    integral = high - low - xlogy(high, high / threshold) + xlogy(low, low / threshold)
    size = np.bincount(data_set, density * (high - low), batch)
    excess = np.bincount(data_set, density * integral, batch)
    return [size[:, None], excess[:, None]]


def weights_from(probability: Array, frequency: Array, most_contaminated: float) -> Array:
    """A weight is linear in the log of the value's false discovery rate (Benjamini and Hochberg, 1995).

    `frequency` is how often a resample holds each value.
    """
    weights = np.ones_like(probability)
    cutoff = c.FULL_WEIGHT_FDR * most_contaminated
    candidates = (probability < cutoff).sum(axis=1).max()
    if candidates == 0:
        return weights

    # Only values below the cutoff can lose weight, so the rest are not sorted.
    smallest = np.argpartition(probability, candidates - 1, axis=1)[:, :candidates]
    ascending = np.take_along_axis(probability, smallest, axis=1).argsort(axis=1)
    order = np.take_along_axis(smallest, ascending, axis=1)
    ranked = np.take_along_axis(probability, order, axis=1)
    rank = np.maximum(np.take_along_axis(frequency, order, axis=1).cumsum(axis=1), 1)

    rate = ranked * total(frequency) / rank * (1 + c.LONE_VALUE_PENALTY / rank)
    rate = np.where(ranked < cutoff, rate, 1)
    rate = np.minimum.accumulate(rate[:, ::-1], axis=1)[:, ::-1]
    rate = np.maximum(rate, ranked / most_contaminated)
    rate = rate.clip(c.ZERO_WEIGHT_FDR, c.FULL_WEIGHT_FDR)
    ranked_weights = np.log(rate / c.ZERO_WEIGHT_FDR) / np.log(c.FULL_WEIGHT_FDR / c.ZERO_WEIGHT_FDR)
    np.put_along_axis(weights, order, ranked_weights, axis=1)
    return weights
