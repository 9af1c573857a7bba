"""Adjusted p-values, and critical values for intervals that hold together, for a family of t statistics."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, stdtr, stdtrit

from paneldpd.core.arrays import Array
from paneldpd.core.uncertainty.residuals import LEAST_P

_DIRECTIONS = 20_000  # They leave a p-value a relative error of about 1%.


class Adjusted(NamedTuple):
    p_values: Array
    critical_values: Array


def adjusted(statistics: Array, degrees_of_freedom: Array, covariance: Array, adjust: str, level: float) -> Adjusted:
    """A statistic that is NaN was not tested, and does not count in the family."""
    p_values = np.maximum(2 * stdtr(degrees_of_freedom, -np.abs(statistics)), LEAST_P)
    tested = np.flatnonzero(~np.isnan(statistics))
    alone = stdtrit(degrees_of_freedom, (1 + level) / 2)
    if adjust == "none" or len(tested) < 2:
        return Adjusted(p_values, alone)

    bonferroni = stdtrit(degrees_of_freedom, 1 - (1 - level) / 2 / len(tested))
    if adjust == "holm":  # It has no informative intervals of its own.
        p_values[tested] = holm(p_values[tested])
        return Adjusted(p_values, bonferroni)

    largest = LargestT(covariance[np.ix_(tested, tested)])
    critical_values = alone.copy()
    for place in tested:
        df = degrees_of_freedom[place]
        tail = largest.tail(abs(statistics[place]), df)
        p_values[place] = np.clip(tail, p_values[place], min(len(tested) * p_values[place], 1))
        critical_values[place] = np.clip(largest.quantile(level, df), alone[place], bonferroni[place])
    return Adjusted(p_values, critical_values)


def one_sided(statistics: Array, degrees_of_freedom: Array, two_sided: Array) -> Array:
    """Against lower values. Below 0 it is half the adjusted two-sided p-value, and so agrees with the upper limit."""
    return np.where(statistics < 0, two_sided / 2, stdtr(degrees_of_freedom, statistics))


def holm(p_values: Array) -> Array:
    """Holm's (1979) step-down adjustment."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


class LargestT:
    """The largest |t| of correlated contrasts: Dunnett's (1955) distribution, and Tukey's if they are all pairs.

    The t vector is a length times a direction, and the squared length has an F distribution. So only the directions are
    simulated, which keeps the far tail accurate (Deák, 1980). They are the same on every call.
    """

    def __init__(self, covariance: Array) -> None:
        errors = np.sqrt(np.diag(covariance))
        variances, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
        kept = variances > 1e-9
        self._rank = int(kept.sum())
        directions = np.random.default_rng(0).standard_normal((self._rank, _DIRECTIONS))
        directions /= np.linalg.norm(directions, axis=0)
        reach = np.abs((axes[:, kept] * np.sqrt(variances[kept])) @ directions).max(axis=0)
        self._reach = np.sort(reach).reshape(-1, 20).mean(axis=1)  # Neighbours are alike, and each F tail is slow.

    def tail(self, value: float, degrees_of_freedom: float) -> float:
        return float(fdtrc(self._rank, degrees_of_freedom, (value / self._reach) ** 2 / self._rank).mean())

    def quantile(self, level: float, degrees_of_freedom: float) -> float:
        from scipy.optimize import brentq  # Slow to import, and a fit does without.

        return float(brentq(lambda value: self.tail(value, degrees_of_freedom) - (1 - level), 0, 1e12, xtol=1e-6))
