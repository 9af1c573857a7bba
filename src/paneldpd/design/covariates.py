"""The columns that a model uses, with the checks that must pass before a fit."""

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

DROP_ADVICE = " Fill it in, or set `missing` to 'drop' to leave such rows out."
_NA_ADVICE = " Text such as NA counts as empty; if it is a level, set `missing_values` to the real codes, or to none."


class Covariate(NamedTuple):
    column: str
    levels: list[str] | None  # None if numeric. The first level is the reference.

    def numbers(self, values: pd.Series, level: str | None = None) -> Array:
        """The values or, with a `level`, 1 where they have it and 0 elsewhere."""
        if level is not None:
            return 1.0 * (self.codes(values) == self.codes(pd.Series([level])))
        numbers = (values if values.dtype == float else pd.to_numeric(values.astype(object), errors="coerce")).to_numpy(
            float
        )
        if not np.isfinite(numbers).all():
            raise InputError(
                f"The covariate {quoted(self.column)} needs a number, not "
                f"{quoted(values[~np.isfinite(numbers)].iloc[0])}."
            )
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

    def groups(self, values: pd.Series) -> tuple[Array, list[str]]:
        """By level, or by fifths of a number: each value's code, and what to call each group."""
        if self.levels is not None:
            return self.codes(values), [f"{self.column} = {level}" for level in self.levels]
        numbers = values.to_numpy(float)
        cuts = np.unique(
            np.quantile(numbers[:: max(1, len(numbers) // 5000)], [0.2, 0.4, 0.6, 0.8], method="inverted_cdf")
        )
        cuts = cuts[cuts < numbers.max()] if cuts[0] < numbers.max() else numbers.min(keepdims=True)
        middle = [f"above {low:.6g}, up to {high:.6g}" for low, high in pairwise(cuts)]
        names = [f"{self.column} {words}" for words in (f"up to {cuts[0]:.6g}", *middle, f"above {cuts[-1]:.6g}")]
        return np.searchsorted(cuts, numbers), names


def describe_covariates(
    panel: Panel, names: Sequence[str], reference: Mapping[str, Any], categorical: Collection[str]
) -> dict[str, Covariate]:
    columns = [panel.data[name] for name in dict.fromkeys(names)]
    reference = {
        str(panel.column(name, "`reference`").name): _level(panel.column(name, "`reference`"), level)
        for name, level in reference.items()
    }
    if idle := set(reference) - {column.name for column in columns}:
        raise InputError(f"`reference` names {listing(sorted(idle))}, which is not among the covariates.")
    wrong = [
        (
            column,
            column.isna(),
            "",
            f"A covariate needs a value in every row.{DROP_ADVICE}" + _NA_ADVICE * (column.dtype == "category"),
        )
        for column in columns
    ]
    for column in columns:
        if column.dtype == "category" and column.name not in (*reference, *categorical):
            # A stray word or a doubtful comma turns a numeric column into categories.
            numeric = column.isin([level for level in column.cat.categories if NUMBER_LIKE.fullmatch(level)])
            plain = pd.to_numeric(column.astype(object), errors="coerce").notna()
            if numeric.mean() > 0.5:
                remedy = "Correct it or set `decimal`; if the column holds categories, name its `reference` level."
                wrong.append((column, column.notna() & ~plain, "is not a number", remedy))
    report(panel, wrong)
    return {
        name: _describe(panel, column, reference.get(name), name in categorical)
        for column in columns
        for name in [str(column.name)]
    }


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
    report(panel, [(column, ~(values > 0), "is not above 0", remedy + DROP_ADVICE * bool(column.isna().any()))])
    return values.to_numpy(float)


def log_exposure(panel: Panel, name: str | None) -> Array:
    if name is None:
        return np.zeros(len(panel.data))
    return np.log(positive_column(panel, name, "the exposure", "An exposure must be a positive number."))


def report(panel: Panel, checks: Sequence[tuple[pd.Series, Any, str, str]]) -> None:
    if any(wrong.any() for _, wrong, _, _ in checks):
        once = ~panel.data.index.duplicated()
        problems = Problems(panel.source, panel.data["subject"][once])
        for column, wrong, fault, remedy in checks:
            problems.add_values(column, np.asarray(wrong) & once, fault, remedy)
        problems.raise_if_any()


def _describe(panel: Panel, column: pd.Series, reference: str | None, categorical: bool) -> Covariate:
    name = str(column.name)
    numeric = column.dtype != "category"
    if np.ptp(column.to_numpy()) == 0 if numeric else column.nunique() == 1:
        raise InputError(
            f"{panel.source}: the covariate {quoted(name)} is constant, so it can have no effect of its own. "
            "Leave it out."
        )
    if numeric and reference is None and not categorical:
        return Covariate(name, None)
    levels = (labels(column) if numeric else column).cat.remove_unused_categories().cat.categories
    if len(alike := levels[levels.str.casefold().duplicated(keep=False)]):
        raise InputError(
            f"{panel.source}: the levels {listing(alike)} of {quoted(name)} differ only in letter case. Spell "
            "each one way."
        )
    if reference is not None and reference not in levels:
        raise InputError(
            f"The covariate {quoted(name)} has no level {quoted(reference)}. Its levels are {listing(levels)}."
        )
    return Covariate(name, sorted(levels, key=lambda level: level != reference))
