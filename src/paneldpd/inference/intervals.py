"""Standard errors and intervals for a batch of fits.

The paper's Σ has no variance across an active constraint, so its intervals fail on and near the boundary.
These are centred on the restricted estimate, but as wide as if the inequalities were not there. Projecting
on a convex set that holds the truth brings an estimate no further from it, so they keep their level.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from paneldpd.core.arrays import Array, differentiate, transposed
from paneldpd.core.uncertainty.covariance import Sandwich, normals_of
from paneldpd.design.specification import Specification
from paneldpd.errors import InputError


class Intervals(NamedTuple):
    estimate: Array
    se: Array
    lower: Array
    upper: Array


def delta_covariance(
    spec: Specification, parts: Sandwich, function: Callable[[Array], Array], restricted: bool = False
) -> Array:
    """The covariance (B, k, k) of `function` of the estimates. Equalities always count; `restricted` adds
    the active inequalities."""
    scale = spec.model.scale(parts.x)
    normals = normals_of(spec.constraints.restrictions if spec.constraints else None, parts.x, scale, restricted)
    with np.errstate(all="ignore"):
        jacobian = differentiate(function, parts.x, scale)[1]
        return jacobian @ parts.covariance(normals) @ transposed(jacobian)


def critical_value(spec: Specification, level: float) -> float:
    """Student's t, widened for the sandwich's downward bias in small samples."""
    if not 0 < level < 1:
        raise InputError(f"level is {level}, but it must lie between 0 and 1, such as 0.95.")
    subjects = spec.model.layout.subjects
    freedom = max(subjects - spec.model.size, 1)
    return float(stdtrit(freedom, (1 + level) / 2) * np.sqrt(subjects / freedom))


def positive_intervals(
    spec: Specification, parts: Sandwich, x: Array, function: Callable[[Array], Array], level: float
) -> Intervals:
    """For quantities such as expected counts, on the log scale."""
    estimate, se = function(x), _errors(delta_covariance(spec, parts, function))
    return Intervals(estimate, se, *_log_limits(estimate, critical_value(spec, level) * se, 0.0))


def parameter_intervals(
    spec: Specification, parts: Sandwich, x: Array, typical_total: Array, level: float
) -> Intervals:
    estimate, se = spec.model.reported(x), _errors(delta_covariance(spec, parts, spec.model.reported))
    margin = critical_value(spec, level) * se
    # Positive parameters are judged on the log scale. Those that may be 0 are shifted first: a rate by what it
    # lacks of its standard error, and the variance by 1/M, since it acts through log(variance + 1/M).
    baseline = spec.model.baseline
    shift = spec.mask(False, False, True) / typical_total[:, None]
    if not any(baseline.positive):
        shift = shift + spec.mask(True, False, False) * np.maximum(se - estimate, 0)
    logged = spec.mask(baseline.positive if any(baseline.positive) else True, False, True)
    log_lower, log_upper = _log_limits(estimate, margin, shift)
    lower, upper = (np.where(logged, log_lower, estimate - margin), np.where(logged, log_upper, estimate + margin))
    least, most = spec.constraints.simple_bounds() if spec.constraints else (-np.inf, np.inf)
    least = np.maximum(least, np.where(spec.mask(True, False, True), 0, -np.inf))
    return Intervals(
        estimate, se, np.minimum(lower.clip(least, most), estimate), np.maximum(upper.clip(least, most), estimate)
    )


def _errors(covariance: Array) -> Array:
    return np.sqrt(np.maximum(np.einsum("bii->bi", covariance), 0))


def _log_limits(estimate: Array, margin: Array, shift: Array | float) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        factor = np.exp(np.where(margin == 0, 0, margin / (estimate + shift)))
        return (estimate + shift) / factor - shift, (estimate + shift) * factor - shift
