"""Sequential convex programming with a box-shaped trust region around the iterate, for many problems at once.

Each iteration solves a convex model of the problem within the box, and tries the step. It is kept if it lowers the
objective plus a penalty on the constraints' violations. The box grows when the model predicted that gain well, and
shrinks when it did not. Nocedal and Wright (2006, chapter 18) describe such methods.

No problem's path depends on the others in its batch, so neither do the results.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, differentiate, second_differences, select_rows
from paneldpd.core.objectives.interface import NOISE, Evaluation
from paneldpd.core.search.subproblem import Steps, Subproblems, solve_subproblems

TOLERANCE = 1e-3
FEASIBLE = 1e-7  # A smaller violation counts as none.
_MAX_ITERATIONS = {"quadratic": 100, "linear": 20_000}
# Limits on a step's gain, as a share of what the model predicted: to be kept, to keep the box, and to widen it.
_ACCEPTABLE = 1e-3
_FAIR = 0.2
_GOOD = 0.7
_LARGEST_RADIUS = 4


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
    scale: Callable[[Array], Array]  # The size of a large step in each coordinate, at x.
    lower: Array
    upper: Array
    restrictions: Restrictions | None = None
    noise: float = NOISE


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
            if len(search.rows) == 0:
                break
            search.iterate()
        unfinished = len(search.rows)
        search.retire(np.ones(unfinished, bool), np.full(unfinished, Status.NOT_CONVERGED))
    return search.solution


class _Proposal(NamedTuple):
    """A step to be tried, for each running problem."""

    x: Array
    predicted_gain: Array  # In the objective plus the penalty, over the objective's size.
    violation: Array  # Of the constraints, before the step.
    norms: Array  # (B, q) the lengths of the constraints' gradients, which are their units
    length: Array


class _Search:
    """The state of the problems that are still running. Steps are measured in units of `problem.scale`."""

    def __init__(self, problem: Problem, start: Array, linear: bool, tolerance: float) -> None:
        self.problem = problem
        self.linear = linear
        self.tolerance = tolerance
        self.restrictions = problem.restrictions
        self.equal = self.restrictions.equal if self.restrictions else np.zeros(0, bool)
        batch, size = start.shape
        constraints = len(self.equal)

        self.iteration = 0
        self.rows = np.arange(batch)
        self.x = np.clip(start, problem.lower, problem.upper)
        self.here = problem.objective(self.x, self.rows)
        self.radius = np.ones(batch)
        self.penalty = np.zeros(batch)
        self.multipliers = np.zeros((batch, constraints))
        self.active = np.zeros((batch, constraints + 2 * size), bool)
        self.solution = Solution(
            x=self.x.copy(),
            value=np.zeros(batch),
            status=np.zeros(batch, int),
            multipliers=self.multipliers.copy(),
            iterations=np.zeros(batch, int),
        )

    def iterate(self) -> None:
        self.iteration += 1
        scale = self.problem.scale(self.x)
        lower = self.problem.lower[self.rows]
        upper = self.problem.upper[self.rows]
        model, norms, box = self._convex_model(scale, lower, upper)
        steps = solve_subproblems(model)
        self.active = steps.multipliers != 0

        step = steps.step
        predicted_gain = steps.decrease
        violation = np.zeros(len(self.rows))
        if self.restrictions:
            self._update_multipliers(steps, norms)
            violation = self.restrictions.violation(model.residual).sum(axis=1)
            predicted_gain = predicted_gain + self.penalty * steps.reach * violation
            step = self._second_order_correction(model, steps, scale, norms)
        proposal = _Proposal(
            x=np.clip(self.x + step * scale, lower, upper),
            predicted_gain=predicted_gain,
            violation=violation,
            norms=norms,
            length=np.abs(steps.step).max(axis=1),
        )

        finished, status = self._stopping_rule(proposal, steps, box)
        converged = status == Status.CONVERGED.value
        self.x[converged] = proposal.x[converged]
        self.here.value[converged] -= (steps.decrease * self.here.size)[converged]
        # A step that could not meet the constraints was held back by the box, however short it was.
        proposal = proposal._replace(length=np.where(steps.reach < 1, self.radius, proposal.length))
        self.retire(finished, status)
        if len(self.rows) > 0:
            self._try(select_rows(proposal, ~finished))

    def retire(self, finished: Array, status: Array) -> None:
        """Move the finished problems to the solution."""
        if not finished.any():
            return
        rows = self.rows[finished]
        self.solution.x[rows] = self.x[finished]
        self.solution.value[rows] = self.here.value[finished]
        self.solution.status[rows] = status[finished]
        self.solution.multipliers[rows] = self.multipliers[finished]
        self.solution.iterations[rows] = self.iteration

        running = ~finished
        self.rows = self.rows[running]
        self.x = self.x[running]
        self.here = select_rows(self.here, running)
        self.radius = self.radius[running]
        self.penalty = self.penalty[running]
        self.multipliers = self.multipliers[running]
        self.active = self.active[running]

    def _convex_model(self, scale: Array, lower: Array, upper: Array) -> tuple[Subproblems, Array, Array]:
        """The subproblems, free of units; the lengths of the constraints' gradients; and the box's half-widths."""
        residual, normals, norms = self._linearised_constraints(scale)
        hessian = self.here.hessian
        if not self.linear and self.multipliers.any():  # The Lagrangian's Hessian.
            hessian = hessian - second_differences(self._weighted_constraints, self.x, scale)
        relative = scale / self.here.size[:, None]
        gradient = self.here.gradient * relative
        hessian = hessian * relative[:, :, None] * scale[:, None]

        box = self.radius[:, None]
        if self.linear:
            # Each side of the box suits its parameter, and a trace of curvature picks one solution of the LP.
            curvature = np.abs(np.einsum("bii->bi", hessian))
            box = box * np.clip(np.sqrt(np.median(curvature, axis=1, keepdims=True) / curvature), 0.03, 3)
            trace = 1e-6 * np.abs(gradient).max(axis=1) / self.radius + 1e-12
            hessian = trace[:, None, None] * np.eye(self.x.shape[1])
        model = Subproblems(
            gradient=gradient,
            hessian=hessian,
            residual=residual,
            normals=normals,
            equal=self.equal,
            lower=np.maximum((lower - self.x) / scale, -box),
            upper=np.minimum((upper - self.x) / scale, box),
            was_active=self.active,
        )
        return model, norms, box

    def _linearised_constraints(self, scale: Array) -> tuple[Array, Array, Array]:
        """Their values and gradients, both divided by the gradients' lengths; and those lengths."""
        batch, size = self.x.shape
        if not self.restrictions:
            return np.zeros((batch, 0)), np.zeros((batch, 0, size)), np.zeros((batch, 0))
        values, gradients = differentiate(self.restrictions.function, self.x, scale)
        gradients *= scale[:, None]
        norms = np.sqrt((gradients**2).sum(axis=2))
        norms[norms == 0] = 1
        return values / norms, gradients / norms[:, :, None], norms

    def _weighted_constraints(self, x: Array) -> Array:
        """λ·c(x)."""
        assert self.restrictions
        return (self.restrictions.function(x) * self.multipliers).sum(axis=-1)

    def _update_multipliers(self, steps: Steps, norms: Array) -> None:
        """And the penalty, which must exceed them all for a constrained minimum to be one of the penalised problem."""
        multipliers = steps.multipliers[:, : len(self.equal)]
        self.multipliers = multipliers / norms * self.here.size[:, None]
        needed = 5 * np.abs(multipliers).max(axis=1) + 1e-6
        self.penalty = np.maximum(needed, (needed + self.penalty) / 2)

    def _second_order_correction(self, model: Subproblems, steps: Steps, scale: Array, norms: Array) -> Array:
        """Solve again with what the constraints' curvature does to the step, so that good steps are not refused."""
        assert self.restrictions
        step = steps.step
        linear_part = np.einsum("bqp,bp->bq", model.normals, step)
        residual = self.restrictions.function(self.x + step * scale) / norms - linear_part
        corrected = solve_subproblems(model._replace(residual=residual))
        is_small = np.abs(corrected.step - step).max(axis=1) <= np.abs(step).max(axis=1) / 2
        usable = is_small & (steps.reach == 1) & (corrected.reach == 1) & np.isfinite(residual).all(axis=1)
        return np.where(usable[:, None], corrected.step, step)

    def _stopping_rule(self, proposal: _Proposal, steps: Steps, box: Array) -> tuple[Array, Array]:
        """Which problems are finished, and the status of those."""
        feasible = proposal.violation <= FEASIBLE
        inside_box = ~(np.abs(steps.step) >= 0.999 * box).any(axis=1)

        is_newton_step = ~steps.shifted & inside_box & (steps.reach == 1) & np.isfinite(proposal.violation)
        is_short = proposal.length < (1e-8 if self.linear else self.tolerance)
        gains_little = np.abs(steps.decrease) < 100 * self.tolerance**2  # With huge counts, a short step can gain much.
        converged = is_newton_step & is_short & gains_little
        if self.linear:  # Its steps always fill the box, so it ends when the box has closed in.
            converged |= feasible & (self.radius < 1e-7)

        long_step_gains_nothing = (np.abs(proposal.predicted_gain) < 1e-11) & (proposal.length > 1e-2)
        stationary_but_singular = steps.shifted & inside_box & (proposal.length < 1e-8)
        flat = feasible & (long_step_gains_nothing | stationary_but_singular)

        stuck = (self.radius < 1e-9) | (steps.reach == 0) | ~np.isfinite(proposal.predicted_gain + self.here.value)

        status = np.where(proposal.violation > FEASIBLE, Status.INFEASIBLE.value, Status.NOT_CONVERGED.value)
        status[flat] = Status.NOT_IDENTIFIED.value
        status[converged] = Status.CONVERGED.value
        return converged | flat | stuck, status

    def _try(self, proposal: _Proposal) -> None:
        """Move where the step gains enough, and resize the box."""
        there = self.problem.objective(proposal.x, self.rows)
        ratio = self._gain_ratio(proposal, there)
        accepted = (ratio > _ACCEPTABLE) & (there.size > 0) & np.isfinite(there.hessian).all(axis=(1, 2))

        widened = np.where(ratio > _GOOD, np.clip(2 * proposal.length, self.radius, _LARGEST_RADIUS), self.radius)
        narrowed = np.minimum(proposal.length, self.radius) / (2 if self.linear else 3)
        self.radius = np.where(accepted & (ratio > _FAIR), widened, narrowed)

        refused = ~accepted
        proposal.x[refused] = self.x[refused]
        for new, old in zip(there, self.here, strict=True):
            new[refused] = old[refused]
        self.x = proposal.x
        self.here = there

    def _gain_ratio(self, proposal: _Proposal, there: Evaluation) -> Array:
        """The actual gain over the predicted one. It is near 1 where both are lost in the objective's error."""
        here = self.here
        gain = (here.value - there.value) / here.size
        if self.restrictions:
            values = self.restrictions.function(proposal.x) / proposal.norms
            gain += self.penalty * (proposal.violation - self.restrictions.violation(values).sum(axis=1))
        noise = 1e-14 * np.abs(here.hessian[:, 0, 0]) / here.size  # Huge counts' terms nearly cancel.
        if not self.linear:
            noise += self.problem.noise * np.maximum(1, np.abs(here.value) / here.size / 1e3)
        return (gain + noise) / (np.abs(proposal.predicted_gain) + noise)
