"""CSV, TSV and their relatives, however they were saved."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd

from paneldpd.errors import InputError, plural, quoted
from paneldpd.reading.formats.encodings import GUESSED_ENCODING, encoding_of
from paneldpd.reading.formats.headers import TOP_ROWS, Header, IsKnown, find_header, named_table
from paneldpd.reading.observations.layout import PROSE
from paneldpd.reading.table import Problems, Table, check_size
from paneldpd.reading.values import NUMBER_LIKE

_SEPARATORS = ",;\t| "
_BLOCK = 50_000
_R_ROW_NAME = re.compile(r"\d+(\.\w+)*")  # As R makes them: 7, or 7.3 after a reshape.


def read_delimited(raw: bytes, source: str, declared_encoding: str | None, is_known: IsKnown) -> Table:
    encoding = encoding_of(raw, source, declared_encoding)
    reader = _records(raw, encoding, ",")
    try:
        tops = {mark: list(islice(_records(raw, encoding, mark), TOP_ROWS)) for mark in _SEPARATORS}
        if not any(map(any, tops[" "])):
            raise InputError(f"{source} is empty. It needs a header, and a row for each count.")
        headers = {mark: find_header(rows, is_known) for mark, rows in tops.items()}
        separator = max(_SEPARATORS, key=lambda mark: _merit(mark, tops[mark], headers[mark]))
        place = headers[separator].place

        reader = _records(raw, encoding, separator)
        names = list(islice(reader, place + 1))[-1]
        check_size(source, 0, len(names))
        if _has_row_names(tops[separator][place + 1 :], len(names), raw, source):
            names = ["", *names]
        blocks = list(_blocks(reader, len(names), source))
    except csv.Error as error:
        raise InputError(
            f"{source}, row {reader.line_num}: it cannot be read as a table ({error}). Look for a stray quote."
        ) from None

    table = named_table(pd.concat(blocks), names, source)
    table.separator = separator
    if encoding == "cp1252" and not declared_encoding:
        table.notes.append(GUESSED_ENCODING)
    return table


def _records(raw: bytes, encoding: str, separator: str) -> Any:
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(raw), encoding, newline="")
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _merit(separator: str, rows: list[list[str]], header: Header) -> tuple[bool, bool, int, int]:
    """How well a separator explains the top of the file. Spaces come last, since names may hold them."""
    width = len(rows[header.place])
    body = rows[header.place + 1 :]
    full_rows = sum(len(row) >= width for row in body)
    makes_a_table = width > 1 and 2 * full_rows >= sum(map(any, body))
    return makes_a_table, separator != " ", header.known_names, width


def _has_row_names(rows: list[list[str]], width: int, raw: bytes, source: str) -> bool:
    """R's write.table leaves its row names without a heading, and quotes them unless it is told not to."""
    rows = [row for row in rows if any(row)]
    if not rows or not all(len(row) == width + 1 and row[-1].strip() for row in rows):
        return False
    firsts = [row[0] for row in rows]
    are_quoted = all(line.startswith(b'"') for line in raw[:2000].splitlines())
    if len(set(firsts)) == len(firsts) and (are_quoted or all(map(_R_ROW_NAME.fullmatch, firsts))):
        return True
    raise InputError(f"{source}: every row has one more value than the header has names. Name every column.")


def _blocks(reader: Any, width: int, source: str) -> Iterator[pd.DataFrame]:
    """The rows, a block at a time, so that no more than a block is ever held as Python strings."""
    separator = reader.dialect.delimiter
    ragged: dict[int, int] = {}
    open_quotes = []
    last_line = reader.line_num
    lines_before = -1
    while last_line > lines_before:
        rows = []
        row_numbers = []
        lines_before = last_line
        for row in islice(reader, _BLOCK):
            first_line = last_line + 1
            last_line = reader.line_num
            if last_line > first_line and any("\n" in value and value.count(separator) >= width - 1 for value in row):
                open_quotes.append(first_line)
            elif len(row) == width or (len(row) > width and not "".join(row[width:]).strip()):
                rows.append(row[:width])
                row_numbers.append(first_line)
            elif not "".join(row).strip(" \t\x1a") or row[0].startswith("#"):
                continue
            elif PROSE.search(row[0]) and not any(map(NUMBER_LIKE.fullmatch, row)):  # A footnote is one cell.
                rows.append([separator.join(row), *[""] * (width - 1)])
                row_numbers.append(first_line)
            else:
                ragged[first_line] = len(row)
        check_size(source, last_line - 1, width)
        yield pd.DataFrame(rows, pd.Index(row_numbers, dtype="int64"), range(width), dtype="str")

    problems = Problems(source)
    problems.add(
        pd.Index(open_quotes, dtype="int64"),
        lambda _: "a quote opens here and takes in the rows below",
        "Close or remove it.",
    )
    sizes = list(ragged.values())
    problems.add(
        pd.Index(list(ragged), dtype="int64"),
        lambda place: f"it has {plural(sizes[place], 'value')} where the header has {width}",
        f"Complete or remove the row, and quote values that hold {quoted(separator)}.",
    )
    problems.raise_if_any()
