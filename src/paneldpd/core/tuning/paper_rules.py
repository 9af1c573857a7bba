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

_LEAST_FOLLOWED = 0.1  # Below this γ an estimate can still be in the outliers' basin, and must not hand that on.
_CLOSE = 0.03  # In γ.
_LONGEST_EXTRAPOLATION = 0.1  # In any coordinate.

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
        at_top = self.place == len(self.grid) - 1
        at_bottom = self.place == 0
        return at_top | (at_bottom & (self.grid[0] > 0))


def fit_path(solver: Solver, gammas: Sequence[float]) -> Path:
    """Fit every γ once. Where they lie close, each fit starts from the trend of the last two."""
    path: Path = {}
    run: list[float] = []  # The latest γ that lie close together.
    for gamma in sorted(set(gammas)):
        if run and run[-1] >= _LEAST_FOLLOWED and gamma - run[-1] <= _CLOSE:
            binding = np.abs(path[run[-1]].multipliers).sum(axis=1) > 0
            path[gamma] = solver.follow(gamma, _extrapolated(solver, path, run, gamma), binding)
            run.append(gamma)
        else:
            path[gamma] = solver.fit(gamma)
            run = [gamma]
    return path


def _extrapolated(solver: Solver, path: Path, run: list[float], gamma: float) -> Array:
    """A start for `gamma`, from the fits at the last one or two γ of `run`."""
    last = np.maximum(path[run[-1]].x, solver.lower)  # A variance of exactly 0 lies below its floor.
    if len(run) < 2:
        return last
    before = np.maximum(path[run[-2]].x, solver.lower)
    step = (last - before) * (gamma - run[-1]) / (run[-1] - run[-2])
    return last + step.clip(-_LONGEST_EXTRAPOLATION, _LONGEST_EXTRAPOLATION)


def score_matching(solver: Solver, path: Path, grid: Sequence[float]) -> Choice:
    """GSM: the γ whose fit has the least generalised score-matching loss."""
    losses = np.empty((len(solver.all_rows), len(grid)))
    for place, gamma in enumerate(grid):
        loss = score_matching_loss(solver.model, solver.samples, path[gamma].x, gamma)
        losses[:, place] = _where_fitted(loss, path[gamma])
    return Choice(np.array(grid), losses, losses.argmin(axis=1))


def warwick_jones(
    solver: Solver, path: Path, grid: Sequence[float], pilots: Sequence[float], units: Array | float = 1.0
) -> Choice:
    """IWJ: minimise ‖θ̂_γ − pilot‖² + tr Cov(θ̂_γ), make the winner the pilot, and repeat until it stays.

    The criterion is that of Warwick and Jones (2005), iterated as by Basak, Basu and Jones (2021). The commonest end
    over the pilots wins, and the smaller γ in a tie. θ is multiplied by `units` first.
    """
    model = solver.model
    rows = solver.all_rows
    estimates = np.stack([model.reported(path[gamma].x) * units for gamma in grid], axis=1)
    variances = np.empty((len(rows), len(grid)))
    for column, gamma in enumerate(grid):
        variance = _total_variance(solver, path[gamma].x, gamma, units)
        variances[:, column] = _where_fitted(variance, path[gamma])

    def risks(pilot: Array) -> Array:
        gaps = estimates - pilot[:, None]
        return np.fmin(np.einsum("bgp,bgp->bg", gaps, gaps) + variances, np.inf)  # NaN becomes infinite.

    votes = np.zeros(variances.shape, int)
    for pilot in pilots:
        place = risks(model.reported(path[pilot].x) * units).argmin(axis=1)
        while True:  # Every move lowers the variance, so this ends.
            winner = risks(estimates[rows, place]).argmin(axis=1)
            if (winner == place).all():
                break
            place = winner
        votes[rows, place] += 1
    place = votes.argmax(axis=1)
    return Choice(np.array(grid), risks(estimates[rows, place]), place)


def _total_variance(solver: Solver, x: Array, gamma: float, units: Array | float) -> Array:
    """The trace of the paper's restricted Σ/m."""
    sandwich = model_based(solver, x, gamma)
    scale = solver.model.scale(sandwich.x)
    covariance = sandwich.covariance(normals_of(solver.restrictions, sandwich.x, scale, active=True))
    _, jacobian = differentiate(lambda point: solver.model.reported(point) * units, sandwich.x, scale)
    return ((jacobian @ covariance) * jacobian).sum(axis=(1, 2))


def _where_fitted(criterion: Array, solution: Solution) -> Array:
    usable = (solution.status <= Status.AT_BOUND) & np.isfinite(criterion)
    return np.where(usable, criterion, np.inf)
