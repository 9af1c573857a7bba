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

POISSON, MIXING, TRIGAMMA = 0, 1, 2

_REACH = 40.0
_STEPS_PER_UNIT = 16
_PIECES = int(2 * _REACH * _STEPS_PER_UNIT)
_GRID = -_REACH + np.arange(-4, _PIECES + 5) / _STEPS_PER_UNIT  # Four spare points for the stencils.
_NEAR = _GRID[_GRID <= 6]
_FIRST_STENCIL = np.array([3, -32, 168, -672, 0, 672, -168, 32, -3]) / 840
_SECOND_STENCIL = np.array([-9, 128, -1008, 8064, -14350, 8064, -1008, 128, -9]) / 5040


@lru_cache(maxsize=256)
def tables(alpha: float) -> Array:
    """The coefficients (3, pieces, 6) of the polynomial pieces of ℓ, W and Q."""
    mixing, trigamma = _mixing(alpha)
    slope = (1 - alpha) / 2
    limit = slope * np.log(2 * np.pi) - np.log(alpha) / 2
    return np.stack(
        [
            _quintic_pieces(_extended(_poisson(alpha), slope, limit)),
            _quintic_pieces(_extended(mixing, slope, -limit)),
            _quintic_pieces(_extended(trigamma, 0.0, None)),
        ]
    )


@helper
def look_up(table: Array, which: int, x: float) -> tuple[float, float, float]:
    """A tabulated function and its first two derivatives. It continues linearly past the table."""
    inside = x if x > -_REACH else -_REACH
    inside = inside if inside < _REACH - 1e-9 else _REACH - 1e-9
    place = (inside + _REACH) * _STEPS_PER_UNIT
    piece = np.uint32(place)
    t = place - piece
    value, first, second = table[which, piece, 5], 0.0, 0.0
    for power in range(4, -1, -1):  # Horner's rule, for the derivatives too.
        value, first, second = value * t + table[which, piece, power], first * t + value, second * t + first
    first *= _STEPS_PER_UNIT
    return value + first * (x - inside), first, second * (2 * _STEPS_PER_UNIT**2)


def _poisson(alpha: float) -> Array:
    small, large = _NEAR[_NEAR < 0], _NEAR[_NEAR >= 0]
    k = np.arange(1, 25)
    rest = np.exp(alpha * (np.outer(small, k) - special.gammaln(k + 1))).sum(axis=1)
    k = np.arange(620)
    log_mass = np.outer(large, k) - special.gammaln(k + 1) - np.exp(large)[:, None]
    whole = np.exp(np.maximum(alpha * log_mass, -100)).sum(axis=1)
    return np.concatenate([np.log1p(rest) - alpha * np.exp(small), np.log(whole)])


def _mixing(alpha: float) -> tuple[Array, Array]:
    exponent, direction, trigamma = _contour()
    terms = np.exp(alpha * exponent) * direction
    integral = terms.real.sum(axis=1)
    ratio = (terms * trigamma).real.sum(axis=1) / integral
    shifted = 1 + np.exp(_NEAR)
    return np.log(alpha / np.pi * integral), shifted * (shifted * ratio - 1)


@cache
def _contour() -> tuple[Array, Array, Array]:
    """Nodes for w(y) = (α/2πi) ∫ Γ(s)^α exp(−αsy) ds, on the parabola s = c(1+iu)² through the saddle.

    A vertical line would oscillate for y ≪ 0. Bent to the left, the integrand dies like a Gaussian.
    """
    y = _NEAR[:, None]
    saddle = np.where(y > -2.22, np.exp(y) + 0.5, -1 / (np.minimum(y, -2) + np.euler_gamma))
    step = 0.11 / np.sqrt(np.maximum(saddle, 1))
    root = 1 + 1j * step * np.arange(56)
    s = saddle * root**2
    direction = 2 * saddle * root * step
    direction[:, 0] /= 2
    inverse = 1 / (s + 16)
    square = inverse**2
    series = 1 / 6 - square * (1 / 30 - square * (1 / 42 - square * (1 / 30 - square * 5 / 66)))
    trigamma = inverse + square / 2 + inverse * square * series + sum(1 / (s + k) ** 2 for k in range(16))
    return special.loggamma(s) - s * y + np.exp(y), direction, trigamma


def _extended(near: Array, slope: float, limit: float | None) -> Array:
    """Continue a function to the whole grid by its expansion, slope·x + limit + a series in e⁻ˣ."""
    tail, far = _NEAR >= 3.5, _GRID[len(_NEAR) :]
    powers = np.arange(5) if limit is None else np.arange(1, 7)
    basis = np.exp(-np.outer(_NEAR[tail] - 3.5, powers))
    series = np.linalg.lstsq(basis, near[tail] - slope * _NEAR[tail] - (limit or 0))[0]
    return np.concatenate([near, slope * far + (limit or 0) + np.exp(-np.outer(far - 3.5, powers)) @ series])


def _quintic_pieces(values: Array) -> Array:
    """Hermite pieces that join with two continuous derivatives, as Newton's method needs."""
    windows = sliding_window_view(values, 9)
    value = windows[:, 4]
    centred = windows - value[:, None]
    first, second = centred @ _FIRST_STENCIL, centred @ _SECOND_STENCIL
    gap = np.diff(value) - first[:-1] - second[:-1] / 2
    first_gap, second_gap = np.diff(first) - second[:-1], np.diff(second)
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
