"""The generalised score-matching loss that GSM minimises.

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


def score_matching_loss(model: Model, samples: Samples, x: Array, gamma: float) -> Array:
    log_means, losses = np.ascontiguousarray(model.log_design_means(x)), np.zeros(len(x))
    variances, first_cell = np.ascontiguousarray(model.variation(x).kappa[:, 0]), model.layout.designs.first_cell
    powers, table = np.exp((gamma or 1.0) * log_means), rising_table()
    _add_losses(
        samples, first_cell, log_means, powers, variances, float(gamma), table, np.empty((2, len(table))), losses
    )
    return losses


@kernel
def _add_losses(
    samples: Samples,
    first_cell: Array,
    log_means: Array,
    powers: Array,
    variances: Array,
    gamma: float,
    table: Array,
    roots: Array,
    losses: Array,
) -> None:
    """(f(n+e_c)/f(n))^γ is a product of powers, which serve many cells. `roots` holds those of 1+n and 1+N/r."""
    exponent = gamma if gamma > 0 else 1.0
    for b in range(len(losses)):
        variance, own = variances[b], b % len(samples.counts)
        if b == 0 or variance != variances[b - 1]:
            fill_rising(table, variance)
            for n in range(len(table)):
                roots[0, n], roots[1, n] = (1.0 + n) ** exponent, (1 + variance * n) ** exponent
        for design in range(len(first_cell) - 1):
            first, cells, mean = first_cell[design], first_cell[design + 1] - first_cell[design], 0.0
            for c in range(cells):
                mean += math.exp(log_means[b, first + c])
            log_ratio, log_empty = no_events(mean, variance)
            shrink = math.exp(-exponent * log_ratio)
            for row in range(samples.first_row[b, design], samples.first_row[b, design + 1]):
                total, start = samples.total[b, row], samples.first_cell[b, row]
                log_f = samples.constant[b, row] + rising(table, variance, total)[0] - total * log_ratio + log_empty
                for c in range(cells):
                    log_f += samples.counts[own, start + c] * log_means[b, first + c]
                height, loss = (1 + 1 / gamma) * math.exp(gamma * log_f), 0.0
                more = shrink * _root(roots, 1, variance, total, exponent)
                less = shrink * _root(roots, 1, variance, max(total - 1, 0), exponent)
                for c in range(cells):
                    n, power = samples.counts[own, start + c], powers[b, first + c]
                    up = _transformed(more * power / _root(roots, 0, 1.0, n, exponent), height, gamma)
                    loss += up * (up - 2)
                    if n > 0:  # Since t(1/u) = 1 − t(u).
                        down = _root(roots, 0, 1.0, n - 1, exponent) / (less * power)
                        loss += (1 - _transformed(down, height, gamma)) ** 2
                losses[b] += samples.weight[b, row] * loss


@helper
def _root(roots: Array, which: int, factor: float, n: int, exponent: float) -> float:
    return roots[which, n] if n < roots.shape[1] else (1 + factor * n) ** exponent


@helper
def _transformed(power: float, height: float, gamma: float) -> float:
    """t(p(m)/p(n)) for a neighbour m, from (f(m)/f(n))^γ and (1+1/γ)·f(n)^γ. At γ = 0 it takes the plain ratio."""
    return 1 / (1 + (math.exp(height * (power - 1)) if gamma > 0 else power))
