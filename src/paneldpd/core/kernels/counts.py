"""The kernel of `objectives.count_dpd`: the sum of V over counts, with its derivatives, in one pass.

A count's margin is the law of a subject with one cell and the frailty variance v = κ + δ/μ, so `quadrature` gives its
power sum. For one δ and κ that is a smooth function of η = log μ. It is found on a grid of η, and interpolated.
"""

import math
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel
from paneldpd.core.kernels.density import negative_binomial
from paneldpd.core.kernels.quadrature import add_power_sum
from paneldpd.core.kernels.subjects import SMALL_GAMMA
from paneldpd.core.kernels.terms import ALONG, ALONG_ALONG, ALONG_TURN, TURN, TURN_TURN, Terms, mirror
from paneldpd.core.model.layout import Designs

OBJECTIVE, SCORES, INFORMATION = range(3)
# A term's value, and its derivatives in η, δ and κ.
_VALUE, _E, _D, _K, _EE, _ED, _EK, _DD, _DK, _KK = range(10)
_REACH = 36  # Of the grid in η.
_NODES_PER_UNIT, _STENCIL = 8, 8  # They leave an error of about 1e-10.
_LAGRANGE = np.array([1 / math.prod(j - k for k in range(_STENCIL) if k != j) for j in range(_STENCIL)])
# Derivatives come in log v, which fails near Poisson's law. Below this vμ, a Taylor series takes over.
_NEARLY_POISSON = 1e-3


class Entries(NamedTuple):
    """The distinct counts of each data set, one data set after another."""

    first: Array  # (data sets + 1,)
    cell: Array  # (entries,) among the cells of the distinct designs
    counts: Array
    constant: Array  # −log n!
    weight: Array


class Parameters(NamedTuple):
    data_sets: Array  # (B,)
    log_baseline: Array  # (B, events, intervals)
    baseline_gradient: Array  # (B, events, intervals, coefficients)
    effects: Array  # (B, events, covariates)
    delta: Array  # (B, events)
    kappa: Array


class Sums(NamedTuple):
    """The output. After the blocks of the mean come every event type's δ, and then every κ."""

    value: Array  # (B,)
    size: Array
    gradient: Array  # (B, p)
    hessian: Array  # (B, p, p); with INFORMATION, (1+γ)·Σ g^γ·uuᵀ
    pull: Array  # (B, events, intervals)
    scores: Array  # (entries, 3) with SCORES: V's derivatives in η, δ and κ


class Scratch(NamedTuple):
    nodes: Array  # (events, grid, 10) power sums
    filled_for: Array  # (events, grid) the member of the batch that each belongs to
    term: Array  # (10,)
    log_mass: Array  # (10,)
    basis: Array
    slope: Array  # (block size,) ∇η


def allocate_scratch(events: int, block_size: int) -> Scratch:
    grid = (events, 2 * _REACH * _NODES_PER_UNIT)
    return Scratch(
        np.empty((*grid, 10)), np.full(grid, -1), np.zeros(10), np.zeros(10), np.zeros(_STENCIL), np.zeros(block_size)
    )


@kernel
def accumulate(
    mode: int,
    gamma: float,
    table: Array,
    designs: Designs,
    entries: Entries,
    at: Parameters,
    terms: Terms,
    work: Scratch,
    sums: Sums,
) -> None:
    coefficients, block_size, term, own = at.baseline_gradient.shape[3], len(work.slope), work.term, work.log_mass
    for b in range(len(at.data_sets)):
        for entry in range(entries.first[at.data_sets[b]], entries.first[at.data_sets[b] + 1]):
            cell, weight, n = np.uint64(entries.cell[entry]), entries.weight[entry], entries.counts[entry]
            event, interval = np.uint32(designs.event[cell]), np.uint32(designs.interval[cell])
            log_mean = at.log_baseline[b, event, interval] + designs.offset[cell]
            for a in range(coefficients):
                work.slope[a] = at.baseline_gradient[b, event, interval, a]
            for a in range(block_size - coefficients):
                work.slope[np.uint32(coefficients + a)] = designs.covariates[a, cell]
                log_mean += at.effects[b, event, a] * designs.covariates[a, cell]
            mean, delta, kappa = math.exp(log_mean), at.delta[b, event], at.kappa[b, event]

            variance = max(kappa + delta / mean, _NEARLY_POISSON / (10 * max(mean, n, 1.0)))
            _reparametrise(negative_binomial(mean, variance, n), mean, variance, delta, kappa, own)
            own[_VALUE] += n * log_mean + entries.constant[entry]
            for k in range(len(term)):
                term[k] = 0.0
            if gamma > 0:
                _add_power_sum(terms, table, work, b, event, log_mean, delta, kappa, 1 + gamma)
            sums.size[b] += weight * (term[_VALUE] if gamma > 0 else 1.0)
            _add_count(term, own, gamma, mode == INFORMATION)

            if mode == SCORES:
                for k in range(3):
                    sums.scores[entry, k] = term[_E + k]
            sums.value[b] += weight * term[_VALUE]
            sums.pull[b, event, interval] += weight * term[_E]
            _chain(work, weight, event, len(work.nodes), sums.gradient[b], sums.hessian[b])
        mirror(sums.hessian[b])


@helper
def _reparametrise(
    found: tuple[float, ...], mean: float, variance: float, delta: float, kappa: float, term: Array
) -> None:
    """From derivatives in η and ρ = −log v, taken at `variance`, to those in η, δ and κ at v = κ + δ/μ."""
    value, slope, turn, bend, slope_turn, turn_turn = found
    r, inverse = 1 / variance, 1 / mean
    first, mixed, second = -turn * r, -slope_turn * r, (turn_turn + turn) * r * r
    clumps = delta * inverse
    gap = kappa + clumps - variance
    value, slope, first = value + gap * (first + gap * second / 2), slope + gap * mixed, first + gap * second
    term[_VALUE], term[_E], term[_D], term[_K] = value, slope - clumps * first, first * inverse, first
    term[_EE] = bend + clumps * (first - 2 * mixed + clumps * second)
    term[_EK] = mixed - clumps * second
    term[_ED] = (term[_EK] - first) * inverse
    term[_DD], term[_DK], term[_KK] = second * inverse * inverse, second * inverse, second


@helper
def _add_power_sum(
    terms: Terms,
    table: Array,
    work: Scratch,
    b: int,
    event: int,
    log_mean: float,
    delta: float,
    kappa: float,
    alpha: float,
) -> None:
    """Interpolate by Lagrange's formula, and fill in any node that is met for the first time."""
    inside = log_mean if log_mean > 2 - _REACH else 2 - _REACH
    place = ((inside if inside < _REACH - 3 else _REACH - 3) + _REACH) * _NODES_PER_UNIT
    first = int(place) + 1 - _STENCIL // 2
    left = right = 1.0
    for j in range(_STENCIL):
        work.basis[j], left = left * _LAGRANGE[j], left * (place - first - j)
    for j in range(_STENCIL - 1, -1, -1):
        node = np.uint32(first + j)
        if work.filled_for[event, node] != b:
            work.filled_for[event, node] = b
            _fill_node(terms, table, node / _NODES_PER_UNIT - _REACH, delta, kappa, alpha, work.nodes[event, node])
        share, right = work.basis[j] * right, right * (place - first - j)
        for k in range(10):
            work.term[k] += share * work.nodes[event, node, k]


@helper
def _fill_node(
    terms: Terms, table: Array, log_mean: float, delta: float, kappa: float, alpha: float, node: Array
) -> None:
    mean, scalars = math.exp(log_mean), terms.scalars
    variance = max(kappa + delta / mean, _NEARLY_POISSON / max(mean, 1.0))
    terms.log_mean[0], terms.pull[0], terms.bend[0] = log_mean, 0.0, 0.0
    for k in range(len(scalars)):
        scalars[k] = 0.0
    power, points, _ = add_power_sum(terms, table, 1, mean, variance, alpha, 1.0, False)
    bend = terms.bend[0] + mean * (scalars[ALONG] + mean * scalars[ALONG_ALONG])
    slope_turn, turn_turn = mean * scalars[ALONG_TURN], scalars[TURN_TURN]
    for k in range(points):
        slope, weight, turn = terms.slope[0, k] + mean * terms.along[k], terms.weight[k], terms.turn[k]
        bend += weight * slope * slope
        slope_turn += weight * slope * turn
        turn_turn += weight * turn * turn
    found = (power, terms.pull[0] + mean * scalars[ALONG], scalars[TURN], bend, slope_turn, turn_turn)
    _reparametrise(found, mean, variance, delta, kappa, node)


@helper
def _add_count(term: Array, log_mass: Array, gamma: float, information: bool) -> None:
    """Add −(1+1/γ)·g^γ to the power sum in `term`."""
    power = math.exp(gamma * log_mass[_VALUE]) if gamma > 0 else 1.0
    if gamma >= SMALL_GAMMA:
        term[_VALUE] -= (1 + 1 / gamma) * power
    else:
        term[_VALUE] -= 1 + (1 + 1 / gamma) * math.expm1(gamma * log_mass[_VALUE]) if gamma > 0 else log_mass[_VALUE]
    factor, place = (1 + gamma) * power, _EE
    for j in range(_E, _EE):
        term[j] -= factor * log_mass[j]
        for k in range(j, _EE):
            outer = log_mass[j] * log_mass[k]
            term[place] = factor * outer if information else term[place] - factor * (log_mass[place] + gamma * outer)
            place += 1


@helper
def _chain(work: Scratch, weight: float, event: int, events: int, gradient: Array, hessian: Array) -> None:
    """Add a term to the gradient, and to the Hessian's lower triangle."""
    term, size = work.term, len(work.slope)
    block, delta = np.uint32(event * size), np.uint32(events * size + event)
    kappa = np.uint32(delta + events)
    for a in range(size):
        slope, row = weight * work.slope[a], block + np.uint32(a)
        if slope != 0:
            gradient[row] += slope * term[_E]
            hessian[delta, row] += slope * term[_ED]
            hessian[kappa, row] += slope * term[_EK]
            for c in range(a + 1):
                hessian[row, block + np.uint32(c)] += slope * term[_EE] * work.slope[c]
    gradient[delta] += weight * term[_D]
    gradient[kappa] += weight * term[_K]
    hessian[delta, delta] += weight * term[_DD]
    hessian[kappa, delta] += weight * term[_DK]
    hessian[kappa, kappa] += weight * term[_KK]
