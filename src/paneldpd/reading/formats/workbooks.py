"""Excel workbooks: the sheet with the data, its header, and what Excel did to its cells."""

import re
from datetime import datetime
from itertools import islice
from numbers import Number
from typing import Any

import pandas as pd

from paneldpd.errors import InputError, listing, plural, quoted
from paneldpd.reading.formats.frames import give_types
from paneldpd.reading.formats.headers import TOP_ROWS, IsKnown, find_header, named_table
from paneldpd.reading.formats.sheets import Merge, Sheet, Uncalculated, xls_sheets, xlsx_sheets
from paneldpd.reading.table import Table, as_text, check_size

_TYPED_DATE = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.]\d{2,4}(?!\d).*")
_DATES_THAT_CONVINCE = 8  # By chance, all of these have a day of 12 or less once in 1,700 times.


def read_workbook(raw: bytes, source: str, kind: str, wanted: str | None, is_known: IsKnown) -> Table:
    sheets = xlsx_sheets(raw, source) if kind == "xlsx" else xls_sheets(raw, source)
    title, header_row = _choose_sheet(sheets, source, wanted, is_known)
    sheet = sheets[title]
    frame = _cells(sheet, header_row, source)
    names, header_height = _header(frame, [merge for merge in sheet.merges if merge.top == header_row])
    frame = frame.iloc[header_height:].copy()
    copied = _fill_merged_rows(frame, names, sheet.merges)

    table = named_table(frame, names, source)
    table.merged = {name: pd.Index(rows) for name, rows in copied.items()}
    if len(sheets) > 1:
        table.notes.append(f"Read the sheet {quoted(title)}.")
    if copied:
        table.notes.append(f"Merged cells of {listing(copied)} stand for each of their rows.")
    for name in table.frame:
        _note_uncalculated(table, name)
        _restore_swapped_dates(table, name)
    give_types(table)
    return table


def _choose_sheet(sheets: dict[str, Sheet], source: str, wanted: str | None, is_known: IsKnown) -> tuple[str, int]:
    """Its title, and the number of its header row."""
    if wanted is not None and wanted not in sheets:
        raise InputError(f"{source} has no sheet {quoted(wanted)}. Its sheets are {listing(sheets)}.")
    tops = {title: list(islice(sheet.rows(), TOP_ROWS)) for title, sheet in sheets.items() if wanted in (None, title)}
    headers = {title: find_header(top, is_known) for title, top in tops.items() if any(map(any, top))}
    likely = [title for title, header in headers.items() if header.known_names] or list(headers)
    if not likely:
        raise InputError(f"{source} is empty. It needs a header, and a row for each count.")
    likely = [title for title in likely if _holds_numbers(tops[title][headers[title].place + 1 :])] or likely
    if len(likely) > 1:
        raise InputError(f"{source} has data on the sheets {listing(likely)}. Name one with `sheet`.")
    return likely[0], headers[likely[0]].place + 1


def _holds_numbers(rows: list[list[Any]]) -> bool:
    """A codebook names the same columns, but has no numbers, or only one column of them."""
    filled = [row for row in rows if any(value is not None for value in row)]
    numeric = [row for row in filled if sum(isinstance(value, Number) for value in row) > 1]
    return 2 * len(numeric) > len(filled)


def _cells(sheet: Sheet, header_row: int, source: str) -> pd.DataFrame:
    """From the header down. Cells that have only a format do not count."""
    rows = {}
    width = 0
    for number, row in enumerate(sheet.rows(), 1):
        while row and row[-1] is None:
            row.pop()
        if row and number >= header_row:
            rows[number] = row
            width = max(width, len(row))
        check_size(source, len(rows), width)
        check_size(source, number - header_row, 1)
    for row in rows.values():
        row.extend([None] * (width - len(row)))
    return pd.DataFrame(list(rows.values()), list(rows), dtype=object)


def _header(frame: pd.DataFrame, merges: list[Merge]) -> tuple[list[str], int]:
    """The columns' names, and the rows that they take. A heading merged across columns has their names below it."""
    names = [as_text(name) for name in frame.iloc[0]]
    headings = [merge for merge in merges if merge.left < merge.right and merge.left <= len(names)]
    if not headings or len(frame) < 2:
        return names, 1
    below = [as_text(name) for name in frame.iloc[1]]
    for merge in headings:
        heading = names[merge.left - 1]
        for place in range(merge.left - 1, min(merge.right, len(names))):
            stands_alone = below.count(below[place]) == 1 and not below[place][:1].isdigit()
            names[place] = below[place] if stands_alone else f"{heading}_{below[place]}"
    return [name or lower for name, lower in zip(names, below, strict=True)], 2


def _fill_merged_rows(frame: pd.DataFrame, names: list[str], merges: list[Merge]) -> dict[str, list[int]]:
    """Copy each cell that is merged down a column to its rows, and return the rows that got a copy."""
    copied: dict[str, list[int]] = {}
    for merge in merges:
        if merge.left == merge.right <= frame.shape[1] and merge.top in frame.index:
            place = merge.left - 1
            frame.loc[merge.top : merge.bottom, place] = frame.loc[merge.top, place]
            copied.setdefault(names[place], []).extend(frame.loc[merge.top + 1 : merge.bottom].index)
    return copied


def _note_uncalculated(table: Table, name: str) -> None:
    rows = [row for row, value in table.frame[name].items() if isinstance(value, Uncalculated)]
    if rows:
        table.unusable[name] = (
            f"has {plural(len(rows), 'formula')} that Excel never calculated, first in row {rows[0]}. Open the "
            "workbook in Excel and save it."
        )


def _restore_swapped_dates(table: Table, name: str) -> None:
    """Given 03/04/2021 where it expects the month first, Excel makes it 4 March. It leaves 13/04/2021 as text."""
    column = table.frame[name]
    dates = {value for value in column if isinstance(value, datetime)}
    texts = [_TYPED_DATE.fullmatch(value.strip()) for value in column if isinstance(value, str)]
    text_days = [max(int(found[1]), int(found[2])) for found in texts if found]
    if not dates or not text_days or min(text_days) <= 12 or max(date.day for date in dates) > 12:
        return
    finding = (
        f"Column {quoted(name)} has true dates only where the day is 12 or less, and text elsewhere, as when Excel "
        "has swapped day and month."
    )
    if len(dates) < _DATES_THAT_CONVINCE:
        table.warnings.append(f"{finding} They were read as they stand. Check them against their source.")
        return

    def swapped_back(value: Any) -> Any:
        return value.replace(month=value.day, day=value.month) if isinstance(value, datetime) else value

    table.frame[name] = column.map(swapped_back)
    table.warnings.append(f"{finding} They were swapped back. Check them against their source.")
