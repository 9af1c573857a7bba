"""The generalised score-matching loss that GSM minimises.

    the mean over subjects of  Σ_c t(p(n+e_c)/p(n))² + t(p(n)/p(n−e_c))² − 2·t(p(n+e_c)/p(n))

Here t(u) = 1/(1+u), p ∝ exp((1+1/γ)·f^γ), and f(n+e_c)/f(n) = (r+N)/(r+M) · μ_c/(n_c+1). At γ = 0, p = f.
"""

import math

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel
from paneldpd.core.kernels.density import log_density, rising_table
from paneldpd.core.kernels.gamma_functions import fill_rising
from paneldpd.core.model.means import Model
from paneldpd.core.model.samples import Samples


def score_matching_loss(model: Model, samples: Samples, x: Array, gamma: float) -> Array:
    log_means, losses = np.ascontiguousarray(model.log_design_means(x)), np.zeros(len(x))
    variance, first_cell = np.ascontiguousarray(model.variation(x).kappa[:, 0]), model.layout.designs.first_cell
    means, exponent = np.exp(log_means), gamma or 1.0
    _add_losses(
        samples,
        first_cell,
        log_means,
        means,
        means**exponent,
        np.arange(256.0) ** exponent,
        variance,
        float(gamma),
        rising_table(),
        losses,
    )
    return losses


@kernel
def _add_losses(
    samples: Samples,
    first_cell: Array,
    log_means: Array,
    means: Array,
    powers: Array,
    roots: Array,
    variances: Array,
    gamma: float,
    table: Array,
    losses: Array,
) -> None:
    exponent = gamma if gamma > 0 else 1.0
    for b in range(len(losses)):
        variance = variances[b]
        if b == 0 or variance != variances[b - 1]:
            fill_rising(table, variance)
        for row in range(samples.first_row[b, -1]):
            first, last = first_cell[samples.design[b, row]], first_cell[samples.design[b, row] + 1]
            counts, total, mean = (
                samples.counts[b % len(samples.counts), samples.first_cell[b, row] :],
                samples.total[b, row],
                0.0,
            )
            for cell in range(first, last):
                mean += means[b, cell]
            log_f = samples.constant[b, row] + log_density(table, counts, log_means[b, first:last], mean, variance)
            height, loss = (1 + 1 / gamma) * math.exp(gamma * log_f), 0.0
            # (f(n+e_c)/f(n))^γ is a product of three powers, each of which serves many cells.
            more = ((1 + variance * total) / (1 + variance * mean)) ** exponent
            less = ((1 + variance * max(total - 1, 0)) / (1 + variance * mean)) ** exponent
            for cell in range(first, last):
                n, power = counts[cell - first], powers[b, cell]
                up = _transformed(more * power / _power(roots, n + 1, exponent), height, gamma)
                loss += up * (up - 2)
                if n > 0:  # Since t(1/u) = 1 − t(u).
                    loss += (1 - _transformed(_power(roots, n, exponent) / (less * power), height, gamma)) ** 2
            losses[b] += samples.weight[b, row] * loss


@helper
def _power(roots: Array, n: int, exponent: float) -> float:
    return roots[n] if n < len(roots) else n**exponent


@helper
def _transformed(power: float, height: float, gamma: float) -> float:
    """t(p(m)/p(n)) for a neighbour m, from (f(m)/f(n))^γ and (1+1/γ)·f(n)^γ. At γ = 0 it takes the plain ratio."""
    return 1 / (1 + (math.exp(height * (power - 1)) if gamma > 0 else power))
