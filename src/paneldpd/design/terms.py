"""Terms → the matrix of covariates, built by formulaic, for the panel's rows or for new ones.

A term of `time` changes within an interval, so a row gets that term's average over its interval.
"""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array, chunks
from paneldpd.design.covariates import Covariate, describe_covariates, report
from paneldpd.design.formula import Factor, Input, Term
from paneldpd.errors import InputError, quoted
from paneldpd.options import TIME
from paneldpd.panel import Panel

_CONTEXT = {"log1p": np.log1p, "sqrt": np.sqrt, "abs": np.abs}  # formulaic has the other functions.
_CODE_AND_NUMBER = re.compile(r"(.*?)(?:\[(?:T\.)?(\d+)\])?")
_TIME_POINTS = (np.arange(24) + 0.5) / 24  # Where a term of time is worked out, as shares of an interval.


class Column(NamedTuple):
    """Of the matrix."""

    name: str
    term: str
    inputs: frozenset[str]  # The covariates that it is made from, and perhaps time.
    place: int  # In formulaic's matrix.


@dataclass(frozen=True)
class Terms:
    terms: Sequence[Term] = ()
    covariates: Mapping[str, Covariate] = field(default_factory=dict)  # The panel's columns that they use.
    columns: Sequence[Column] = ()
    time_range: tuple[float, float] | None = None  # If they use time. Outside it, they keep their last values.
    coding: Any = None  # formulaic's record of the centres, knots and levels.

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def owners(self) -> list[str]:
        """Each column's term."""
        return [column.term for column in self.columns]

    @property
    def factor_levels(self) -> dict[str, list[str]]:
        """The levels of each factor that has effects against its reference level, which comes first."""
        names = set(self.names)
        return {
            name: levels
            for name, (_, levels) in self.covariates.items()
            if levels and all(f"{name}:{level}" in names for level in levels[1:])
        }

    @property
    def of_time_alone(self) -> list[Column]:
        if self.time_range is None:
            return []
        return [column for column in self.columns if column.inputs == {TIME}]

    def matrix(self, data: pd.DataFrame) -> Array:
        """(rows, columns), for new rows. If the terms use time, the rows need `start` and `end`."""
        matrix = self.unchecked_matrix(data)
        undefined = ~np.isfinite(matrix).all(axis=0)
        if undefined.any():
            term = self.columns[int(undefined.argmax())].term
            raise InputError(f"{quoted(term)} is not a number for the values that were given.")
        return matrix

    def unchecked_matrix(self, data: pd.DataFrame) -> Array:
        if not self.columns:
            return np.empty((len(data), 0))
        if self.time_range is None:
            return self.kept_columns(self.evaluate(self.coding, data))
        matrix = np.empty((len(data), len(self.columns)), order="F")
        for part in chunks(len(data), len(_TIME_POINTS) * len(self.columns)):
            rows = data.iloc[part]
            times = np.outer(rows["start"], 1 - _TIME_POINTS) + np.outer(rows["end"], _TIME_POINTS)
            repeated = rows[list(self.covariates)].iloc[np.arange(len(rows)).repeat(len(_TIME_POINTS))]
            values = self.evaluate(self.coding, repeated.assign(**{TIME: times.ravel().clip(*self.time_range)}))
            with np.errstate(all="ignore"):
                matrix[part] = self.kept_columns(values).reshape(*times.shape, -1).mean(axis=1)
        return matrix

    def kept_columns(self, built: Any) -> Array:
        """All that follows goes by column, so they are stored that way."""
        values = np.asarray(built)
        if np.iscomplexobj(values):  # Python gives a negative number's root as complex.
            values = np.where(values.imag == 0, values.real, np.nan)
        return np.asfortranarray(values[:, [column.place for column in self.columns]], float)

    @property
    def factors(self) -> dict[str, Factor]:
        """By the code that formulaic sees, in which f2 is the third factor, and f2v0 its first input."""
        by_code = {}
        for place, factor in enumerate(dict.fromkeys(factor for term in self.terms for factor in term)):
            code = re.sub(r"\bv(?=\d)", f"f{place}v", factor.code) if factor.code else f"f{place}"
            by_code[code] = factor
        return by_code

    def levels_of(self, factor: Factor) -> list[str] | None:
        return None if factor.code else self._covariate(factor.label).levels

    def evaluate(self, formula: Any, data: pd.DataFrame) -> Any:
        """formulaic's matrix, from its formula or its coding."""
        frame = self._input_frame(data)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                return formula.get_model_matrix(frame, context=_CONTEXT, output="numpy", na_action="ignore")
        except Exception as error:  # It wraps whatever a function raises.
            cause = str(error.__cause__ or error).partition("\n")[0]
            if "extend beyond" in cause:
                cause = "A value lies outside the range that the spline was fitted on"
            label = next((factor.label for code, factor in self.factors.items() if code in str(error)), "The formula")
            raise InputError(f"{label} cannot be worked out. {cause.rstrip('.')}.") from None

    def _input_frame(self, data: pd.DataFrame) -> pd.DataFrame:
        inputs: dict[str, Any] = {}
        for place, factor in enumerate(self.factors.values()):
            for number, (name, level) in enumerate(factor.inputs):
                covariate = self._covariate(name)
                if factor.code:
                    inputs[f"f{place}v{number}"] = covariate.numbers(data[name], level)
                elif covariate.levels is None:
                    inputs[f"f{place}"] = covariate.numbers(data[name])
                else:
                    codes = covariate.codes(data[name])
                    inputs[f"f{place}"] = pd.Categorical.from_codes(codes, range(len(covariate.levels)))
        return pd.DataFrame(inputs, copy=False)

    def _covariate(self, name: str) -> Covariate:
        return self.covariates.get(name, Covariate(TIME, None))


def build_terms(panel: Panel, written: Sequence[Term], reference: Mapping[str, Any]) -> tuple[Terms, Array]:
    """The terms with the panel's own spelling of each column, and their matrix."""
    categorical = {_spelt(panel, factor).label for term in written for factor in term if factor.categorical}
    spelt = list(dict.fromkeys(tuple(_spelt(panel, factor) for factor in term) for term in written))
    names = [name for term in spelt for name in _inputs(term)]
    if TIME in names and not panel.has_column(TIME):
        if TIME in categorical:
            raise InputError("time is a number, and has no levels. For periods, write I(time > 90) or the like.")
        covariates = describe_covariates(panel, [name for name in names if name != TIME], reference, categorical)
        terms = Terms(_with_time_margins(spelt), covariates, time_range=_time_range(panel.data))
    else:
        terms = Terms(spelt, describe_covariates(panel, names, reference, categorical))
    if not spelt:
        return terms, terms.matrix(panel.data)

    _require_few(terms, len(panel.events))
    terms, built = _coded(terms, spelt, panel.data)
    matrix = terms.kept_columns(built) if terms.time_range is None else terms.unchecked_matrix(panel.data)
    if not np.isfinite(matrix.sum()):
        _name_undefined(panel, terms, matrix)
    return terms, matrix


def _spelt(panel: Panel, factor: Factor) -> Factor:
    inputs = []
    for name, level in factor.inputs:
        is_time = name == TIME and not panel.has_column(TIME)
        inputs.append(Input(TIME if is_time else str(panel.column(name, "a covariate").name), level))
    return Factor(factor.label if factor.code else inputs[0].column, factor.code, tuple(inputs))


def _inputs(term: Term) -> list[str]:
    return [source.column for factor in term for source in factor.inputs]


def _label(term: Term) -> str:
    return ":".join(factor.label for factor in term)


def _with_time_margins(terms: list[Term]) -> list[Term]:
    """The baseline is the main effect of time. So site:time is coded as if time were a term, against a reference."""
    margins = [tuple(factor for factor in term if set(_inputs((factor,))) == {TIME}) for term in terms]
    return list(dict.fromkeys([*terms, *filter(None, margins)]))


def _time_range(data: pd.DataFrame) -> tuple[float, float]:
    margin = _TIME_POINTS[0] * (data["end"] - data["start"])
    return float((data["start"] + margin).min()), float((data["end"] - margin).max())


def _coded(terms: Terms, wanted: Sequence[Term], data: pd.DataFrame) -> tuple[Terms, Any]:
    """`terms` with formulaic's coding and the columns of the `wanted` terms, and formulaic's own matrix."""
    from formulaic import SimpleFormula  # Slow to import, and a model without covariates does without.
    from formulaic.parser import types

    if terms.time_range is not None:
        # Centres and knots come from the midpoints. Two rows stand at the ends, so that a spline spans them.
        times = ((data["start"] + data["end"]) / 2).to_numpy(copy=True)
        times[[times.argmin(), times.argmax()]] = terms.time_range
        data = data.assign(**{TIME: times})

    factors = {
        factor: types.Factor(code, eval_method="python" if factor.code else "lookup")
        for code, factor in terms.factors.items()
    }
    ours = {types.Term([factors[factor] for factor in term]): term for term in terms.terms}
    intercept = types.Term([types.Factor("1", eval_method="literal")])
    built = terms.evaluate(SimpleFormula([intercept, *ours]), data)

    every = [(name, ours.get(part.term)) for part in built.model_spec.structure for name in part.columns]
    columns = [
        Column(_column_name(terms, name), _label(term), frozenset(_inputs(term)), place)
        for place, (name, term) in enumerate(every)
        if term is not None and term in wanted
    ]
    return replace(terms, columns=columns, coding=built.model_spec), built


def _column_name(terms: Terms, coded: str) -> str:
    """site:B for a level, cr(age, df=3):2 for one of a function's columns, and : between the factors too."""
    factors = terms.factors
    parts = []
    for coded_factor in coded.split(":"):
        found = _CODE_AND_NUMBER.fullmatch(coded_factor)
        assert found
        code, number = found.groups()
        parts.append(factors[code].label)
        if number is not None:
            levels = terms.levels_of(factors[code])
            parts.append(levels[int(number)] if levels else number)
    return ":".join(parts)


def _require_few(terms: Terms, events: int) -> None:
    def width(factor: Factor) -> int:
        levels = terms.levels_of(factor)
        return _columns_of(factor.code or "") if levels is None else len(levels) - 1

    widths = {_label(term): math.prod(map(width, term)) for term in terms.terms}
    if sum(widths.values()) * events > limits.PARAMETERS:
        widest = max(widths, key=widths.__getitem__)
        raise InputError(
            f"The model would have over {limits.PARAMETERS} parameters. {quoted(widest)} adds "
            f"{widths[widest]:,} for each event type."
        )


def _columns_of(code: str) -> int:
    """At least how many a function gives. Only splines and polynomials give several."""
    sizes = [int(number) for number in re.findall(r"\b(?:df|degree)=(\d+)", code)]
    sizes += [knots.count(",") + 1 for knots in re.findall(r"\bknots=[\[(](.*?)[\])]", code)]
    return max([1, *sizes])


def _name_undefined(panel: Panel, terms: Terms, matrix: Array) -> None:
    undefined = ~np.isfinite(matrix)
    place = int(undefined.any(axis=0).argmax())
    term = terms.columns[place].term
    computed = [factor for factor in terms.factors.values() if factor.code and factor.label in term]
    name = computed[0].inputs[0].column if computed else next(iter(terms.covariates))
    column = panel.data[name if name in terms.covariates else "end"]
    remedy = "A divisor cannot be 0, and a root needs values from 0 up."
    if "log" in term:
        remedy = "A log needs values above 0, and log1p values from 0 up."
    report(panel, [(column, undefined[:, place], f"leaves {term} undefined", remedy)])
