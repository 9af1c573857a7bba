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
from paneldpd.core.families.family import Need
from paneldpd.core.model.parameters import Wald, log_limits
from paneldpd.core.search.solver import Solver
from paneldpd.core.uncertainty.covariance import Sandwich, empirical, model_based, normals_of, regular_point
from paneldpd.core.uncertainty.limits import BoundaryLimit, boundary_limits
from paneldpd.core.uncertainty.small_samples import Correction, small_sample_correction
from paneldpd.design.named_model import NamedModel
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


def require_covariance(spec: NamedModel, kind: str, is_dpd: bool) -> None:
    require_choice("covariance", kind, ("sandwich", "model"))
    if kind == "sandwich":
        return
    spec.family.require(Need.MODEL_ERRORS)
    if is_dpd:
        spec.family.require(Need.DPD_ERRORS)
    if spec.options.set_among("cluster", "weights", "strata"):
        raise InputError("The model knows nothing of clusters, strata or sampling weights. Use 'sandwich'.")


@dataclass(frozen=True)
class Uncertainty:
    """Of the estimates x (B, p) that `solver` gave at γ."""

    spec: NamedModel
    solver: Solver
    x: Array
    gamma: float
    kind: str = "sandwich"
    _limits_by_level: dict[float, list[BoundaryLimit]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        require_covariance(self.spec, self.kind, is_dpd=self.gamma > 0)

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
        return normals_of(self.spec.restrictions, self.parts.x, self.spec.model.scale(self.parts.x), active)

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
        lower, upper = log_limits(estimate, margin)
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

        idle = self.solver.idle(self.x, self.solver.all_rows)
        lower[idle] = -np.inf
        upper[idle] = np.inf
        has_error = [scale.has_error_at_bounds for scale in model.scales]
        se[idle | (self.solver.at_bounds(self.x, self.solver.all_rows) > has_error)] = np.nan

        least, most = self.spec.constraints.simple_bounds() if self.spec.constraints else (-np.inf, np.inf)
        least = np.maximum(least, [scale.least for scale in model.scales])
        most = np.minimum(most, [scale.most for scale in model.scales])
        lower = np.minimum(lower.clip(least, most), estimate)
        upper = np.maximum(upper.clip(least, most), estimate)
        return Intervals(estimate, se, lower, upper)

    def _on_their_scales(self, estimate: Array, se: Array, margin: Array) -> tuple[Array, Array]:
        scales = self.spec.model.scales
        regular = self.spec.model.reported(self.parts.x)
        limits = np.empty((2, *estimate.shape))
        for scale in set(scales):
            places = [place for place, other in enumerate(scales) if other == scale]
            wald = Wald(
                estimate[:, places],
                se[:, places],
                margin[:, places],
                regular[:, places],
                self.solver.typical_total[:, None],
            )
            limits[..., places] = scale.limits(wald)
        return limits[0], limits[1]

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
