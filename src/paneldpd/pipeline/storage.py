"""The formats of the files that the workflow keeps: JSON and Parquet."""

import base64
import hashlib
import io
import json
from dataclasses import fields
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
# A Parquet file holds its own SHA-256 after this label, computed with zeros in that place.
_CHECKSUM_LABEL = b"paneldpd-sha256:"
_BLANK_CHECKSUM = _CHECKSUM_LABEL + b"0" * 64


def write_json(value: Any, path: Place) -> None:
    write_text(json.dumps(value, indent=1, ensure_ascii=False) + "\n", path)


def read_json(path: Place) -> Any:
    return json.loads(Path(path).read_text(encoding="utf-8"))


def storable(description: dict[str, Any]) -> dict[str, Any]:
    """Values and tables, as JSON can hold them."""
    stored = dict(description)
    for key, value in description.items():
        if isinstance(value, pd.DataFrame):
            stored[key] = {"table": value.to_dict("list")}
    return stored


def read_description(path: Place) -> dict[str, Any]:
    """The values and tables that were written as `storable` gave them."""
    description = {}
    for key, value in read_json(path).items():
        if isinstance(value, dict) and "table" in value:
            value = pd.DataFrame(value["table"])
        description[key] = value
    return description


def write_frame(frame: pd.DataFrame, path: Place, **about: Any) -> None:
    """As Parquet, with the keyword arguments in its metadata. An index is kept only if it has a name."""
    table = pa.Table.from_pandas(frame, preserve_index=frame.index.name is not None, nthreads=1)
    header = json.dumps({"format": FORMAT_VERSION, **about})
    table = table.replace_schema_metadata(
        {**table.schema.metadata, _KEY: header.encode(), b"checksum": _BLANK_CHECKSUM}
    )
    # Floats seldom repeat, so a dictionary of their values would only cost time.
    repeating = [column.name for column in table.schema if not pa.types.is_floating(column.type)]
    stream = pa.BufferOutputStream()
    parquet.write_table(table, stream, compression="zstd", use_dictionary=repeating, write_statistics=False)
    content = stream.getvalue().to_pybytes()
    before, _, after = content.rpartition(_BLANK_CHECKSUM)
    with atomically(path) as scratch:
        scratch.write_bytes(before + _checksum(content) + after)


def read_frame(path: Place) -> pd.DataFrame:
    """What `write_frame` wrote, with its keyword arguments in `attrs`."""
    table = _open_checked(path).read(use_threads=False)
    about = json.loads(table.schema.metadata[_KEY])
    if about.pop("format") > FORMAT_VERSION:
        raise InputError(f"{path} was written by a later version of paneldpd. Upgrade, or delete it.")
    frame = table.to_pandas(use_threads=False)
    frame.attrs = about
    return frame


def stored_about(path: Place) -> dict[str, Any]:
    """The keyword arguments of `write_frame` alone. A file that is missing or damaged has none."""
    try:
        return dict(json.loads(_open_checked(path).schema_arrow.metadata[_KEY]))
    except (InputError, OSError, ValueError, KeyError, TypeError):
        return {}


def _checksum(content: bytes) -> bytes:
    return _CHECKSUM_LABEL + hashlib.sha256(content).hexdigest().encode()


def _open_checked(path: Place) -> parquet.ParquetFile:
    content = Path(path).read_bytes()
    damaged = InputError(f"{path} is damaged. Run the workflow again to make it anew.")
    start = content.rfind(_CHECKSUM_LABEL)
    end = start + len(_BLANK_CHECKSUM)
    has_checksum = start >= 0  # Versions 0.1.0 and 0.2.0 wrote none.
    if has_checksum and content[start:end] != _checksum(content[:start] + _BLANK_CHECKSUM + content[end:]):
        raise damaged
    try:
        return parquet.ParquetFile(pa.BufferReader(content))
    except pa.ArrowException:
        raise damaged from None


def write_panel(panel: Panel, path: Place) -> None:
    """The counts are the file's table, and all else is in its metadata."""
    apart = ("data", "endings", "left_out")  # A panel that was only read has left nothing out.
    about = {each.name: getattr(panel, each.name) for each in fields(panel) if each.name not in apart}
    if panel.endings is not None:
        about["endings"] = base64.b64encode(panel.endings.to_parquet(compression="zstd")).decode()
    write_frame(panel.data, path, **about)


def read_stored_panel(path: Place) -> Panel:
    data = read_frame(path)
    about = data.attrs
    data.attrs = {}
    endings = None
    if "endings" in about:
        endings = pd.read_parquet(io.BytesIO(base64.b64decode(about["endings"])))
    return Panel(
        data,
        source=about["source"],
        notes=tuple(about["notes"]),
        warnings=tuple(about["warnings"]),
        endings=endings,
        exact_times=about.get("exact_times", False),
        labels=about.get("labels", {}),
        grid=tuple(about.get("grid", ())),
        spellings=about.get("spellings", {}),
        first_times=about.get("first_times", {}),
        pauses=tuple(map(tuple, about.get("pauses", ()))),
    )
