"""Shapes of the mean over time. Each supplies a cell's log mean, and its derivatives, to the engine.

Coefficients are arrays (..., events, size) in the optimiser's coordinates, which are free of the unit of time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.threads import in_blocks

EXPONENT_FLOOR, EXPONENT_CEILING = 0.01, 30.0
# How far a level may go below the typical subject's, or above the mean, before the fit stops at a bound.
_LEVEL_FLOOR, _LEVEL_CEILING = 1e-6, 1e4

# Given ∂value/∂η (B, events, intervals), the part of the Hessian that comes from ∇²η.
Curvature = Callable[[Array], Array]


class Baseline(ABC):
    names: list[str]
    positive: list[bool]  # Strictly positive parameters, which are best judged on the log scale.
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
        self.names, self.positive, self.knots = ["a", "b"], [True, False], np.empty(0)
        self._intervals = self._logs(starts, ends)

    def _logs(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """log t and log(t/s) of the intervals, and last of the window."""
        starts, ends = np.append(starts, self.window[0]), np.append(ends, self.window[1])
        with np.errstate(divide="ignore", invalid="ignore"):
            # Finite stand-ins for a time of 0; times b's floor they still underflow.
            return np.fmax(np.log(ends / ends[-1]), -1e5), np.fmin(np.log1p((ends - starts) / starts), 1e5)

    def log_means(self, coefficients: Array) -> tuple[Array, Array, Curvature]:
        log_end, log_span = self._intervals
        level, exponent = coefficients[..., :1], coefficients[..., 1:]
        value, decay = np.empty((2, *level.shape[:-1], len(log_end)))
        gradient = np.empty((*value.shape[:-1], len(log_end) - 1, 2))

        def fill(own: slice) -> None:
            share = -np.expm1(-exponent * log_span[own])
            value[..., own], decay[..., own] = exponent * log_end[own] + np.log(share), log_span[own] * (1 / share - 1)

        def finish(own: slice) -> None:
            fill(own)
            value[..., own] += level - value[..., -1:]
            gradient[..., own, 0], gradient[..., own, 1] = 1, log_end[own] + decay[..., own] - decay[..., -1:]

        fill(slice(-1, None))  # The window, against which the intervals are measured.
        in_blocks(finish, len(log_end) - 1)

        def curvature(pull: Array) -> Array:
            def summed(own: slice) -> list[Array]:
                second = decay[..., -1:] * (decay[..., -1:] + log_span[-1]) - decay[..., own] * (
                    decay[..., own] + log_span[own]
                )
                return [np.einsum("beu,beu->be", pull[..., own], second)]

            hessian = np.zeros((*pull.shape[:-1], 2, 2))
            hessian[..., 1, 1] = in_blocks(summed, len(log_end) - 1)[0]
            return hessian

        return value[..., :-1], gradient, curvature

    def between(self, coefficients: Array, starts: Array, ends: Array) -> Array:
        log_end, log_span = self._logs(starts, ends)
        level, exponent = coefficients[..., :1], coefficients[..., 1:]
        increase = -np.exp(exponent * log_end) * np.expm1(-exponent * log_span)
        return np.exp(level) * increase[..., :-1] / increase[..., -1:]

    def total(self, coefficients: Array) -> Array:
        return np.exp(coefficients[..., 0])

    def scaled(self, coefficients: Array, log_factor: Array) -> Array:
        return coefficients + np.stack([log_factor, np.zeros_like(log_factor)], axis=-1)

    def curve_points(self, coefficients: Array) -> Array:
        # The ratio of two power laws is monotone, so the two ends of the window decide.
        first, last = self.window
        return self.between(coefficients, np.array([first, first]), np.array([first + 1e-6 * (last - first), last]))

    def reported(self, coefficients: Array, factor: Array) -> Array:
        level, exponent = coefficients[..., 0], coefficients[..., 1]
        share = -np.expm1(-exponent * self._intervals[1][-1])
        return np.stack([factor * np.exp(level - exponent * np.log(self.window[1])) / share, exponent], axis=-1)

    def constant_rate(self, total: Array) -> Array:
        return np.stack([np.log(total), np.ones_like(total)], axis=-1)

    def bounds(self, total: Array, mean_total: Array) -> tuple[Array, Array]:
        return (
            np.stack([np.log(total * _LEVEL_FLOOR), np.full_like(total, EXPONENT_FLOOR)], axis=-1),
            np.stack([np.log(mean_total * _LEVEL_CEILING), np.full_like(total, EXPONENT_CEILING)], axis=-1),
        )

    def scale(self, coefficients: Array) -> Array:
        scale = np.ones_like(coefficients)
        scale[..., 1] = np.maximum(coefficients[..., 1] / 2, 0.5)
        return scale


class MonotoneSpline(Baseline):
    """A non-negative mix of I-splines, each rising from 0 to 1. Degree 1 is a piecewise-constant rate.

    A coefficient is the expected count that its I-spline adds over the window. It is not logged, so
    that it can reach its bound in a few steps.
    """

    def __init__(self, starts: Array, ends: Array, knots: Array, degree: int, name: str) -> None:
        super().__init__(starts, ends)
        self.knots, self._degree = knots, degree
        size = len(knots) + degree
        self.names, self.positive = [f"{name}{k + 1}" for k in range(size)], [False] * size
        self._sequence = self._knot_sequence(knots)
        self._widths = (self._sequence[degree + 1 : -1] - self._sequence[1 : -degree - 1]) / degree
        self._increases = self._basis(ends) - self._basis(starts)

    def _knot_sequence(self, knots: Array) -> Array:
        first, last = (np.full(self._degree + 1, edge) for edge in self.window)
        return np.concatenate([first, knots, last])

    def _basis(self, times: Array) -> Array:
        from scipy.interpolate import BSpline  # Slow to import, and the power law does without.

        steps = np.tril(np.ones((len(self.names) + 1, len(self.names))), -1)
        spline, inside = BSpline(self._sequence, steps, self._degree), np.minimum(times, self.window[1])
        # Past the window, the last rate carries on.
        return spline(inside) + np.outer(times - inside, spline(self.window[1], nu=1))

    def log_means(self, coefficients: Array) -> tuple[Array, Array, Curvature]:
        means = np.einsum("bek,uk->beu", coefficients, self._increases)
        gradient = self._increases / means[..., None]
        return (np.log(means), gradient, lambda pull: -np.einsum("beu,beuk,beul->bekl", pull, gradient, gradient))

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
        sequence = self._knot_sequence(np.linspace(edges[:-1], edges[1:], parts, endpoint=False).T.ravel()[1:])
        sites = np.convolve(sequence[1:-1], np.ones(self._degree) / self._degree, "valid").clip(*self.window)
        return make_interp_spline(sites, self._basis(sites), self._degree, sequence).c[1:].clip(min=0)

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
    """A baseline on distinct intervals. Default knots are quantiles of `visits`, every cell's end."""
    if name == "power":
        return PowerLaw(starts, ends)
    distinct = len(np.unique(ends))
    degree = 1 if name == "piecewise" else min(3, distinct)
    if knots is None:
        wanted = int(np.clip(np.ceil(distinct ** (1 / 3)), 4, 6))
        pieces = max(1, min(wanted, distinct) - degree + 1)
        knots = np.unique(np.quantile(visits, np.arange(1, pieces) / pieces, method="inverted_cdf"))
        knots = knots[knots < ends.max()]
    return MonotoneSpline(starts, ends, knots, degree, "rate" if name == "piecewise" else "spline")
