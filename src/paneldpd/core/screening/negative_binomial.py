"""The negative binomial's upper tail. With SciPy's `betainc`, it would be over half of the screen's time."""

import math

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel

_MOST_TERMS = 100_000
_TOLERANCE = 1e-7


def tail_and_mass(counts: Array, means: Array, odds: Array) -> tuple[Array, Array]:
    """P(N ≥ n) = I(odds/(1 + odds); n, mean/odds) and P(N = n), for n that need not be whole. n = 0 gets 1 and 0."""
    tail = np.ones(counts.shape)
    mass = np.zeros(counts.shape)
    _fill(counts.ravel(), means.ravel(), odds.ravel(), tail.ravel(), mass.ravel())
    return tail, mass


@kernel
def _fill(counts: Array, means: Array, odds: Array, tail: Array, mass: Array) -> None:
    for i in range(len(counts)):
        n = counts[i]
        if n == 0:
            continue
        shape = means[i] / odds[i]
        x = odds[i] / (1 + odds[i])
        log_powers = n * math.log(x) - shape * math.log1p(odds[i])
        factor = math.exp(log_powers + math.lgamma(n + shape) - math.lgamma(n) - math.lgamma(shape))
        mass[i] = factor / n
        # I(x; a, b) = 1 − I(1 − x; b, a). Take the side on which the fraction converges quickly.
        if x * (n + shape + 2) < n + 1:
            tail[i] = factor * _continued_fraction(n, shape, x) / n
        else:
            tail[i] = 1 - factor * _continued_fraction(shape, n, 1 / (1 + odds[i])) / shape


@helper
def _continued_fraction(a: float, b: float, x: float) -> float:
    """That of the incomplete beta function (DLMF 8.17.22), by the method of Lentz (1976)."""
    numerator_ratio = 1.0
    denominator_ratio = 1 / (1 - (a + b) * x / (a + 1))
    fraction = denominator_ratio
    for m in range(1, _MOST_TERMS):
        even_term = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        numerator_ratio = 1 + even_term / numerator_ratio
        denominator_ratio = 1 / (1 + even_term * denominator_ratio)
        fraction *= numerator_ratio * denominator_ratio

        odd_term = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        numerator_ratio = 1 + odd_term / numerator_ratio
        denominator_ratio = 1 / (1 + odd_term * denominator_ratio)
        fraction *= numerator_ratio * denominator_ratio
        if not abs(numerator_ratio * denominator_ratio - 1) > _TOLERANCE:  # NaN ends it too.
            break
    return fraction
