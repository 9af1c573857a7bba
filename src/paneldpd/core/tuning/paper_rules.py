"""The paper's two ways to choose γ, GSM and IWJ, for a batch of data sets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, differentiate
from paneldpd.core.search.scp import Solution, Status
from paneldpd.core.search.solver import Solver
from paneldpd.core.tuning.score_matching import score_matching_loss
from paneldpd.core.uncertainty.covariance import model_based, normals_of

PAPER_GRID = tuple(step / 100 for step in range(20, 61))
PAPER_PILOTS = (0.01, 0.2, 0.4, 0.6, 0.8, 1.0)

Path = dict[float, Solution]


class Choice(NamedTuple):
    grid: Array  # (G,) ascending
    criterion: Array  # (B, G), infinite where the fit failed
    place: Array  # (B,) the winner's place in the grid

    @property
    def gamma(self) -> Array:
        return self.grid[self.place]

    @property
    def on_edge(self) -> Array:
        """Whether the criterion might have gone further. Nothing lies below γ = 0."""
        return (self.place == len(self.grid) - 1) | ((self.place == 0) & (self.grid[0] > 0))


def fit_path(solver: Solver, gammas: Sequence[float]) -> Path:
    """Fit every γ once. Where they lie close, each fit starts from the trend of the last two."""
    points: list[Array] = []
    done: list[float] = []
    path: Path = {}
    for gamma in sorted(set(gammas)):
        # Near γ = 0 an estimate can still be in the outliers' basin, and must not hand that on.
        if not done or done[-1] < 0.1 or gamma - done[-1] > 0.03:
            points, done, path[gamma] = [], [], solver.fit(gamma)
        else:
            path[gamma] = solver.follow(
                gamma, _trend(points, done, gamma), np.abs(path[done[-1]].multipliers).sum(axis=1) > 0
            )
        done.append(gamma)
        points.append(np.maximum(path[gamma].x, solver.lower))
    return path


def _trend(points: list[Array], gammas: list[float], gamma: float) -> Array:
    if len(points) < 2:
        return points[-1]
    step = (points[-1] - points[-2]) * (gamma - gammas[-1]) / (gammas[-1] - gammas[-2])
    return points[-1] + step.clip(-0.1, 0.1)


def score_matching(solver: Solver, path: Path, grid: Sequence[float]) -> Choice:
    """GSM: the γ whose fit has the least generalised score-matching loss."""
    losses = np.column_stack(
        [
            _where_fitted(score_matching_loss(solver.model, solver.samples, path[gamma].x, gamma), path[gamma])
            for gamma in grid
        ]
    )
    return Choice(np.array(grid), losses, losses.argmin(axis=1))


def warwick_jones(
    solver: Solver, path: Path, grid: Sequence[float], pilots: Sequence[float], units: Array | float = 1.0
) -> Choice:
    """IWJ: minimise ‖θ̂_γ − pilot‖² + tr Cov(θ̂_γ), make the winner the pilot, and repeat until it stays.

    The commonest end over the pilots wins, and the smaller γ in a tie. θ is multiplied by `units` first.
    """
    model, rows = solver.model, solver.all_rows
    estimates = np.stack([model.reported(path[gamma].x) * units for gamma in grid], axis=1)
    variances = np.column_stack(
        [_where_fitted(_total_variance(solver, path[gamma].x, gamma, units), path[gamma]) for gamma in grid]
    )

    def risks(pilot: Array) -> Array:
        gaps = estimates - pilot[:, None]
        return np.fmin(np.einsum("bgp,bgp->bg", gaps, gaps) + variances, np.inf)

    votes = np.zeros(variances.shape, int)
    for pilot in pilots:
        place = risks(model.reported(path[pilot].x) * units).argmin(axis=1)
        # Every move lowers the variance, so this ends.
        while ((following := risks(estimates[rows, place]).argmin(axis=1)) != place).any():
            place = following
        votes[rows, place] += 1
    place = votes.argmax(axis=1)
    return Choice(np.array(grid), risks(estimates[rows, place]), place)


def _total_variance(solver: Solver, x: Array, gamma: float, units: Array | float) -> Array:
    """The trace of the paper's restricted Σ/m."""
    parts = model_based(solver, x, gamma)
    scale = solver.model.scale(parts.x)
    covariance = parts.covariance(normals_of(solver.restrictions, parts.x, scale, active=True))
    jacobian = differentiate(lambda point: solver.model.reported(point) * units, parts.x, scale)[1]
    return ((jacobian @ covariance) * jacobian).sum(axis=(1, 2))


def _where_fitted(criterion: Array, solution: Solution) -> Array:
    return np.where((solution.status <= Status.AT_BOUND) & np.isfinite(criterion), criterion, np.inf)
