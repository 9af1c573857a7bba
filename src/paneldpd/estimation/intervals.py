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

# Intervals always have the small-sample correction. From this factor on the variance, `se` has it too.
LARGE_CORRECTION = 1.5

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
    """Of the estimates x (B, p) that `solver` gave at γ."""

    spec: Specification
    solver: Solver
    x: Array
    gamma: float
    kind: str = "sandwich"
    _limits_by_level: dict[float, list[BoundaryLimit]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        require_choice("covariance", self.kind, ("sandwich", "model"))
        if self.kind == "sandwich":
            return
        if not self.spec.model.distribution.joint:
            raise InputError("Count-wise DPD has no model for how a subject's counts go together. Use 'sandwich'.")
        if not self.spec.model.distribution.specified:
            raise InputError("With frailty 'unspecified' there is no model for the counts' variance. Use 'sandwich'.")
        if self.spec.is_marginal:
            raise InputError("With estimand 'marginal' there is no model for the counts' variance. Use 'sandwich'.")
        if self.spec.options.cluster or self.spec.options.weights or self.spec.options.strata:
            raise InputError("The model knows nothing of clusters, strata or sampling weights. Use 'sandwich'.")

    @cached_property
    def parts(self) -> Sandwich:
        fixed = None
        if self.spec.pinned:
            x = regular_point(self.solver, self.x)
            fixed = normals_of(self.solver.restrictions, x, self.spec.model.scale(x), active=False)
        estimate_parts = empirical if self.kind == "sandwich" else model_based
        return estimate_parts(self.solver, self.x, self.gamma, fixed)

    def covariance(self, function: Function, restricted: bool = False) -> Array:
        """(B, k, k), of `function` of the estimates. Equalities always count; `restricted` adds active inequalities."""
        jacobian = self.jacobian(function)
        with np.errstate(all="ignore"):
            return jacobian @ self.parts.covariance(self.normals(active=restricted)) @ jacobian.mT

    def jacobian(self, function: Function) -> Array:
        with np.errstate(all="ignore"):
            return differentiate(function, self.parts.x, self.spec.model.scale(self.parts.x))[1]

    def normals(self, active: bool) -> Array | None:
        restrictions = self.spec.constraints.restrictions if self.spec.constraints else None
        return normals_of(restrictions, self.parts.x, self.spec.model.scale(self.parts.x), active)

    def small_sample_correction(self, contrasts: Array, given_equalities: bool = True) -> Correction:
        if self.kind == "model":  # It leans on no residuals.
            subjects = self.spec.model.layout.subjects
            residual_df = max(subjects - self.spec.model.block_size, 1)
            ones = np.ones(contrasts.shape[:2])
            return Correction(ones * subjects / residual_df, ones * residual_df)
        normals = self.normals(active=False) if given_equalities else None
        return small_sample_correction(self.solver, self.parts.x, contrasts, normals)

    @cached_property
    def parameter_correction(self) -> Correction:
        return self.small_sample_correction(self.jacobian(self.spec.model.reported))

    def positive(self, function: Function, level: float) -> Intervals:
        """For quantities such as expected counts, on the log scale."""
        correction = self.small_sample_correction(self.jacobian(function))
        se, margin = self._errors_and_margins(function, correction, level)
        estimate = function(self.x)
        lower, upper = _log_limits(estimate, margin, shift=0.0)
        self._widen(function, lower, upper, level)
        return Intervals(estimate, se, lower, upper)

    def parameters(self, level: float) -> Intervals:
        model = self.spec.model
        estimate = model.reported(self.x)
        se, margin = self._errors_and_margins(model.reported, self.parameter_correction, level)
        lower, upper = self._on_their_scales(estimate, se, margin)
        self._widen(model.reported, lower, upper, level)
        for limit in self._boundary_limits(level):  # Such an interval is one-sided.
            lower[limit.rows[limit.at_floor], limit.coordinate] = -np.inf
            upper[limit.rows[~limit.at_floor], limit.coordinate] = np.inf

        least, most = self.spec.constraints.simple_bounds() if self.spec.constraints else (-np.inf, np.inf)
        least = np.maximum(least, self._by_kind(baseline=0.0, effects=-np.inf, spread=0.0))
        lower = np.minimum(lower.clip(least, most), estimate)
        upper = np.maximum(upper.clip(least, most), estimate)
        return Intervals(estimate, se, lower, upper)

    def _on_their_scales(self, estimate: Array, se: Array, margin: Array) -> tuple[Array, Array]:
        """Limits on the log scale for positive parameters, and on the plain one for the rest.

        Those that may be 0 are shifted first: a rate by what it lacks of its standard error, and a variance by 1/M,
        since it acts through log(variance + 1/M).
        """
        model = self.spec.model
        has_rates = not any(model.baseline.positive)
        logged_spread = model.distribution.logged
        logged = self._by_kind(baseline=has_rates or model.baseline.positive, effects=False, spread=True)
        like_rates = self._by_kind(baseline=has_rates, effects=False, spread=not logged_spread)
        variances = self._by_kind(baseline=False, effects=False, spread=logged_spread)

        shift = variances / self.solver.typical_total[:, None]
        shift = shift + np.where(like_rates, (se - estimate).clip(0, 1e300), 0)
        lower, upper = _log_limits(estimate, margin, shift)
        return np.where(logged, lower, estimate - margin), np.where(logged, upper, estimate + margin)

    def _by_kind(self, baseline: list[bool] | float, effects: float, spread: float) -> Array:
        """A value for each parameter, from a value for each kind."""
        model = self.spec.model
        coefficients = np.broadcast_to(baseline, (model.layout.events, len(model.baseline.names)))
        return model.join(coefficients, effects, spread)

    def _errors_and_margins(self, function: Function, correction: Correction, level: float) -> tuple[Array, Array]:
        require_level(level)
        inflation, degrees_of_freedom = correction
        se = np.sqrt(np.maximum(np.einsum("bii->bi", self.covariance(function)), 0))
        corrected = np.where(np.isinf(inflation), np.inf, se * np.sqrt(inflation.clip(max=1e300)))
        if self.kind == "sandwich":
            se = np.where(inflation >= LARGE_CORRECTION, corrected, se)
        distinct, place = np.unique(degrees_of_freedom, return_inverse=True)  # Each quantile of t is slow.
        return se, corrected * stdtrit(distinct, (1 + level) / 2)[place]

    def _widen(self, function: Function, lower: Array, upper: Array, level: float) -> None:
        """Take in the values that a parameter at a bound leaves open."""
        for limit in self._boundary_limits(level):
            with np.errstate(all="ignore"):
                values = function(limit.x)
                lower[limit.rows] = np.minimum(lower[limit.rows], values)
                upper[limit.rows] = np.maximum(upper[limit.rows], values)

    def _boundary_limits(self, level: float) -> list[BoundaryLimit]:
        if level not in self._limits_by_level:
            with np.errstate(all="ignore"):
                self._limits_by_level[level] = list(boundary_limits(self.solver, self.x, self.gamma, level))
        return self._limits_by_level[level]


def _log_limits(estimate: Array, margin: Array, shift: Array | float) -> tuple[Array, Array]:
    shifted = estimate + shift
    with np.errstate(all="ignore"):
        factor = np.exp(np.where(margin == 0, 0, margin / shifted))
        return shifted / factor - shift, shifted * factor - shift
