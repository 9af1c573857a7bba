"""Excel workbooks: the sheet with the data, its header, and its merged cells."""

import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import islice
from numbers import Number
from typing import Any, NamedTuple
from xml.etree import ElementTree

import pandas as pd

from paneldpd import limits
from paneldpd.errors import InputError, listing, quoted
from paneldpd.reading.formats.unpacking import check_bytes
from paneldpd.reading.table import Table, as_text, check_size, find_header, named_table

Merge = tuple[int, int, int, int]  # First column, first row, last column and last row, from 1.


class Sheet(NamedTuple):
    rows: Callable[[], Iterable[Sequence[Any]]]
    merges: Callable[[], list[Merge]]


def read_workbook(raw: bytes, source: str, kind: str, wanted: str | None, is_known: Callable[[str], bool]) -> Table:
    sheets = _xlsx_sheets(raw, source) if kind == "xlsx" else _xls_sheets(raw)
    title, header = _choose_sheet(sheets, source, wanted, is_known)
    rows, width = {}, 0
    for number, row in enumerate(sheets[title].rows(), 1):
        if number >= header and any(value is not None for value in row):
            rows[number], width = row, max(width, len(row))
            check_size(source, len(rows), width)
    padded = [[*row, *[None] * (width - len(row))] for row in rows.values()]
    frame, merges = pd.DataFrame(padded, list(rows), dtype=object), sheets[title].merges()
    names, header_rows = _header(frame, [merge for merge in merges if merge[1] == header])
    frame, copied = frame.iloc[header_rows:].copy(), dict[str, list[int]]()
    for left, top, right, bottom in merges:
        if left == right <= frame.shape[1] and top in frame.index:
            frame.loc[top:bottom, left - 1] = frame.loc[top, left - 1]
            copied.setdefault(names[left - 1], []).extend(frame.loc[top + 1 : bottom].index)
    table = named_table(frame, names, source)
    table.merged = {name: pd.Index(numbers) for name, numbers in copied.items()}
    table.notes += [f"Read the sheet {quoted(title)}."] * (len(sheets) > 1)
    table.notes += [f"Merged cells of {listing(copied)} stand for each of their rows."] * bool(copied)
    return table


def _header(frame: pd.DataFrame, merges: list[Merge]) -> tuple[list[str], int]:
    """The columns' names, and the rows that they take. A heading merged across columns has their names below it."""
    names, across = [as_text(name) for name in frame.iloc[0]], [merge for merge in merges if merge[0] < merge[2]]
    if not across or len(frame) < 2:
        return names, 1
    below = [as_text(name) for name in frame.iloc[1]]
    for left, _, right, _ in across:
        heading = names[left - 1]
        for place in range(left - 1, min(right, len(names))):
            alone = below.count(below[place]) == 1 and not below[place][:1].isdigit()
            names[place] = below[place] if alone else f"{heading}_{below[place]}"
    return [name or other for name, other in zip(names, below, strict=True)], 2


def _choose_sheet(
    sheets: dict[str, Sheet], source: str, wanted: str | None, is_known: Callable[[str], bool]
) -> tuple[str, int]:
    """Its title, and the number of its header row."""
    if wanted is not None and wanted not in sheets:
        raise InputError(f"{source} has no sheet {quoted(wanted)}. Its sheets are {listing(sheets)}.")
    tops = {title: list(islice(sheet.rows(), 60)) for title, sheet in sheets.items() if wanted in (None, title)}
    headers = {title: find_header(top, is_known) for title, top in tops.items() if any(map(any, top))}
    likely = [title for title, (_, known) in headers.items() if known] or list(headers)
    if not likely:
        raise InputError(f"{source} is empty. It needs a header, and a row for each count.")

    def holds_numbers(title: str) -> bool:
        """A codebook names the same columns, but has no numbers, or only one column of them."""
        body = [row for row in tops[title][headers[title][0] + 1 :] if any(value is not None for value in row)]
        return 2 * sum(sum(isinstance(value, Number) for value in row) > 1 for row in body) > len(body)

    if len(likely := list(filter(holds_numbers, likely)) or likely) > 1:
        raise InputError(f"{source} has data on the sheets {listing(likely)}. Name one with `sheet`.")
    return likely[0], headers[likely[0]][0] + 1


def _xlsx_sheets(raw: bytes, source: str) -> dict[str, Sheet]:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(raw))
    check_bytes(source, sum(entry.file_size for entry in archive.infolist()), limits.UNPACKED_BYTES, "unpacks to")
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(f"{source} is not an .xlsx workbook. Unpack it, or save it as .xlsx or CSV.")
    with warnings.catch_warnings(action="ignore"):  # It warns of styles, which do not matter here.
        values = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)
    paths = _sheet_paths(archive)

    def rows(title: str) -> Iterable[Sequence[Any]]:
        values[title].reset_dimensions()  # The size that a sheet declares is often wrong.
        formulas[title].reset_dimensions()
        # A formula that was never calculated has no value, and must not pass for an empty cell.
        for cells, texts in zip(values[title].iter_rows(), formulas[title].values, strict=True):
            yield [
                text if cell.value is None and cell.data_type == "n" else cell.value
                for cell, text in zip(cells, texts, strict=True)
            ]

    def merges(title: str) -> list[Merge]:
        # openpyxl gives these only if it loads every cell of the workbook as an object.
        found = re.findall(rb"<(?:\w+:)?mergeCell ref=[\"']([A-Z0-9:]+)", archive.read(paths[title]))
        return [openpyxl.utils.range_boundaries(place.decode()) for place in found]

    return {sheet.title: Sheet(partial(rows, sheet.title), partial(merges, sheet.title)) for sheet in values.worksheets}


def _sheet_paths(archive: zipfile.ZipFile) -> dict[str, str]:
    """Where each sheet lies in the archive, by its title. The workbook gives it an id, and the id has a target."""
    relationships = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {relationship.get("Id"): relationship.get("Target", "") for relationship in relationships}
    workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    paths = {}
    for sheet in workbook.iterfind("{*}sheets/{*}sheet"):
        identifier = sheet.get("{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id")
        if identifier in targets:
            # A target starts from the workbook's folder or, if it begins with a slash, from the archive's root.
            path = posixpath.normpath(posixpath.join("/xl", targets[identifier]))
            paths[sheet.attrib["name"]] = path.lstrip("/")
    return paths


def _xls_sheets(raw: bytes) -> dict[str, Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=raw, formatting_info=True, logfile=io.StringIO())
    frames = pd.read_excel(book, sheet_name=None, header=None, dtype=object, na_filter=False, engine="xlrd")

    def merges(title: str) -> list[Merge]:
        return [
            (left + 1, top + 1, right, bottom) for top, bottom, left, right in book.sheet_by_name(title).merged_cells
        ]

    return {title: Sheet(frame.to_numpy().tolist, partial(merges, title)) for title, frame in frames.items()}
