"""Writing text and CSV files. Each appears whole or not at all."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

Place = str | os.PathLike[str]

_recorders: list[Callable[[Path], None]] = []


@contextmanager
def recorded_writes(record: Callable[[Path], None]) -> Iterator[None]:
    """Meanwhile, `record` is told of each file that `atomically` has written."""
    _recorders.append(record)
    try:
        yield
    finally:
        _recorders.pop()


@contextmanager
def atomically(path: Place) -> Iterator[Path]:
    """Give a scratch path, which takes the place of `path` once it is complete."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{path.name}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
        for record in _recorders:
            record(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(text: str, path: Place) -> None:
    with atomically(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def csv_text(table: pd.DataFrame) -> str:
    """CSV in which no text can act as a formula: a leading =, +, - or @ gets an apostrophe before it."""
    columns = {}
    for name, column in table.items():
        if not pd.api.types.is_numeric_dtype(column):
            column = column.astype(object).map(_escape_formula)
        columns[_escape_formula(name)] = column
    return pd.DataFrame(columns).to_csv(index=False, float_format="%.10g", lineterminator="\n")


def _escape_formula(value: Any) -> Any:
    if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def write_csv(table: pd.DataFrame, path: Place) -> None:
    text = csv_text(table)
    if not text.isascii():
        text = f"\ufeff{text}"  # Excel needs the byte-order mark to take a file for UTF-8.
    write_text(text, path)
