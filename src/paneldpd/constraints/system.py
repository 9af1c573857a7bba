"""A model's constraints as functions of the optimiser's coordinates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.constraints.parser import Comparison, Name, Program, parse
from paneldpd.core.arrays import Array
from paneldpd.core.model.baselines import PowerLaw
from paneldpd.core.model.distributions import LOG_ZERO
from paneldpd.core.model.means import Model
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


class ConstraintSystem:
    def __init__(
        self, constraints: Sequence[str | Function], model: Model, parameters: Sequence[Name], events: Sequence[str]
    ) -> None:
        self._model, self._events = model, {event: place for place, event in enumerate(events)}
        self._parameters = {name: place for place, name in enumerate(parameters)}
        names = [*parameters, *(Name(head, event) for head in DERIVED for event in events)]
        self._parts: list[Comparison | Function] = []
        for constraint in constraints:
            if not isinstance(constraint, str) and not callable(constraint):
                raise InputError(
                    f"The constraint {quoted(constraint)} must be text, such as 'a[x] >= a[y]', or a function."
                )
            self._parts += parse(constraint, names) if isinstance(constraint, str) else [constraint]
            if len(self._parts) > limits.CONSTRAINTS:
                raise InputError(f"There are over {limits.CONSTRAINTS} constraints. Remove those that others imply.")
        self._example = model.join(model.baseline.constant_rate(np.linspace(1, 1.1, len(events))[None]), 0.01, 0.0)
        with np.errstate(all="ignore"):
            sides = self._sides(self._example)
        self.rows = [
            row
            for part, (side, _) in zip(self._parts, sides, strict=True)
            for row in self._describe(part, side.shape[-1])
        ]
        self.texts = np.array([row.text for row in self.rows])
        self._positive = np.array([row.positive for row in self.rows])
        self.restrictions = Restrictions(self._for_optimiser, np.array([row.equal for row in self.rows]))

    def differences(self, x: Array) -> Array:
        """h (..., q) as it was written: the greater side minus the lesser."""
        greater, lesser = self._stacked(x)
        return greater - lesser

    def contrasts(self, x: Array) -> Array:
        """h with a log ratio wherever one exists. It is free of units, and nearer to normal."""
        greater, lesser = self._stacked(x)
        values = greater - lesser
        values[..., self._positive] = np.log(greater[..., self._positive] / lesser[..., self._positive])
        return values

    def _for_optimiser(self, x: Array) -> Array:
        # As b → 0, a grows like 1/b, so the plain ratio is nearly linear. Far from 1, its log is safer.
        values = self.contrasts(x)
        logs = values[..., self._positive]
        near = logs.clip(-2, 2)
        values[..., self._positive] = np.expm1(near) + np.exp(near) * (logs - near)
        return values

    @property
    def compares_levels(self) -> bool:
        """Whether any constraint depends on where the covariates have their 0."""
        heads = {
            name.head
            for part in self._parts
            if isinstance(part, Comparison)
            for name in _names(part.greater + part.lesser)
        }
        return bool(heads & {"total", "mean", *self._model.baseline.names} - {"b"})

    def simple_bounds(self) -> tuple[Array, Array]:
        """The limits (p,) that comparisons with a number put on single parameters."""
        lower, upper = np.full((2, len(self._parameters)), np.inf) * [[-1], [1]]
        for part in self._parts:
            if isinstance(part, Comparison):
                for side, other, bound, tighter in (
                    (part.greater, part.lesser, lower, max),
                    (part.lesser, part.greater, upper, min),
                ):
                    name = side[0]
                    if len(side) == 1 and isinstance(name, Name) and name in self._parameters and not _names(other):
                        bound[self._parameters[name]] = tighter(
                            bound[self._parameters[name]], _run(other, lambda _: np.nan)
                        )
        return lower, upper

    def require_feasible(self, lower: Array, upper: Array, start: Array) -> None:
        """Raise an error that names a smallest set of constraints that no parameters can meet."""

        starts = np.vstack([start, *scattered(self._model, start), start]).clip(lower, upper)
        lower, upper, scale = (
            np.repeat(part, len(starts), axis=0) for part in (lower, upper, self._model.scale(start))
        )
        if self._model.distribution.logged:  # A variance of exactly 0 lies beyond every finite log.
            last = np.s_[-1, self._model.mean_size :]
            lower[last] = upper[last] = starts[last] = LOG_ZERO

        def distance(x: Array, rows: Array) -> Evaluation:
            step, curvature = (x - starts[rows]) / scale[rows], np.eye(x.shape[1]) / scale[rows, None] ** 2
            return Evaluation((step**2).sum(axis=1) / 2, np.ones(len(x)), step / scale[rows], curvature)

        def feasible(texts: list[str]) -> bool:
            kept = np.isin(self.texts, texts)
            some = Restrictions(lambda x: self._for_optimiser(x)[..., kept], self.restrictions.equal[kept])
            problem = Problem(distance, self._model.scale, lower, upper, some)
            # The first point nearly always settles it, and a batch is as slow as its slowest.
            return any(
                (
                    minimise(replace(problem, lower=lower[:n], upper=upper[:n]), starts[:n]).status
                    <= Status.NOT_IDENTIFIED
                ).any()
                for n in (1, None)
            )

        conflict = list(dict.fromkeys(self.texts.tolist()))
        if feasible(conflict):
            return
        with np.errstate(all="ignore"):
            undefined = ~np.isfinite(self.differences(starts)).any(axis=0)
        if undefined.any():
            raise InputError(
                f"The constraint {listing(self.texts[undefined])} is not a number at any point that was tried. "
                "Write it without dividing by 0, or taking the log of anything that is not positive."
            )
        for text in conflict.copy():
            rest = [other for other in conflict if other != text]
            if rest and not feasible(rest):
                conflict = rest
        raise InputError(
            f"The constraints are infeasible: no parameters in the model's range meet {listing(conflict)}"
            f"{' together' if len(conflict) > 1 else ''}. Remove or loosen {'one' if len(conflict) > 1 else 'it'}."
        )

    def _stacked(self, x: Array) -> tuple[Array, Array]:
        greater, lesser = zip(*self._sides(x), strict=True)
        return np.concatenate(greater, axis=-1), np.concatenate(lesser, axis=-1)

    def _sides(self, x: Array) -> list[tuple[Array, ...]]:
        model = self._model
        reported = model.reported(x)

        @cache
        def derived(head: str) -> Array:
            factor, coefficients = (
                model.factor(x, model.layout.covariate_centre * ("typical" in head)),
                model.split(x)[0],
            )
            if head.endswith("total"):
                return (model.baseline.total(coefficients) * factor)[..., None]
            return model.baseline.curve_points(coefficients) * factor[..., None]

        def value(name: Name) -> Array:
            if name in self._parameters:
                return reported[..., self._parameters[name], None]
            return derived(name.head)[..., self._events[str(name.event)], :]

        return [
            np.broadcast_arrays(_run(part.greater, value), _run(part.lesser, value))
            if isinstance(part, Comparison)
            else np.broadcast_arrays(self._call(part, reported), 0.0)
            for part in self._parts
        ]

    def _call(self, function: Function, reported: Array) -> Array:
        index = pd.Index([str(name) for name in self._parameters])
        try:
            values = [np.ravel(function(pd.Series(point, index))) for point in reported.reshape(-1, len(index))]
        except KeyError as error:
            raise InputError(
                f"A constraint function names the unknown parameter {error}. The names are {listing(index, 30)}."
            ) from error
        return np.array(values, float).reshape(*reported.shape[:-1], -1)

    def _describe(self, part: Comparison | Function, size: int) -> list[Row]:
        if not isinstance(part, Comparison):
            name = getattr(part, "__name__", "h").replace("<lambda>", f"h{self._parts.index(part) + 1}")
            return [Row(f"{name}(θ){f'[{place}]' * (size > 1)} >= 0", False, False) for place in range(size)]
        # A spline's curve is linear in its coefficients, which a ratio would spoil.
        heads = {"a", *DERIVED} if isinstance(self._model.baseline, PowerLaw) else {"total", "typical_total"}
        positive = all(
            item.head in heads
            if isinstance(item, Name)
            else item in _KEEP_POSITIVE
            if isinstance(item, str)
            else item > 0
            for item in part.greater + part.lesser
        )
        return [Row(part.text, part.equal, positive)] * size


def _names(program: Program) -> list[Name]:
    return [item for item in program if isinstance(item, Name)]


def _run(program: Program, value: Callable[[Name], Any]) -> Any:
    stack: list[Any] = []
    for item in program:
        if isinstance(item, Name):
            stack.append(value(item))
        elif not isinstance(item, str):
            stack.append(item)
        elif item in _UNARY:
            stack.append(_UNARY[item](stack.pop()))
        else:
            right = stack.pop()
            stack.append(_BINARY[item](stack.pop(), right))
    return stack[0]
