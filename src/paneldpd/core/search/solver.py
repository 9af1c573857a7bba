"""The minimum of an objective for a batch of data sets: starts, bounds, and the fit with and without constraints."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from paneldpd.core.arrays import Array, differentiate, group_sums
from paneldpd.core.model.distributions import LOG_ZERO
from paneldpd.core.model.means import Model
from paneldpd.core.model.samples import Samples, cell_sums
from paneldpd.core.objectives.interface import Evaluation, Objective
from paneldpd.core.search.scp import TOLERANCE, Problem, Restrictions, Solution, Status, minimise

_EFFECT_LIMIT = 12.0  # On the log rate ratio for one standard deviation of a covariate.
_PILOT_TOLERANCE, _PILOT_DESIGNS = 1.0, 5_000
_LARGE_TOLERANCE = 5e-3  # It spares large data a pass, and leaves an error of about 2e-5.
_APART = 0.2  # Two starts that differ by less lead to the same minimum.


class Solver:
    """Fits one batch at any γ. Everything that it starts from comes from the batch's own counts."""

    def __init__(
        self,
        model: Model,
        samples: Samples,
        make_objective: Callable[[Model, Samples], Objective],
        restrictions: Restrictions | None = None,
        subproblem: str = "quadratic",
        partitions: Callable[[], list[Array]] = list,
    ) -> None:
        """`partitions` gives groupings of the design cells, each of whose groups a sound fit must describe."""
        self.partitions = partitions
        self.model, self.samples, self.restrictions, self.subproblem = (model, samples, restrictions, subproblem)
        self._make_objective, self.objective = make_objective, make_objective(model, samples)
        self.all_rows = np.arange(len(samples.weight))
        layout, designs = model.layout, model.layout.designs
        exposure = (layout.ends - layout.starts)[designs.interval] * np.exp(designs.offset)
        exposure /= model.baseline.window[1] - model.baseline.window[0]
        subject_exposure = np.add.reduceat(exposure, designs.first_cell[:-1])[samples.design]
        self._damped, self._has_extremes = _damp_extremes(samples, subject_exposure)

        counts, weights = cell_sums(layout, self._damped)
        observed, exposed = (group_sums(part, designs.event, layout.events) for part in (counts, weights * exposure))
        self._estimable = observed.min(axis=1) > 0
        half_event = 0.5 / layout.subjects
        total = np.maximum(observed, half_event) / np.where(exposed > 0, exposed, 1)
        self.typical_total = np.maximum(observed.sum(axis=1), half_event)
        spread, floor, ceiling = model.distribution.limits(self.typical_total)
        self.crude_start = model.join(model.baseline.constant_rate(total), 0.0, spread)
        largest = np.maximum(1, (samples.weight * samples.total).sum(axis=1) / self.typical_total)
        low, high = model.baseline.bounds(total, total * largest[:, None])
        self.lower, self.upper = model.join(low, -_EFFECT_LIMIT, floor), model.join(high, _EFFECT_LIMIT, ceiling)

    def with_objective(self, make_objective: Callable[[Model, Samples], Objective]) -> "Solver":
        """The same data, limits and constraints."""
        other = copy(self)
        other._make_objective, other.objective = make_objective, make_objective(self.model, self.samples)
        for start in ("resistant_start", "_mle_start"):
            vars(other).pop(start, None)
        return other

    def subset(self, rows: Array) -> "Solver":
        """Some of the data sets, with the starts that were found for them. The objective must hold no data itself."""
        samples = Samples(self.samples.counts_of(rows), *(part[rows] for part in self.samples[1:]))
        other = Solver(self.model, samples, self._make_objective, self.restrictions, self.subproblem, self.partitions)
        vars(other).update(resistant_start=self.resistant_start[rows], _mle_start=self._mle_start[rows])
        return other

    def fit(self, gamma: float, rows: Array | None = None) -> Solution:
        """The estimate under the constraints, if there are any, for all data sets or for `rows`."""
        return self.restrict(self.unrestricted(gamma, rows), gamma, rows)

    def unrestricted(self, gamma: float, rows: Array | None = None, start: Array | None = None) -> Solution:
        """The estimate without constraints. `start` is a fit to much the same data, or at a nearby γ."""
        rows = self.all_rows if rows is None else rows
        if start is not None:
            return self._solve(gamma, rows, start, None)
        solution = self._solve(gamma, rows, (self.resistant_start if gamma > 0 else self._mle_start)[rows], None)
        if gamma > 0:
            # The objective is not convex, so where the MLE lies apart from that start, try it too.
            apart = np.abs(self._mle_start - self.resistant_start)[rows] > _APART
            doubtful = np.flatnonzero(apart.any(axis=1) | (solution.status > Status.AT_BOUND))
            if len(doubtful):
                _keep_better(
                    solution, doubtful, self._solve(gamma, rows[doubtful], self._mle_start[rows[doubtful]], None)
                )
        return solution

    def restrict(self, free: Solution, gamma: float, rows: Array | None = None) -> Solution:
        """Impose the constraints. An estimate that meets them already stays as it is."""
        if self.restrictions is None:
            return free
        rows = self.all_rows if rows is None else rows
        solution = Solution._make(part.copy() for part in free)
        solution = solution._replace(multipliers=np.zeros((len(rows), len(self.restrictions.equal))))
        fitted = np.flatnonzero(free.status != Status.NO_EVENTS)
        with np.errstate(all="ignore"):
            violation = self.restrictions.violation(self.restrictions.function(free.x[fitted])).sum(axis=1)
        again = fitted[(violation != 0) | (free.status[fitted] > Status.AT_BOUND)]
        if len(again):
            _store(solution, again, self._solve(gamma, rows[again], free.x[again], self.restrictions))
            solution.iterations[again] += free.iterations[again]
            # A constraint may be flat or undefined at the free estimate, and its region need not be convex.
            crude = self.crude_start[rows]
            for fresh in chain([crude], scattered(self.model, crude)):
                if not len(doubtful := again[solution.status[again] > Status.AT_BOUND]):
                    break
                _keep_better(solution, doubtful, self._solve(gamma, rows[doubtful], fresh[doubtful], self.restrictions))
        return solution

    def follow(self, gamma: float, start: Array, binding: Array) -> Solution:
        """`fit`, from the fits at a nearby γ. Where a constraint was `binding` there, it skips the free estimate."""
        parts, rows = [], np.flatnonzero(binding)
        if len(rows):
            parts.append((rows, held := self._solve(gamma, rows, start[rows], self.restrictions)))
            binding = np.isin(self.all_rows, rows[held.status <= Status.AT_BOUND])
        if len(rows := np.flatnonzero(~binding)):
            parts.append((rows, self.restrict(self.unrestricted(gamma, rows, start[rows]), gamma, rows)))
        solution = Solution._make(np.empty_like(part, shape=(len(start), *part.shape[1:])) for part in parts[0][1])
        for rows, found in parts:
            _store(solution, rows, found)
        return solution

    def at_bounds(self, x: Array, rows: Array) -> Array:
        """Which coordinates (B, p) are at a limit of their range."""
        margin = 1e-9 * self.model.scale(x)
        return (x <= self.lower[rows] + margin) | (x >= self.upper[rows] - margin)

    def kkt_residuals(self, solution: Solution, gamma: float) -> Array:
        """For each data set, the largest breach of stationarity or feasibility, free of units (eqs. 10 to 13)."""
        x = solution.x
        scale = self.model.scale(x)
        normals = np.zeros((len(x), 0, x.shape[1]))
        violation = np.zeros(len(x))
        if self.restrictions:
            values, normals = differentiate(self.restrictions.function, x, scale)
            violation = self.restrictions.violation(values).max(axis=1)
        gradient = self.unbalanced_gradient(solution, gamma, normals)
        # At a bound, only a pull back into the range counts.
        near_floor = x - self.lower < self.upper - x
        held = self.at_bounds(x, self.all_rows) & ((gradient > 0) == near_floor)
        return np.maximum(np.abs(gradient * scale * ~held).max(axis=1), violation)

    def unbalanced_gradient(self, solution: Solution, gamma: float, normals: Array) -> Array:
        """∇V − λ·∇h (B, p) over the objective's size, from the constraints' gradients `normals` (B, q, p)."""
        here = self.objective.evaluate(solution.x, self.all_rows, gamma)
        forces = (solution.multipliers[..., None] * normals).sum(axis=1)
        return (here.gradient - forces) / here.size[:, None]

    def with_restrictions(self, restrictions: Restrictions | None) -> "Solver":
        """The same data, limits and objective."""
        other = copy(self)
        other.restrictions = restrictions
        return other

    def thinned(self, samples: Samples) -> Samples:
        """The samples, cut down to some thousands of designs where there are many more."""
        return samples if self._thinning is None else samples._replace(weight=samples.weight * self._thinning)

    @cached_property
    def cell_sums(self) -> tuple[Array, Array]:
        return cell_sums(self.model.layout, self.samples)

    @cached_property
    def _thinning(self) -> Array | None:
        stride = len(self.model.layout.first_member) // _PILOT_DESIGNS
        # Multiplying by the golden ratio spreads the picks evenly, and follows no pattern in the subjects' order.
        return stride * (np.modf(self.samples.design * 0.6180339887498949)[0] < 1 / stride) if stride > 1 else None

    @cached_property
    def resistant_start(self) -> Array:
        """A rough MLE in which subjects with extreme totals count for little."""
        return self._pilot(
            self._make_objective(self.model, self.thinned(self._damped)).resistant(), self.all_rows, self.crude_start
        )

    @cached_property
    def _mle_start(self) -> Array:
        start, rows = self.resistant_start.copy(), np.flatnonzero(self._has_extremes)
        if len(rows):
            thinned = self._thinning is not None
            objective = self._make_objective(self.model, self.thinned(self.samples)) if thinned else self.objective
            start[rows] = self._pilot(objective, rows, start[rows])
        return start

    def _pilot(self, objective: Objective, rows: Array, start: Array) -> Array:
        # On thinned data iterations are cheap, and a close start saves a pass over all of it.
        tolerance = _PILOT_TOLERANCE / (1 if self._thinning is None else 10)
        return minimise(self._problem(objective, 0.0, rows, None), start, tolerance=tolerance).x

    def _problem(self, objective: Objective, gamma: float, rows: Array, restrictions: Restrictions | None) -> Problem:
        return Problem(
            lambda x, live: objective.evaluate(x, rows[live], gamma),
            self.model.scale,
            self.lower[rows],
            self.upper[rows],
            restrictions,
        )

    def _solve(self, gamma: float, rows: Array, start: Array, restrictions: Restrictions | None) -> Solution:
        problem = self._problem(self.objective, gamma, rows, restrictions)
        start = np.where(np.isnan(start), self.crude_start[rows], start)
        solution = minimise(problem, start, self.subproblem, TOLERANCE if self._thinning is None else _LARGE_TOLERANCE)
        for bound in (problem.lower, problem.upper):  # A step to a bound can miss it by a rounding error.
            np.copyto(solution.x, bound, where=np.abs(solution.x - bound) <= 1e-12 * (np.abs(bound) + (bound == 0)))
        if self.model.distribution.logged:
            self._settle_at_zero_variance(solution, gamma, rows, restrictions)
        bounded = self.at_bounds(solution.x, rows).any(axis=1)
        solution.status[bounded & (solution.status <= Status.NOT_IDENTIFIED)] = Status.AT_BOUND
        empty = ~self._estimable[rows]
        solution.status[empty], solution.x[empty], solution.value[empty] = Status.NO_EVENTS, np.nan, np.nan
        return solution

    def _settle_at_zero_variance(
        self, solution: Solution, gamma: float, rows: Array, restrictions: Restrictions | None
    ) -> None:
        """Where variances ended on their floors, finish with them held at exactly 0."""
        held = self.at_bounds(solution.x, rows) & (solution.x < self.upper[rows] - 1)
        held[:, : self.model.mean_size] = False
        if not len(floored := np.flatnonzero(held.any(axis=1))):
            return
        problem, held = self._problem(self.objective, gamma, rows[floored], restrictions), held[floored]
        lower, upper = (np.where(held, LOG_ZERO, bound) for bound in (problem.lower, problem.upper))

        def objective(x: Array, live: Array) -> Evaluation:
            result, (row, place) = problem.objective(x, live), np.nonzero(held[live])
            result.gradient[row, place] = result.hessian[row, place] = result.hessian[row, :, place] = 0
            result.hessian[row, place, place] = result.size[row]
            return result

        poisson = minimise(replace(problem, objective=objective, lower=lower, upper=upper), solution.x[floored])
        usable = poisson.status <= Status.NOT_IDENTIFIED
        _store(solution, floored[usable], Solution._make(part[usable] for part in poisson))


def scattered(model: Model, x: Array) -> Iterator[Array]:
    """Other starts round x: every coordinate up, every one down, and some fixed mixtures."""
    mixed = np.sin(np.arange(1, 4)[:, None] * (1 + np.arange(model.size)) ** 2)
    for direction in (np.ones(model.size), *mixed):
        for sign in (0.4, -0.4):
            yield x + sign * direction * model.scale(x)


def _damp_extremes(samples: Samples, exposure: Array) -> tuple[Samples, Array]:
    """Weigh down subjects with over seven times the median's events, for the start alone."""
    rate = samples.total / exposure
    order = np.argsort(rate, axis=1) + np.arange(0, rate.size, rate.shape[1])[:, None]
    middle = (samples.weight.take(order).cumsum(axis=1) > 0.5 + 1e-9).argmax(axis=1)
    median = rate.take(np.take_along_axis(order, middle[:, None], axis=1))
    excess = np.maximum(samples.total / (7 * (median * exposure + 0.5)), 1)
    return samples._replace(weight=samples.weight / (excess * excess) ** 2), excess.max(axis=1) > 1.6


def _store(solution: Solution, places: Array, other: Solution) -> None:
    for part, new in zip(solution, other, strict=True):
        part[places] = new


def _keep_better(solution: Solution, places: Array, other: Solution) -> None:
    failed, other_failed = solution.status[places] > Status.AT_BOUND, other.status > Status.AT_BOUND
    lower = other.value < solution.value[places] - 1e-8 * np.abs(other.value)
    better = ~other_failed & (failed | lower)
    _store(solution, places[better], Solution._make(part[better] for part in other))
