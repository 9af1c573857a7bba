"""A panel's columns → the matrix of covariates, with the checks that must pass before a fit."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.core.model.layout import Layout
from paneldpd.errors import InputError, listing, quoted
from paneldpd.panel import Panel
from paneldpd.reading.table import Problems, as_text
from paneldpd.reading.values import NUMBER_LIKE, labels

_NA_ADVICE = " Text such as NA counts as empty; if it is a level, set `missing_values` to the real codes, or to none."


class Covariate(NamedTuple):
    column: str
    levels: list[str] | None  # None if numeric. The first level is the reference.

    @property
    def names(self) -> list[str]:
        return [self.column] if self.levels is None else [f"{self.column}:{level}" for level in self.levels[1:]]

    def encode(self, values: pd.Series) -> Array:
        if self.levels is None:
            numbers = (values if values.dtype == float else pd.to_numeric(values, errors="coerce")).to_numpy(float)
            if not np.isfinite(numbers).all():
                raise InputError(
                    f"The covariate {quoted(self.column)} needs a number, not "
                    f"{quoted(values[~np.isfinite(numbers)].iloc[0])}."
                )
            return numbers[:, None]
        codes = labels(values).cat.set_categories(self.levels).cat.codes.to_numpy()
        if (codes < 0).any():
            raise InputError(
                f"The covariate {quoted(self.column)} has no level {quoted(values[codes < 0].iloc[0])}. Its "
                f"levels are {listing(self.levels)}."
            )
        return (codes[:, None] == np.arange(1, len(self.levels))).astype(float)


def encode(covariates: Sequence[Covariate], data: pd.DataFrame) -> Array:
    """(rows, columns), with each column contiguous."""
    return np.concatenate(
        [np.empty((0, len(data))), *(covariate.encode(data[covariate.column]).T for covariate in covariates)]
    ).T


def describe_covariates(panel: Panel, names: Sequence[str], reference: Mapping[str, Any]) -> list[Covariate]:
    columns = [panel.column(name, "a covariate") for name in dict.fromkeys(names)]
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
            "A covariate needs a value in every row: fill it in, or remove the row."
            + _NA_ADVICE * (column.dtype == "category"),
        )
        for column in columns
    ]
    for column in columns:
        if column.dtype == "category" and column.name not in reference:
            # A stray word or a doubtful comma turns a numeric column into categories.
            numeric = column.isin([level for level in column.cat.categories if NUMBER_LIKE.fullmatch(level)])
            plain = pd.to_numeric(column.astype(object), errors="coerce").notna()
            if numeric.mean() > 0.5:
                remedy = "Correct it or set `decimal`; if the column holds categories, name its `reference` level."
                wrong.append((column, column.notna() & ~plain, "is not a number", remedy))
    _report(panel, wrong)
    covariates = [_describe(panel, column, reference.get(str(column.name))) for column in columns]
    if sum(len(covariate.names) for covariate in covariates) * len(panel.events) > limits.PARAMETERS:
        widest = max(covariates, key=lambda covariate: len(covariate.names))
        raise InputError(
            f"The model would have over {limits.PARAMETERS} parameters. {quoted(widest.column)} adds "
            f"{len(widest.names):,} for each event type."
        )
    return covariates


def _level(column: pd.Series, level: Any) -> str:
    """YAML turns an unquoted yes or no into a truth value, so look for the level that it was."""
    if not isinstance(level, bool):
        return as_text(level)
    words = ("yes", "true", "on", "y") if level else ("no", "false", "off", "n")
    levels = column.cat.categories if column.dtype == "category" else []
    return next((name for name in levels if name.casefold() in words), str(int(level)))


def log_exposure(panel: Panel, name: str | None) -> Array:
    if name is None:
        return np.zeros(len(panel.data))
    column = panel.column(name, "the exposure")
    values = pd.to_numeric(column.astype(object) if column.dtype == "category" else column, errors="coerce").to_numpy(
        float
    )
    _report(panel, [(column, ~(values > 0), "is not above 0", "An exposure must be a positive number.")])
    return np.log(values)


def _report(panel: Panel, checks: Sequence[tuple[pd.Series, Any, str, str]]) -> None:
    if any(wrong.any() for _, wrong, _, _ in checks):
        once = ~panel.data.index.duplicated()
        problems = Problems(panel.source, panel.data["subject"][once])
        for column, wrong, fault, remedy in checks:
            problems.add_values(column, np.asarray(wrong) & once, fault, remedy)
        problems.raise_if_any()


def _describe(panel: Panel, column: pd.Series, reference: str | None) -> Covariate:
    name = str(column.name)
    numeric = column.dtype != "category"
    if np.ptp(column.to_numpy()) == 0 if numeric else column.nunique() == 1:
        raise InputError(
            f"{panel.source}: the covariate {quoted(name)} is constant, so it can have no effect of its own. "
            "Leave it out."
        )
    if numeric and reference is None:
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


def groups_of(covariate: Covariate, layout: Layout, columns: slice) -> tuple[Array, list[str]]:
    """The design cells by level, or by fifths of a numeric covariate: their codes, and what to call each group."""
    standard = layout.designs.covariates[columns]
    if covariate.levels is not None:
        codes = (standard > 0).T @ np.arange(1, len(covariate.levels))
        return codes, [f"{covariate.column} = {level}" for level in covariate.levels]
    sample = standard[0, :: max(1, standard.shape[1] // 5000)]
    cuts = np.unique(np.quantile(sample, [0, 0.2, 0.4, 0.6, 0.8], method="inverted_cdf")[1:])
    cuts = cuts[cuts < standard.max()] if cuts[0] < standard.max() else standard.min(keepdims=True)[0]
    values = [
        f"{value + 0:.6g}"
        for value in (cuts * layout.covariate_scale[columns] + layout.covariate_centre[columns]).round(10)
    ]
    names = [
        f"{covariate.column} up to {values[0]}",
        *(f"{covariate.column} above {low}, up to {high}" for low, high in pairwise(values)),
    ]
    return sum(standard[0] > cut for cut in cuts), [*names, f"{covariate.column} above {values[-1]}"]  # type: ignore[return-value]
