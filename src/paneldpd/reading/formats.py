"""Recognise a file by its content, hold it to the limits, and hand it to its reader."""

import gzip
import io
import os
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO, Any

import pandas as pd

from paneldpd import limits
from paneldpd.errors import InputError, listing, quoted
from paneldpd.options import ReadOptions, as_list
from paneldpd.reading.columns import ROLES, is_usual
from paneldpd.reading.delimited import read_delimited
from paneldpd.reading.table import Table, as_text, check_size, find_header, named_table

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"HEADER RECORD*": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"<stata_dta>": "dta",
    **{bytes([version, order, 1, 0]): "dta" for version in range(110, 116) for order in (1, 2)},
    b"$FL2": "sav",
    b"$FL3": "sav",
}
_NOT_TABLES = {
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"RDX": "an R workspace",
    b"X\n\0": "an R object",
    b"\x1f\x8b": "packed twice",
    b"\xfd7zXZ": "an xz archive",
    b"BZh9": "a bzip2 archive",
}


def load(source: object, options: ReadOptions) -> Table:
    if isinstance(source, pd.DataFrame):
        return from_frame(source, "The data frame")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"read_panel needs a path or a DataFrame, not a {type(source).__name__}.")
    names = (*(getattr(options, role) for role in ROLES), *as_list(options.counts), *options.covariates)
    given = {as_text(name).casefold() for name in names if name}
    return _load_file(
        Path(source).expanduser(),
        options.encoding,
        options.sheet,
        lambda name: is_usual(name) or name.casefold() in given,
    )


def _load_file(path: Path, encoding: str | None, sheet: str | None, is_known: Callable[[str], bool]) -> Table:
    source = str(path)
    if not path.is_file():
        raise InputError(f"{source} {'is not a file' if path.exists() else 'does not exist'}. Check the path.")
    _check_bytes(source, path.stat().st_size, limits.FILE_BYTES, "is")
    kind = "gzip"
    try:
        with path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
        opener: Any = gzip.open if packed else open
        with opener(path, "rb") as file:
            kind = _kind_of(file, source)
            file.seek(0)
            raw = file.read()
        if kind == "text":
            return read_delimited(raw, source, encoding, is_known)
        if kind in ("xlsx", "xls"):
            return _choose_sheet(
                (_xlsx_sheets if kind == "xlsx" else _xls_sheets)(raw, source), source, sheet, is_known
            )
        return from_frame(
            _parquet(raw, source) if kind == "parquet" else _statistical(raw, source, kind, encoding), source
        )
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{source} may not be read. Check its permissions.") from None
    except Exception as error:  # Each reader has its own errors for a damaged file.
        raise InputError(
            f"{source} cannot be read as a {kind} file ({error}). It may be damaged or cut off: save it "
            "again, or as CSV."
        ) from error


def from_frame(frame: pd.DataFrame, source: str) -> Table:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    return named_table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), frame.columns, source)


def _check_bytes(source: str, size: int, limit: int, verb: str) -> None:
    if size > limit:
        raise InputError(
            f"{source} {verb} over {limit // 2**20:,} MiB, which is the limit. Keep only what the analysis needs."
        )


def _kind_of(file: IO[bytes], source: str) -> str:
    """The format. The file streams past first, so that one beyond the limits is never held in memory."""
    block = file.read(limits.LINE_BYTES)
    for signature, what in _NOT_TABLES.items():
        if block.startswith(signature):
            raise InputError(f"{source} is {what}, not a table. Export the counts as CSV or Excel.")
    kind = next((name for signature, name in _SIGNATURES.items() if block.startswith(signature)), "text")
    size = lines = 0
    while block:
        size += len(block)
        _check_bytes(source, size, limits.UNPACKED_BYTES, "unpacks to")
        if kind == "text":
            breaks = max(block.count(b"\n"), block.count(b"\r"))
            if not breaks and len(block) == limits.LINE_BYTES:
                raise InputError(f"{source} has a line of over 1 MiB, which is the limit. Is it a table?")
            lines += breaks
            check_size(source, lines - 1, 1)
        block = file.read(limits.LINE_BYTES)
    return kind


def _parquet(raw: bytes, source: str) -> pd.DataFrame:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(raw))
    about = file.metadata
    check_size(source, about.num_rows, about.num_columns)
    unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
    _check_bytes(source, unpacked, limits.UNPACKED_BYTES, "unpacks to")
    return file.read().to_pandas(integer_object_nulls=True)


def _statistical(raw: bytes, source: str, kind: str, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    about = read(io.BytesIO(raw), metadataonly=True, encoding=encoding)[1]
    check_size(source, about.number_rows or 0, about.number_columns)
    labels = {"apply_value_formats": True, "formats_as_category": False} if kind in ("dta", "sav") else {}
    return read(io.BytesIO(raw), encoding=encoding, row_limit=limits.ROWS + 1, **labels)[0]


Sheets = dict[str, Callable[[], Iterable[Sequence[Any]]]]


def _xlsx_sheets(raw: bytes, source: str) -> Sheets:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _check_bytes(source, sum(entry.file_size for entry in archive.infolist()), limits.UNPACKED_BYTES, "unpacks to")
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(
                f"{source} is a zip archive, but not an Excel workbook. Unpack it, or save it as .xlsx or CSV."
            )
    with warnings.catch_warnings(action="ignore"):  # It warns of styles, which do not matter here.
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=only) for only in (True, False)
        )

    def rows(title: str) -> Iterable[Sequence[Any]]:
        values[title].reset_dimensions()  # The size that a sheet declares is often wrong.
        formulas[title].reset_dimensions()
        # A formula that was never calculated has no value, and must not pass for an empty cell.
        for cells, texts in zip(values[title].iter_rows(), formulas[title].values, strict=True):
            yield [
                text if cell.value is None and cell.data_type == "n" else cell.value
                for cell, text in zip(cells, texts, strict=True)
            ]

    return {sheet.title: (lambda title=sheet.title: rows(title)) for sheet in values.worksheets}  # type: ignore[misc]


def _xls_sheets(raw: bytes, source: str) -> Sheets:
    book = pd.read_excel(io.BytesIO(raw), sheet_name=None, header=None, dtype=object, na_filter=False, engine="xlrd")
    return {title: frame.to_numpy().tolist for title, frame in book.items()}


def _choose_sheet(sheets: Sheets, source: str, wanted: str | None, is_known: Callable[[str], bool]) -> Table:
    if wanted is not None and wanted not in sheets:
        raise InputError(f"{source} has no sheet {quoted(wanted)}. Its sheets are {listing(sheets)}.")
    tops = {
        title: [row for _, row in zip(range(60), rows(), strict=False)]
        for title, rows in sheets.items()
        if wanted in (None, title)
    }
    headers = {title: find_header(top, is_known) for title, top in tops.items() if any(map(any, top))}
    likely = [title for title, (_, known) in headers.items() if known] or list(headers)
    if not likely:
        raise InputError(f"{source} is empty. It needs a header, and a row for each count.")
    if len(likely) > 1:
        raise InputError(f"{source} has data on the sheets {listing(likely)}. Name one with `sheet`.")
    title, rows, width = likely[0], {}, 0
    for number, row in enumerate(sheets[title](), 1):
        if number > headers[title][0] and any(value is not None for value in row):
            rows[number], width = row, max(width, len(row))
            check_size(source, len(rows), width)
    frame = pd.DataFrame(list(rows.values()), list(rows), dtype=object)
    table = named_table(frame.iloc[1:], frame.iloc[0], source)
    table.notes += [f"Read the sheet {quoted(title)}."] * (len(sheets) > 1)
    return table
