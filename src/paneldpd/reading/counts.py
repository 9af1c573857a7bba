"""Which numeric columns hold counts. Where that is in doubt, the reader asks."""

import re
from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import betainc

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, quoted
from paneldpd.reading import columns
from paneldpd.reading.table import Table, as_text, plain
from paneldpd.reading.values import NumberReader

_COVARIATE_NAME = re.compile(
    r"age|sex|gender|male|female|trt|treat.*|arm|group|dose.*|drug|site|centre|center|weight|height|bmi|smok.*|"
    r"exposure|offset|season|total|sum|pop|population|.*(score|atrisk|duration)"
)
_CODE_NAME = re.compile(r"(?i:.+[ _.](id|code))|.*[a-z](ID|Id|Code)")
_MOST_SUMMED = 12  # Columns among which every pair is tried as the parts of a total.


def has_covariate_name(name: str) -> bool:
    return bool(_COVARIATE_NAME.fullmatch(columns.key(name)) or _CODE_NAME.fullmatch(name))


def infer_counts(
    table: Table, free: list[str], subjects: Array, numbers: NumberReader, why: dict[str, str]
) -> list[str]:
    """The count columns among the `free` ones of a table with a row for each visit. `why` gets the others' reasons."""
    values = {}
    for name in free:
        found = numbers.read(table.frame[name])
        if reason := _why_no_counts(table, name, found.values, found.unreadable, subjects):
            why[name] = reason
        else:
            values[name] = pd.Series(np.where(found.unreadable, 0, found.values), subjects).dropna()
    require_no_doubt(
        table, values, totals=pd.DataFrame({name: numbers.read(table.frame[name]).values for name in values})
    )
    return list(values)


def _why_no_counts(table: Table, name: str, values: Array, unreadable: Array, subjects: Array) -> str | None:
    column, known = table.frame[name], np.isfinite(values)
    if not known.any():
        return "it holds no numbers"
    if unreadable.sum() > known.sum():
        # Counts may have a mark such as - for 0, which the user must then be told of.
        marks = {as_text(value) for value in column[unreadable].unique()}
        if len(marks) > 2 or not columns.varies_within(column, subjects):
            return "it is mostly text"
    if name in table.labels and set(values[known]) <= set(table.labels[name]):
        return "its values are labelled categories"
    if columns.key(name) in ("visit", "visitnumber", "visitno"):
        return "it numbers the visits"
    if plain(name).startswith("redcap") or (
        re.search(r"(?i)\bcomplete\W*$", name.replace("_", " ")) and set(values[known]) <= {0, 1, 2}
    ):
        return "it is one of REDCap's own"
    if (
        np.bincount(subjects[known]).max() == 1
        and 2 * known.sum() <= len(values)
        and known.sum() >= 0.8 * subjects.max()
    ):
        return "it has one value for each subject"
    return None


def require_no_doubt(table: Table, values: Mapping[str, pd.Series], totals: pd.DataFrame | None = None) -> None:
    """`values` holds each candidate's numbers, indexed by subject. `totals` has them side by side."""
    some_zero = any((column == 0).any() for column in values.values())
    sums = {} if totals is None else _sums_of_others(totals)
    doubts = {
        name: sums.get(name) or doubt_about(name, column, some_zero, len(values) > 1) for name, column in values.items()
    }
    if unclear := {name: reason for name, reason in doubts.items() if reason}:
        reasons = "; ".join(f"{quoted(name)} {reason}" for name, reason in list(unclear.items())[:6])
        raise InputError(
            f"{table.source}: it is unclear whether {listing(unclear)} holds counts or a covariate ({reasons}). "
            f"Of {listing(values, 30)}, name those that are counts with `counts`, or the others with `covariates`."
        )


def doubt_about(name: str, column: pd.Series, some_zero: bool, has_rivals: bool) -> str | None:
    if has_covariate_name(name):
        return "has a covariate's name"
    if columns.is_usual(name) and not columns.has_name_of(name, "count") and columns.key(name) != "event":
        return "has the name of a time or a label"
    if column.any() and not columns.varies_within(column, column.index.to_numpy()):
        return "is constant within subjects"
    if (column % 1 != 0).mean() > 0.3:
        return "has fractions"
    if some_zero and column.min() >= 15:
        return "is never small"
    if not has_rivals:
        return None
    if columns.key(name) in ("n", "size", "trials", "denominator"):
        return "may be a denominator"
    if lacks_zeros(column.to_numpy()):
        return "is small, but never 0"
    return "stops at a ceiling, as a score or a code does" if _has_ceiling(column.to_numpy()) else None


def lacks_zeros(values: Array) -> bool:
    """Whether there is no 0, where even Poisson counts with this mean would have had eight."""
    return bool(len(values) and values.min() > 0 and len(values) * np.exp(-values.mean()) >= 8)


def _has_ceiling(values: Array) -> bool:
    """Counts thin out towards their largest value. These are common at it, and a law of counts would go beyond."""
    mean, top = values.mean(), values.max()
    if top < 3 or mean <= 0 or (values >= top - 0.1 * np.ptp(values)).mean() < 0.04:
        return False
    odds = max(values.var() / mean - 1, 1e-3)
    beyond = betainc(top + 1, mean / odds, odds / (1 + odds))
    return bool(beyond > 0.02 and len(values) * beyond > 6)


def _sums_of_others(frame: pd.DataFrame) -> dict[str, str]:
    frame, found = frame.iloc[:5000].fillna(0), {}
    for name in frame:
        others = [
            other for other in frame if other != name and frame[other].any() and (frame[other] <= frame[name]).all()
        ]
        for parts in [others, *(combinations(others, 2) if len(others) <= _MOST_SUMMED else [])]:
            if len(parts) > 1 and (frame[name] > 0).sum() >= 5 and frame[list(parts)].sum(axis=1).eq(frame[name]).all():
                found[name] = f"is the total of {listing(parts)}"
    return found
