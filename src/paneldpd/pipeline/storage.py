"""The formats of the files that the workflow keeps: JSON and Parquet."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from paneldpd.errors import InputError
from paneldpd.files import Place, atomically, write_text
from paneldpd.panel import Panel

FORMAT_VERSION = 1
_KEY = b"paneldpd"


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
