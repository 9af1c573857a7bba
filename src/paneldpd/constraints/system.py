"""A model's constraints as functions of the optimiser's coordinates."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.constraints.parser import Comparison, Name, Program, names_in
from paneldpd.constraints.vocabulary import Vocabulary
from paneldpd.core.arrays import Array
from paneldpd.core.model.baselines import PowerLaw
from paneldpd.core.model.means import Model
from paneldpd.core.model.parameters import LOG_ZERO
from paneldpd.core.objectives.interface import Evaluation
from paneldpd.core.search.scp import Problem, Restrictions, Status, minimise
from paneldpd.core.search.solver import scattered
from paneldpd.errors import InputError, listing, quoted
from paneldpd.options import Function

_UNARY: Mapping[str, np.ufunc] = {"negative": np.negative, "log": np.log, "exp": np.exp, "sqrt": np.sqrt}
_BINARY: Mapping[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
DERIVED = ("total", "mean", "typical_total", "typical_mean")  # At covariates 0, and at their averages.
_KEEP_POSITIVE = {"+", "*", "/", "^", "exp", "sqrt"}


class Row(NamedTuple):
    """One scalar constraint. A comparison of whole curves has many, with the same text."""

    text: str
    equal: bool
    positive: bool  # Both sides are always above 0, so their ratio can stand in for their difference.


class RatioBound(NamedTuple):
    """A constraint that compares a log rate ratio with a number."""

    text: str
    effects: list[Name]
    relation: str
    log_ratio: float
    is_bare: bool  # Whether the number was written as it is, and not as log(…).


class Sides(NamedTuple):
    """The values (..., rows) of the two sides of greater ≥ lesser."""

    greater: Array
    lesser: Array


class ConstraintSystem:
    """Constraints h(θ) ≥ 0 or h(θ) = 0, with q rows in all. Methods take points x (..., p) of the optimiser."""

    def __init__(
        self,
        constraints: Sequence[str | Function],
        model: Model,
        parameters: Sequence[Name],
        events: Sequence[str],
        factor_levels: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self._model = model
        self._event_index = {event: index for index, event in enumerate(events)}
        self._parameter_index = {name: index for index, name in enumerate(parameters)}
        derived_names = [Name(head, event) for head in DERIVED for event in events]
        self.keep(_parse_all(constraints, Vocabulary([*parameters, *derived_names], events, factor_levels or {})))

    def keep(self, constraints: list[Comparison | Function]) -> None:
        self._constraints = constraints
        self._rows_of_each = self._list_rows()
        self.rows = [row for rows in self._rows_of_each for row in rows]
        self.texts = np.array([row.text for row in self.rows])
        self._positive = np.array([row.positive for row in self.rows])
        self.restrictions = Restrictions(self._for_optimiser, equal=np.array([row.equal for row in self.rows]))

    def only(self, texts: Collection[str]) -> "ConstraintSystem":
        """Those of the constraints that have one of these texts."""
        other = copy(self)
        other.keep(
            [each for each, rows in zip(self._constraints, self._rows_of_each, strict=True) if rows[0].text in texts]
        )
        return other

    def differences(self, x: Array) -> Array:
        """h (..., q) as it was written: the greater side minus the lesser."""
        greater, lesser = self._all_sides(x)
        return greater - lesser

    def contrasts(self, x: Array) -> Array:
        """h with a log ratio wherever one exists. It is free of units, and nearer to normal."""
        greater, lesser = self._all_sides(x)
        values = greater - lesser
        values[..., self._positive] = np.log(greater[..., self._positive] / lesser[..., self._positive])
        return values

    def _for_optimiser(self, x: Array) -> Array:
        """h with ratio − 1 in place of a log ratio within ±2, continued linearly in the log beyond that."""
        # As b → 0, a grows like 1/b, so the plain ratio is nearly linear. Far from 1, its log is safer.
        values = self.contrasts(x)
        log_ratios = values[..., self._positive]
        clipped = log_ratios.clip(-2, 2)
        values[..., self._positive] = np.expm1(clipped) + np.exp(clipped) * (log_ratios - clipped)
        return values

    @property
    def heads(self) -> set[str]:
        """The names that the texts use, less their event types."""
        return {name.head for each in self._comparisons() for name in names_in(each.greater + each.lesser)}

    @property
    def compares_levels(self) -> bool:
        """Whether any constraint depends on where the covariates have their 0."""
        return bool(self.heads & {"total", "mean", *self._model.baseline.names} - {"b"})

    def simple_bounds(self) -> tuple[Array, Array]:
        """The lower and upper limits (p,) that comparisons with a number put on single parameters."""
        lower = np.full(len(self._parameter_index), -np.inf)
        upper = np.full(len(self._parameter_index), np.inf)
        for comparison in self._comparisons():
            index = self._lone_parameter(comparison.greater)
            if index is not None and not names_in(comparison.lesser):
                lower[index] = max(lower[index], _constant(comparison.lesser))
            index = self._lone_parameter(comparison.lesser)
            if index is not None and not names_in(comparison.greater):
                upper[index] = min(upper[index], _constant(comparison.greater))
        return lower, upper

    def ratio_bounds(self, effects: Collection[Name]) -> list[RatioBound]:
        """The comparisons of one of the `effects`, or of a difference between two, with a number."""
        bounds = []
        for each in self._comparisons():
            for side, other, sign in ((each.greater, each.lesser, ">="), (each.lesser, each.greater, "<=")):
                names = names_in(side)
                is_log_ratio = len(side) == 1 or (len(side) == 3 and side[2] == "-" and set(side[:2]) <= {0.0, *names})
                if is_log_ratio and names and set(names) <= set(effects) and not names_in(other):
                    relation = "==" if each.equal else sign
                    bounds.append(RatioBound(each.text, names, relation, _constant(other), is_bare=len(other) == 1))
        return bounds

    def require_feasible(self, lower: Array, upper: Array, start: Array) -> None:
        """Raise an error that names a smallest set of constraints that no parameters can meet."""
        conflict = self.conflict(lower, upper, start)
        if not conflict:
            return
        message = f"The constraints are infeasible: no parameters in the model's range meet {listing(conflict)}"
        if len(conflict) > 1:
            raise InputError(f"{message} together. Remove or loosen one.")
        raise InputError(f"{message}. Remove or loosen it.")

    def conflict(self, lower: Array, upper: Array, start: Array) -> list[str]:
        """A smallest set of constraints that no parameters in the range can meet. It is empty if all can be met."""
        search = _FeasibilitySearch(self._model, self.restrictions, self.texts, lower=lower, upper=upper, start=start)
        conflict = list(dict.fromkeys(self.texts.tolist()))
        if search.can_meet(conflict):
            return []

        with np.errstate(all="ignore"):
            undefined = ~np.isfinite(self.differences(search.starts)).any(axis=0)
        if undefined.any():
            raise InputError(
                f"The constraint {listing(self.texts[undefined])} is not a number at any point that was tried. "
                "Write it without dividing by 0, or taking the log of anything that is not positive."
            )

        # The deletion filter (Chinneck and Dravnieks, 1991): drop each constraint that the conflict does not need.
        for text in conflict.copy():
            others = [other for other in conflict if other != text]
            if others and not search.can_meet(others):
                conflict = others
        return conflict

    def _comparisons(self) -> list[Comparison]:
        """The constraints that were given as text."""
        return [constraint for constraint in self._constraints if isinstance(constraint, Comparison)]

    def _lone_parameter(self, side: Program) -> int | None:
        """The parameter's index, if this side is one parameter and nothing else."""
        if len(side) == 1 and isinstance(side[0], Name):
            return self._parameter_index.get(side[0])
        return None

    def _all_sides(self, x: Array) -> Sides:
        sides = self._sides_of_each(x)
        return Sides(
            greater=np.concatenate([each.greater for each in sides], axis=-1),
            lesser=np.concatenate([each.lesser for each in sides], axis=-1),
        )

    def _sides_of_each(self, x: Array) -> list[Sides]:
        parameters = self._model.reported(x)

        @cache  # One call serves every event type.
        def derived(head: str) -> Array:
            return self._derived(head, x)

        def value_of(name: Name) -> Array:
            if name in self._parameter_index:
                return parameters[..., self._parameter_index[name], None]
            return derived(name.head)[..., self._event_index[str(name.event)], :]

        sides = []
        for constraint in self._constraints:
            if isinstance(constraint, Comparison):
                greater = evaluate(constraint.greater, value_of)
                lesser = evaluate(constraint.lesser, value_of)
            else:
                greater = self._call(constraint, parameters)
                lesser = 0.0
            sides.append(Sides(*np.broadcast_arrays(greater, lesser)))
        return sides

    def _derived(self, head: str, x: Array) -> Array:
        """One of `DERIVED`, as (..., events, points). A total has one point, and a mean curve many."""
        model = self._model
        covariates = model.layout.covariate_centre
        if not head.startswith("typical"):
            covariates = np.zeros_like(covariates)
        rate_ratio = model.factor(x, covariates)
        coefficients = model.split(x)[0]
        if head.endswith("total"):
            return (model.baseline.total(coefficients) * rate_ratio)[..., None]
        return model.baseline.curve_points(coefficients) * rate_ratio[..., None]

    def _call(self, function: Function, parameters: Array) -> Array:
        """A user's function takes one point at a time, as a Series."""
        names = pd.Index([str(name) for name in self._parameter_index])
        points = parameters.reshape(-1, len(names))
        try:
            values = [np.ravel(function(pd.Series(point, index=names))) for point in points]
        except KeyError as error:
            raise InputError(
                f"A constraint function names the unknown parameter {error}. The names are {listing(names, most=30)}."
            ) from error
        return np.array(values, float).reshape(*parameters.shape[:-1], -1)

    def _list_rows(self) -> list[list[Row]]:
        # Only evaluating a constraint shows how many rows it has. Any point will do.
        rates = np.linspace(1, 1.1, len(self._event_index))[None]
        example = self._model.join(self._model.baseline.constant_rate(rates), 0.01, 0.0)
        with np.errstate(all="ignore"):
            all_sides = self._sides_of_each(example)

        rows = []
        for constraint, sides in zip(self._constraints, all_sides, strict=True):
            size = sides.greater.shape[-1]
            if isinstance(constraint, Comparison):
                row = Row(constraint.text, equal=constraint.equal, positive=self._always_positive(constraint))
                rows.append([row] * size)
            else:
                rows.append(self._function_rows(constraint, size))
        return rows

    def _function_rows(self, function: Function, size: int) -> list[Row]:
        number = self._constraints.index(function) + 1
        name = getattr(function, "__name__", "h").replace("<lambda>", f"h{number}")
        if size == 1:
            return [Row(f"{name}(θ) >= 0", equal=False, positive=False)]
        return [Row(f"{name}(θ)[{index}] >= 0", equal=False, positive=False) for index in range(size)]

    def _always_positive(self, comparison: Comparison) -> bool:
        """Whether both sides are made of positive quantities, by operators that keep them so."""
        positive_heads = {"total", "typical_total"}
        # A spline's curve is linear in its coefficients, which a ratio would spoil.
        if isinstance(self._model.baseline, PowerLaw):
            positive_heads |= {"a", "mean", "typical_mean"}

        def is_positive(item: float | Name | str) -> bool:
            if isinstance(item, Name):
                return item.head in positive_heads
            if isinstance(item, str):
                return item in _KEEP_POSITIVE
            return item > 0

        return all(is_positive(item) for item in comparison.greater + comparison.lesser)


class _FeasibilitySearch:
    """Looks for a point that meets some of the constraints, by moving each of several starts as little as it can."""

    def __init__(
        self, model: Model, restrictions: Restrictions, texts: Array, *, lower: Array, upper: Array, start: Array
    ) -> None:
        self._model = model
        self._restrictions = restrictions
        self._texts = texts
        self.starts = np.vstack([start, *scattered(model, start), start]).clip(lower, upper)
        self._lower = np.repeat(lower, len(self.starts), axis=0)
        self._upper = np.repeat(upper, len(self.starts), axis=0)
        self._scale = np.repeat(model.scale(start), len(self.starts), axis=0)
        # A variance of exactly 0 lies beyond every finite log, so the last start is held there.
        for points in (self.starts, self._lower, self._upper):
            points[-1, model.mean_size :][model.distribution.logged] = LOG_ZERO

    def can_meet(self, texts: list[str]) -> bool:
        chosen = np.isin(self._texts, texts)
        restrictions = self._restrictions.only(chosen)
        # The first start nearly always settles it, and a batch is as slow as its slowest.
        for count in (1, len(self.starts)):
            problem = Problem(
                objective=self._squared_distance,
                scale=self._model.scale,
                lower=self._lower[:count],
                upper=self._upper[:count],
                restrictions=restrictions,
            )
            solution = minimise(problem, self.starts[:count])
            if (solution.status <= Status.NOT_IDENTIFIED).any():
                return True
        return False

    def _squared_distance(self, x: Array, rows: Array) -> Evaluation:
        """Half the squared distance from the starts, in units of the parameters' scales."""
        scale = self._scale[rows]
        step = (x - self.starts[rows]) / scale
        value = (step**2).sum(axis=1) / 2
        gradient = step / scale
        hessian = np.eye(x.shape[1]) / scale[:, None] ** 2
        return Evaluation(value, np.ones(len(x)), gradient, hessian)


def _parse_all(constraints: Sequence[str | Function], vocabulary: Vocabulary) -> list[Comparison | Function]:
    parsed: list[Comparison | Function] = []
    for constraint in constraints:
        if isinstance(constraint, str):
            parsed.extend(vocabulary.comparisons(constraint))
        elif callable(constraint):
            parsed.append(constraint)
        else:
            raise InputError(
                f"The constraint {quoted(constraint)} must be text, such as 'a[x] >= a[y]', or a function."
            )
        if len(parsed) > limits.CONSTRAINTS:
            raise InputError(f"There are over {limits.CONSTRAINTS} constraints. Remove those that others imply.")
    return parsed


def evaluate(program: Program, value_of: Callable[[Name], Any]) -> Any:
    """Run a postfix program: operands go on a stack, and each operator replaces the last one or two."""
    stack: list[Any] = []
    for item in program:
        if isinstance(item, Name):
            stack.append(value_of(item))
        elif not isinstance(item, str):
            stack.append(item)
        elif item in _UNARY:
            operand = stack.pop()
            stack.append(_UNARY[item](operand))
        else:
            right = stack.pop()
            left = stack.pop()
            stack.append(_BINARY[item](left, right))
    return stack[0]


def _constant(program: Program) -> Any:
    """The value of a program that names no parameter."""
    return evaluate(program, value_of=lambda _: np.nan)
