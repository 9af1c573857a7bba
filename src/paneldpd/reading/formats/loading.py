"""Hand a source to the reader for its format."""

import io
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import pandas as pd

from paneldpd import limits
from paneldpd.errors import InputError
from paneldpd.options import ReadOptions, as_list
from paneldpd.reading.columns import ROLES, is_usual
from paneldpd.reading.formats.delimited import read_delimited
from paneldpd.reading.formats.typed import from_frame, read_parquet, read_r, read_statistical
from paneldpd.reading.formats.unpacking import check_bytes, kind_of, unpacked
from paneldpd.reading.formats.workbooks import read_workbook
from paneldpd.reading.table import Table, as_text


def load(source: Any, options: ReadOptions) -> Table:
    if isinstance(source, pd.DataFrame):
        return from_frame(source, "The data frame")
    if hasattr(source, "__arrow_c_stream__"):  # Polars, Arrow, DuckDB and their like.
        import pyarrow

        return from_frame(pyarrow.table(source).to_pandas(integer_object_nulls=True), "The data frame")
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.is_file():
            raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}. Check the path.")
        check_bytes(str(path), path.stat().st_size, limits.FILE_BYTES, "is")
        return _read(lambda: path.open("rb"), str(path), options)
    if not hasattr(source, "read"):
        kind = f"{type(source).__module__.split('.')[0]} {type(source).__name__}".removeprefix("builtins ")
        raise InputError(f"read_panel needs a path, an open file, or a pandas, Polars or Arrow table, not a {kind}.")
    name = source.name if isinstance(getattr(source, "name", None), str) else "The open file"
    try:
        content = source.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{name} cannot be read ({error}). Give its path, or open it in binary mode.") from None
    check_bytes(name, len(content), limits.FILE_BYTES, "is")
    if isinstance(content, str):
        content, options = content.encode(errors="replace"), replace(options, encoding=None)
    return _read(lambda: io.BytesIO(content), name, options)


def _read(opener: Callable[[], IO[bytes]], source: str, options: ReadOptions) -> Table:
    names = (*(getattr(options, role) for role in ROLES), *as_list(options.counts), *options.covariates)
    given, kind = {as_text(name).casefold() for name in names if name}, "compressed"

    def is_known(name: str) -> bool:
        return is_usual(name) or name.casefold() in given

    try:
        with opener() as outer, unpacked(outer, source, options.sheet) as file:
            kind = kind_of(file, source)
            file.seek(0)
            raw = file.read()
        if kind == "text":
            return read_delimited(raw, source, options.encoding, is_known)
        if kind in ("xlsx", "xls"):
            return read_workbook(raw, source, kind, options.sheet, is_known)
        if kind in ("rda", "rds"):
            return read_r(raw, source, kind, options.sheet, options.encoding)
        return read_parquet(raw, source) if kind == "parquet" else read_statistical(raw, source, kind, options.encoding)
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{source} may not be read. Check its permissions.") from None
    except Exception as error:  # Each reader has its own errors for a damaged file.
        raise InputError(
            f"{source} cannot be read as a {kind} file ({error}). It may be damaged or cut off: save it again, or "
            "as CSV."
        ) from error
