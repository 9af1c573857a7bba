"""`gamma="auto"`: the γ with the least estimated risk, variance plus squared bias, in the fitted log means.

Outliers lose their influence as γ grows, so bias shows as drift along the path of estimates. Drift is judged over
steps that cost a set share of the MLE's variance, not over set steps in γ: what a step in γ does depends
strongly on the number and size of the counts.
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.objectives.likelihood import mean_information
from paneldpd.core.objectives.subject_dpd import Moments, SubjectDPD
from paneldpd.core.search.misfit import checked_fit
from paneldpd.core.search.scp import Status
from paneldpd.core.search.solver import Solver
from paneldpd.core.tuning.paper_rules import Choice
from paneldpd.core.uncertainty.covariance import inverse, score_covariance

AUTO_GRID = (0.0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)

# These constants were settled by simulation; docs/validation.md has the results on other scenarios.
# Variances of a step between two estimates, as multiples of the MLE's variance.
_SMALLEST_STEP = 0.02
_SHORT_STEP = 0.3
_LONG_STEP = 0.75
_HOPELESS = 20.0  # A γ with this multiple of the MLE's variance is not even fitted.
_RIDGE = 3.0  # The search ends where the risk rises to this multiple of its least so far,
_RUINED = 200.0  # unless that least is the MLE's, and is as high as this.


def least_risk(solver: Solver, grid: Sequence[float] = AUTO_GRID) -> Choice:
    """The path is that of the restricted fits. Its variances ignore the constraints, and so err high."""
    metric = mean_information(solver.model, solver.samples, solver.resistant_start, solver.all_rows)
    with np.errstate(all="ignore"):
        covariances = _covariances(solver, grid, metric)
        variance = np.einsum("bgg->bg", covariances)
        mle_variance = variance[:, :1]
        path = _path(solver, grid, variance <= _HOPELESS * mle_variance)

        # For every pair of γ: the squared step between their estimates, and its expectation on uncontaminated data.
        steps = path[:, :, None] - path[:, None]
        drift = ((steps @ metric[:, None]) * steps).sum(axis=-1) / mle_variance[..., None]
        noise = (variance[:, :, None] + variance[:, None] - 2 * covariances) / mle_variance[..., None]
        risk = (variance / mle_variance) ** 1.5 + _squared_bias(drift, noise)

    usable = np.isfinite(risk) & np.isfinite(path[:, :, 0])
    risk[~usable] = np.inf
    risk[_beyond_ridge(risk)] = np.inf
    return Choice(np.array(grid), risk, risk.argmin(axis=1))


def _path(solver: Solver, grid: Sequence[float], wanted: Array) -> Array:
    """The means' estimates (B, G, mean size). They are NaN where they are not `wanted` (B, G), or the fit fails."""
    size = solver.model.mean_size
    path = np.full((*wanted.shape, size), np.nan)
    for place, gamma in enumerate(grid):
        rows = np.flatnonzero(wanted[:, place])
        if len(rows) > 0:
            solution = checked_fit(solver, gamma, rows)
            fitted = solution.status <= Status.AT_BOUND
            path[rows[fitted], place] = solution.x[fitted, :size]
    return path


def _beyond_ridge(risk: Array) -> Array:
    """There a fit can be steady because it describes a tight minority, such as subjects with no events."""
    least_so_far = np.minimum.accumulate(risk, axis=1)
    has_fair_choice = (least_so_far < risk[:, :1]) | (least_so_far < _RUINED)
    is_ridge = np.isfinite(risk) & (risk > _RIDGE * least_so_far) & has_fair_choice
    return np.maximum.accumulate(is_ridge, axis=1)


def _squared_bias(drift: Array, noise: Array) -> Array:
    """From the squared steps (B, G, G) between estimates, and their variances on uncontaminated data."""
    places = np.arange(drift.shape[1])
    ahead = (places > places[:, None]) & np.isfinite(drift)
    is_next = places == places[:, None] + 1

    # A short step shows only part of the bias, and so is scaled up.
    is_short = ahead & ((noise <= _SHORT_STEP) | is_next)
    scaled_drift = (drift - noise / 2) / np.maximum(noise, _SMALLEST_STEP) ** 0.75
    local = np.where(is_short, scaled_drift, 0).max(axis=2)
    # The last γ has nothing ahead. It is given half of the bias before it, or it would win by default.
    local[:, 1:] = np.where(ahead[:, 1:].any(axis=2), local[:, 1:], local[:, :-1] / 2)

    # Many outliers can hold the path still at first. A long step counts only if it is far beyond chance.
    in_reach = ahead & (noise <= _LONG_STEP)
    distant = 4 * np.where(in_reach, drift - 3 * noise, 0).max(axis=2)
    return np.maximum(local, distant)


def _covariances(solver: Solver, grid: Sequence[float], metric: Array) -> Array:
    """tr(metric · Cov(θ̂_γ, θ̂_γ′)) for all pairs (B, G, G), if the model holds at the resistant start."""
    model = solver.model
    objective = SubjectDPD(model, solver.samples)

    @cache
    def moments(gamma: float) -> Moments:
        found = objective.moments(solver.resistant_start, solver.all_rows, 1 + gamma)
        if gamma in grid:
            return found
        return found._replace(first=np.empty(0))  # It is large, and needed only on the grid.

    bread = [inverse(moments(gamma).second)[:, : model.mean_size] for gamma in grid]
    traces = np.empty((len(metric), len(grid), len(grid)))
    for j, k in combinations_with_replacement(range(len(grid)), 2):
        joint = moments(round(grid[j] + grid[k], 10))
        meat = score_covariance(joint, moments(grid[j]), moments(grid[k]))
        traces[:, j, k] = ((metric @ bread[j] @ meat) * bread[k]).sum(axis=(1, 2))
        traces[:, k, j] = traces[:, j, k]
    return traces / model.layout.subjects
