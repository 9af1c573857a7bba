"""The generalised score-matching loss that GSM minimises, from the paper's eqs. 19 to 23.

    the mean over subjects of  Σ_c t(p(n+e_c)/p(n))² + t(p(n)/p(n−e_c))² − 2·t(p(n+e_c)/p(n))

Here t(u) = 1/(1+u), p ∝ exp((1+1/γ)·f^γ), and f(n+e_c)/f(n) = (r+N)/(r+M) · μ_c/(n_c+1). At γ = 0, p = f.
"""

import math

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel
from paneldpd.core.kernels.density import no_events, rising_table
from paneldpd.core.kernels.gamma_functions import fill_rising, rising
from paneldpd.core.model.means import Model
from paneldpd.core.model.samples import Samples

_OF_COUNT, _OF_TOTAL = range(2)  # The rows of a table of powers: (1 + n)^γ and (1 + N/r)^γ.


def score_matching_loss(model: Model, samples: Samples, x: Array, gamma: float) -> Array:
    """(B,) for the fits x (B, p) to all of the data sets."""
    exponent = float(gamma) if gamma > 0 else 1.0
    log_means = np.ascontiguousarray(model.log_design_means(x))
    mean_powers = np.exp(exponent * log_means)
    variances = np.ascontiguousarray(model.variation(x).kappa[:, 0])
    table = rising_table()
    powers = np.empty((2, len(table)))
    losses = np.zeros(len(x))
    first_cell = model.layout.designs.first_cell
    _add_losses(samples, first_cell, log_means, mean_powers, variances, float(gamma), exponent, table, powers, losses)
    return losses


@kernel
def _add_losses(
    samples: Samples,
    first_cell: Array,
    log_means: Array,
    mean_powers: Array,
    variances: Array,
    gamma: float,
    exponent: float,
    table: Array,
    powers: Array,
    losses: Array,
) -> None:
    """(f(n+e_c)/f(n))^γ is a product of powers, each of which serves many cells. `exponent` is γ, or 1 at γ = 0."""
    for b in range(len(losses)):
        variance = variances[b]
        data_set = b % len(samples.counts)
        if b == 0 or variance != variances[b - 1]:
            fill_rising(table, variance)
            for n in range(len(table)):
                powers[_OF_COUNT, n] = (1.0 + n) ** exponent
                powers[_OF_TOTAL, n] = (1 + variance * n) ** exponent

        for design in range(len(first_cell) - 1):
            first = first_cell[design]
            cells = first_cell[design + 1] - first
            mean = 0.0
            for c in range(cells):
                mean += math.exp(log_means[b, first + c])
            log_ratio, log_f0 = no_events(mean, variance)
            p0_power = math.exp(-exponent * log_ratio)

            for row in range(samples.first_row[b, design], samples.first_row[b, design + 1]):
                total = samples.total[b, row]
                start = samples.first_cell[b, row]
                log_rising, _, _ = rising(table, variance, total)
                log_f = samples.constant[b, row] + log_rising - total * log_ratio + log_f0
                for c in range(cells):
                    log_f += samples.counts[data_set, start + c] * log_means[b, first + c]
                log_p = (1 + 1 / gamma) * math.exp(gamma * log_f)
                # ((r+N)/(r+M))^γ, at this total and at one less.
                at_total = p0_power * _power(powers, _OF_TOTAL, variance, total, exponent)
                below_total = p0_power * _power(powers, _OF_TOTAL, variance, max(total - 1, 0), exponent)

                loss = 0.0
                for c in range(cells):
                    n = samples.counts[data_set, start + c]
                    mean_power = mean_powers[b, first + c]
                    ratio_up = at_total * mean_power / _power(powers, _OF_COUNT, 1.0, n, exponent)
                    up = _transformed(ratio_up, log_p, gamma)
                    loss += up * (up - 2)
                    if n > 0:
                        ratio_down = _power(powers, _OF_COUNT, 1.0, n - 1, exponent) / (below_total * mean_power)
                        loss += (1 - _transformed(ratio_down, log_p, gamma)) ** 2  # Since t(1/u) = 1 − t(u).
                losses[b] += samples.weight[b, row] * loss


@helper
def _power(powers: Array, which: int, factor: float, n: int, exponent: float) -> float:
    """(1 + factor·n)^exponent, from the table if that is long enough."""
    return powers[which, n] if n < powers.shape[1] else (1 + factor * n) ** exponent


@helper
def _transformed(ratio: float, log_p: float, gamma: float) -> float:
    """t(p(m)/p(n)) for a neighbour m, from (f(m)/f(n))^γ and (1+1/γ)·f(n)^γ. At γ = 0 it takes the plain ratio."""
    if gamma > 0:
        return 1 / (1 + math.exp(log_p * (ratio - 1)))
    return 1 / (1 + ratio)
