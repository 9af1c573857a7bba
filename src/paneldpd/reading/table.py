"""A source's columns before their roles are known, and the problems found in them."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, join_words, plural, quoted

_SHOWN_OF_A_KIND = 5
_SHOWN_IN_ALL = 40
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a")) | {0xA0: " ", 0x202F: " "}


@dataclass
class Table:
    """Named columns of numbers, text, categories, dates or durations, whatever the format was.

    The index holds the row numbers that the user sees. A negative one is a row of the table of subjects.
    """

    frame: pd.DataFrame
    source: str
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    column_labels: dict[str, str] = field(default_factory=dict)  # As SAS, Stata, SPSS and haven keep them.
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)  # The names of a column's codes.
    merged: dict[str, pd.Index] = field(default_factory=dict)  # Rows whose value came from a merged cell above.
    unusable: dict[str, str] = field(default_factory=dict)  # Why a column's values could not be had.
    flags: list[str] = field(default_factory=list)  # The columns by which `exclude` left rows out.
    row_names: pd.Series | None = None
    subject: str | None = None  # The column of subjects, once it is known.
    subject_parts: list[str] = field(default_factory=list)  # The columns that it was made of, if there were several.
    subject_columns: list[str] = field(default_factory=list)  # Those that came from the table of subjects.
    subject_rows: pd.Series | None = None  # For each row, the row of that table which they came from.

    def labelled(self, name: str) -> pd.Series:
        """A column with labels in place of the codes that have them."""
        column = self.frame[name]
        labels = self.value_labels.get(name)
        if not labels:
            return column
        return column.astype(object).map(lambda code: labels.get(code, code))

    def leave_out(self, unwanted: Array, reason: str, messages: list[str]) -> None:
        """Drop rows that are not observations, and say so in `messages`, which are the notes or the warnings."""
        if unwanted.all():
            raise InputError(f"{self.source} has only rows {reason}.")
        if unwanted.any():
            rows = self.frame.index[unwanted]
            messages.append(f"Left out {plural(len(rows), 'row')} {reason}: {row_list(rows)}.")
            self.frame = self.frame[~unwanted]

    def require_usable(self, name: str) -> None:
        if name in self.unusable:
            raise InputError(f"{self.source}: column {quoted(name)} {self.unusable[name]}")


class Problems:
    """Gathers what is wrong with a source, so that one error can list it all."""

    def __init__(self, source: str, subjects: pd.Series | None = None, table: Table | None = None) -> None:
        self.source = source
        self.subjects = subjects
        self.table = table
        self.found = 0
        self._lines: list[str] = []

    def add(self, rows: pd.Index, describe: Callable[[int], str], remedy: str, cited: pd.Index | None = None) -> None:
        """`describe` takes a position in `rows`. `cited` has the numbers to show for them, if those differ."""
        if cited is None:
            cited = rows
        _, first_of_each_row = np.unique(np.abs(cited), return_index=True)  # A row may have several counts.
        for place in first_of_each_row[:_SHOWN_OF_A_KIND]:
            where = row_name(cited[place])
            if self.subjects is not None and self.subjects[rows[place]]:
                where += f", subject {quoted(self.subjects[rows[place]])}"
            self._lines.append(f"{where}: {describe(place)}. {remedy}")
        if len(first_of_each_row) > _SHOWN_OF_A_KIND:
            self._lines.append(f"... and {len(first_of_each_row) - _SHOWN_OF_A_KIND:,} more of that kind.")
        self.found += len(first_of_each_row)

    def add_values(self, column: pd.Series, wrong: Any, fault: str, remedy: str) -> None:
        wrong = np.asarray(wrong)
        if not wrong.any():
            return
        values = column[wrong]
        cited = values.index
        if self.table and self.table.subject_rows is not None and column.name in self.table.subject_columns:
            cited = pd.Index(self.table.subject_rows[values.index])
            values = values[~cited.duplicated()]
            cited = cited.unique()

        def describe(place: int) -> str:
            text = as_text(values.iloc[place])
            if not text:
                return f"column {quoted(column.name)} is empty"
            return f"column {quoted(column.name)} has {quoted(text)}, which {fault}"

        self.add(values.index, describe, remedy, cited)

    def raise_if_any(self) -> None:
        if self._lines:
            heading = f"{self.source} has {plural(self.found, 'problem')}:"
            raise InputError("\n  ".join([heading, *self._lines[:_SHOWN_IN_ALL]]))


def row_name(number: int) -> str:
    if number < 0:
        return f"row {-number} of the table of subjects"
    return f"row {number}"


def row_list(numbers: pd.Index) -> str:
    """rows 3, 8 and 12."""
    distinct = sorted(set(numbers), key=abs)
    if len(distinct) == 1 or distinct[0] < 0:
        return join_words([row_name(number) for number in distinct])
    return f"rows {join_words([str(abs(number)) for number in distinct], most=10)}"


def as_text(value: Any) -> str:
    """A cell as its user would type it, without stray spaces. A whole number has no decimals."""
    if isinstance(value, str):
        text = value
    elif isinstance(value, bytes):
        text = value.decode(errors="backslashreplace")
    elif pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    elif isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    else:
        text = str(value)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip(" \t\r\n\x1a").strip()


def plain(text: str) -> str:
    """What is left of a name when case, character width, spaces and punctuation do not count."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold())


def is_blank(column: pd.Series) -> Array:
    if isinstance(column.dtype, pd.StringDtype):
        stripped = compute.utf8_trim_whitespace(pyarrow.array(column.array, pyarrow.large_string()))
        return np.array(compute.binary_length(stripped).fill_null(0)) == 0
    if column.dtype == object:
        return (column.map(as_text) == "").to_numpy(bool)
    return column.isna().to_numpy()


def are_empty(frame: pd.DataFrame) -> Array:
    """Whether each row is. The first column or two mostly settle it."""
    is_empty = np.ones(len(frame), bool)
    for name in frame:
        is_empty &= is_blank(frame[name])
        if not is_empty.any():
            break
    return is_empty


def check_size(source: str, rows: int, columns: int) -> None:
    sizes = (
        (rows, limits.ROWS, "rows"),
        (columns, limits.COLUMNS, "columns"),
        (rows * columns, limits.VALUES, "values"),
    )
    for amount, limit, what in sizes:
        if amount > limit:
            raise InputError(
                f"{source} has more than {limit:,} {what}, which is the limit. Keep only what the analysis needs."
            )
