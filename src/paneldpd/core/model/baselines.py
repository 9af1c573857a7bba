"""Shapes of the mean over time. Each supplies a cell's log mean, and its derivatives, to the engine.

Coefficients are arrays (..., events, size) in the optimiser's coordinates, which are free of the unit of time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.model.parameters import PLAIN, POSITIVE, RATE, Scale
from paneldpd.core.threads import in_blocks

EXPONENT_FLOOR = 0.01
EXPONENT_CEILING = 30.0
# How far a level may go below the typical subject's, or above the mean, before the fit stops at a bound.
_LEVEL_FLOOR = 1e-6
_LEVEL_CEILING = 1e4
_LARGEST_LOG = 1e5  # It stands in for the infinite logs at a time of 0. Times b's floor, it still underflows.

# Given ∂value/∂η (B, events, intervals), the part of the Hessian that comes from ∇²η.
Curvature = Callable[[Array], Array]


class Baseline(ABC):
    names: list[str]
    scales: list[Scale]  # Of the parameters' intervals.
    knots: Array

    def __init__(self, starts: Array, ends: Array) -> None:
        self.window = (float(starts.min()), float(ends.max()))

    @abstractmethod
    def log_means(self, coefficients: Array) -> tuple[Array, Array, Curvature]:
        """η (B, events, intervals) on the layout's intervals, its gradient, and its curvature."""

    @abstractmethod
    def between(self, coefficients: Array, starts: Array, ends: Array) -> Array:
        """Expected counts (..., events, len(ends)) in any intervals."""

    @abstractmethod
    def curve_points(self, coefficients: Array) -> Array:
        """Values (..., events, points) whose order between event types carries over to the whole curves."""

    @abstractmethod
    def reported(self, coefficients: Array, factor: Array) -> Array:
        """The parameters that users see, with the mean multiplied by `factor` (..., events)."""

    @abstractmethod
    def constant_rate(self, total: Array) -> Array:
        """Coefficients that spread `total` (B, events) evenly over the window."""

    @abstractmethod
    def bounds(self, total: Array, mean_total: Array) -> tuple[Array, Array]:
        """Limits on the coefficients, from the events in the window of a typical subject and on average."""

    @abstractmethod
    def scale(self, coefficients: Array) -> Array:
        """The size of a large step in each coefficient."""

    @abstractmethod
    def total(self, coefficients: Array) -> Array:
        """Expected counts (..., events) over the window."""

    @abstractmethod
    def scaled(self, coefficients: Array, log_factor: Array) -> Array:
        """The coefficients of the same shape, with the mean multiplied by exp(`log_factor`) (..., events)."""


class PowerLaw(Baseline):
    """a·t^b, held as (log of the window's total, b), since a runs to infinity as b → 0."""

    def __init__(self, starts: Array, ends: Array) -> None:
        super().__init__(starts, ends)
        self.names = ["a", "b"]
        self.scales = [POSITIVE, PLAIN._replace(least=0.0)]
        self.knots = np.empty(0)
        self._log_end, self._log_span = self._logs(starts, ends)

    def _logs(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """log t and log(t/s) of the intervals (s, t], and last of the window, whose end is the unit of time."""
        starts = np.append(starts, self.window[0])
        ends = np.append(ends, self.window[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            log_end = np.log(ends / ends[-1])
            log_span = np.log1p((ends - starts) / starts)
        return np.fmax(log_end, -_LARGEST_LOG), np.fmin(log_span, _LARGEST_LOG)

    def _log_increase(self, exponent: Array, intervals: slice) -> tuple[Array, Array]:
        """log(t^b − s^b), and what its derivative in b has beyond log t."""
        log_span = self._log_span[intervals]
        share = -np.expm1(-exponent * log_span)  # 1 − (s/t)^b
        return exponent * self._log_end[intervals] + np.log(share), log_span * (1 / share - 1)

    def log_means(self, coefficients: Array) -> tuple[Array, Array, Curvature]:
        level = coefficients[..., :1]
        exponent = coefficients[..., 1:]
        intervals = len(self._log_end) - 1
        shape = (*level.shape[:-1], intervals)
        log_means = np.empty(shape)
        slope = np.empty(shape)
        gradient = np.empty((*shape, 2))
        window_increase, window_slope = self._log_increase(exponent, slice(-1, None))

        def fill(block: slice) -> None:
            increase, slope[..., block] = self._log_increase(exponent, block)
            log_means[..., block] = increase + (level - window_increase)
            gradient[..., block, 0] = 1
            gradient[..., block, 1] = self._log_end[block] + slope[..., block] - window_slope

        in_blocks(fill, intervals)

        def curvature(d_eta: Array) -> Array:
            of_window = window_slope * (window_slope + self._log_span[-1])

            def block_sum(block: slice) -> list[Array]:
                second_derivative = of_window - slope[..., block] * (slope[..., block] + self._log_span[block])
                return [np.einsum("beu,beu->be", d_eta[..., block], second_derivative)]

            hessian = np.zeros((*d_eta.shape[:-1], 2, 2))  # η is linear in the level.
            hessian[..., 1, 1] = in_blocks(block_sum, intervals)[0]
            return hessian

        return log_means, gradient, curvature

    def between(self, coefficients: Array, starts: Array, ends: Array) -> Array:
        log_end, log_span = self._logs(starts, ends)
        level = coefficients[..., :1]
        exponent = coefficients[..., 1:]
        increase = -np.exp(exponent * log_end) * np.expm1(-exponent * log_span)
        return np.exp(level) * increase[..., :-1] / increase[..., -1:]

    def total(self, coefficients: Array) -> Array:
        return np.exp(coefficients[..., 0])

    def scaled(self, coefficients: Array, log_factor: Array) -> Array:
        return coefficients + np.stack([log_factor, np.zeros_like(log_factor)], axis=-1)

    def curve_points(self, coefficients: Array) -> Array:
        # The ratio of two power laws is monotone, so the two ends of the window decide.
        first, last = self.window
        just_after_first = first + 1e-6 * (last - first)
        return self.between(coefficients, np.array([first, first]), np.array([just_after_first, last]))

    def reported(self, coefficients: Array, factor: Array) -> Array:
        level = coefficients[..., 0]
        exponent = coefficients[..., 1]
        share = -np.expm1(-exponent * self._log_span[-1])
        a = factor * np.exp(level - exponent * np.log(self.window[1])) / share
        return np.stack([a, exponent], axis=-1)

    def constant_rate(self, total: Array) -> Array:
        return np.stack([np.log(total), np.ones_like(total)], axis=-1)

    def bounds(self, total: Array, mean_total: Array) -> tuple[Array, Array]:
        lower = np.stack([np.log(total * _LEVEL_FLOOR), np.full_like(total, EXPONENT_FLOOR)], axis=-1)
        upper = np.stack([np.log(mean_total * _LEVEL_CEILING), np.full_like(total, EXPONENT_CEILING)], axis=-1)
        return lower, upper

    def scale(self, coefficients: Array) -> Array:
        scale = np.ones_like(coefficients)
        scale[..., 1] = np.maximum(coefficients[..., 1] / 2, 0.5)
        return scale


class MonotoneSpline(Baseline):
    """A non-negative mix of I-splines (Ramsay, 1988), each rising from 0 to 1. Degree 1 is a piecewise-constant rate.

    A coefficient is the expected count that its I-spline adds over the window. It is not logged, so
    that it can reach its bound in a few steps.
    """

    def __init__(self, starts: Array, ends: Array, knots: Array, degree: int, name: str) -> None:
        super().__init__(starts, ends)
        self.knots = knots
        self._degree = degree
        size = len(knots) + degree
        self.names = [f"{name}{k + 1}" for k in range(size)]
        self.scales = [RATE] * size
        self._sequence = self._knot_sequence(knots)
        self._widths = (self._sequence[degree + 1 : -1] - self._sequence[1 : -degree - 1]) / degree
        self._increases = self._basis(ends) - self._basis(starts)

    def _knot_sequence(self, knots: Array) -> Array:
        first, last = self.window
        return np.concatenate([np.full(self._degree + 1, first), knots, np.full(self._degree + 1, last)])

    def _basis(self, times: Array) -> Array:
        """The I-splines (times, size)."""
        from scipy.interpolate import BSpline  # Slow to import, and the power law does without.

        size = len(self.names)
        steps = np.tril(np.ones((size + 1, size)), -1)  # An I-spline is the sum of the B-splines after it.
        spline = BSpline(self._sequence, steps, self._degree)
        inside = np.minimum(times, self.window[1])
        # Past the window, the last rate carries on.
        return spline(inside) + np.outer(times - inside, spline(self.window[1], nu=1))

    def log_means(self, coefficients: Array) -> tuple[Array, Array, Curvature]:
        means = np.einsum("bek,uk->beu", coefficients, self._increases)
        gradient = self._increases / means[..., None]

        def curvature(d_eta: Array) -> Array:
            return -np.einsum("beu,beuk,beul->bekl", d_eta, gradient, gradient)

        return np.log(means), gradient, curvature

    def between(self, coefficients: Array, starts: Array, ends: Array) -> Array:
        return np.einsum("...k,uk->...u", coefficients, self._basis(ends) - self._basis(starts))

    def total(self, coefficients: Array) -> Array:
        return coefficients.sum(axis=-1)

    def scaled(self, coefficients: Array, log_factor: Array) -> Array:
        return coefficients * np.exp(log_factor)[..., None]

    @cached_property
    def _control_points(self) -> Array:
        """The curve's B-spline coefficients on a finer mesh. A spline never leaves their range."""
        from scipy.interpolate import make_interp_spline

        edges = np.concatenate([self.window[:1], self.knots, self.window[1:]])
        parts = 1 if self._degree == 1 else 4
        finer_edges = np.linspace(edges[:-1], edges[1:], parts, endpoint=False).T.ravel()
        sequence = self._knot_sequence(finer_edges[1:])
        # Interpolation at the running means of the knots has a unique solution, which is the curve itself.
        sites = np.convolve(sequence[1:-1], np.ones(self._degree) / self._degree, "valid").clip(*self.window)
        finer = make_interp_spline(sites, self._basis(sites), self._degree, sequence)
        return finer.c[1:].clip(min=0)

    def curve_points(self, coefficients: Array) -> Array:
        return np.einsum("...k,uk->...u", coefficients, self._control_points)

    def reported(self, coefficients: Array, factor: Array) -> Array:
        return coefficients * factor[..., None] / self._widths

    def constant_rate(self, total: Array) -> Array:
        return total[..., None] * self._widths / self._widths.sum()

    def bounds(self, total: Array, mean_total: Array) -> tuple[Array, Array]:
        return self.constant_rate(total * _LEVEL_FLOOR), self.constant_rate(mean_total * _LEVEL_CEILING)

    def scale(self, coefficients: Array) -> Array:
        return (coefficients + coefficients.mean(axis=-1, keepdims=True)) / 2


def make_baseline(name: str, starts: Array, ends: Array, visits: Array, knots: Array | None) -> Baseline:
    """A baseline on distinct intervals. Default knots are quantiles of `visits`."""
    if name == "power":
        return PowerLaw(starts, ends)
    distinct_ends = len(np.unique(ends))
    if name == "piecewise":
        degree = 1
        prefix = "rate"
    else:
        degree = min(3, len(np.unique(visits)))
        prefix = "spline"
    if knots is None:
        knots = _default_knots(visits, distinct_ends, degree)
        knots = knots[knots < ends.max()]
    return MonotoneSpline(starts, ends, knots, degree, prefix)


def _default_knots(visits: Array, distinct_ends: int, degree: int) -> Array:
    """For four to six coefficients, or as many as there are distinct times if those are fewer."""
    wanted = int(np.clip(np.ceil(distinct_ends ** (1 / 3)), 4, 6))
    coefficients = min(wanted, len(np.unique(visits)))
    pieces = max(1, coefficients - degree + 1)
    return np.unique(np.quantile(visits, np.arange(1, pieces) / pieces, method="inverted_cdf"))
