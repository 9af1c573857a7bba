"""The negative multinomial: log f(n) = log[Γ(r+N)/Γ(r)] + r·log p₀ + Σ_c (n_c·log p_c − log n_c!)."""

import math

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel
from paneldpd.core.kernels.gamma_functions import fill_rising, real_rising, rising


def rising_table(reused: bool = False) -> Array:
    """Room for `fill_rising`. A table that serves a whole batch can afford to be long."""
    return np.zeros((2048 if reused else 64, 3))


def log_densities(counts: Array, log_means: Array, variance: float) -> Array:
    """log f for each row of `counts` (outcomes, cells), under one design's means."""
    result = np.empty(len(counts))
    counts, log_means = np.array(counts, np.int64, order="C"), np.array(log_means)
    _fill(counts, log_means, float(np.exp(log_means).sum()), variance, rising_table(), result)
    return result


@kernel
def _fill(counts: Array, log_means: Array, mean: float, variance: float, table: Array, result: Array) -> None:
    fill_rising(table, variance)
    log_ratio, log_empty = no_events(mean, variance)
    for row in range(len(counts)):
        result[row] = log_empty
        total = 0
        for c in range(len(log_means)):
            total += counts[row, c]
            result[row] += counts[row, c] * log_means[c]
            if counts[row, c] > 1:
                result[row] -= math.lgamma(counts[row, c] + 1.0)
        result[row] += rising(table, variance, total)[0] - total * log_ratio


@helper
def no_events(mean: float, variance: float) -> tuple[float, float]:
    """log(1 + M/r) and log f(0)."""
    log_ratio = math.log1p(variance * mean)
    return log_ratio, -log_ratio / variance if variance > 0 else -mean


@helper
def negative_binomial(mean: float, variance: float, total: float) -> tuple[float, float, float, float, float, float]:
    """log g(N) + log N! − N·η, for mean e^η and shape e^ρ; then log g's derivatives in η, ρ, ηη, ηρ and ρρ."""
    log_ratio, log_empty = no_events(mean, variance)
    log_rising, digamma, trigamma = real_rising(variance, total)
    empty = 1 / (1 + variance * mean)
    slope = (total - mean) * empty
    turn = digamma + log_empty - slope
    return (
        log_rising - total * log_ratio + log_empty,
        slope,
        turn,
        -mean * (1 + variance * total) * empty * empty,
        slope * variance * mean * empty,
        turn + trigamma + empty * (mean + slope),
    )
