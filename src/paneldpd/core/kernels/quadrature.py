"""The power sum S = Σ_n f(n)^α of one design, as an integral over the log frailty z.

    S = ∫ F dz,    F = g(z)^α · exp( W(z + log(r+M)) + Σ_c ℓ(z + η_c) )

g is the density of z, and `tables` defines W and ℓ. The outcome n = 0 gives F a long left tail, F₀. It is
taken out of the integrand and added back in closed form, so about 35 trapezoid nodes are enough.
"""

import math

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel
from paneldpd.core.kernels.gamma_functions import normaliser
from paneldpd.core.kernels.tables import MIXING, POISSON, TRIGAMMA, look_up, tables
from paneldpd.core.kernels.terms import (
    D_MEAN,
    D_MEAN_MEAN,
    D_MEAN_RHO,
    D_RHO,
    D_RHO_RHO,
    MOST_POINTS,
    Terms,
    add_log_density_hessians,
    allocate_terms,
)


def power_sums(means: Array, alpha: float, variance: float) -> Array:
    """S for each row of `means` (B, cells)."""
    terms = allocate_terms(cells=means.shape[1], events=0, block_size=0)
    sums = np.empty(len(means))
    _fill_power_sums(np.array(means, order="C"), alpha, variance, tables(alpha), terms, sums)
    return sums


@kernel
def _fill_power_sums(means: Array, alpha: float, variance: float, table: Array, terms: Terms, sums: Array) -> None:
    cells = means.shape[1]
    for row in range(len(means)):
        mean = 0.0
        for c in range(cells):
            terms.log_mean[c] = math.log(max(means[row, c], 1e-300))
            mean += means[row, c]
        if mean > 0:
            sums[row], _, _ = add_power_sum(terms, table, cells, mean, variance, alpha, 1.0, False)
        else:
            sums[row] = 1.0


@helper
def add_power_sum(
    terms: Terms, table: Array, cells: int, mean: float, variance: float, alpha: float, weight: float, moments: bool
) -> tuple[float, int, float]:
    """Add the derivatives of weight·S to `terms`, and leave the nodes there as its points.

    Returns weight·S, the number of points and, if `moments`, weight·Σ f^α r²[ψ′(r+N) − ψ′(r)].
    """
    if variance == 0:  # The frailty is 1, so there is one node.
        mass = weight * math.exp(_load_node(terms, table, cells, 0.0, 0))
        _add_node(terms, cells, 0, mass, 0.0, 0.0)
        return mass, 1, 0.0

    scalars = terms.scalars
    r = 1 / variance
    p0 = 1 / (1 + variance * mean)
    inverse = variance * p0  # 1/(r + M)
    log_ratio = math.log1p(variance * mean)
    shift = math.log(r) + log_ratio  # log(r + M)
    constant, constant_d_rho, constant_d_rho_rho = normaliser(r)
    zero_term = _add_no_events(terms, mean, variance, log_ratio, alpha, weight)

    step, tolerance = _step_and_tolerance(r, alpha)
    integral = 0.0
    trigamma = 0.0
    points = 0
    for direction in (-1, 1):  # Left from z = 0, and then right from one step on.
        z = max(direction, 0) * step
        frailty = math.exp(z)
        frailty_ratio = math.exp(direction * step)
        previous_size = 0.0
        while True:
            if points == MOST_POINTS:
                return math.nan, 0, math.nan
            # A large r magnifies the rounding in frailty − 1.
            growth = math.expm1(z) if r > 100 else frailty - 1
            exponent = r * (z - growth)  # log g(z), less its constant
            mixing, mixing_first, mixing_second = look_up(table, MIXING, z + shift)
            log_common = alpha * (exponent + constant) + mixing
            d_mean = mixing_first * inverse
            d_rho = alpha * (exponent + constant_d_rho) + mixing_first * p0

            # F at this node.
            mass = weight * step * math.exp(log_common + _load_node(terms, table, cells, z, points))
            _add_node(terms, cells, points, mass, d_mean, d_rho)

            # Less F₀.
            log_tail = log_common - alpha * frailty * mean
            tail = weight * step * math.exp(log_tail) if log_tail > -700 else 0.0
            tail_d_mean = d_mean - alpha * frailty
            scalars[D_MEAN] -= tail * tail_d_mean
            _add_outer_product(terms, -tail, tail_d_mean, d_rho)

            # The derivatives that F and F₀ have in common.
            net = mass - tail
            curvature = net * (mixing_second - mixing_first)
            scalars[D_MEAN_MEAN] += curvature * inverse * inverse
            scalars[D_MEAN_RHO] += curvature * inverse * p0
            scalars[D_RHO] += net * d_rho
            scalars[D_RHO_RHO] += net * (d_rho + alpha * (constant_d_rho_rho - constant_d_rho)) + curvature * p0 * p0
            if moments:
                ratio = _trigamma_ratio(table, z + shift, frailty * (r + mean))
                trigamma += net * (r * (r * ratio - 1) + constant_d_rho_rho - constant_d_rho)
            integral += net
            points += 1

            size = abs(net)
            matters = size > tolerance * (abs(integral) + zero_term * min(mean, 1.0))
            is_rising = size > previous_size
            if not matters and not is_rising:
                break
            z += direction * step
            frailty *= frailty_ratio
            previous_size = size
    return integral + zero_term, points, trigamma


@helper
def _step_and_tolerance(r: float, alpha: float) -> tuple[float, float]:
    """The distance between nodes, and the share of the integral below which a node ends it.

    The trapezoid rule's error is the integrand's Fourier transform at 2π/step. A large shape needs more digits, since
    its derivatives are small differences, and gets them cheaply from its Gaussian tails.
    """
    step = 2 * math.pi / math.sqrt(175 + (38 + 34 * r / (r + 10)) * alpha * (r + 1))
    tolerance = 5e-10 / (1 + min(r * r * r / 16, 5e5))
    return step, tolerance


@helper
def _add_no_events(terms: Terms, mean: float, variance: float, log_ratio: float, alpha: float, weight: float) -> float:
    """Add the derivatives of weight·f(0)^α, the integral of F₀, and return it."""
    r = 1 / variance
    p0 = 1 / (1 + variance * mean)
    value = weight * math.exp(-alpha * r * log_ratio)
    d_rho = p0 * mean - r * log_ratio  # Of log f(0).
    add_log_density_hessians(terms, mean, variance, alpha * value, -alpha * value * mean, alpha * value * d_rho)
    terms.scalars[D_RHO] += alpha * value * d_rho
    _add_outer_product(terms, alpha * alpha * value, -p0, d_rho)
    return value


@helper
def _trigamma_ratio(table: Array, y: float, exp_y: float) -> float:
    """R(y), from the table of Q."""
    share = 1 / (1 + exp_y)
    tabulated, _, _ = look_up(table, TRIGAMMA, y)
    return share * (1 + share * tabulated)


@helper
def _load_node(terms: Terms, table: Array, cells: int, z: float, point: int) -> float:
    """Store the derivatives of each ℓ(z + η_c), and return their sum."""
    total = 0.0
    for c in range(cells):
        value, first, second = look_up(table, POISSON, z + terms.log_mean[c])
        terms.point_d_eta[c, point] = first
        terms.node_d_eta_eta[c] = second
        total += value
    return total


@helper
def _add_node(terms: Terms, cells: int, point: int, mass: float, d_mean: float, d_rho: float) -> None:
    terms.point_weight[point] = mass
    terms.point_d_mean[point] = d_mean
    terms.point_d_rho[point] = d_rho
    terms.scalars[D_MEAN] += mass * d_mean
    for c in range(cells):
        terms.d_eta[c] += mass * terms.point_d_eta[c, point]
        terms.d_eta_eta[c] += mass * terms.node_d_eta_eta[c]


@helper
def _add_outer_product(terms: Terms, weight: float, d_mean: float, d_rho: float) -> None:
    """Of a score that depends on the cells through M alone, and so need not be a point."""
    terms.scalars[D_MEAN_MEAN] += weight * d_mean * d_mean
    terms.scalars[D_MEAN_RHO] += weight * d_mean * d_rho
    terms.scalars[D_RHO_RHO] += weight * d_rho * d_rho
