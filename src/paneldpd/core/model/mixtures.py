"""One form for every frailty's distribution, before or after a subject's counts are seen: a mixture of gammas.

A count that is Poisson given such a frailty is a mixture of negative binomials. A gamma frailty has one component.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from paneldpd.core.arrays import Array


class Mixture(NamedTuple):
    """Of a count. The last axis runs over the components, and the arrays broadcast together."""

    shares: Array
    means: Array
    odds: Array  # Each component's variance over its mean, less 1.

    def chance_below(self, counts: Array) -> Array:
        """P(N < n)."""
        odds = np.maximum(self.odds, 1e-9)
        chances = betainc(np.maximum(self.means, 1e-300) / odds, np.maximum(counts, 1)[..., None], 1 / (1 + odds))
        return np.where(counts > 0, (self.shares * chances).sum(axis=-1), 0)

    def quantile(self, probability: float) -> int:
        """Of a single count, by bisection."""
        low = -1
        high = int(min(self.shares @ self.means / (1 - probability), 1e18)) + 1  # By Markov's inequality.
        while high - low > 1:
            middle = (low + high) // 2
            if self.chance_below(np.array(middle + 1.0)) >= probability:
                high = middle
            else:
                low = middle
        return high

    def laplace_transform(self, t: Array) -> Array:
        """E exp(−t·N)."""
        drop = -np.expm1(-t)[..., None]
        odds = np.maximum(self.odds, 1e-100)
        return (self.shares * np.exp(-self.means / odds * np.log1p(odds * drop))).sum(axis=-1)


class Gammas(NamedTuple):
    """Of a frailty, in the same way."""

    shares: Array
    means: Array
    squared_cv: Array

    @classmethod
    def single(cls, mean: Array | float, squared_cv: Array | float) -> "Gammas":
        return cls(np.ones(1), np.asarray(mean)[..., None], np.asarray(squared_cv)[..., None])

    @property
    def mean(self) -> Array:
        return (self.shares * self.means).sum(axis=-1)

    def with_zeros(self, share: Array) -> "Gammas":
        """With one more component, at 0."""
        *parts, share = np.broadcast_arrays(*self, np.asarray(share)[..., None])
        shares, means, squared_cv = (np.insert(part, 0, 0.0, axis=-1) for part in parts)
        shares *= 1 - share[..., :1]
        shares[..., 0] = share[..., 0]
        return Gammas(shares, means, squared_cv)

    def of_count(self, mean: Array | float, delta: Array | float = 0.0, phi: Array | float = 0.0) -> Mixture:
        """For a count with this mean at a frailty of 1. With φ, each component is matched by its variance."""
        mean, delta, phi = (np.asarray(value)[..., None] for value in (mean, delta, phi))
        means = self.means * mean
        return Mixture(self.shares, means, delta + (self.squared_cv + phi * (1 + self.squared_cv)) * means)
