"""The kernel of `objectives.subject_dpd`: the mean of V over subjects, with its derivatives, in one pass."""

import math
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel
from paneldpd.core.kernels.density import no_events
from paneldpd.core.kernels.gamma_functions import fill_rising, rising
from paneldpd.core.kernels.quadrature import add_power_sum
from paneldpd.core.kernels.terms import (
    ALONG,
    POINTS,
    TURN,
    Terms,
    add_design,
    add_gradient,
    add_information,
    add_outer_products,
    fill_scores,
    flush,
    mirror,
)
from paneldpd.core.model.layout import Designs
from paneldpd.core.model.samples import Samples

OBJECTIVE, SCORES, MOMENTS = range(3)

# Below this γ the value leaves out its constant −1/γ, which would swamp it.
SMALL_GAMMA = 1e-3


class Parameters(NamedTuple):
    """What the kernel needs of B parameter vectors, and the data sets that they belong to."""

    data_sets: Array  # (B,)
    log_baseline: Array  # (B, events, intervals)
    baseline_gradient: Array  # (B, events, intervals, coefficients)
    effects: Array  # (B, events, covariates)
    variance: Array  # (B,)
    free: int  # parameters that need derivatives: all, or all but ρ


class Sums(NamedTuple):
    """The kernel's output."""

    value: Array  # (B,)
    size: Array  # (B,) the mean power sum, which sets the scale of V
    gradient: Array  # (B, p)
    hessian: Array  # (B, p, p); with MOMENTS, α²·Σ uuᵀf^α
    pull: Array  # (B, events, intervals) ∂value/∂log_baseline
    scores: Array  # (B, rows, p) with SCORES: each row's ∇V
    power_gradient: Array  # (B, designs, p) with MOMENTS: ∇S·√(the design's weight)


@kernel
def accumulate(
    mode: int, gamma: float, table: Array, designs: Designs, samples: Samples, at: Parameters, terms: Terms, sums: Sums
) -> None:
    tabulated = -1.0
    for b in range(len(at.data_sets)):
        data_set, variance = at.data_sets[b], at.variance[b]
        if variance != tabulated and mode != MOMENTS:
            fill_rising(terms.rising, variance)
            tabulated = variance
        for design in range(len(designs.first_cell) - 1):
            first_row, last_row = samples.first_row[data_set, design], samples.first_row[data_set, design + 1]
            if first_row == last_row or samples.weight[data_set, first_row] == 0:
                continue  # A resample left the design out, or it was thinned away.
            weight = 0.0
            for row in range(first_row, last_row):
                weight += samples.weight[data_set, row]
            first = designs.first_cell[design]
            cells = designs.first_cell[design + 1] - first
            mean = _load_design(terms, designs, first, cells, at, b)

            power, trigamma = weight, 0.0
            if gamma > 0 or mode == MOMENTS:
                power, points, trigamma = add_power_sum(
                    terms,
                    table,
                    cells,
                    mean,
                    variance,
                    1 + gamma,
                    weight,
                    mode == MOMENTS and at.free == len(terms.score),
                )
                fill_scores(terms, cells, points)
                add_outer_products(terms, points, at.free, sums.hessian[b])
                sums.value[b] += power - (weight if gamma < SMALL_GAMMA else 0.0)
                if mode != OBJECTIVE:
                    add_gradient(terms, cells, terms.power_gradient)
            sums.size[b] += power

            if mode == MOMENTS:
                _remove_information(terms, cells, mean, variance, 1 + gamma, power, trigamma)
                for a in range(at.free):
                    sums.power_gradient[b, design, a] = terms.power_gradient[a] / math.sqrt(weight)
            else:
                for row in range(first_row, last_row, POINTS):
                    points = min(POINTS, last_row - row)
                    sums.value[b] += _add_subjects(terms, samples, data_set, row, points, cells, mean, variance, gamma)
                    if gamma > 0 or mode == SCORES:
                        fill_scores(terms, cells, points)
                    if gamma > 0:
                        add_outer_products(terms, points, at.free, sums.hessian[b])
                    if mode == SCORES:
                        _store_gradients(terms, points, weight, sums.scores[b, row:])
                for c in range(cells):
                    pull = terms.pull[c] + terms.scalars[ALONG] * terms.mean[c]
                    sums.pull[b, designs.event[first + c], designs.interval[first + c]] += pull
            add_design(terms, cells, sums.gradient[b], sums.hessian[b])
        for event in range(len(terms.queued)):
            flush(terms, event, sums.gradient[b], sums.hessian[b])
        mirror(sums.hessian[b])


@helper
def _load_design(terms: Terms, designs: Designs, first: int, cells: int, at: Parameters, b: int) -> float:
    """Clear `terms`, fill in a design's cell means and their derivatives, and return M."""
    coefficients, block_size = at.baseline_gradient.shape[3], terms.jacobian.shape[1]
    for a in range(len(terms.total_gradient)):
        terms.total_gradient[a] = terms.power_gradient[a] = 0.0
        terms.idle[a] = a < len(terms.idle) - 1
    for a in range(len(terms.scalars)):
        terms.scalars[a] = 0.0
    total = 0.0
    for c in range(cells):
        cell = np.uint64(first + c)
        event, interval = np.uint32(designs.event[cell]), np.uint32(designs.interval[cell])
        log_mean = at.log_baseline[b, event, interval] + designs.offset[cell]
        for a in range(coefficients):
            terms.jacobian[c, a] = at.baseline_gradient[b, event, interval, a]
        for a in range(block_size - coefficients):
            terms.jacobian[c, np.uint32(coefficients + a)] = designs.covariates[a, cell]
            log_mean += at.effects[b, event, a] * designs.covariates[a, cell]
        mean = math.exp(log_mean)
        terms.log_mean[c], terms.mean[c], terms.block[c] = log_mean, mean, event * block_size
        terms.event[c], terms.pull[c], terms.bend[c] = event, 0.0, 0.0
        for a in range(block_size):
            terms.total_gradient[terms.block[c] + np.uint32(a)] += mean * terms.jacobian[c, a]
            terms.idle[terms.block[c] + np.uint32(a)] &= terms.jacobian[c, a] == 0
        total += mean
    return total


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
    empty = 1 / (1 + variance * mean)
    log_ratio, log_empty = no_events(mean, variance)
    value = weight_sum = excess = turn_sum = turn_turn = 0.0
    for k in range(points):
        row = np.uint64(first_row + k)
        total, weight = samples.total[data_set, row], samples.weight[data_set, row]
        log_rising, digamma, trigamma = rising(terms.rising, variance, total)
        log_density = samples.constant[data_set, row] + log_rising - total * log_ratio + log_empty
        first = samples.first_cell[data_set, row]
        for c in range(cells):
            terms.slope[c, k] = n = counts[np.uint64(first + c)]
            log_density += n * terms.log_mean[c]
        power = math.exp(gamma * log_density) if gamma > 0 else 1.0
        if gamma >= SMALL_GAMMA:
            value -= weight * (1 + 1 / gamma) * power
        else:
            value -= weight * ((1 + 1 / gamma) * math.expm1(gamma * log_density) if gamma > 0 else log_density)
        terms.point_scratch[k] = -(1 + gamma) * power
        terms.weight[k] = weight = weight * terms.point_scratch[k]
        terms.along[k] = -(1 + variance * total) * empty
        terms.turn[k] = turn = digamma + log_empty + empty * (mean - total)
        weight_sum += weight
        excess += weight * (total - mean)
        turn_sum += weight * turn
        turn_turn += weight * (turn + trigamma)
    for c in range(cells):
        pull = 0.0
        for k in range(points):
            pull += terms.weight[k] * terms.slope[c, k]
        terms.pull[c] += pull
    for k in range(points):
        terms.weight[k] *= gamma
    terms.scalars[TURN] += turn_sum
    add_information(terms, mean, variance, weight_sum, excess, turn_turn)
    return value


@helper
def _store_gradients(terms: Terms, points: int, design_weight: float, gradients: Array) -> None:
    """Turn each subject's score u into ∇V = ∇S − (1+γ)·f^γ·u."""
    for k in range(points):
        for a in range(len(terms.score)):
            if not terms.idle[a]:
                gradients[k, a] = terms.power_gradient[a] / design_weight + terms.point_scratch[k] * terms.score[a, k]


@helper
def _remove_information(
    terms: Terms, cells: int, mean: float, variance: float, alpha: float, power: float, trigamma: float
) -> None:
    """Turn ∇²S = α²·Σ uuᵀf^α + α·Σ f^α ∇²log f into its first part."""
    pull = terms.scalars[ALONG] * mean
    for c in range(cells):
        pull += terms.pull[c]
    excess = pull * (1 + variance * mean)
    add_information(terms, mean, variance, -alpha * power, -excess, -terms.scalars[TURN] - alpha * trigamma)
