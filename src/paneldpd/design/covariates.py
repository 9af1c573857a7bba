"""The columns that a model uses, with the checks that must pass before a fit."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, quoted
from paneldpd.panel import Panel
from paneldpd.reading.table import Problems, as_text
from paneldpd.reading.values import NUMBER_LIKE, labels

FEW_VALUES = 3  # A numeric covariate with no more counts as a factor where subjects are grouped.
DROP_ADVICE = " Fill it in, or set `missing` to 'drop' to leave such rows out."
_NA_ADVICE = " Text such as NA counts as empty; if it is a level, set `missing_values` to the real codes, or to none."
_BAND = re.compile(r"([<>]=?|[≤≥])? ?\d+( ?(-|–|to) ?\d+| ?\+| or (more|less|fewer))?")
_MOST_BANDS = 7

# A column, which of its rows are wrong, what is wrong with them, and the remedy.
Fault = tuple[pd.Series, Any, str, str]


class Covariate(NamedTuple):
    column: str
    levels: list[str] | None  # None if numeric. The first level is the reference.

    def numbers(self, values: pd.Series, level: str | None = None) -> Array:
        """The values or, with a `level`, 1 where they have it and 0 elsewhere."""
        if level is not None:
            return (self.codes(values) == self.codes(pd.Series([level]))).astype(float)
        numeric = values if values.dtype == float else pd.to_numeric(values.astype(object), errors="coerce")
        numbers = numeric.to_numpy(float)
        if not np.isfinite(numbers).all():
            wrong = values[~np.isfinite(numbers)].iloc[0]
            raise InputError(f"The covariate {quoted(self.column)} needs a number, not {quoted(wrong)}.")
        return numbers

    def codes(self, values: pd.Series) -> Array:
        if self.levels is None:
            raise InputError(f"The covariate {quoted(self.column)} holds numbers, so compare it with a number.")
        codes = labels(values).cat.set_categories(self.levels).cat.codes.to_numpy()
        if (codes < 0).any():
            raise InputError(
                f"The covariate {quoted(self.column)} has no level {quoted(values[codes < 0].iloc[0])}. Its "
                f"levels are {listing(self.levels)}."
            )
        return codes.astype(np.int64)

    def values(self, column: pd.Series) -> Array:
        """Its numbers, or its levels' codes."""
        return self.numbers(column) if self.levels is None else self.codes(column)

    def groups(self, values: pd.Series) -> tuple[Array, list[str]]:
        """By level, or by fifths of a number: each value's code, and what to call each group."""
        if self.levels is not None:
            return self.codes(values), [f"{self.column} = {level}" for level in self.levels]
        numbers = values.to_numpy(float)
        sample = numbers[:: max(1, len(numbers) // 5000)]
        cuts = np.unique(np.quantile(sample, [0.2, 0.4, 0.6, 0.8], method="inverted_cdf"))
        cuts = cuts[cuts < numbers.max()]
        if not len(cuts):
            cuts = numbers.min(keepdims=True)
        middle = [f"above {low:.6g}, up to {high:.6g}" for low, high in pairwise(cuts)]
        bands = [f"up to {cuts[0]:.6g}", *middle, f"above {cuts[-1]:.6g}"]
        return np.searchsorted(cuts, numbers), [f"{self.column} {band}" for band in bands]


def describe_covariates(
    panel: Panel, names: Sequence[str], reference: Mapping[str, Any], categorical: Collection[str]
) -> dict[str, Covariate]:
    columns = {name: panel.data[name] for name in names}
    reference_levels = {}
    for name, level in reference.items():
        column = panel.column(name, "`reference`")
        reference_levels[str(column.name)] = _level(column, level)
    unused = set(reference_levels) - set(columns)
    if unused:
        raise InputError(f"`reference` names {listing(sorted(unused))}, which is not among the covariates.")

    faults = [_missing_values(column) for column in columns.values()]
    for name, column in columns.items():
        if column.dtype == "category" and name not in (*reference_levels, *categorical):
            faults += _stray_text(column)
    report(panel, faults)
    return {
        name: _describe(panel, column, reference_levels.get(name), name in categorical)
        for name, column in columns.items()
    }


def _missing_values(column: pd.Series) -> Fault:
    remedy = f"A covariate needs a value in every row.{DROP_ADVICE}"
    if column.dtype == "category":
        remedy += _NA_ADVICE
    return column, column.isna(), "", remedy


def _stray_text(column: pd.Series) -> list[Fault]:
    """A stray word or an ambiguous comma turns a numeric column into categories."""
    like_numbers = column.isin([level for level in column.cat.categories if NUMBER_LIKE.fullmatch(level)])
    if like_numbers.mean() <= 0.5 or _has_bands(column.cat.categories):
        return []
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    remedy = "Correct it or set `decimal`; if the column holds categories, name its `reference` level."
    return [(column, column.notna() & ~np.isfinite(numbers), "is not a number", remedy)]


def _has_bands(levels: pd.Index) -> bool:
    """A few levels such as 0, 1 and >=2 are categories. Among many numbers, <5 is a limit of detection."""
    return len(levels) <= _MOST_BANDS and all(_BAND.fullmatch(level) for level in levels)


def _level(column: pd.Series, level: Any) -> str:
    """YAML turns an unquoted yes or no into a truth value, so look for the level that it was."""
    if not isinstance(level, bool):
        return as_text(level)
    words = ("yes", "true", "on", "y") if level else ("no", "false", "off", "n")
    levels = column.cat.categories if column.dtype == "category" else []
    return next((name for name in levels if name.casefold() in words), str(int(level)))


def positive_column(panel: Panel, name: str, purpose: str, remedy: str) -> Array:
    column = panel.column(name, purpose)
    values = pd.to_numeric(column.astype(object) if column.dtype == "category" else column, errors="coerce")
    if column.isna().any():
        remedy += DROP_ADVICE
    faults = [(column, ~(values > 0), "is not above 0", remedy), (column, np.isinf(values), "is infinite", remedy)]
    report(panel, faults)
    return values.to_numpy(float)


def log_exposure(panel: Panel, name: str | None) -> Array:
    if name is None:
        return np.zeros(len(panel.data))
    return np.log(positive_column(panel, name, "the exposure", "An exposure must be a positive number, not a log."))


def report(panel: Panel, faults: Sequence[Fault]) -> None:
    """Raise one error that names the rows of the user's file, if any is wrong."""
    if not any(wrong.any() for _, wrong, _, _ in faults):
        return
    first_of_its_row = ~panel.data.index.duplicated()
    problems = Problems(panel.source, panel.data["subject"][first_of_its_row])
    for column, wrong, fault, remedy in faults:
        problems.add_values(column, np.asarray(wrong) & first_of_its_row, fault, remedy)
    problems.raise_if_any()


def _describe(panel: Panel, column: pd.Series, reference: str | None, categorical: bool) -> Covariate:
    name = str(column.name)
    numeric = column.dtype != "category"
    constant = np.ptp(column.to_numpy()) == 0 if numeric else column.nunique() == 1
    if constant:
        raise InputError(
            f"{panel.source}: the covariate {quoted(name)} is constant, so it can have no effect of its own. "
            "Leave it out."
        )
    if numeric and reference is None and not categorical:
        return Covariate(name, None)

    labelled = labels(column) if numeric else column
    levels = labelled.cat.remove_unused_categories().cat.categories
    twins = levels[levels.str.casefold().duplicated(keep=False)]
    if len(twins):
        raise InputError(
            f"{panel.source}: the levels {listing(twins)} of {quoted(name)} differ only in letter case. Spell "
            "each one way."
        )
    if reference is not None and reference not in levels:
        raise InputError(
            f"The covariate {quoted(name)} has no level {quoted(reference)}. Its levels are {listing(levels)}."
        )
    return Covariate(name, sorted(levels, key=lambda level: level != reference))
