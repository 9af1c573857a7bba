"""The negative multinomial: log f(n) = log[Γ(r+N)/Γ(r)] + r·log p₀ + Σ_c (n_c·log p_c − log n_c!)."""

import math
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel
from paneldpd.core.kernels.gamma_functions import fill_rising, real_rising, rising


class Expansion(NamedTuple):
    """A function of η and ρ, with its first and second derivatives."""

    value: float
    d_eta: float
    d_rho: float
    d_eta_eta: float
    d_eta_rho: float
    d_rho_rho: float


def rising_table(reused: bool = False) -> Array:
    """Room for `fill_rising`. A table that serves a whole batch can afford to be long."""
    length = 2048 if reused else 64
    return np.zeros((length, 3))


def log_densities(counts: Array, log_means: Array, variance: float) -> Array:
    """log f for each row of `counts` (outcomes, cells), under one design's means."""
    counts = np.array(counts, np.int64, order="C")
    log_means = np.array(log_means)
    mean = float(np.exp(log_means).sum())
    result = np.empty(len(counts))
    _fill(counts, log_means, mean, variance, rising_table(), result)
    return result


@kernel
def _fill(counts: Array, log_means: Array, mean: float, variance: float, table: Array, result: Array) -> None:
    fill_rising(table, variance)
    log_ratio, log_f0 = no_events(mean, variance)
    for row in range(len(counts)):
        result[row] = log_f0
        total = 0
        for c in range(len(log_means)):
            n = counts[row, c]
            total += n
            result[row] += n * log_means[c]
            if n > 1:
                result[row] -= math.lgamma(n + 1.0)
        log_rising, _, _ = rising(table, variance, total)
        result[row] += log_rising - total * log_ratio


@helper
def no_events(mean: float, variance: float) -> tuple[float, float]:
    """log(1 + M/r) and log f(0)."""
    log_ratio = math.log1p(variance * mean)
    if variance > 0:
        return log_ratio, -log_ratio / variance
    return log_ratio, -mean


@helper
def negative_binomial(mean: float, variance: float, total: float) -> Expansion:
    """The derivatives of log g(N), for the mean e^η and the shape e^ρ. The value leaves out N·η − log N!."""
    log_ratio, log_f0 = no_events(mean, variance)
    log_rising, digamma, trigamma = real_rising(variance, total)
    p0 = 1 / (1 + variance * mean)
    d_eta = (total - mean) * p0
    d_rho = digamma + log_f0 - d_eta
    return Expansion(
        value=log_rising - total * log_ratio + log_f0,
        d_eta=d_eta,
        d_rho=d_rho,
        d_eta_eta=-mean * (1 + variance * total) * p0 * p0,
        d_eta_rho=d_eta * variance * mean * p0,
        d_rho_rho=d_rho + trigamma + p0 * (mean + d_eta),
    )
