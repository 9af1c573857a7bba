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
    _add_losses(samples, first_cell, log_means, np.exp(log_means), variance, float(gamma), rising_table(), losses)
    return losses


@kernel
def _add_losses(
    samples: Samples,
    first_cell: Array,
    log_means: Array,
    means: Array,
    variances: Array,
    gamma: float,
    table: Array,
    losses: Array,
) -> None:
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
            for cell in range(first, last):
                n, share = counts[cell - first], means[b, cell] / (1 + variance * mean)
                up = _transformed((1 + variance * total) * share / (n + 1), height, gamma)
                loss += up * (up - 2)
                if n > 0:  # Since t(1/u) = 1 − t(u).
                    loss += (1 - _transformed(n / ((1 + variance * (total - 1)) * share), height, gamma)) ** 2
            losses[b] += samples.weight[b, row] * loss


@helper
def _transformed(ratio: float, height: float, gamma: float) -> float:
    """t(p(m)/p(n)) for a neighbour m, from f(m)/f(n) and (1+1/γ)·f(n)^γ."""
    return 1 / (1 + (math.exp(height * math.expm1(gamma * math.log(ratio))) if gamma > 0 else ratio))
