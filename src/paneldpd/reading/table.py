"""A source's cells before they are understood, and the problems found in them."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.errors import InputError, listing, plural, quoted

_SHOWN_OF_A_KIND = 5
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a")) | {0xA0: " ", 0x202F: " "}


@dataclass
class Table:
    """Named columns of text or typed values. The index holds the row numbers that the user sees."""

    frame: pd.DataFrame
    source: str
    separator: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)  # Stata's and SPSS's names for a column's codes.
    merged: dict[str, pd.Index] = field(default_factory=dict)  # Rows whose value came from a merged cell above.
    event_times: bool = False  # Whether the rows were found to end at events, and not at visits.
    row_names: pd.Series | None = None

    def labelled(self, name: str) -> pd.Series:
        """A column with labels in place of the codes that have them."""
        column, labels = self.frame[name], self.labels.get(name)
        return column.astype(object).map(lambda code: labels.get(code, code)) if labels else column


class Problems:
    """Gathers what is wrong with a source, so that one error can list it all."""

    def __init__(self, source: str, subjects: pd.Series | None = None) -> None:
        self.source, self.subjects = source, subjects
        self._lines: list[str] = []
        self.found = 0

    def add(self, rows: pd.Index, describe: Callable[[int], str], remedy: str) -> None:
        """`describe` takes a position in `rows`."""
        for place in np.argsort(rows, kind="stable")[:_SHOWN_OF_A_KIND]:
            subject = "" if self.subjects is None else self.subjects[rows[place]]
            self._lines.append(
                f"row {rows[place]}{f', subject {quoted(subject)}' if subject else ''}: {describe(place)}. {remedy}"
            )
        if len(rows) > _SHOWN_OF_A_KIND:
            self._lines.append(f"... and {len(rows) - _SHOWN_OF_A_KIND:,} more of that kind.")
        self.found += len(rows)

    def add_values(self, column: pd.Series, wrong: Any, fault: str, remedy: str) -> None:
        values = column[np.asarray(wrong)]

        def describe(place: int) -> str:
            text = as_text(values.iloc[place])
            return f"column {quoted(column.name)} {f'has {quoted(text)}, which {fault}' if text else 'is empty'}"

        self.add(values.index, describe, remedy)

    def raise_if_any(self) -> None:
        if self._lines:
            raise InputError("\n  ".join([f"{self.source} has {plural(self.found, 'problem')}:", *self._lines[:40]]))


def as_text(value: Any) -> str:
    """A cell as its user would type it, without stray spaces. A whole number has no decimals."""
    if not isinstance(value, str):
        if pd.api.types.is_scalar(value) and pd.isna(value):
            return ""
        if isinstance(value, float | np.floating) and float(value).is_integer():
            return str(int(value))
        value = value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
    return (
        (value if value.isascii() else unicodedata.normalize("NFC", value.translate(_INVISIBLE)))
        .strip(" \t\r\n\x1a")
        .strip()
    )


def plain(text: str) -> str:
    """What is left of a name when case, character width, spaces and punctuation do not count."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold())


def check_size(source: str, rows: int, columns: int) -> None:
    for amount, limit, what in (
        (rows, limits.ROWS, "rows"),
        (columns, limits.COLUMNS, "columns"),
        (rows * columns, limits.VALUES, "values"),
    ):
        if amount > limit:
            raise InputError(
                f"{source} has more than {limit:,} {what}, which is the limit. Keep only what the analysis needs."
            )


def named_table(frame: pd.DataFrame, header: Iterable[Any], source: str) -> Table:
    """Name the columns, and drop empty rows, unnamed empty columns and a column of row names."""
    check_size(source, *frame.shape)
    names = [as_text(name) for name in header]
    frame = frame.set_axis(range(len(names)), axis=1)
    blank = np.ones(len(frame), bool)
    for place in range(len(names)):
        blank[blank] = is_blank(frame[place][blank])
    frame = frame[~blank] if blank.any() else frame
    if frame.empty:
        raise InputError(f"{source} has no rows of data, so it is empty. It needs a header, and a row for each count.")
    kept, row_names = [], None
    for place, name in enumerate(names):
        if name and not name.startswith("Unnamed: ") and name != "rownames":
            kept.append(place)
        elif not is_blank(frame[place]).all():
            if kept or not frame[place].is_unique:
                raise InputError(
                    f"{source}: column {place + 1} has values but no name. Name it in the header, or remove it."
                )
            row_names = frame[place].rename(name)
    chosen = pd.Index([names[place] for place in kept])
    if chosen.has_duplicates:
        raise InputError(
            f"{source} has more than one column named {listing(chosen[chosen.duplicated()].unique())}. Rename "
            "or remove one."
        )
    return Table(frame[kept].set_axis(chosen, axis=1), source, row_names=row_names)


def is_blank(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.StringDtype):
        return (column.fillna("").str.strip() == "").to_numpy()
    return (column.map(as_text) == "").to_numpy() if column.dtype == object else column.isna().to_numpy()


def find_header(rows: Sequence[Sequence[Any]], is_known: Callable[[str], bool]) -> tuple[int, int]:
    """Which of a source's first rows is its header, and how many known names that has. Rows above are titles."""
    filled = [[text for text in map(as_text, row) if text] for row in rows]
    known = [sum(map(is_known, set(row))) * (len(row) > 1) for row in filled]
    if max(known, default=0) > 0:
        return known.index(max(known)), max(known)
    widths = [len(row) for row in filled]
    usual = int(np.median([width for width in widths if width] or [0]))
    return next((place for place, width in enumerate(widths) if width >= usual), 0), 0
