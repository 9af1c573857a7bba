"""Files that the workflow keeps. Each appears whole or not at all."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from paneldpd.errors import InputError
from paneldpd.panel import Panel

FORMAT_VERSION = 1
_KEY = b"paneldpd"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

Place = str | os.PathLike[str]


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
    finally:
        scratch.unlink(missing_ok=True)


def write_text(text: str, path: Place) -> None:
    with atomically(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def write_json(value: Any, path: Place) -> None:
    write_text(json.dumps(value, indent=1, ensure_ascii=False) + "\n", path)


def read_json(path: Place) -> Any:
    return json.loads(Path(path).read_text(encoding="utf-8"))


def storable(description: dict[str, Any]) -> dict[str, Any]:
    """Values and tables, as JSON can hold them."""
    return {
        key: {"table": value.to_dict("list")} if isinstance(value, pd.DataFrame) else value
        for key, value in description.items()
    }


def read_description(path: Place) -> dict[str, Any]:
    return {
        key: pd.DataFrame(value["table"]) if isinstance(value, dict) and "table" in value else value
        for key, value in read_json(path).items()
    }


def csv_text(table: pd.DataFrame) -> str:
    """CSV in which no text can act as a formula: a leading =, +, - or @ gets an apostrophe before it."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value

    columns = {
        inert(name): column if pd.api.types.is_numeric_dtype(column) else column.astype(object).map(inert)
        for name, column in table.items()
    }
    return pd.DataFrame(columns).to_csv(index=False, float_format="%.10g", lineterminator="\n")


def write_csv(table: pd.DataFrame, path: Place) -> None:
    text = csv_text(table)
    # Excel needs the byte-order mark to take a file for UTF-8.
    write_text(text if text.isascii() else f"\ufeff{text}", path)


def write_frame(frame: pd.DataFrame, path: Place, **about: Any) -> None:
    table = pa.Table.from_pandas(frame, preserve_index=frame.index.name is not None, nthreads=1)
    metadata = {**table.schema.metadata, _KEY: json.dumps({"format": FORMAT_VERSION, **about}).encode()}
    table = table.replace_schema_metadata(metadata)
    repeating = [column.name for column in table.schema if not pa.types.is_floating(column.type)]
    with atomically(path) as scratch, scratch.open("wb") as file:
        parquet.write_table(table, file, compression="zstd", use_dictionary=repeating, write_statistics=False)


def read_frame(path: Place) -> pd.DataFrame:
    """What `write_frame` wrote, with its keyword arguments in `attrs`."""
    with Path(path).open("rb") as file:
        table = parquet.ParquetFile(file).read(use_threads=False)
    about = json.loads(table.schema.metadata[_KEY])
    if about.pop("format") > FORMAT_VERSION:
        raise InputError(f"{path} was written by a later version of paneldpd. Upgrade, or delete it.")
    frame = table.to_pandas(use_threads=False)
    frame.attrs = about
    return frame


def stored_about(path: Place) -> dict[str, Any]:
    """The keyword arguments of `write_frame` alone. A file that is missing or damaged has none."""
    try:
        with Path(path).open("rb") as file:
            return dict(json.loads(parquet.read_schema(file).metadata[_KEY]))
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def write_panel(panel: Panel, path: Place) -> None:
    write_frame(panel.data, path, source=panel.source, notes=panel.notes, warnings=panel.warnings)


def read_stored_panel(path: Place) -> Panel:
    data = read_frame(path)
    about, data.attrs = data.attrs, {}
    return Panel(data, about["source"], tuple(about["notes"]), tuple(about["warnings"]))
