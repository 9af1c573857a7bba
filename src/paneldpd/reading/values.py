"""Cells → labels and numbers. What could be read in two ways is refused, not guessed."""

import re
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from paneldpd.core.arrays import Array
from paneldpd.read_options import ReadOptions
from paneldpd.reading.table import Problems, Table, as_text

MISSING = {"", "na", "n/a", "nan", "null", "#n/a", ".", "<na>"}
NUMBER_LIKE = re.compile(r"[-+−]?[0-9.,' ]*[0-9][.,]?([eE][-+]?[0-9]+)?")
# By decimal mark: a number whose digits are not grouped.
_UNGROUPED = {mark: re.compile(rf"[-+]?([0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)([eE][-+]?[0-9]+)?") for mark in ".,"}
# By the marks between thousands: a number whose digits are.
_GROUPED = {
    marks: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}([{marks}][0-9]{{3}})+([{decimal}][0-9]+)?")
    for marks, decimal in {".": ",", ",": ".", " '": ".,"}.items()
}
_UNAMBIGUOUS = re.compile(r"-?[0-9]+(\.([0-9]{1,2}|[0-9]{4,}))?")
_TIDY = r"([!-~]([ -~]*[!-~])?)?"  # ASCII with no stray spaces, which needs no cleaning.
_ROWS_FOR_DECIMAL_MARK = 20_000


class Numbers(NamedTuple):
    values: Array  # NaN where missing or unreadable.
    unreadable: Array
    ambiguous: Array  # The mark could be a decimal or a thousands separator.


def is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column)


def distinct_texts(column: pd.Series) -> tuple[Array, list[str]]:
    """Each row's code, and the text for each code, so that a value is parsed once however often it occurs."""
    if column.dtype == object:
        column = column.map(as_text)
    codes, values = pd.factorize(column, use_na_sentinel=False)
    if isinstance(values.dtype, pd.StringDtype) and values.fillna("").str.fullmatch(_TIDY).all():
        return codes, values.fillna("").tolist()
    return codes, [as_text(value) for value in values.tolist()]


def labels(column: pd.Series) -> pd.Series:
    """Text, as categories in natural order, so that nothing depends on the order of the rows."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu" and len(column) and column.min() >= 0:
        codes, numbers = _distinct_integers(column.to_numpy())
        categories = pd.Index(pyarrow.array(numbers).cast(pyarrow.string()), dtype="str")
    else:
        text_codes, texts = distinct_texts(column)
        categories = _in_natural_order(pd.Index(texts, dtype="str").unique())
        codes = categories.get_indexer(texts)[text_codes]
    return pd.Series(pd.Categorical.from_codes(codes, categories, validate=False), column.index, name=column.name)


def _distinct_integers(values: Array) -> tuple[Array, Array]:
    """Each row's code, and the numbers in order. Ids mostly run from 1 up, and then a tally beats a hash table."""
    if values.max() > 4 * len(values):
        return pd.factorize(values, sort=True)
    occurs = np.zeros(int(values.max()) + 1, bool)
    occurs[values] = True
    codes = np.cumsum(occurs, dtype=np.int32) - 1
    return codes[values], np.flatnonzero(occurs)


def _in_natural_order(texts: pd.Index) -> pd.Index:
    """Whole numbers by size, and then the rest alphabetically."""
    is_number = texts.str.isdigit()
    digits = texts.str.lstrip("0")
    folded = texts.str.lower() if texts.str.isascii().all() else texts.str.casefold()
    keys = pyarrow.table(
        {
            "length": np.where(is_number, digits.str.len(), np.inf),
            "value": pyarrow.array(digits.where(is_number, folded)),
            "text": pyarrow.array(texts),
        }
    )
    return texts[compute.sort_indices(keys, [(name, "ascending") for name in keys.column_names]).to_numpy()]


class NumberReader:
    """Reads a table's numbers. A column shows whether it writes 1.5 or 1,5, or else the table as a whole does."""

    def __init__(self, table: Table, options: ReadOptions, columns: Iterable[str]) -> None:
        """`columns` are those that may show the decimal mark."""
        self.declared_mark = options.decimal
        self.missing_codes = None
        if options.missing_values is not None:
            self.missing_codes = [as_text(code) for code in options.missing_values]
        self._table = table
        self._columns = list(columns)

    def read(self, column: pd.Series) -> Numbers:
        if is_numeric(column):
            values = column.to_numpy(float, na_value=np.nan)
            infinite = np.isinf(values)
            if infinite.any():
                values = np.where(infinite, np.nan, values)
            return Numbers(values, infinite, np.zeros(len(values), bool))

        codes, texts = distinct_texts(column)
        texts = [text.replace("−", "-") for text in texts]
        readings = [self._readings(text) for text in texts]
        if any(len(found) > 1 for found in readings):
            mark = self._decimal_mark(texts)
            readings = [self._readings(text, mark) for text in texts]
        values = np.array([found[0] if len(found) == 1 else np.nan for found in readings])
        sizes = np.array([len(found) for found in readings])
        unreadable = (sizes == 0) | np.isinf(values)
        values[unreadable] = np.nan
        return Numbers(values[codes], unreadable[codes], (sizes > 1)[codes])

    def without_codes(self, column: pd.Series) -> pd.Series:
        """The column with the user's codes for a missing value emptied. 999 also stands for 999.0."""
        if not self.missing_codes:
            return column
        is_code = np.isin(self.read(column).values, self.missing_numbers)
        if not is_numeric(column):
            is_code |= labels(column).isin(self.missing_codes).to_numpy()
        return column.mask(is_code) if is_code.any() else column

    @cached_property
    def missing_numbers(self) -> Array:
        numbers = self.read(pd.Series(["", *(self.missing_codes or [])], dtype="str")).values
        return numbers[np.isfinite(numbers)]

    def checked(self, column: pd.Series, problems: Problems, remedy: str, required: bool | Array = False) -> Array:
        """`required` says whether the rows, or which of them, may not be empty."""
        numbers = self.read(column)
        empty = np.isnan(numbers.values) & ~numbers.ambiguous
        problems.add_values(column, numbers.unreadable | (empty & required), "is not a number", remedy)
        problems.add_values(
            column, numbers.ambiguous, "could be a decimal or be in thousands", "Set `decimal` to '.' or ','."
        )
        return numbers.values

    def _decimal_mark(self, texts: list[str]) -> str | None:
        if self.declared_mark:
            return self.declared_mark
        marks = _decimal_marks(texts) or self._table_marks
        if len(marks) == 1:
            return next(iter(marks))
        # Without evidence, 1.234 is a decimal, except in files from where semicolons separate.
        if not marks and self._table.separator != ";":
            return "."
        return None

    @cached_property
    def _table_marks(self) -> set[str]:
        marks = set()
        for name in self._columns:
            column = self._table.frame[name]
            if not is_numeric(column):
                _, texts = distinct_texts(column.iloc[:_ROWS_FOR_DECIMAL_MARK])
                marks |= _decimal_marks(texts)
        # Where commas separate the values, a quoted "1,2" elsewhere may be a list. It is no ground to read thousands.
        if self._table.separator == "," and marks == {","}:
            return {",", "."}
        return marks

    def _readings(self, text: str, decimal_mark: str | None = None) -> list[float]:
        """The numbers that the text could be."""
        if self.declared_mark != "," and _UNAMBIGUOUS.fullmatch(text):  # The usual case, made quick.
            return [float(text)]
        if text.casefold() in MISSING:
            return [np.nan]
        marks = [mark for mark in self.declared_mark or ".," if _UNGROUPED[mark].fullmatch(text)]
        readings = {float(text.replace(",", "."))} if marks else set()
        if decimal_mark in marks:
            return list(readings)
        for thousands, pattern in _GROUPED.items():
            if thousands != self.declared_mark and pattern.fullmatch(text):
                digits = re.sub(f"[{thousands}]", "", text)
                readings.add(float(digits.replace(",", ".")))
        return list(readings)


def _decimal_marks(texts: list[str]) -> set[str]:
    """The marks that occur where they cannot be between thousands."""
    return {
        mark
        for text in texts
        for mark in ".,"
        if mark in text and _UNGROUPED[mark].fullmatch(text) and not _GROUPED[mark].fullmatch(text)
    }
