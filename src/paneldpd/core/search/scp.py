"""Sequential convex programming with a box-shaped trust region around the iterate, for many problems at once.

No problem's path depends on the others in its batch, so neither do the results.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, differentiate, second_differences
from paneldpd.core.objectives.interface import Evaluation
from paneldpd.core.search.subproblem import Subproblems, solve_subproblems

TOLERANCE, FEASIBLE = 1e-3, 1e-7
_NOISE = 1e-9  # The quadrature's error, relative to the objective's size.
_MAX_ITERATIONS = {"quadratic": 100, "linear": 20_000}


class Status(IntEnum):
    CONVERGED = 0
    AT_BOUND = 1  # A minimum, with a parameter at a limit of its range.
    NOT_IDENTIFIED = 2  # The objective is flat along some direction.
    NOT_CONVERGED = 3
    INFEASIBLE = 4
    NO_EVENTS = 5  # An event type never occurs.
    MISFIT = 6  # A minimum that misses the bulk of the data.


STATUS_NAMES = np.array([status.name.lower() for status in Status], object)


class Restrictions(NamedTuple):
    """c(x) ≥ 0, or = 0 where `equal`. `function` maps (..., p) to (..., q)."""

    function: Callable[[Array], Array]
    equal: Array

    def violation(self, values: Array) -> Array:
        return np.where(self.equal, np.abs(values), np.maximum(-values, 0))

    def only(self, kept: Array) -> "Restrictions":
        """Those that `kept` (q,) flags."""
        return Restrictions(lambda x: self.function(x)[..., kept], self.equal[kept])


@dataclass(frozen=True)
class Problem:
    objective: Callable[[Array, Array], Evaluation]  # Takes x and its rows in the batch.
    scale: Callable[[Array], Array]
    lower: Array
    upper: Array
    restrictions: Restrictions | None = None


class Solution(NamedTuple):
    x: Array  # (B, p)
    value: Array
    status: Array
    multipliers: Array  # (B, q)
    iterations: Array


def minimise(problem: Problem, start: Array, subproblem: str = "quadratic", tolerance: float = TOLERANCE) -> Solution:
    """Stop when a Newton step is below `tolerance`. It is still taken, so the error is about its square."""
    with np.errstate(all="ignore"):  # A wild trial point is refused by its value, not by a warning.
        search = _Search(problem, start, subproblem == "linear", tolerance)
        for _ in range(_MAX_ITERATIONS[subproblem]):
            if not len(search.rows):
                break
            search.iterate()
        search.retire(np.ones(len(search.rows), bool), np.full(len(search.rows), Status.NOT_CONVERGED))
    return search.solution


class _Search:
    """The state of the problems that are still running. Steps are measured in units of `problem.scale`."""

    def __init__(self, problem: Problem, start: Array, linear: bool, tolerance: float) -> None:
        self.problem, self.linear, self.tolerance = problem, linear, tolerance
        self.restrictions = problem.restrictions
        self.equal = self.restrictions.equal if self.restrictions else np.zeros(0, bool)
        (batch, size), count = start.shape, len(self.equal)
        self.rows = np.arange(batch)
        self.x = np.clip(start, problem.lower, problem.upper)
        self.here = problem.objective(self.x, self.rows)
        self.radius, self.penalty = np.ones(batch), np.zeros(batch)
        self.multipliers = np.zeros((batch, count))
        self.active = np.zeros((batch, count + 2 * size), bool)
        self.iteration = 0
        self.solution = Solution(
            self.x.copy(), np.zeros(batch), np.zeros(batch, int), self.multipliers.copy(), np.zeros(batch, int)
        )

    def iterate(self) -> None:
        self.iteration += 1
        scale, size, count = self.problem.scale(self.x), self.here.size, len(self.equal)
        lower, upper = self.problem.lower[self.rows], self.problem.upper[self.rows]
        problems, norms, box = self._convex_model(scale, lower, upper)
        steps = solve_subproblems(problems)
        length = np.abs(steps.step).max(axis=1)
        boxed = (np.abs(steps.step) >= 0.999 * box).any(axis=1)
        self.active = steps.multipliers != 0
        promised, violation, step = steps.decrease, np.zeros(len(size)), steps.step

        if self.restrictions:
            self.multipliers = steps.multipliers[:, :count] / norms * size[:, None]
            violation = self.restrictions.violation(problems.residual).sum(axis=1)
            needed = 5 * np.abs(steps.multipliers[:, :count]).max(axis=1) + 1e-6
            self.penalty = np.maximum(needed, (needed + self.penalty) / 2)
            promised = promised + self.penalty * steps.reach * violation
            step = self._corrected(problems, step, scale, norms, steps.reach)
        trial = np.clip(self.x + step * scale, lower, upper)

        feasible = violation <= FEASIBLE
        exact = ~steps.shifted & ~boxed & (steps.reach == 1)
        done = exact & np.isfinite(violation) & (length < (1e-8 if self.linear else self.tolerance))
        done &= np.abs(steps.decrease) < 100 * self.tolerance**2  # Where counts are huge, a short step can gain much.
        flat = feasible & (((np.abs(promised) < 1e-11) & (length > 1e-2)) | (steps.shifted & ~boxed & (length < 1e-8)))
        if self.linear:  # Its steps always fill the box, so it ends when the box has closed in.
            done |= feasible & (self.radius < 1e-7)
        stuck = (self.radius < 1e-9) | (steps.reach == 0) | ~np.isfinite(promised + self.here.value)
        status = np.where(violation > FEASIBLE, Status.INFEASIBLE.value, Status.NOT_CONVERGED.value)
        status[flat], status[done] = Status.NOT_IDENTIFIED.value, Status.CONVERGED.value
        self.x[done] = trial[done]
        self.here.value[done] -= (steps.decrease * size)[done]
        length = np.where(steps.reach < 1, self.radius, length)  # The box was in the way.
        going = self.retire(done | flat | stuck, status)
        if len(self.rows):
            self._try(trial[going], promised[going], violation[going], norms[going], length[going])

    def _convex_model(self, scale: Array, lower: Array, upper: Array) -> tuple[Subproblems, Array, Array]:
        (batch, size), hessian = self.x.shape, self.here.hessian
        residual, normals, norms = np.zeros((batch, 0)), np.zeros((batch, 0, size)), np.zeros((batch, 0))
        if self.restrictions:
            function = self.restrictions.function
            residual, normals = differentiate(function, self.x, scale)
            normals *= scale[:, None]
            norms = np.sqrt((normals**2).sum(axis=2))
            norms[norms == 0] = 1
            residual, normals = residual / norms, normals / norms[:, :, None]
            if not self.linear and self.multipliers.any():
                hessian = hessian - second_differences(
                    lambda x: (function(x) * self.multipliers).sum(axis=-1), self.x, scale
                )
        relative = scale / self.here.size[:, None]
        gradient, hessian = self.here.gradient * relative, hessian * relative[:, :, None] * scale[:, None]
        box = self.radius[:, None]
        if self.linear:
            # Each side of the box suits its parameter, and a trace of curvature picks one solution of the LP.
            stiffness = np.abs(np.einsum("bii->bi", hessian))
            box = box * np.clip(np.sqrt(np.median(stiffness, axis=1, keepdims=True) / stiffness), 0.03, 3)
            hessian = (1e-6 * np.abs(gradient).max(axis=1) / self.radius + 1e-12)[:, None, None] * np.eye(size)
        low, high = np.maximum((lower - self.x) / scale, -box), np.minimum((upper - self.x) / scale, box)
        return (Subproblems(gradient, hessian, residual, normals, self.equal, low, high, self.active), norms, box)

    def _corrected(self, problems: Subproblems, step: Array, scale: Array, norms: Array, reach: Array) -> Array:
        """Solve again with what the constraints' bend does to the step, so that good steps are not refused."""
        assert self.restrictions
        linear_part = np.einsum("bqp,bp->bq", problems.normals, step)
        residual = self.restrictions.function(self.x + step * scale) / norms - linear_part
        second = solve_subproblems(problems._replace(residual=residual))
        small = np.abs(second.step - step).max(axis=1) <= np.abs(step).max(axis=1) / 2
        usable = small & (reach == 1) & (second.reach == 1) & np.isfinite(residual).all(axis=1)
        return np.where(usable[:, None], second.step, step)

    def _try(self, trial: Array, promised: Array, violation: Array, norms: Array, length: Array) -> None:
        there = self.problem.objective(trial, self.rows)
        gained = (self.here.value - there.value) / self.here.size
        if self.restrictions:
            left = self.restrictions.violation(self.restrictions.function(trial) / norms).sum(axis=1)
            gained += self.penalty * (violation - left)
        noise = 0 if self.linear else _NOISE * np.maximum(1, np.abs(self.here.value) / self.here.size / 1e3)
        noise += 1e-14 * np.abs(self.here.hessian[:, 0, 0]) / self.here.size  # Huge counts' terms nearly cancel.
        ratio = (gained + noise) / (np.abs(promised) + noise)
        accepted = (ratio > 1e-3) & (there.size > 0) & np.isfinite(there.hessian).all(axis=(1, 2))
        grown = np.where(ratio > 0.7, np.clip(2 * length, self.radius, 4), self.radius)
        self.radius = np.where(
            accepted & (ratio > 0.2), grown, np.minimum(length, self.radius) / (2 if self.linear else 3)
        )
        refused = ~accepted
        trial[refused] = self.x[refused]
        for new, old in zip(there, self.here, strict=True):
            new[refused] = old[refused]
        self.x, self.here = trial, there

    def retire(self, finished: Array, status: Array) -> Array:
        """Move finished problems to the solution, and return the mask of the rest."""
        going = ~finished
        if finished.any():
            rows, solution = self.rows[finished], self.solution
            solution.x[rows], solution.value[rows] = self.x[finished], self.here.value[finished]
            solution.status[rows], solution.multipliers[rows] = status[finished], self.multipliers[finished]
            solution.iterations[rows] = self.iteration
            self.rows, self.x, self.active = self.rows[going], self.x[going], self.active[going]
            self.radius, self.penalty, self.multipliers = (
                self.radius[going],
                self.penalty[going],
                self.multipliers[going],
            )
            self.here = Evaluation._make(part[going] for part in self.here)
        return going
