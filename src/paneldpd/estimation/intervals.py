"""Standard errors and intervals for a batch of fits.

The paper's Σ has no variance across an active constraint, so its intervals fail on and near the boundary.
These are centred on the restricted estimate, but as wide as if the inequalities were not there. Projecting
on a convex set that holds the truth brings an estimate no further from it, so they keep their level.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from paneldpd.core.arrays import Array, differentiate
from paneldpd.core.search.solver import Solver
from paneldpd.core.uncertainty.covariance import Sandwich, empirical, model_based, normals_of, regular_point
from paneldpd.core.uncertainty.limits import BoundaryLimit, boundary_limits
from paneldpd.core.uncertainty.small_samples import Correction, small_sample_correction
from paneldpd.design.specification import Specification
from paneldpd.errors import InputError, require_choice

# Intervals always allow for the sandwich's shortfall. From this factor on the variance, `se` does too.
LARGE_SHORTFALL = 1.5

Function = Callable[[Array], Array]


class Intervals(NamedTuple):
    estimate: Array
    se: Array
    lower: Array
    upper: Array


def require_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level is {level}, but it must lie between 0 and 1, such as 0.95.")


@dataclass(frozen=True)
class Uncertainty:
    """Of the estimates x (B, p) that `estimator` gave at γ."""

    spec: Specification
    solver: Solver
    x: Array
    gamma: float
    kind: str = "sandwich"
    _reaches: dict[float, list[BoundaryLimit]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        require_choice("covariance", self.kind, ("sandwich", "model"))
        if self.kind == "model" and not self.spec.model.distribution.joint:
            raise InputError("Count-wise DPD has no model for how a subject's counts go together. Use 'sandwich'.")
        if self.kind == "model" and (self.spec.options.cluster or self.spec.options.weights):
            raise InputError("The model knows nothing of clusters or sampling weights. Use 'sandwich'.")

    @cached_property
    def parts(self) -> Sandwich:
        x = regular_point(self.solver, self.x)
        fixed = normals_of(self.solver.restrictions, x, self.spec.model.scale(x), False) if self.spec.pinned else None
        return (empirical if self.kind == "sandwich" else model_based)(self.solver, self.x, self.gamma, fixed)

    def covariance(self, function: Function, restricted: bool = False) -> Array:
        """(B, k, k), of `function` of the estimates. Equalities always count; `restricted` adds active inequalities."""
        jacobian = self.jacobian(function)
        with np.errstate(all="ignore"):
            return jacobian @ self.parts.covariance(self.normals(restricted)) @ jacobian.mT

    def jacobian(self, function: Function) -> Array:
        with np.errstate(all="ignore"):
            return differentiate(function, self.parts.x, self.spec.model.scale(self.parts.x))[1]

    def small_sample_correction(self, contrasts: Array, given_equalities: bool = True) -> Correction:
        if self.kind == "model":  # It leans on no residuals.
            subjects, ones = self.spec.model.layout.subjects, np.ones(contrasts.shape[:2])
            degrees_of_freedom = max(subjects - self.spec.model.block_size, 1)
            return Correction(ones * subjects / degrees_of_freedom, ones * degrees_of_freedom)
        return small_sample_correction(
            self.solver, self.parts.x, contrasts, self.normals(False) if given_equalities else None
        )

    @cached_property
    def parameter_correction(self) -> Correction:
        return self.small_sample_correction(self.jacobian(self.spec.model.reported))

    def positive(self, function: Function, level: float) -> Intervals:
        """For quantities such as expected counts, on the log scale."""
        se, margin = self._margins(function, self.small_sample_correction(self.jacobian(function)), level)
        estimate = function(self.x)
        return Intervals(estimate, se, *self._widened(function, *_log_limits(estimate, margin, 0.0), level))

    def parameters(self, level: float) -> Intervals:
        spec, model = self.spec, self.spec.model
        estimate, (se, margin) = model.reported(self.x), self._margins(model.reported, self.parameter_correction, level)
        # Positive parameters are judged on the log scale. Those that may be 0 are shifted first: a rate by what it
        # lacks of its standard error, and the variance by 1/M, since it acts through log(variance + 1/M).
        rates = not any(model.baseline.positive)
        shift = spec.mask(False, False, model.distribution.logged) / self.solver.typical_total[:, None]
        shift = shift + np.where(
            spec.mask(rates, False, not model.distribution.logged), (se - estimate).clip(0, 1e300), 0
        )
        logged = spec.mask(rates or model.baseline.positive, False, True)
        log_lower, log_upper = _log_limits(estimate, margin, shift)
        lower, upper = np.where(logged, log_lower, estimate - margin), np.where(logged, log_upper, estimate + margin)
        lower, upper = self._widened(model.reported, lower, upper, level)
        for reach in self._reaches[level]:
            lower[reach.rows[reach.at_floor], reach.coordinate] = -np.inf
            upper[reach.rows[~reach.at_floor], reach.coordinate] = np.inf
        least, most = spec.constraints.simple_bounds() if spec.constraints else (-np.inf, np.inf)
        least = np.maximum(least, np.where(spec.mask(True, False, True), 0, -np.inf))
        return Intervals(
            estimate, se, np.minimum(lower.clip(least, most), estimate), np.maximum(upper.clip(least, most), estimate)
        )

    def normals(self, active: bool) -> Array | None:
        restrictions = self.spec.constraints.restrictions if self.spec.constraints else None
        return normals_of(restrictions, self.parts.x, self.spec.model.scale(self.parts.x), active)

    def _margins(self, function: Function, allowed: Correction, level: float) -> tuple[Array, Array]:
        require_level(level)
        se = np.sqrt(np.maximum(np.einsum("bii->bi", self.covariance(function)), 0))
        corrected = np.where(np.isinf(allowed.inflation), np.inf, se * np.sqrt(allowed.inflation.clip(max=1e300)))
        large = (allowed.inflation >= LARGE_SHORTFALL) & (self.kind == "sandwich")
        degrees_of_freedom, place = np.unique(allowed.degrees_of_freedom, return_inverse=True)
        return np.where(large, corrected, se), corrected * stdtrit(degrees_of_freedom, (1 + level) / 2)[place]

    def _widened(self, function: Function, lower: Array, upper: Array, level: float) -> tuple[Array, Array]:
        """Take in the values that a parameter at a limit leaves open."""
        with np.errstate(all="ignore"):
            if level not in self._reaches:
                self._reaches[level] = list(boundary_limits(self.solver, self.x, self.gamma, level))
            for reach in self._reaches[level]:
                values = function(reach.x)
                lower[reach.rows], upper[reach.rows] = (
                    np.minimum(lower[reach.rows], values),
                    np.maximum(upper[reach.rows], values),
                )
        return lower, upper


def _log_limits(estimate: Array, margin: Array, shift: Array | float) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        factor = np.exp(np.where(margin == 0, 0, margin / (estimate + shift)))
        return (estimate + shift) / factor - shift, (estimate + shift) * factor - shift
