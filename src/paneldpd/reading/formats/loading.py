"""Hand a source to the loader for its format."""

import io
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import pandas as pd

from paneldpd import limits
from paneldpd.errors import InputError
from paneldpd.options import as_list
from paneldpd.read_options import ReadOptions
from paneldpd.reading.columns.names import ROLES, is_usual
from paneldpd.reading.formats.delimited import read_delimited
from paneldpd.reading.formats.frames import from_arrow, from_frame, read_parquet
from paneldpd.reading.formats.statistical import read_statistical
from paneldpd.reading.formats.unpacking import check_bytes, kind_of, unpacked
from paneldpd.reading.formats.workbooks import read_workbook
from paneldpd.reading.table import Table, as_text


def load(source: Any, options: ReadOptions, frame_name: str = "The data frame") -> Table:
    """`frame_name` is what messages call a source that has no path."""
    if isinstance(source, pd.DataFrame):
        return from_frame(source, frame_name)
    if hasattr(source, "__arrow_c_stream__"):
        return from_arrow(source, frame_name)
    if isinstance(source, str | os.PathLike):
        return _load_path(Path(source).expanduser(), options)
    if hasattr(source, "read"):
        return _load_open_file(source, options)
    library = type(source).__module__.split(".")[0]
    kind = f"{library} {type(source).__name__}".removeprefix("builtins ")
    raise InputError(f"read_panel needs a path, an open file, or a pandas, Polars or Arrow table, not a {kind}.")


def _load_path(path: Path, options: ReadOptions) -> Table:
    if not path.is_file():
        fault = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {fault}. Check the path.")
    check_bytes(str(path), path.stat().st_size, limits.FILE_BYTES, "is")
    return _load_file(lambda: path.open("rb"), str(path), options)


def _load_open_file(file: Any, options: ReadOptions) -> Table:
    name = file.name if isinstance(getattr(file, "name", None), str) else "The open file"
    try:
        content = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{name} cannot be read ({error}). Give its path, or open it in binary mode.") from None
    check_bytes(name, len(content), limits.FILE_BYTES, "is")
    if isinstance(content, str):
        content = content.encode(errors="replace")
        options = replace(options, encoding=None)
    return _load_file(lambda: io.BytesIO(content), name, options)


def _load_file(open_file: Callable[[], IO[bytes]], source: str, options: ReadOptions) -> Table:
    kind = "compressed"
    try:
        with open_file() as outer, unpacked(outer, source, options.sheet) as file:
            kind = kind_of(file, source)
            file.seek(0)
            raw = file.read()
        return _parse(raw, kind, source, options)
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{source} may not be read. Check its permissions.") from None
    except MemoryError:
        raise InputError(f"{source} is too large for the memory here. Keep only what the analysis needs.") from None
    except NotImplementedError as error:
        raise InputError(f"{source} uses a feature that cannot be read ({error}). Save it as CSV.") from error
    except Exception as error:  # Each library has errors of its own for a damaged file.
        raise InputError(
            f"{source} cannot be read as a {kind} file ({error}). It may be damaged or cut off: save it again, or "
            "as CSV."
        ) from error


def _parse(raw: bytes, kind: str, source: str, options: ReadOptions) -> Table:
    given = [*as_list(options.counts), *options.covariates]
    for role in ROLES:
        given += as_list(getattr(options, role))
    given_names = {as_text(name).casefold() for name in given}

    def is_known(name: str) -> bool:
        return is_usual(name) or name.casefold() in given_names

    if kind == "text":
        return read_delimited(raw, source, options.encoding, is_known)
    if kind in ("xlsx", "xls"):
        return read_workbook(raw, source, kind, options.sheet, is_known)
    if kind == "parquet":
        return read_parquet(raw, source)
    if kind in ("rda", "rds"):
        from paneldpd.reading.formats.r_data import read_r  # rdata is slow to import.

        return read_r(raw, source, kind, options.sheet, options.encoding)
    return read_statistical(raw, source, kind, options.sheet, options.encoding)
