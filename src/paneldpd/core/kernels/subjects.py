"""The kernel of `objectives.subject_dpd`: the mean of V over subjects, with its derivatives, in one pass.

The slots are a block for each event type, and then ρ. `Sums.size` is the mean power sum S, and u is the score ∇log f.

    mode         Sums.hessian    Sums.scores
    SCORES       ∇²V             (B, rows, slots) each row's ∇V
    INFORMATION  α²·Σ uuᵀf^α     (B, designs, slots) ∇S, times the root of the design's weight
"""

import math

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel
from paneldpd.core.kernels.arguments import INFORMATION, OBJECTIVE, SCORES, SMALL_GAMMA, Parameters, Sums
from paneldpd.core.kernels.density import no_events
from paneldpd.core.kernels.gamma_functions import fill_rising, rising
from paneldpd.core.kernels.quadrature import add_power_sum
from paneldpd.core.kernels.terms import (
    D_MEAN,
    D_RHO,
    MOST_POINTS,
    Terms,
    add_design,
    add_gradient,
    add_log_density_hessians,
    add_outer_products,
    fill_scores,
    flush,
    mirror,
)
from paneldpd.core.model.layout import Designs
from paneldpd.core.model.samples import Samples


@kernel
def accumulate(
    mode: int,
    gamma: float,
    table: Array,
    designs: Designs,
    samples: Samples,
    at: Parameters,
    free_variance: bool,
    first_design: int,
    last_design: int,
    terms: Terms,
    sums: Sums,
) -> None:
    """Add the designs from `first_design` up to `last_design`."""
    alpha = 1 + gamma
    free_slots = len(terms.score) if free_variance else len(terms.score) - 1
    needs_trigamma = mode == INFORMATION and free_variance
    tabulated_variance = -1.0
    for b in range(len(at.data_sets)):
        data_set = at.data_sets[b]
        variance = at.kappa[b, 0]
        if variance != tabulated_variance and mode != INFORMATION:
            fill_rising(terms.rising, variance)
            tabulated_variance = variance

        for design in range(first_design, last_design):
            first_row = samples.first_row[data_set, design]
            last_row = samples.first_row[data_set, design + 1]
            if first_row == last_row or samples.weight[data_set, first_row] == 0:
                continue  # A resample left the design out, or it was thinned away.
            weight = 0.0
            for row in range(first_row, last_row):
                weight += samples.weight[data_set, row]
            first = designs.first_cell[design]
            cells = designs.first_cell[design + 1] - first
            mean = _load_design(terms, designs, first, cells, at, b)

            # The first term of V, which the design's subjects share. At γ = 0 it is 1.
            power_sum = weight
            trigamma = 0.0
            if gamma > 0 or mode == INFORMATION:
                power_sum, points, trigamma = add_power_sum(
                    terms, table, cells, mean, variance, alpha, weight, needs_trigamma
                )
                fill_scores(terms, cells, points)
                add_outer_products(terms, points, free_slots, sums.hessian[b])
                sums.value[b] += power_sum - weight if gamma < SMALL_GAMMA else power_sum
                if mode != OBJECTIVE:
                    add_gradient(terms, cells, terms.power_gradient)
            sums.size[b] += power_sum

            if mode == INFORMATION:
                _remove_log_density_hessians(terms, cells, mean, variance, alpha, power_sum, trigamma)
                for slot in range(free_slots):
                    sums.scores[b, design, slot] = terms.power_gradient[slot] / math.sqrt(weight)
            else:
                # The second term, for as many subjects at a time as there is room for.
                for row in range(first_row, last_row, MOST_POINTS):
                    points = min(MOST_POINTS, last_row - row)
                    sums.value[b] += _add_subjects(terms, samples, data_set, row, points, cells, mean, variance, gamma)
                    if gamma > 0 or mode == SCORES:
                        fill_scores(terms, cells, points)
                    if gamma > 0:
                        add_outer_products(terms, points, free_slots, sums.hessian[b])
                    if mode == SCORES:
                        _store_gradients(terms, points, weight, sums.scores[b, row:])
                for c in range(cells):
                    d_eta = terms.d_eta[c] + terms.scalars[D_MEAN] * terms.mean[c]
                    sums.d_baseline[b, designs.event[first + c], designs.interval[first + c]] += d_eta
            add_design(terms, cells, sums.gradient[b], sums.hessian[b])

        for event in range(len(terms.queued)):
            flush(terms, event, sums.gradient[b], sums.hessian[b])
        mirror(sums.hessian[b])


@helper
def _load_design(terms: Terms, designs: Designs, first: int, cells: int, at: Parameters, b: int) -> float:
    """Clear `terms`, fill in a design's cell means and their derivatives, and return M."""
    rho_slot = len(terms.unused) - 1
    for slot in range(len(terms.unused)):
        terms.mean_gradient[slot] = 0.0
        terms.power_gradient[slot] = 0.0
        terms.unused[slot] = slot < rho_slot
    for k in range(len(terms.scalars)):
        terms.scalars[k] = 0.0

    coefficients = at.baseline_gradient.shape[3]
    block_size = terms.jacobian.shape[1]
    total_mean = 0.0
    for c in range(cells):
        cell = np.uint64(first + c)
        event = np.uint32(designs.event[cell])
        interval = np.uint32(designs.interval[cell])
        log_mean = at.log_baseline[b, event, interval] + designs.offset[cell]
        for a in range(coefficients):
            terms.jacobian[c, a] = at.baseline_gradient[b, event, interval, a]
        for a in range(block_size - coefficients):
            terms.jacobian[c, np.uint32(coefficients + a)] = designs.covariates[a, cell]
            log_mean += at.effects[b, event, a] * designs.covariates[a, cell]
        mean = math.exp(log_mean)
        total_mean += mean

        terms.log_mean[c] = log_mean
        terms.mean[c] = mean
        terms.event[c] = event
        terms.block[c] = event * block_size
        terms.d_eta[c] = 0.0
        terms.d_eta_eta[c] = 0.0
        for a in range(block_size):
            terms.mean_gradient[terms.block[c] + np.uint32(a)] += mean * terms.jacobian[c, a]
            terms.unused[terms.block[c] + np.uint32(a)] &= terms.jacobian[c, a] == 0
    return total_mean


@helper
def _add_subjects(
    terms: Terms,
    samples: Samples,
    data_set: int,
    first_row: int,
    points: int,
    cells: int,
    mean: float,
    variance: float,
    gamma: float,
) -> float:
    """Add the derivatives of −(1+1/γ)·Σ weight·f^γ, leave the subjects as points, and return the value."""
    counts = samples.counts[data_set % len(samples.counts)]
    p0 = 1 / (1 + variance * mean)
    log_ratio, log_f0 = no_events(mean, variance)
    value = 0.0
    weight_sum = 0.0
    excess_sum = 0.0
    d_rho_sum = 0.0
    d_rho_rho_sum = 0.0
    for k in range(points):
        row = np.uint64(first_row + k)
        total = samples.total[data_set, row]
        log_rising, digamma, trigamma = rising(terms.rising, variance, total)
        log_density = samples.constant[data_set, row] + log_rising - total * log_ratio + log_f0
        first = samples.first_cell[data_set, row]
        for c in range(cells):
            n = counts[np.uint64(first + c)]
            terms.point_d_eta[c, k] = n
            log_density += n * terms.log_mean[c]

        row_weight = samples.weight[data_set, row]
        power = math.exp(gamma * log_density) if gamma > 0 else 1.0
        if gamma >= SMALL_GAMMA:
            value -= row_weight * (1 + 1 / gamma) * power
        elif gamma > 0:
            value -= row_weight * ((1 + 1 / gamma) * math.expm1(gamma * log_density))
        else:
            value -= row_weight * log_density

        terms.score_factor[k] = -(1 + gamma) * power
        weight = row_weight * terms.score_factor[k]
        d_rho = digamma + log_f0 + p0 * (mean - total)
        terms.point_weight[k] = weight
        terms.point_d_mean[k] = -(1 + variance * total) * p0
        terms.point_d_rho[k] = d_rho
        weight_sum += weight
        excess_sum += weight * (total - mean)
        d_rho_sum += weight * d_rho
        d_rho_rho_sum += weight * (d_rho + trigamma)

    for c in range(cells):
        d_eta = 0.0
        for k in range(points):
            d_eta += terms.point_weight[k] * terms.point_d_eta[c, k]
        terms.d_eta[c] += d_eta
    for k in range(points):
        terms.point_weight[k] *= gamma  # ∇²f^γ = γ·f^γ·(∇²log f + γ·uuᵀ)
    terms.scalars[D_RHO] += d_rho_sum
    add_log_density_hessians(terms, mean, variance, weight_sum, excess_sum, d_rho_rho_sum)
    return value


@helper
def _store_gradients(terms: Terms, points: int, design_weight: float, gradients: Array) -> None:
    """Turn each subject's score u into ∇V = ∇S − (1+γ)·f^γ·u."""
    for k in range(points):
        for slot in range(len(terms.score)):
            if not terms.unused[slot]:
                power_gradient = terms.power_gradient[slot] / design_weight
                gradients[k, slot] = power_gradient + terms.score_factor[k] * terms.score[slot, k]


@helper
def _remove_log_density_hessians(
    terms: Terms, cells: int, mean: float, variance: float, alpha: float, power_sum: float, trigamma: float
) -> None:
    """Turn ∇²S = α²·Σ uuᵀf^α + α·Σ f^α ∇²log f into its first part."""
    d_level = terms.scalars[D_MEAN] * mean  # As all the η rise together.
    for c in range(cells):
        d_level += terms.d_eta[c]
    excess = d_level * (1 + variance * mean)  # α·Σ f^α (N − M)
    d_rho_rho = terms.scalars[D_RHO] + alpha * trigamma
    add_log_density_hessians(terms, mean, variance, -alpha * power_sum, -excess, -d_rho_rho)
