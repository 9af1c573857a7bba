"""The cells of .xlsx and .xls workbooks, in one form."""

import io
import posixpath
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple
from xml.etree import ElementTree

from paneldpd import limits
from paneldpd.errors import InputError
from paneldpd.reading.formats.unpacking import check_bytes
from paneldpd.reading.table import check_size

_MERGED_RANGE = re.compile(rb"<(?:\w+:)?mergeCell ref=[\"']([A-Z0-9:]+)[\"']")
_STRICT = b"purl.oclc.org/ooxml/spreadsheetml"
_ASKS_TO_CALCULATE = re.compile(rb"fullCalcOnLoad=.(1|true)")
_RESULT = re.compile(rb"</f><v>(?!0?<)")  # A formula's stored value, other than 0.
_BLOCK = 2**22
_LONGEST_TAG = 100


class Merge(NamedTuple):
    """A range of merged cells. Columns and rows count from 1."""

    left: int
    top: int
    right: int
    bottom: int


class Uncalculated(float):
    """A formula that has no stored value. It must not pass for an empty cell, so it is a number until it is refused."""


class Sheet(NamedTuple):
    rows: Callable[[], Iterable[list[Any]]]  # An empty cell is None, and an error such as #REF! is text.
    merges: list[Merge]


def xlsx_sheets(raw: bytes, source: str) -> dict[str, Sheet]:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(raw))
    check_bytes(source, sum(entry.file_size for entry in archive.infolist()), limits.UNPACKED_BYTES, "unpacks to")
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(f"{source} is not an .xlsx workbook. Unpack it, or save it as .xlsx or CSV.")
    workbook = archive.read("xl/workbook.xml")
    if _STRICT in workbook:
        raise InputError(f"{source} was saved as Strict Open XML. Save it as an ordinary Excel Workbook, or as CSV.")
    paths = _sheet_paths(archive)
    # openpyxl parses all of a sheet that does not declare its size, so the limits come first.
    merges = {title: _scan_sheet(archive, path, source) for title, path in paths.items()}
    with warnings.catch_warnings(action="ignore"):  # It warns of styles, which do not matter here.
        values = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)

    def rows(title: str) -> Iterator[list[Any]]:
        values[title].reset_dimensions()  # The size that a sheet declares is often wrong.
        formulas[title].reset_dimensions()
        # A script that cannot calculate stores 0 for every formula, and asks Excel to calculate them on opening.
        has_stand_ins = _ASKS_TO_CALCULATE.search(workbook) and not _RESULT.search(archive.read(paths[title]))
        for cells, texts in zip(values[title].iter_rows(), formulas[title].values, strict=True):
            yield [_xlsx_value(cell, text, bool(has_stand_ins)) for cell, text in zip(cells, texts, strict=True)]

    return {sheet.title: Sheet(partial(rows, sheet.title), merges[sheet.title]) for sheet in values.worksheets}


def _xlsx_value(cell: Any, formula: Any, has_stand_ins: bool) -> Any:
    is_unknown = has_stand_ins or cell.value is None
    if is_unknown and cell.data_type == "n" and formula != cell.value:
        return Uncalculated()
    return cell.value


def _scan_sheet(archive: zipfile.ZipFile, path: str, source: str) -> list[Merge]:
    """Count a sheet's rows and cells as it streams past, and return its merged ranges.

    openpyxl gives those only if it loads every cell of the workbook as an object.
    """
    from openpyxl.utils import range_boundaries

    if path not in archive.namelist():
        return []
    rows = 0
    cells = 0
    ranges: list[bytes] = []
    tail = b""
    with archive.open(path) as sheet:
        for block in iter(partial(sheet.read, _BLOCK), b""):
            rows += block.count(b"</row>") + block.count(b"</x:row>")
            cells += block.count(b"</c>") + block.count(b"</x:c>")
            check_size(source, rows - 1, cells // max(rows, 1))
            if b"mergeCell" in tail + block:
                ranges += _MERGED_RANGE.findall(tail + block)
            tail = block[-_LONGEST_TAG:]
    return [Merge(*range_boundaries(place.decode())) for place in dict.fromkeys(ranges)]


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


def xls_sheets(raw: bytes, source: str) -> dict[str, Sheet]:
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in raw:  # A protected .xlsx comes in the wrapper of an .xls.
        raise InputError(f"{source} is protected by a password. Save a copy without one.")
    book = xlrd.open_workbook(file_contents=raw, formatting_info=True, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype in (xlrd.XL_CELL_EMPTY, xlrd.XL_CELL_BLANK):
            return None
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype != xlrd.XL_CELL_DATE:
            return cell.value
        moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        return moment.time() if cell.value < 1 else moment

    def rows(sheet: Any) -> Iterator[list[Any]]:
        for row in sheet.get_rows():
            yield [value(cell) for cell in row]

    sheets = {}
    for sheet in book.sheets():
        merges = [Merge(left + 1, top + 1, right, bottom) for top, bottom, left, right in sheet.merged_cells]
        sheets[sheet.name] = Sheet(partial(rows, sheet), merges)
    return sheets
