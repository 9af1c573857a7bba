"""The search for the two-step estimator, whose steps are stated in `objectives.two_step`.

A constraint that speaks only of what step 1 estimates is imposed there. Step 2 imposes the others.
"""

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.objectives.two_step import TwoStep
from paneldpd.core.search.scp import Problem, Restrictions, Solution, Status, minimise
from paneldpd.core.search.solver import Solver, scattered

_LEVEL_RANGE = 50.0  # How far step 2 may move a log level.


class TwoStepSolver(Solver):
    objective: TwoStep

    def unbalanced_gradient(self, solution: Solution, gamma: float, normals: Array) -> Array:
        x = solution.x
        levels = self.objective.levels
        in_first = self._belongs_to_first_step(self.restrictions)
        forces = solution.multipliers[..., None] * normals

        first = self.objective.evaluate(x, self.all_rows, gamma).gradient - forces[:, in_first].sum(axis=1)
        second = self.objective.second_step(levels.of(x), *self.objective.rates(x, self.all_rows))
        unbalanced = second.gradient[:, None] - forces[:, ~in_first].sum(axis=1, keepdims=True) @ levels.directions(x)
        return first + (unbalanced @ levels.gradients(x))[:, 0] / second.size[:, None]

    def _solve(self, gamma: float, rows: Array, start: Array, restrictions: Restrictions | None) -> Solution:
        in_first = self._belongs_to_first_step(restrictions)
        of_first = _some_of(restrictions, in_first)
        first = super()._solve(gamma, rows, start, of_first)
        solution = first._replace(multipliers=np.zeros((len(rows), len(in_first))))

        remaining = _some_of(restrictions, ~in_first)
        fitted = np.flatnonzero(first.status != Status.NO_EVENTS)
        # Constraints on the levels depend on each data set's first step, so such data sets go one at a time.
        batches = [fitted] if remaining is None and len(fitted) else fitted[:, None]
        for places in batches:
            second = self._second_step(first.x[places], rows[places], remaining)
            solution.x[places] = second.x
            solution.status[places] = np.maximum(first.status[places], second.status)
            solution.multipliers[np.ix_(places, ~in_first)] = second.multipliers
        if of_first is not None:  # The new levels rescale these constraints, and so their multipliers.
            solution.multipliers[:, in_first] = super()._solve(gamma, rows, solution.x, of_first).multipliers
        return solution

    def _second_step(self, x: Array, rows: Array, restrictions: Restrictions | None) -> Solution:
        levels = self.objective.levels
        start = levels.of(x)
        rates, weights = self.objective.rates(x, rows)
        on_levels = None
        if restrictions is not None:
            on_levels = Restrictions(lambda u: restrictions.function(levels.moved(x, u - start)), restrictions.equal)
        problem = Problem(
            objective=lambda u, live: self.objective.second_step(u, rates[live], weights[live]),
            scale=np.ones_like,
            lower=start - _LEVEL_RANGE,
            upper=start + _LEVEL_RANGE,
            restrictions=on_levels,
        )
        solution = minimise(problem, start)
        moved = levels.moved(x, solution.x - start)
        # A rate that step 1 left at its floor stays there, so that it is still reported as at a bound.
        at_floor = self.at_bounds(x, rows) & (x - self.lower[rows] < self.upper[rows] - x)
        return solution._replace(x=np.where(at_floor, x, moved))

    def _belongs_to_first_step(self, restrictions: Restrictions | None) -> Array:
        """Flags each constraint that the levels cannot help to meet, since they only multiply it by a factor."""
        if restrictions is None:
            return np.zeros(0, bool)
        levels = self.objective.levels
        # Any two points and any change of the levels will do, if they have no special symmetry.
        starts = list(scattered(self.model, self.crude_start[:1]))
        points = np.vstack([starts[2], starts[4]]).clip(self.lower[:1], self.upper[:1])
        change = np.cos(np.arange(levels.regressors.shape[1]) ** 2.0) / 3
        with np.errstate(all="ignore"):
            before = restrictions.function(points)
            after = restrictions.function(levels.moved(points, np.tile(change, (2, 1))))
        return np.isclose(after[0] * before[1], after[1] * before[0], rtol=1e-7, atol=0)


def _some_of(restrictions: Restrictions | None, kept: Array) -> Restrictions | None:
    if restrictions is None or not kept.any():
        return None
    return restrictions.only(kept)
