"""Cells → labels, numbers and dates. What could be read in two ways is refused, not guessed."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, quoted
from paneldpd.options import ReadOptions
from paneldpd.reading.table import Problems, Table, as_text

MISSING = {"", "na", "n/a", "nan", "null", "#n/a", ".", "<na>"}
NUMBER_LIKE = re.compile(r"[-+−]?[0-9.,' ]*[0-9][.,]?([eE][-+]?[0-9]+)?")
_PLAIN = {mark: re.compile(rf"[-+]?([0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)([eE][-+]?[0-9]+)?") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+([{other}][0-9]+)?")
    for mark, other in (".,", ",.", (" '", ".,"))
}
_BEYOND_DOUBT = re.compile(r"-?[0-9]+(\.([0-9]{1,2}|[0-9]{4,}))?")
_DATE_LIKE = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}(?!\d).*|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}|[A-Za-z]{3,9} \d{1,2},? \d{4}"
)
_DATE_FORMATS = [
    *(f"%Y{mark}%m{mark}%d" for mark in "-/."),
    *(mark.join([*order, year]) for mark in "/.-" for year in ("%Y", "%y") for order in (("%d", "%m"), ("%m", "%d"))),
    *(f"%y{mark}%m{mark}%d" for mark in "-/"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y"),
]


class Numbers(NamedTuple):
    values: Array  # NaN where missing or unreadable
    unreadable: Array
    ambiguous: Array  # The mark could be a decimal or a thousands separator.


def labels(column: pd.Series) -> pd.Series:
    """Text, as categories in natural order, so that nothing depends on the order of the rows."""
    codes, texts = _distinct(column)
    names = sorted(set(texts), key=_natural_order)
    recoded = pd.Index(names, dtype="str").get_indexer(texts)[codes]
    return pd.Series(pd.Categorical.from_codes(recoded, pd.Index(names, dtype="str")), column.index, name=column.name)


def _natural_order(text: str) -> tuple[int, str, str]:
    digits = text.lstrip("0")
    return (len(digits), digits, text) if text.isdigit() else (2**31, text.casefold(), text)


def _distinct(column: pd.Series) -> tuple[Array, list[str]]:
    """Codes into the distinct texts, so that each is parsed once."""
    codes, values = pd.factorize(column.map(as_text) if column.dtype == object else column, use_na_sentinel=False)
    return codes, [as_text(value) for value in values.tolist()]


def _is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column)


class NumberReader:
    """Reads a table's numbers. The table as a whole shows whether it writes 1.5 or 1,5."""

    def __init__(self, table: Table, options: ReadOptions, columns: Iterable[str]) -> None:
        self.declared = decimal = options.decimal
        self.codes = None if options.missing_values is None else [as_text(code) for code in options.missing_values]
        shown = set()
        for name in columns:
            if not _is_numeric(table.frame[name]):
                for text in _distinct(table.frame[name].iloc[:20_000])[1]:
                    shown |= {
                        mark
                        for mark in ".,"
                        if mark in text and _PLAIN[mark].fullmatch(text) and not _GROUPED[mark].fullmatch(text)
                    }
        # Without evidence, 1.234 is a decimal, except in files from where semicolons separate.
        self._decimal = decimal or (
            next(iter(shown)) if len(shown) == 1 else "." if not shown and table.separator != ";" else None
        )

    def read(self, column: pd.Series) -> Numbers:
        if _is_numeric(column):
            values = column.to_numpy(float, na_value=np.nan)
            return Numbers(np.where(np.isinf(values), np.nan, values), np.isinf(values), np.zeros(len(values), bool))
        codes, texts = _distinct(column)
        readings = [self._readings(text.replace("−", "-")) for text in texts]
        values = np.array([found[0] if len(found) == 1 else np.nan for found in readings])
        sizes = np.array([len(found) for found in readings])
        return Numbers(
            np.where(np.isinf(values), np.nan, values)[codes],
            ((sizes == 0) | np.isinf(values))[codes],
            (sizes > 1)[codes],
        )

    def without_codes(self, column: pd.Series) -> pd.Series:
        """The column with the user's codes for a missing value emptied. 999 also stands for 999.0."""
        if not self.codes:
            return column
        numbers = self.read(pd.Series(self.codes, dtype="str")).values
        coded = np.isin(self.read(column).values, numbers[np.isfinite(numbers)])
        return column.mask(coded | labels(column).isin(self.codes).to_numpy())

    def checked(self, column: pd.Series, problems: Problems, remedy: str, required: bool = False) -> Array:
        numbers = self.read(column)
        empty = np.isnan(numbers.values) & ~numbers.ambiguous & required
        problems.add_values(column, numbers.unreadable | empty, "is not a number", remedy)
        problems.add_values(
            column, numbers.ambiguous, "could be a decimal or be in thousands", "Set `decimal` to '.' or ','."
        )
        return numbers.values

    def _readings(self, text: str) -> list[float]:
        if self.declared != "," and _BEYOND_DOUBT.fullmatch(text):  # The usual case, made quick.
            return [float(text)]
        if text.casefold() in MISSING:
            return [np.nan]
        plain = {mark: float(text.replace(",", ".")) for mark in self.declared or ".," if _PLAIN[mark].fullmatch(text)}
        grouped = [
            float(re.sub(f"[{marks}]", "", text).replace(",", "."))
            for marks, pattern in _GROUPED.items()
            if marks != self.declared and pattern.fullmatch(text)
        ]
        if plain and grouped and self._decimal in plain:
            grouped = []
        return list({*plain.values(), *grouped})


def holds_dates(column: pd.Series) -> bool:
    if _is_numeric(column):
        return False
    texts = [text for text in _distinct(column.iloc[:1000])[1] if text]
    return sum(bool(_DATE_LIKE.fullmatch(text)) for text in texts) * 2 > len(texts)


def read_days(columns: list[pd.Series], date_format: str | None, problems: Problems, optional: str = "") -> list[Array]:
    """Dates as days since 1970. One format must serve all the columns, though ISO dates may be mixed in.

    The column named `optional` may have gaps.
    """
    distinct = [_distinct(column) for column in columns]
    texts = pd.Series(sorted({text for _, some in distinct for text in some}), dtype="str")
    iso = pd.to_datetime(
        texts.where(texts.str.match(r"\d{4}-\d\d-\d\d") & (not (date_format or "").startswith("%Y-%d"))),
        format="ISO8601",
        errors="coerce",
        utc=True,
    )
    clocks = ("", " %H:%M", " %H:%M:%S") if texts.str.contains(":").any() else ("",)
    formats = [date_format] if date_format else [day + clock for day in _DATE_FORMATS for clock in clocks]
    try:
        readings = {form: iso.fillna(pd.to_datetime(texts, format=form, errors="coerce", utc=True)) for form in formats}
    except (ValueError, re.error) as error:
        raise InputError(
            f"date_format {quoted(date_format)} is not valid ({error}). An example is '%d/%m/%Y'."
        ) from None
    most = max(dates.count() for dates in readings.values())
    (form, dates), *others = [(form, dates) for form, dates in readings.items() if dates.count() == most]
    days = pd.Series(((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(), texts)
    rival = next(
        ((other, texts[dates.notna() & (alike != dates)]) for other, alike in others if not alike.equals(dates)), None
    )
    result = []
    for column, (codes, some) in zip(columns, distinct, strict=True):
        result.append(days[some].to_numpy()[codes])
        problems.add_values(
            column,
            np.isnan(result[-1])
            & ~(np.isin([text.casefold() for text in some], list(MISSING))[codes] & (column.name == optional)),
            "is not a date like the others",
            "Write it as 2024-03-31, or set `date_format`.",
        )
        if rival:
            remedy = f"Set `date_format` to '{form}' or '{rival[0]}', or write dates as 2024-03-31."
            problems.add_values(
                column, np.isin(some, rival[1])[codes], "could have its day and month either way round", remedy
            )
    return result


def covariate(column: pd.Series, numbers: NumberReader) -> pd.Series:
    """Numbers if every value is one, and otherwise categories. Missing values stay missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = [as_text(level) for level in column.cat.categories]
        return (
            labels(column).cat.set_categories(list(dict.fromkeys(filter(None, order)))).cat.remove_unused_categories()
        )
    found = numbers.read(column)
    if not (found.unreadable | found.ambiguous).any():
        return pd.Series(found.values, column.index)
    levels = labels(column)
    levels = levels.cat.remove_categories(
        [level for level in levels.cat.categories if level.casefold() in (MISSING if numbers.codes is None else [""])]
    )
    if {level.casefold() for level in levels.cat.categories} <= {"true", "false"}:
        return levels.map(lambda level: float(level.casefold() == "true"), na_action="ignore").astype(float)
    return levels
