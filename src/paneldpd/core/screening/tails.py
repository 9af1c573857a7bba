"""From a unit's place in the data's own upper tail to its say. Arrays are (B, units).

If the reference law held, −log P(N ≥ n) would be exponential with mean 1. Real counts have lighter or heavier tails, so
that mean is estimated from the upper half of the units with events, and the law is then given a Pareto tail.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from paneldpd.core.arrays import Array
from paneldpd.core.screening.negative_binomial import tail_and_mass
from paneldpd.core.screening.regression import Reference, Units, total
from paneldpd.core.threads import in_blocks

# These trade honest extremes set aside against errors let in. docs/validation.md has the record.
_PARETO_SHAPE, _LARGE_COUNT = 0.15, 5.0  # The shape for large counts, and the mean at which half of it applies.
_NO_SAY, _FULL_SAY = 0.15, 0.4  # False discovery rates.
_LONE_PENALTY = 3.0  # The k-th most extreme unit's rate is multiplied by 1 + this/k, so honest data seldom lose one.
_PRIOR_UNITS = 5.0  # The weight of the reference law's own tail, which decides where events are few.


class Tail(NamedTuple):
    excess: Array  # How far a unit lies beyond the tail's start, in mean excesses.
    shape: Array
    share: Array  # (B, 1) of the units, that lie in the tail.

    def probability(self, stretch: float = 1.0) -> Array:
        probability = np.ones_like(self.excess)

        def fill(own: slice) -> None:
            inside = np.nonzero(self.excess[:, own] > 0)
            shape, excess = self.shape[:, own][inside], self.excess[:, own][inside]
            probability[:, own][inside] = self.share[inside[0], 0] * np.exp(-np.log1p(shape * excess * stretch) / shape)

        in_blocks(fill, probability.shape[1])
        return probability


def upper_tail(kept: Units, fit: Reference, open_to_doubt: Array) -> Tail:
    """`kept` has the weights that the reference was fitted with. Only units that are open to doubt get an excess."""
    counts, weights = kept.counts, kept.weights
    units, positive = np.maximum(total(weights), 1), np.maximum(total(weights * (counts > 0)), 1)
    # Allow for error in the reference: one more event in the unit's group, and more variance where units are few.
    doubt = 1 / (2 * np.sqrt(positive)) + 2 * total(weights * fit.leverage) / units
    edge, (excess, heaviness) = positive / units / 2, np.empty((2, *counts.shape))

    def tail_sums(own: slice) -> list[Array]:
        mean, leverage = fit.mean[:, own], fit.leverage[:, own]
        odds = fit.delta + np.maximum(fit.kappa, np.minimum(fit.slopes[:, 0] ** 2, 1) * kept.noise[:, own]) * mean
        at_least, exactly = tail_and_mass(counts[:, own], mean + leverage * (1 + fit.delta), odds + (1 + odds) * doubt)
        at_least = np.fmax(at_least, 1e-300)
        excess[:, own] = np.maximum(np.log(edge) - np.log(at_least) / (1 + leverage), 0) * open_to_doubt[own]
        heaviness[:, own] = _PARETO_SHAPE * mean**2 / (mean**2 + _LARGE_COUNT**2)

        # A count's tail probability is spread evenly over its own mass, as a continuous one would be.
        width = np.clip(exactly / at_least, 1e-6, 1) * at_least
        rows = (inside := np.nonzero(at_least - width < edge))[0]
        at_least, width, top = at_least[inside], width[inside], edge[rows, 0]
        share, low, high = weights[:, own][inside] / width, at_least - width, np.minimum(at_least, top)
        parts = (high - low, high - low - xlogy(high, high / top) + xlogy(low, low / top))
        return [np.bincount(rows, share * part, len(counts))[:, None] for part in parts]

    members, excesses = (part + 1 for part in in_blocks(tail_sums, counts.shape[1]))
    excess /= (excesses / members) ** (members / (members + _PRIOR_UNITS))
    heaviness += (1 + 4 * _PRIOR_UNITS / members) / (members + 2 * _PRIOR_UNITS)
    return Tail(excess, heaviness, members / units)


def say_of(probability: Array, weights: Array, commonest: float) -> Array:
    """It falls from 1 to 0 with the log of the false discovery rate, as Benjamini and Hochberg's rule gives that."""
    robustness, doubtful = np.ones_like(probability), probability < _FULL_SAY * commonest
    if not (most := doubtful.sum(axis=1).max()):
        return robustness
    order = np.argpartition(probability, most - 1, axis=1)[:, :most]
    order = np.take_along_axis(order, np.take_along_axis(probability, order, 1).argsort(axis=1), 1)
    ranked, rank = np.take_along_axis(probability, order, 1), np.take_along_axis(weights, order, 1).cumsum(axis=1)
    rank = np.maximum(rank, 1)
    rate = ranked * total(weights) / rank * (1 + _LONE_PENALTY / rank)
    rate = np.where(ranked < _FULL_SAY * commonest, rate, 1)
    rate = np.maximum(np.minimum.accumulate(rate[:, ::-1], axis=1)[:, ::-1], ranked / commonest)
    np.put_along_axis(
        robustness, order, np.log(rate.clip(_NO_SAY, _FULL_SAY) / _NO_SAY) / np.log(_FULL_SAY / _NO_SAY), 1
    )
    return robustness
