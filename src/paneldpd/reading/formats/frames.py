"""Data frames, Arrow tables and Parquet files. Every loader's columns get their types here."""

import io
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.errors import InputError, listing
from paneldpd.reading.formats.headers import named_table
from paneldpd.reading.formats.unpacking import check_bytes
from paneldpd.reading.table import Table, as_text, check_size

if TYPE_CHECKING:
    import pyarrow

_COLLECTIONS = (list, tuple, dict, set, np.ndarray, pd.DataFrame, pd.Series)


def from_frame(frame: pd.DataFrame, source: str, nested: list[str] | None = None) -> Table:
    """`nested` names the columns of lists that the caller has already left out."""
    check_size(source, *frame.shape)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    is_nested = np.array([_holds_collections(column) for _, column in frame.items()], bool)
    left_out = [*(nested or []), *map(as_text, frame.columns[is_nested])]
    frame = frame.iloc[:, np.flatnonzero(~is_nested)]

    table = named_table(frame, frame.columns, source)
    give_types(table)
    if left_out:
        table.notes.append(f"Left out {listing(left_out)}, whose cells hold lists or tables.")
    table.unusable |= dict.fromkeys(left_out, "holds lists or tables. Give it one value in each cell.")
    return table


def _holds_collections(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.dtype.pyarrow_dtype.num_fields > 0
    if column.dtype != object or not pd.api.types.infer_dtype(column).startswith(("mixed", "unknown")):
        return False
    return any(isinstance(value, _COLLECTIONS) for value in column)


def give_types(table: Table) -> None:
    """Leave only numbers, text, categories, dates and durations."""
    for name, column in table.frame.items():
        if isinstance(column.dtype, pd.PeriodDtype):
            table.frame[name] = column.dt.to_timestamp()
        elif isinstance(column.dtype, pd.SparseDtype):
            table.frame[name] = _typed(column.sparse.to_dense().astype(object))
        elif column.dtype == object or isinstance(column.dtype, pd.ArrowDtype):
            table.frame[name] = _typed(column.astype(object))


def _typed(column: pd.Series) -> pd.Series:
    """Python objects of one kind get its type. A mixture becomes text, as it would in a CSV."""
    column = column.where(column.notna(), None)
    kind = pd.api.types.infer_dtype(column)
    try:
        if kind == "integer":
            return column.astype("Int64")
        if kind in ("floating", "mixed-integer-float"):
            return column.astype(float)
        if kind in ("date", "datetime", "datetime64"):
            return pd.to_datetime(column, utc=True).dt.tz_localize(None)
        if kind in ("timedelta", "timedelta64"):
            return pd.to_timedelta(column)
    except (OverflowError, TypeError, ValueError):
        pass  # Beyond the type's range, as an id of 20 digits is.
    if kind == "string":
        return column.astype("str")
    return column.map(as_text).astype("str")


def from_arrow(source_table: Any, source: str) -> Table:
    """From Polars, Arrow, DuckDB and their like."""
    import pyarrow

    try:
        arrow = pyarrow.table(source_table)
    except pyarrow.ArrowInvalid as error:
        raise InputError(
            f"{source} has a column of a type that Arrow lacks, such as Polars' Int128 ({error}). Cast it to Int64, or "
            "to text."
        ) from None
    check_size(source, arrow.num_rows, arrow.num_columns)
    nested = _nested_columns(arrow.schema)
    return _from_flat_arrow(arrow.drop_columns(nested), source, nested)


def _nested_columns(schema: "pyarrow.Schema") -> list[str]:
    from pyarrow import types

    return [field.name for field in schema if types.is_nested(field.type)]


def _with_signed_codes(arrow: "pyarrow.Table") -> "pyarrow.Table":
    """Polars numbers its levels with unsigned integers, which older versions of pyarrow cannot hand to pandas."""
    import pyarrow

    for place, field in enumerate(arrow.schema):
        if pyarrow.types.is_dictionary(field.type) and pyarrow.types.is_unsigned_integer(field.type.index_type):
            signed = pyarrow.dictionary(pyarrow.int32(), field.type.value_type, field.type.ordered)
            arrow = arrow.set_column(place, field.with_type(signed), arrow.column(place).cast(signed))
    return arrow


def _from_flat_arrow(arrow: "pyarrow.Table", source: str, nested: list[str]) -> Table:
    frame = _with_signed_codes(arrow).to_pandas(integer_object_nulls=True)
    for field in arrow.schema:
        # A Polars Categorical lists its levels as it met them, which is no order. An Enum has one.
        if any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or {}):
            frame[field.name] = frame[field.name].astype("str")
    return from_frame(frame, source, nested)


def read_parquet(raw: bytes, source: str) -> Table:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(raw))
    about = file.metadata
    check_size(source, about.num_rows, about.num_columns)
    stored_bytes = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    check_bytes(source, stored_bytes, limits.UNPACKED_BYTES, "unpacks to")
    _check_repeated_text(raw, file.schema_arrow, source)
    nested = _nested_columns(file.schema_arrow)
    flat = [name for name in file.schema_arrow.names if name not in nested]
    return _from_flat_arrow(file.read(flat if nested else None), source, nested)


def _check_repeated_text(raw: bytes, schema: "pyarrow.Schema", source: str) -> None:
    """Parquet stores a repeated text once, so measure it in that form before it is written out for every row."""
    import pyarrow
    from pyarrow import compute, parquet

    text_types = (pyarrow.string(), pyarrow.large_string(), pyarrow.binary(), pyarrow.large_binary())
    names = [field.name for field in schema if field.type in text_types]
    if not names:
        return
    file = parquet.ParquetFile(io.BytesIO(raw), read_dictionary=names)
    size = 0
    try:
        for group in range(file.num_row_groups):
            for column in file.read_row_group(group, columns=names).columns:
                for chunk in column.chunks:
                    lengths = compute.binary_length(chunk.dictionary).take(chunk.indices)
                    size += compute.sum(lengths).as_py() or 0
            check_bytes(source, size, limits.UNPACKED_BYTES, "unpacks to")
    except (OSError, pyarrow.ArrowNotImplementedError):
        return  # The text is not stored as a dictionary.
