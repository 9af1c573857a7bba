"""Formats whose columns have types: data frames, Parquet, SAS, Stata, SPSS and R."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.errors import InputError, listing
from paneldpd.reading.formats.unpacking import check_bytes
from paneldpd.reading.table import Table, as_text, check_size, named_table

_PERIODS_A_YEAR = {"%th": 2, "%tq": 4, "%tm": 12, "%tw": 52}  # Stata counts them from 1960.


def from_frame(frame: pd.DataFrame, source: str) -> Table:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    table = named_table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), frame.columns, source)
    for name, column in table.frame.items():
        if isinstance(column.dtype, pd.PeriodDtype):
            table.frame[name] = column.dt.to_timestamp()
    return table


def read_parquet(raw: bytes, source: str) -> Table:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(raw))
    about = file.metadata
    check_size(source, about.num_rows, about.num_columns)
    size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    check_bytes(source, size, limits.UNPACKED_BYTES, "unpacks to")
    return from_frame(file.read().to_pandas(integer_object_nulls=True), source)


def read_statistical(raw: bytes, source: str, kind: str, encoding: str | None) -> Table:
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    try:
        about = read(io.BytesIO(raw), metadataonly=True, encoding=encoding)[1]
        check_size(source, about.number_rows or 0, about.number_columns)
        frame, about = read(io.BytesIO(raw), encoding=encoding, row_limit=limits.ROWS + 1)
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{source} cannot be read as {encoding}. Name another `encoding`.") from None
        table = read_statistical(raw, source, kind, "cp1252")
        table.notes.append("The file is not UTF-8, and was read as Windows-1252. If names look wrong, set `encoding`.")
        return table
    for name, form in about.original_variable_types.items():
        if each := _PERIODS_A_YEAR.get((form or "").replace("-", "")[:3]):
            frame[name] = _period_starts(frame[name].astype(float), each)
    table = from_frame(frame, source)
    table.labels = {as_text(name): labels for name, labels in about.variable_value_labels.items()}
    return table


def _period_starts(periods: pd.Series, each: int) -> pd.Series:
    years, part = np.divmod(periods, each)
    months, days = (0 * part, 7 * part) if each == 52 else (part * 12 // each, 0 * part)
    starts = pd.to_datetime(pd.DataFrame({"year": 1960 + years, "month": 1 + months, "day": 1}), errors="coerce")
    return starts + pd.to_timedelta(days, "D")


def read_r(raw: bytes, source: str, kind: str, wanted: str | None, encoding: str | None) -> Table:
    """The file is parsed, and nothing in it is run."""
    from rdata import conversion, parser

    def numbers(values: Any) -> Any:
        return np.ma.filled(np.ma.asarray(values, float), np.nan)

    def duration(values: Any, about: Mapping[str, Any]) -> Any:
        unit = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}[str(about["units"][0])]
        return pd.to_timedelta(numbers(values), unit).array

    classes = {
        **conversion.DEFAULT_CLASS_MAP,
        "Date": lambda values, _: pd.to_datetime(numbers(values), unit="D").array,
        "POSIXct": lambda values, _: pd.to_datetime(numbers(values), unit="s").array,
        "difftime": duration,
    }
    with warnings.catch_warnings(action="ignore"):  # It warns of classes, such as tibbles, that it reads as their base.
        parsed = parser.parse_data(raw, extension=f".{kind}")
        found = conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    objects = found if isinstance(found, Mapping) else {"": found}
    frames = {str(name): frame for name, frame in objects.items() if isinstance(frame, pd.DataFrame)}
    if not frames:
        raise InputError(f"{source} holds no data frame. In R, save one with saveRDS(as.data.frame(x), ...).")
    if len(frames) > 1 and wanted not in frames:
        raise InputError(f"{source} holds the data frames {listing(frames)}. Name one with `sheet`.")
    return from_frame(frames[wanted if wanted in frames else next(iter(frames))], source)
