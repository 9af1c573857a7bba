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
    ALONG,
    ALONG_ALONG,
    ALONG_TURN,
    POINTS,
    TURN,
    TURN_TURN,
    Terms,
    add_information,
    allocate_terms,
)


def power_sums(means: Array, alpha: float, variance: float) -> Array:
    """S for each row of `means` (B, cells)."""
    sums = np.empty(len(means))
    _fill_power_sums(
        np.array(means, order="C"), alpha, variance, tables(alpha), allocate_terms(means.shape[1], 0, 0), sums
    )
    return sums


@kernel
def _fill_power_sums(means: Array, alpha: float, variance: float, table: Array, terms: Terms, sums: Array) -> None:
    for row in range(len(means)):
        mean = 0.0
        for c in range(means.shape[1]):
            terms.log_mean[c] = math.log(max(means[row, c], 1e-300))
            mean += means[row, c]
        sums[row] = (
            add_power_sum(terms, table, means.shape[1], mean, variance, alpha, 1.0, False)[0] if mean > 0 else 1.0
        )


@helper
def add_power_sum(
    terms: Terms, table: Array, cells: int, mean: float, variance: float, alpha: float, weight: float, moments: bool
) -> tuple[float, int, float]:
    """Add the derivatives of weight·S to `terms`, and leave the nodes there as its points.

    Returns weight·S, the number of points and, if `moments`, weight·Σ f^α r²[ψ′(r+N) − ψ′(r)].
    """
    if variance == 0:
        mass = weight * math.exp(_load_node(terms, table, cells, 0.0, 0))
        _add_node(terms, cells, 0, mass, 0.0, 0.0)
        return mass, 1, 0.0

    r, scalars = 1 / variance, terms.scalars
    empty, log_ratio = 1 / (1 + variance * mean), math.log1p(variance * mean)
    inverse, shift = variance * empty, math.log(r) + log_ratio
    norm, norm_first, norm_second = normaliser(r)

    zero, zero_turn = weight * math.exp(-alpha * r * log_ratio), empty * mean - r * log_ratio
    add_information(terms, mean, variance, alpha * zero, -alpha * zero * mean, alpha * zero * zero_turn)
    scalars[TURN] += alpha * zero * zero_turn
    _add_cell_free(terms, alpha * alpha * zero, -empty, zero_turn)

    # The trapezoid rule's error is the integrand's Fourier transform at 2π/step. A large shape needs more
    # digits, since its derivatives are small differences, and gets them cheaply from its Gaussian tails.
    step = 2 * math.pi / math.sqrt(175 + (38 + 34 * r / (r + 10)) * alpha * (r + 1))
    tolerance = 5e-10 / (1 + min(r * r * r / 16, 5e5))
    total, trigamma, points = 0.0, 0.0, 0
    for direction in (-1, 1):
        z, previous = max(direction, 0) * step, 0.0
        frailty, stride = math.exp(z), math.exp(direction * step)
        while True:
            if points == POINTS:
                return math.nan, 0, math.nan
            spread = r * (z - (math.expm1(z) if r > 100 else frailty - 1))
            mixing, mixing_first, mixing_second = look_up(table, MIXING, z + shift)
            common = alpha * (spread + norm) + mixing
            mass = weight * step * math.exp(common + _load_node(terms, table, cells, z, points))
            log_tail = common - alpha * frailty * mean
            tail = weight * step * math.exp(log_tail) if log_tail > -700 else 0.0
            net, along = mass - tail, mixing_first * inverse
            turn = alpha * (spread + norm_first) + mixing_first * empty

            _add_node(terms, cells, points, mass, along, turn)
            scalars[ALONG] -= tail * (along - alpha * frailty)
            _add_cell_free(terms, -tail, along - alpha * frailty, turn)
            bend = net * (mixing_second - mixing_first)
            scalars[ALONG_ALONG] += bend * inverse * inverse
            scalars[ALONG_TURN] += bend * inverse * empty
            scalars[TURN] += net * turn
            scalars[TURN_TURN] += net * (turn + alpha * (norm_second - norm_first)) + bend * empty * empty
            if moments:
                share = 1 / (1 + frailty * (r + mean))
                ratio = share * (1 + share * look_up(table, TRIGAMMA, z + shift)[0])
                trigamma += net * (r * (r * ratio - 1) + norm_second - norm_first)

            total += net
            points += 1
            size = abs(net)
            if not size > tolerance * (abs(total) + zero * min(mean, 1.0)) and not size > previous:
                break
            z, frailty, previous = z + direction * step, frailty * stride, size
    return total + zero, points, trigamma


@helper
def _load_node(terms: Terms, table: Array, cells: int, z: float, point: int) -> float:
    total = 0.0
    for c in range(cells):
        value, first, second = look_up(table, POISSON, z + terms.log_mean[c])
        terms.slope[c, point], terms.cell_scratch[c] = first, second
        total += value
    return total


@helper
def _add_node(terms: Terms, cells: int, point: int, mass: float, along: float, turn: float) -> None:
    terms.weight[point], terms.along[point], terms.turn[point] = mass, along, turn
    terms.scalars[ALONG] += mass * along
    for c in range(cells):
        terms.pull[c] += mass * terms.slope[c, point]
        terms.bend[c] += mass * terms.cell_scratch[c]


@helper
def _add_cell_free(terms: Terms, weight: float, along: float, turn: float) -> None:
    """Add the outer product of a score that depends on the cells through M alone."""
    terms.scalars[ALONG_ALONG] += weight * along * along
    terms.scalars[ALONG_TURN] += weight * along * turn
    terms.scalars[TURN_TURN] += weight * turn * turn
