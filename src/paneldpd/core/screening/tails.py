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
        inside, probability = self.excess > 0, np.ones_like(self.excess)
        shape = self.shape[inside]
        probability[inside] = np.exp(-np.log1p(shape * self.excess[inside] * stretch) / shape)
        return np.where(inside, self.share * probability, 1)


def upper_tail(kept: Units, fit: Reference) -> Tail:
    """`kept` has the weights that the reference was fitted with."""
    counts, weights = kept.counts, kept.weights
    fit = fit._replace(kappa=np.maximum(fit.kappa, np.minimum(fit.slopes[:, 0] ** 2, 1) * kept.noise))
    units, positive = np.maximum(total(weights), 1), np.maximum(total(weights * (counts > 0)), 1)
    # Allow for error in the reference: one more event in the unit's group, and more variance where units are few.
    doubt = 1 / (2 * np.sqrt(positive)) + 2 * total(weights * fit.leverage) / units
    mean, odds = fit.mean + fit.leverage * (1 + fit.delta), fit.odds + (1 + fit.odds) * doubt
    at_least, exactly = tail_and_mass(counts, mean, odds)
    at_least = np.fmax(at_least, 1e-300)

    # A count's tail probability is spread evenly over its own mass, as a continuous one would be.
    edge = positive / units / 2
    width = np.clip(exactly / at_least, 1e-6, 1) * at_least
    low, high = np.minimum(at_least - width, edge), np.minimum(at_least, edge)
    rows = np.nonzero(inside := low < edge)[0]
    share, low, high, own = (weights / width)[inside], low[inside], high[inside], edge[rows, 0]
    members, excesses = (
        np.bincount(rows, share * part, len(counts))[:, None] + 1
        for part in (high - low, high - low - xlogy(high, high / own) + xlogy(low, low / own))
    )
    scale = (excesses / members) ** (members / (members + _PRIOR_UNITS))
    excess = np.maximum(np.log(edge) - np.log(at_least) / (1 + fit.leverage), 0) / scale
    heaviness = _PARETO_SHAPE * fit.mean**2 / (fit.mean**2 + _LARGE_COUNT**2) + (1 + 4 * _PRIOR_UNITS / members) / (
        members + 2 * _PRIOR_UNITS
    )
    return Tail(excess, heaviness, members / units)


def say_of(probability: Array, weights: Array, commonest: float) -> Array:
    """It falls from 1 to 0 with the log of the false discovery rate, as Benjamini and Hochberg's rule gives that."""
    say, doubtful = np.ones_like(probability), probability < _FULL_SAY * commonest
    if not (most := doubtful.sum(axis=1).max()):
        return say
    order = np.argpartition(probability, most - 1, axis=1)[:, :most]
    order = np.take_along_axis(order, np.take_along_axis(probability, order, 1).argsort(axis=1), 1)
    ranked, rank = np.take_along_axis(probability, order, 1), np.take_along_axis(weights, order, 1).cumsum(axis=1)
    rank = np.maximum(rank, 1)
    rate = ranked * total(weights) / rank * (1 + _LONE_PENALTY / rank)
    rate = np.where(ranked < _FULL_SAY * commonest, rate, 1)
    rate = np.maximum(np.minimum.accumulate(rate[:, ::-1], axis=1)[:, ::-1], ranked / commonest)
    np.put_along_axis(say, order, np.log(rate.clip(_NO_SAY, _FULL_SAY) / _NO_SAY) / np.log(_FULL_SAY / _NO_SAY), 1)
    return say
