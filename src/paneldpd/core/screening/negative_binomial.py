"""The negative binomial's upper tail. With SciPy's `betainc`, it would be over half of the screen's time."""

import math

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import kernel


def tail_and_mass(counts: Array, means: Array, odds: Array) -> tuple[Array, Array]:
    """P(N ≥ n) = I(odds/(1 + odds); n, mean/odds) and P(N = n), for n that need not be whole. n = 0 gets 1 and 0."""
    tail, mass = np.ones(counts.shape), np.zeros(counts.shape)
    _fill(counts.ravel(), means.ravel(), odds.ravel(), tail.ravel(), mass.ravel())
    return tail, mass


@kernel
def _fill(counts: Array, means: Array, odds: Array, tail: Array, mass: Array) -> None:
    for unit in range(len(counts)):
        n, shape, x = counts[unit], means[unit] / odds[unit], odds[unit] / (1 + odds[unit])
        if n == 0:
            continue
        log_front = n * math.log(x) - shape * math.log1p(odds[unit])
        front = math.exp(log_front + math.lgamma(n + shape) - math.lgamma(n) - math.lgamma(shape))
        # The continued fraction of DLMF 8.17.22, on the side where it converges quickly.
        direct = x * (n + shape + 2) < n + 1
        a, b, x = (n, shape, x) if direct else (shape, n, 1 / (1 + odds[unit]))
        lower, upper = 1.0, 1 / (1 - (a + b) * x / (a + 1))
        fraction = upper
        for m in range(1, 100_000):
            even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
            odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
            lower, upper = 1 + even / lower, 1 / (1 + even * upper)
            fraction *= lower * upper
            lower, upper = 1 + odd / lower, 1 / (1 + odd * upper)
            fraction *= lower * upper
            if not abs(lower * upper - 1) > 1e-7:
                break
        tail[unit], mass[unit] = front * fraction / a if direct else 1 - front * fraction / a, front / n
