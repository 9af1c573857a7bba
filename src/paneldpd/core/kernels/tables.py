"""The three functions of one variable that the power sum needs, tabulated for each α.

    ℓ(x) = log Σ_k Poisson(k; eˣ)^α
    W(y) = log w(y) + α·eʸ           where Γ(s)^α       = ∫ exp(αsy) w(y) dy
    Q(y) = (1+eʸ)²·R(y) − (1+eʸ)     where Γ(s)^α ψ′(s) = ∫ exp(αsy) w(y) R(y) dy

Each has its exponential part taken out, so it is nearly linear far from 0 and huge means lose no digits.
"""

from functools import cache, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper

POISSON, MIXING, TRIGAMMA = range(3)  # The tables of ℓ, W and Q.
NO_TABLES = np.zeros((0, 0, 0))  # For a kernel that needs no power sum.

_REACH = 40.0
_STEPS_PER_UNIT = 16
_PIECES = int(2 * _REACH * _STEPS_PER_UNIT)
_GRID = -_REACH + np.arange(-4, _PIECES + 5) / _STEPS_PER_UNIT  # Four spare points for the stencils.
_NEAR = _GRID[_GRID <= 6]  # Here the functions are computed. Beyond, they follow their asymptotic series.
_SERIES_FROM = 3.5  # The series are fitted to the points from here on.
# Central differences on nine points, for the first and second derivatives.
_FIRST_STENCIL = np.array([3, -32, 168, -672, 0, 672, -168, 32, -3]) / 840
_SECOND_STENCIL = np.array([-9, 128, -1008, 8064, -14350, 8064, -1008, 128, -9]) / 5040


@lru_cache(maxsize=256)
def tables(alpha: float) -> Array:
    """The coefficients (3, pieces, 6) of the polynomial pieces of ℓ, W and Q."""
    mixing, trigamma = _mixing(alpha)
    slope = (1 - alpha) / 2
    intercept = slope * np.log(2 * np.pi) - np.log(alpha) / 2
    functions = [
        _extended(_poisson(alpha), slope, intercept),
        _extended(mixing, slope, -intercept),
        _extended(trigamma, 0.0, None),
    ]
    return np.stack([_quintic_pieces(values) for values in functions])


@helper
def look_up(table: Array, which: int, x: float) -> tuple[float, float, float]:
    """A tabulated function and its first two derivatives. It continues linearly past the table."""
    # Written so that NaN lands in the table too.
    inside = x if x > -_REACH else -_REACH
    inside = inside if inside < _REACH - 1e-9 else _REACH - 1e-9
    place = (inside + _REACH) * _STEPS_PER_UNIT
    piece = np.uint32(place)
    t = place - piece

    # Horner's rule, for the derivatives too.
    value = table[which, piece, 5]
    first = 0.0
    half_second = 0.0
    for power in range(4, -1, -1):
        half_second = half_second * t + first
        first = first * t + value
        value = value * t + table[which, piece, power]
    first *= _STEPS_PER_UNIT
    second = half_second * (2 * _STEPS_PER_UNIT**2)
    return value + first * (x - inside), first, second


def _poisson(alpha: float) -> Array:
    """ℓ on the near grid, by summing over the counts."""
    # For means below 1 the count 0 is taken out, so that the rest keep their digits.
    small = _NEAR[_NEAR < 0]
    counts = np.arange(1, 25)
    log_odds = np.outer(small, counts) - special.gammaln(counts + 1)
    of_small = np.log1p(np.exp(alpha * log_odds).sum(axis=1)) - alpha * np.exp(small)

    large = _NEAR[_NEAR >= 0]
    counts = np.arange(620)
    log_mass = np.outer(large, counts) - special.gammaln(counts + 1) - np.exp(large)[:, None]
    of_large = np.log(np.exp(np.maximum(alpha * log_mass, -100)).sum(axis=1))
    return np.concatenate([of_small, of_large])


def _mixing(alpha: float) -> tuple[Array, Array]:
    """W and Q on the near grid."""
    exponent, line_element, trigamma = _contour()
    terms = np.exp(alpha * exponent) * line_element
    integral = terms.real.sum(axis=1)
    ratio = (terms * trigamma).real.sum(axis=1) / integral
    shifted = 1 + np.exp(_NEAR)
    return np.log(alpha / np.pi * integral), shifted * (shifted * ratio - 1)


@cache
def _contour() -> tuple[Array, Array, Array]:
    """Nodes for w(y) = (α/2πi) ∫ Γ(s)^α exp(−αsy) ds, on the parabola s = c(1+iu)² through the saddle.

    A vertical line would oscillate for y ≪ 0. Bent to the left, the integrand dies like a Gaussian. Returns the
    exponent that α multiplies, ds/i, and ψ′(s), each as (grid, nodes).
    """
    y = _NEAR[:, None]
    # The saddle solves ψ(c) = y. These are its approximations for large and small c.
    saddle = np.where(y > -2.22, np.exp(y) + 0.5, -1 / (np.minimum(y, -2) + np.euler_gamma))
    step = 0.11 / np.sqrt(np.maximum(saddle, 1))
    root = 1 + 1j * step * np.arange(56)
    s = saddle * root**2
    line_element = 2 * saddle * root * step
    line_element[:, 0] /= 2  # The lower half of the parabola mirrors the upper, and shares this node.
    exponent = special.loggamma(s) - s * y + np.exp(y)
    return exponent, line_element, _complex_trigamma(s)


def _complex_trigamma(s: Array) -> Array:
    """ψ′(s), by its asymptotic series at s + 16 and its recurrence. SciPy's takes real numbers only."""
    inverse = 1 / (s + 16)
    square = inverse**2
    series = 1 / 6 - square * (1 / 30 - square * (1 / 42 - square * (1 / 30 - square * 5 / 66)))
    shifted = inverse + square / 2 + inverse * square * series
    return shifted + sum(1 / (s + k) ** 2 for k in range(16))


def _extended(near: Array, slope: float, intercept: float | None) -> Array:
    """Continue a function to the whole grid as slope·x + intercept + a series in e⁻ˣ. None fits the intercept too."""
    if intercept is None:
        powers = np.arange(5)
        intercept = 0.0
    else:
        powers = np.arange(1, 7)

    def basis(x: Array) -> Array:
        return np.exp(-np.outer(x - _SERIES_FROM, powers))

    fitted = _NEAR >= _SERIES_FROM
    remainder = near[fitted] - slope * _NEAR[fitted] - intercept
    coefficients = np.linalg.lstsq(basis(_NEAR[fitted]), remainder)[0]
    far = _GRID[len(_NEAR) :]
    return np.concatenate([near, slope * far + intercept + basis(far) @ coefficients])


def _quintic_pieces(values: Array) -> Array:
    """Hermite pieces that join with two continuous derivatives, as Newton's method needs."""
    windows = sliding_window_view(values, 9)
    value = windows[:, 4]
    centred = windows - value[:, None]
    first = centred @ _FIRST_STENCIL
    second = centred @ _SECOND_STENCIL
    # What the quadratic from a piece's left end misses at its right end.
    gap = np.diff(value) - first[:-1] - second[:-1] / 2
    first_gap = np.diff(first) - second[:-1]
    second_gap = np.diff(second)
    return np.column_stack(
        [
            value[:-1],
            first[:-1],
            second[:-1] / 2,
            10 * gap - 4 * first_gap + second_gap / 2,
            -15 * gap + 7 * first_gap - second_gap,
            6 * gap - 3 * first_gap + second_gap / 2,
        ]
    )
