"""The kernel of `objectives.count_dpd`: the sum of V over counts, with its derivatives, in one pass.

A count's margin is the distribution of a subject with one cell and the frailty variance v = κ + δ/μ, so `quadrature`
gives its power sum. For one δ and κ that is a smooth function of η. It is found on a grid of η, and interpolated.

The slots are a block for each event type, then every δ, and then every κ. With SCORES, `Sums.scores` (entries, 3) holds
V's derivatives in η, δ and κ. With INFORMATION, `Sums.hessian` is (1+γ)·Σ g^γ·uuᵀ, for the scores u = ∇log g.
"""

import math
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel
from paneldpd.core.kernels.arguments import INFORMATION, SCORES, SMALL_GAMMA, Parameters, Sums
from paneldpd.core.kernels.density import Expansion, negative_binomial
from paneldpd.core.kernels.quadrature import add_power_sum
from paneldpd.core.kernels.terms import D_MEAN, D_MEAN_MEAN, D_MEAN_RHO, D_RHO, D_RHO_RHO, Terms, mirror
from paneldpd.core.model.layout import Designs

# A *term* is an array of a value, and its first and second derivatives in η, δ and κ.
_TERM_SIZE = 10
_VALUE, _ETA, _DELTA, _KAPPA = range(4)
_ETA_ETA, _ETA_DELTA, _ETA_KAPPA, _DELTA_DELTA, _DELTA_KAPPA, _KAPPA_KAPPA = range(4, _TERM_SIZE)

# The grid covers η within ±_REACH. Interpolation on it leaves an error of about 1e-10.
_REACH = 36
_NODES_PER_UNIT = 8
_STENCIL = 8
_LAGRANGE = np.array([1 / math.prod(j - k for k in range(_STENCIL) if k != j) for j in range(_STENCIL)])
# Derivatives come in log v, which fails near the Poisson distribution. Below this vμ, a Taylor series takes over.
_NEARLY_POISSON = 1e-3


class Entries(NamedTuple):
    """The distinct counts of each data set, one data set after another."""

    first: Array  # (data sets + 1,)
    cell: Array  # (entries,) among the cells of the distinct designs
    counts: Array
    constant: Array  # −log n!
    weight: Array


class Scratch(NamedTuple):
    nodes: Array  # (events, grid, term) power sums
    filled_for: Array  # (events, grid) the member of the batch that each node belongs to
    term: Array  # One count's V.
    log_mass: Array  # Its log g, as a term.
    basis: Array  # (stencil,) the left parts of Lagrange's polynomials
    eta_gradient: Array  # (block size,) ∇η


def allocate_scratch(events: int, block_size: int) -> Scratch:
    grid = 2 * _REACH * _NODES_PER_UNIT
    return Scratch(
        nodes=np.empty((events, grid, _TERM_SIZE)),
        filled_for=np.full((events, grid), -1),
        term=np.zeros(_TERM_SIZE),
        log_mass=np.zeros(_TERM_SIZE),
        basis=np.zeros(_STENCIL),
        eta_gradient=np.zeros(block_size),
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
    term = work.term
    log_mass = work.log_mass
    for b in range(len(at.data_sets)):
        data_set = at.data_sets[b]
        for entry in range(entries.first[data_set], entries.first[data_set + 1]):
            n = entries.counts[entry]
            weight = entries.weight[entry]
            cell = np.uint64(entries.cell[entry])
            event = np.uint32(designs.event[cell])
            interval = np.uint32(designs.interval[cell])
            log_mean = _load_cell(designs, cell, event, interval, at, b, work.eta_gradient)
            mean = math.exp(log_mean)
            delta = at.delta[b, event]
            kappa = at.kappa[b, event]

            variance = max(kappa + delta / mean, _NEARLY_POISSON / (10 * max(mean, n, 1.0)))
            _reparametrise(negative_binomial(mean, variance, n), mean, variance, delta, kappa, log_mass)
            log_mass[_VALUE] += n * log_mean + entries.constant[entry]

            for k in range(len(term)):
                term[k] = 0.0
            if gamma > 0:
                _add_power_sum(terms, table, work, b, event, log_mean, delta, kappa, 1 + gamma)
                sums.size[b] += weight * term[_VALUE]
            else:
                sums.size[b] += weight
            _add_count(term, log_mass, gamma, mode == INFORMATION)

            if mode == SCORES:
                for k in range(3):
                    sums.scores[entry, k] = term[_ETA + k]
            sums.value[b] += weight * term[_VALUE]
            sums.d_baseline[b, event, interval] += weight * term[_ETA]
            _add_to_slots(work, weight, event, sums.gradient[b], sums.hessian[b])
        mirror(sums.hessian[b])


@helper
def _load_cell(
    designs: Designs, cell: int, event: int, interval: int, at: Parameters, b: int, eta_gradient: Array
) -> float:
    """Fill in a cell's ∇η, and return its η."""
    coefficients = at.baseline_gradient.shape[3]
    log_mean = at.log_baseline[b, event, interval] + designs.offset[cell]
    for a in range(coefficients):
        eta_gradient[a] = at.baseline_gradient[b, event, interval, a]
    for a in range(len(eta_gradient) - coefficients):
        eta_gradient[np.uint32(coefficients + a)] = designs.covariates[a, cell]
        log_mean += at.effects[b, event, a] * designs.covariates[a, cell]
    return log_mean


@helper
def _reparametrise(found: Expansion, mean: float, variance: float, delta: float, kappa: float, term: Array) -> None:
    """From derivatives in η and ρ = −log v, taken at `variance`, to a term at v = κ + δ/μ."""
    r = 1 / variance
    d_v = -found.d_rho * r
    d_eta_v = -found.d_eta_rho * r
    d_v_v = (found.d_rho_rho + found.d_rho) * r * r

    # Taylor's series, from `variance` to v. The gap is 0 unless the count is nearly Poisson.
    inverse_mean = 1 / mean
    delta_part = delta * inverse_mean
    gap = kappa + delta_part - variance
    value = found.value + gap * (d_v + gap * d_v_v / 2)
    d_eta = found.d_eta + gap * d_eta_v
    d_v += gap * d_v_v

    term[_VALUE] = value
    term[_ETA] = d_eta - delta_part * d_v
    term[_DELTA] = d_v * inverse_mean
    term[_KAPPA] = d_v
    term[_ETA_ETA] = found.d_eta_eta + delta_part * (d_v - 2 * d_eta_v + delta_part * d_v_v)
    term[_ETA_KAPPA] = d_eta_v - delta_part * d_v_v
    term[_ETA_DELTA] = (term[_ETA_KAPPA] - d_v) * inverse_mean
    term[_DELTA_DELTA] = d_v_v * inverse_mean * inverse_mean
    term[_DELTA_KAPPA] = d_v_v * inverse_mean
    term[_KAPPA_KAPPA] = d_v_v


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
    # Written so that NaN lands on the grid too.
    inside = log_mean if log_mean > 2 - _REACH else 2 - _REACH
    inside = inside if inside < _REACH - 3 else _REACH - 3
    place = (inside + _REACH) * _NODES_PER_UNIT
    first = int(place) + 1 - _STENCIL // 2

    # Node j's polynomial is a product over the nodes on its left, and one over those on its right.
    left_product = 1.0
    for j in range(_STENCIL):
        work.basis[j] = left_product * _LAGRANGE[j]
        left_product *= place - first - j
    right_product = 1.0
    for j in range(_STENCIL - 1, -1, -1):
        node = np.uint32(first + j)
        if work.filled_for[event, node] != b:
            work.filled_for[event, node] = b
            _fill_node(terms, table, node / _NODES_PER_UNIT - _REACH, delta, kappa, alpha, work.nodes[event, node])
        polynomial = work.basis[j] * right_product
        right_product *= place - first - j
        for k in range(_TERM_SIZE):
            work.term[k] += polynomial * work.nodes[event, node, k]


@helper
def _fill_node(
    terms: Terms, table: Array, log_mean: float, delta: float, kappa: float, alpha: float, node: Array
) -> None:
    """The power sum at one η, as a term."""
    mean = math.exp(log_mean)
    variance = max(kappa + delta / mean, _NEARLY_POISSON / max(mean, 1.0))
    scalars = terms.scalars
    terms.log_mean[0] = log_mean
    terms.d_eta[0] = 0.0
    terms.d_eta_eta[0] = 0.0
    for k in range(len(scalars)):
        scalars[k] = 0.0
    power_sum, points, _ = add_power_sum(terms, table, 1, mean, variance, alpha, 1.0, False)

    # The formulas of `terms`, for one cell with M = e^η.
    d_eta = terms.d_eta[0] + mean * scalars[D_MEAN]
    d_eta_eta = terms.d_eta_eta[0] + mean * (scalars[D_MEAN] + mean * scalars[D_MEAN_MEAN])
    d_eta_rho = mean * scalars[D_MEAN_RHO]
    d_rho_rho = scalars[D_RHO_RHO]
    for k in range(points):
        weight = terms.point_weight[k]
        eta_score = terms.point_d_eta[0, k] + mean * terms.point_d_mean[k]
        rho_score = terms.point_d_rho[k]
        d_eta_eta += weight * eta_score * eta_score
        d_eta_rho += weight * eta_score * rho_score
        d_rho_rho += weight * rho_score * rho_score
    found = Expansion(power_sum, d_eta, scalars[D_RHO], d_eta_eta, d_eta_rho, d_rho_rho)
    _reparametrise(found, mean, variance, delta, kappa, node)


@helper
def _add_count(term: Array, log_mass: Array, gamma: float, information: bool) -> None:
    """Add −(1+1/γ)·g^γ to the power sum in `term`."""
    power = math.exp(gamma * log_mass[_VALUE]) if gamma > 0 else 1.0
    if gamma >= SMALL_GAMMA:
        term[_VALUE] -= (1 + 1 / gamma) * power
    elif gamma > 0:
        term[_VALUE] -= 1 + (1 + 1 / gamma) * math.expm1(gamma * log_mass[_VALUE])
    else:
        term[_VALUE] -= log_mass[_VALUE]

    factor = (1 + gamma) * power
    second = _ETA_ETA  # The second derivatives are stored in the order of these loops.
    for j in range(_ETA, _KAPPA + 1):
        term[j] -= factor * log_mass[j]
        for k in range(j, _KAPPA + 1):
            outer_product = log_mass[j] * log_mass[k]
            if information:
                term[second] = factor * outer_product
            else:
                term[second] -= factor * (log_mass[second] + gamma * outer_product)
            second += 1


@helper
def _add_to_slots(work: Scratch, weight: float, event: int, gradient: Array, hessian: Array) -> None:
    """The chain rule: add a term to the gradient, and to the Hessian's lower triangle."""
    term = work.term
    size = len(work.eta_gradient)
    events = len(work.nodes)
    block = np.uint32(event * size)
    delta_slot = np.uint32(events * size + event)
    kappa_slot = np.uint32(delta_slot + events)
    for a in range(size):
        slope = weight * work.eta_gradient[a]
        slot = block + np.uint32(a)
        if slope != 0:
            gradient[slot] += slope * term[_ETA]
            hessian[delta_slot, slot] += slope * term[_ETA_DELTA]
            hessian[kappa_slot, slot] += slope * term[_ETA_KAPPA]
            for other in range(a + 1):
                hessian[slot, block + np.uint32(other)] += slope * term[_ETA_ETA] * work.eta_gradient[other]
    gradient[delta_slot] += weight * term[_DELTA]
    gradient[kappa_slot] += weight * term[_KAPPA]
    hessian[delta_slot, delta_slot] += weight * term[_DELTA_DELTA]
    hessian[kappa_slot, delta_slot] += weight * term[_DELTA_KAPPA]
    hessian[kappa_slot, kappa_slot] += weight * term[_KAPPA_KAPPA]
