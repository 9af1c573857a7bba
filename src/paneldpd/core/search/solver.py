"""The minimum of an objective for a batch of data sets: starts, bounds, and the fit with and without constraints."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from paneldpd.core.arrays import Array, differentiate, group_sums, select_rows
from paneldpd.core.model.means import Model
from paneldpd.core.model.parameters import EFFECT_LIMIT, LOG_ZERO
from paneldpd.core.model.samples import Samples, cell_sums
from paneldpd.core.objectives.interface import Evaluation, Objective
from paneldpd.core.search.scp import TOLERANCE, Problem, Restrictions, Solution, Status, minimise

_PILOT_TOLERANCE = 1.0  # A pilot fit only has to give a start.
_PILOT_DESIGNS = 5_000  # With twice as many or more, the pilot fit uses about this many.
_LARGE_TOLERANCE = 5e-3  # It spares large data a pass, and leaves an error of about 2e-5.
_APART = 0.2  # Two starts that differ by less lead to the same minimum.
_EXTREME = 7  # For the start, a subject loses weight beyond this multiple of the median subject's events.
_GOLDEN_RATIO = 0.6180339887498949


@dataclass
class Starts:
    """The starts (data sets, p) that a solver has found so far. Each costs a pilot fit."""

    resistant: Array | None = None
    mle: Array | None = None


class Solver:
    """Fits one batch at any γ. Everything that it starts from comes from the batch's counts."""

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
        self.model = model
        self.samples = samples
        self.make_objective = make_objective
        self.objective = make_objective(model, samples)
        self.restrictions = restrictions
        self.subproblem = subproblem
        self.partitions = partitions
        self.all_rows = np.arange(len(samples.weight))
        self.starts = Starts()

        # Each event type's rough total over the window, without extreme subjects.
        layout = model.layout
        designs = layout.designs
        exposure = _design_exposure(model)
        row_exposure = np.add.reduceat(exposure, designs.first_cell[:-1])[samples.design]
        self._damped, self._has_extremes = _damp_extremes(samples, row_exposure)
        counts, weights = cell_sums(layout, self._damped)
        events = group_sums(counts, designs.event, layout.events)
        event_exposure = group_sums(weights * exposure, designs.event, layout.events)
        half_an_event = 0.5 / layout.subjects
        totals = np.maximum(events, half_an_event) / np.where(event_exposure > 0, event_exposure, 1)
        self._estimable = events.min(axis=1) > 0
        self.typical_total = np.maximum(events.sum(axis=1), half_an_event)

        # The start and the bounds follow from those. The upper bounds leave room for the extreme subjects too.
        spread, spread_floor, spread_ceiling = model.distribution.limits(self.typical_total)
        mean_over_typical = np.maximum(1, (samples.weight * samples.total).sum(axis=1) / self.typical_total)
        baseline_floor, baseline_ceiling = model.baseline.bounds(totals, totals * mean_over_typical[:, None])
        self.crude_start = model.join(model.baseline.constant_rate(totals), 0.0, spread)
        self.lower = model.join(baseline_floor, -EFFECT_LIMIT, spread_floor)
        self.upper = model.join(baseline_ceiling, EFFECT_LIMIT, spread_ceiling)

    def with_objective(self, make_objective: Callable[[Model, Samples], Objective]) -> "Solver":
        """The same data, limits and constraints."""
        other = copy(self)
        other.make_objective = make_objective
        other.objective = make_objective(self.model, self.samples)
        other.starts = Starts()
        return other

    def with_restrictions(self, restrictions: Restrictions | None) -> "Solver":
        """The same data, limits and objective."""
        other = copy(self)
        other.restrictions = restrictions
        return other

    def subset(self, rows: Array) -> "Solver":
        """Some of the data sets, with the starts that were found for them. The objective must hold no data itself."""
        samples = self.samples.of(rows)
        other = type(self)(
            self.model, samples, self.make_objective, self.restrictions, self.subproblem, self.partitions
        )
        other.starts = Starts(resistant=self.resistant_start[rows], mle=self._mle_start[rows])
        return other

    def fit(self, gamma: float, rows: Array | None = None) -> Solution:
        """The estimate under the constraints, if there are any, for all data sets or for `rows`."""
        return self.restrict(self.unrestricted(gamma, rows), gamma, rows)

    def unrestricted(self, gamma: float, rows: Array | None = None, start: Array | None = None) -> Solution:
        """The estimate without constraints (eq. 6). `start` is a fit to much the same data, or at a nearby γ."""
        if rows is None:
            rows = self.all_rows
        if start is not None:
            return self._solve(gamma, rows, start, None)
        if gamma == 0:
            return self._solve(gamma, rows, self._mle_start[rows], None)

        resistant_start = self.resistant_start[rows]
        solution = self._solve(gamma, rows, resistant_start, None)
        # The objective is not convex, so where the MLE lies apart from that start, try it too.
        mle_start = self._mle_start[rows]
        apart = (np.abs(mle_start - resistant_start) > _APART).any(axis=1)
        retry = np.flatnonzero(apart | _failed(solution))
        if len(retry) > 0:
            _keep_better(solution, retry, self._solve(gamma, rows[retry], mle_start[retry], None))
        return solution

    def restrict(self, free: Solution, gamma: float, rows: Array | None = None) -> Solution:
        """Impose the constraints (eq. 9). An estimate that meets them already stays as it is."""
        if self.restrictions is None:
            return free
        if rows is None:
            rows = self.all_rows
        solution = Solution._make(part.copy() for part in free)
        solution = solution._replace(multipliers=np.zeros((len(rows), len(self.restrictions.equal))))

        fitted = np.flatnonzero(free.status != Status.NO_EVENTS)
        with np.errstate(all="ignore"):
            violation = self.restrictions.violation(self.restrictions.function(free.x[fitted])).sum(axis=1)
        refit = fitted[(violation != 0) | _failed(free)[fitted]]
        if len(refit) == 0:
            return solution
        _store(solution, refit, self._solve(gamma, rows[refit], free.x[refit], self.restrictions))
        solution.iterations[refit] += free.iterations[refit]

        # A constraint may be flat or undefined at the free estimate, and its region need not be convex.
        crude_start = self.crude_start[rows]
        for start in chain([crude_start], scattered(self.model, crude_start)):
            retry = refit[_failed(solution)[refit]]
            if len(retry) == 0:
                break
            _keep_better(solution, retry, self._solve(gamma, rows[retry], start[retry], self.restrictions))
        return solution

    def follow(self, gamma: float, start: Array, binding: Array) -> Solution:
        """`fit`, from the fits at a nearby γ. Where a constraint was `binding` there, it skips the free estimate."""
        batch = len(start)
        constraints = 0 if self.restrictions is None else len(self.restrictions.equal)
        solution = Solution(
            x=np.empty(start.shape),
            value=np.empty(batch),
            status=np.full(batch, Status.NOT_CONVERGED.value),
            multipliers=np.empty((batch, constraints)),
            iterations=np.empty(batch, int),
        )
        rows = np.flatnonzero(binding)
        if len(rows) > 0:
            _store(solution, rows, self._solve(gamma, rows, start[rows], self.restrictions))
        rows = np.flatnonzero(_failed(solution))  # Those not yet tried count as failed.
        if len(rows) > 0:
            free = self.unrestricted(gamma, rows, start[rows])
            _store(solution, rows, self.restrict(free, gamma, rows))
        return solution

    def at_bounds(self, x: Array, rows: Array) -> Array:
        """Which coordinates (B, p) are at a limit of their range."""
        margin = 1e-9 * self.model.scale(x)
        return (x <= self.lower[rows] + margin) | (x >= self.upper[rows] - margin)

    def idle(self, x: Array, rows: Array) -> Array:
        """Which coordinates (B, p) do nothing, since others are at their limits."""
        flags = np.zeros(x.shape, bool)
        first = self.model.mean_size
        flags[:, first:] = self.model.distribution.idle(self.at_bounds(x, rows)[:, first:])
        return flags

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
        # At a bound, only a descent back into the range counts.
        near_floor = x - self.lower < self.upper - x
        held = self.at_bounds(x, self.all_rows) & ((gradient > 0) == near_floor)
        stationarity = np.abs(gradient * scale * ~held).max(axis=1)
        return np.maximum(stationarity, violation)

    def unbalanced_gradient(self, solution: Solution, gamma: float, normals: Array) -> Array:
        """∇V − λ·∇h (B, p) over the objective's size, from the constraints' gradients `normals` (B, q, p)."""
        here = self.objective.evaluate(solution.x, self.all_rows, gamma)
        forces = (solution.multipliers[..., None] * normals).sum(axis=1)
        return (here.gradient - forces) / here.size[:, None]

    def thinned(self, samples: Samples) -> Samples:
        """The samples, cut down to some thousands of designs where there are many more."""
        if self._thinning is None:
            return samples
        return samples._replace(weight=samples.weight * self._thinning)

    @cached_property
    def cell_sums(self) -> tuple[Array, Array]:
        return cell_sums(self.model.layout, self.samples)

    @property
    def resistant_start(self) -> Array:
        """A rough MLE in which subjects with extreme totals count for little."""
        if self.starts.resistant is None:
            objective = self.make_objective(self.model, self.thinned(self._damped)).resistant()
            self.starts.resistant = self._pilot(objective, self.all_rows, self.crude_start)
        return self.starts.resistant

    @property
    def _mle_start(self) -> Array:
        """A rough MLE. Without extreme subjects, the resistant start is one."""
        if self.starts.mle is None:
            start = self.resistant_start.copy()
            rows = np.flatnonzero(self._has_extremes)
            if len(rows) > 0:
                objective = self.objective
                if self._thinning is not None:
                    objective = self.make_objective(self.model, self.thinned(self.samples))
                start[rows] = self._pilot(objective, rows, start[rows])
            self.starts.mle = start
        return self.starts.mle

    @cached_property
    def _thinning(self) -> Array | None:
        """For large data, a factor on each row's weight: k for one design in k, and 0 for the rest."""
        stride = len(self.model.layout.first_member) // _PILOT_DESIGNS
        if stride <= 1:
            return None
        # Multiplying by the golden ratio spreads the picks evenly, and follows no pattern in the subjects' order.
        fraction, _ = np.modf(self.samples.design * _GOLDEN_RATIO)
        return np.where(fraction < 1 / stride, stride, 0)

    def _pilot(self, objective: Objective, rows: Array, start: Array) -> Array:
        tolerance = _PILOT_TOLERANCE
        if self._thinning is not None:  # Iterations are cheap, and a close start saves a pass over all the data.
            tolerance /= 10
        return minimise(self._problem(objective, 0.0, rows, None), start, tolerance=tolerance).x

    def _problem(self, objective: Objective, gamma: float, rows: Array, restrictions: Restrictions | None) -> Problem:
        return Problem(
            objective=lambda x, running: objective.evaluate(x, rows[running], gamma),
            scale=self.model.scale,
            lower=self.lower[rows],
            upper=self.upper[rows],
            restrictions=restrictions,
            noise=objective.noise,
        )

    def _solve(self, gamma: float, rows: Array, start: Array, restrictions: Restrictions | None) -> Solution:
        """One search from one start."""
        problem = self._problem(self.objective, gamma, rows, restrictions)
        start = np.where(np.isnan(start), self.crude_start[rows], start)
        tolerance = TOLERANCE if self._thinning is None else _LARGE_TOLERANCE
        solution = minimise(problem, start, self.subproblem, tolerance)

        for bound in (problem.lower, problem.upper):  # A step to a bound can miss it by a rounding error.
            rounding = 1e-12 * np.where(bound == 0, 1, np.abs(bound))
            np.copyto(solution.x, bound, where=np.abs(solution.x - bound) <= rounding)
        if self.model.distribution.logged.any():
            self._settle_at_zero_variance(solution, gamma, rows, restrictions)

        bounded = self.at_bounds(solution.x, rows).any(axis=1)
        solution.status[bounded & (solution.status <= Status.NOT_IDENTIFIED)] = Status.AT_BOUND
        no_events = ~self._estimable[rows]
        solution.status[no_events] = Status.NO_EVENTS
        solution.x[no_events] = np.nan
        solution.value[no_events] = np.nan
        return solution

    def _settle_at_zero_variance(
        self, solution: Solution, gamma: float, rows: Array, restrictions: Restrictions | None
    ) -> None:
        """Where variances ended on their floors, finish with them held at exactly 0."""
        held = self.at_bounds(solution.x, rows) & (solution.x < self.upper[rows] - 1)
        held &= np.append(np.zeros(self.model.mean_size, bool), self.model.distribution.logged)
        floored = np.flatnonzero(held.any(axis=1))
        if len(floored) == 0:
            return
        at_zero = held[floored]
        held = at_zero | self.idle(solution.x, rows)[floored]
        resting = np.where(at_zero, LOG_ZERO, solution.x[floored])
        problem = self._problem(self.objective, gamma, rows[floored], restrictions)

        def objective(x: Array, running: Array) -> Evaluation:
            """A held coordinate gets no slope, and a curvature that keeps the Hessian regular."""
            result = problem.objective(x, running)
            row, coordinate = np.nonzero(held[running])
            result.gradient[row, coordinate] = 0
            result.hessian[row, coordinate, :] = 0
            result.hessian[row, :, coordinate] = 0
            result.hessian[row, coordinate, coordinate] = result.size[row]
            return result

        lower = np.where(held, resting, problem.lower)
        upper = np.where(held, resting, problem.upper)
        settled = minimise(replace(problem, objective=objective, lower=lower, upper=upper), solution.x[floored])
        usable = settled.status <= Status.NOT_IDENTIFIED
        _store(solution, floored[usable], select_rows(settled, usable))


def scattered(model: Model, x: Array) -> Iterator[Array]:
    """Other starts round x: every coordinate up, every one down, and some fixed mixtures."""
    mixtures = np.sin(np.arange(1, 4)[:, None] * (1 + np.arange(model.size)) ** 2)
    for direction in (np.ones(model.size), *mixtures):
        for distance in (0.4, -0.4):
            yield x + distance * direction * model.scale(x)


def _design_exposure(model: Model) -> Array:
    """For each cell of the distinct designs: its exposure, times the share of the window that it covers."""
    layout = model.layout
    first, last = model.baseline.window
    lengths = (layout.ends - layout.starts)[layout.designs.interval]
    return lengths * np.exp(layout.designs.offset) / (last - first)


def _damp_extremes(samples: Samples, exposure: Array) -> tuple[Samples, Array]:
    """The samples with extreme subjects down-weighted, and for each data set whether that changed much."""
    median_rate = _weighted_median(samples.total / exposure, samples.weight)
    excess = np.maximum(samples.total / (_EXTREME * (median_rate * exposure + 0.5)), 1)
    squared = excess * excess
    return samples._replace(weight=samples.weight / squared**2), excess.max(axis=1) > 1.6


def _weighted_median(values: Array, weights: Array) -> Array:
    """Of each row, as (B, 1). A row's weights sum to 1."""
    batch, length = values.shape
    order = np.argsort(values, axis=1) + length * np.arange(batch)[:, None]  # As indices of the flattened array.
    past_half = weights.take(order).cumsum(axis=1) > 0.5 + 1e-9
    middle = past_half.argmax(axis=1, keepdims=True)
    return values.take(np.take_along_axis(order, middle, axis=1))


def _failed(solution: Solution) -> Array:
    return solution.status > Status.AT_BOUND


def _store(solution: Solution, places: Array, other: Solution) -> None:
    for part, new in zip(solution, other, strict=True):
        part[places] = new


def _keep_better(solution: Solution, places: Array, other: Solution) -> None:
    """Put `other` in those `places` where it found a minimum, and `solution` found none or a higher one."""
    is_lower = other.value < solution.value[places] - 1e-8 * np.abs(other.value)
    better = ~_failed(other) & (_failed(solution)[places] | is_lower)
    _store(solution, places[better], select_rows(other, better))
