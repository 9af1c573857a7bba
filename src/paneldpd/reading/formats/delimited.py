"""CSV, TSV and their relatives, however they were saved."""

import codecs
import csv
import io
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import pandas as pd

from paneldpd.errors import InputError, plural, quoted
from paneldpd.reading.table import Problems, Table, check_size, find_header, named_table

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = ",;\t| "
_BLOCK = 50_000


def read_delimited(raw: bytes, source: str, encoding: str | None, is_known: Callable[[str], bool]) -> Table:
    encoding, notes = _encoding_of(raw, source, encoding)

    def records(separator: str, strict: bool) -> Any:
        lines = io.TextIOWrapper(io.BytesIO(raw), encoding, newline="")
        spaced = (line.strip() for line in lines) if separator == " " else lines
        return csv.reader(spaced, delimiter=separator, skipinitialspace=True, strict=strict)

    reader = records(",", False)
    try:
        tops = {separator: list(islice(records(separator, False), 60)) for separator in _SEPARATORS}
        found = {separator: find_header(rows, is_known) for separator, rows in tops.items()}
        if not any(map(any, tops[" "])):
            raise InputError(f"{source} is empty. It needs a header, and a row for each count.")
        separator = max(_SEPARATORS, key=lambda mark: _fit_of(tops[mark], *found[mark], mark))
        reader, place = records(separator, False), found[separator][0]
        header = list(islice(reader, place + 1))[-1]
        check_size(source, 0, len(header))
        body = [row for row in tops[separator][place + 1 :] if any(row)]
        if body and all(len(row) == len(header) + 1 and row[-1].strip() for row in body):
            if [row[0] for row in body] != [row[0] for row in body if row[0].isdigit()] or len(
                {row[0] for row in body}
            ) < len(body):
                raise InputError(
                    f"{source}: every row has one more value than the header has names. Name every column."
                )
            header = ["", *header]  # R's write.table leaves its row names without a heading.
        blocks = list(_blocks(reader, len(header), source))
    except csv.Error as error:
        raise InputError(
            f"{source}, row {reader.line_num}: it cannot be read as a table ({error}). Look for a stray quote."
        ) from None
    table = named_table(pd.concat(blocks), header, source)
    return replace(table, separator=separator, notes=notes)


def _fit_of(rows: list[list[str]], place: int, known: int, separator: str) -> tuple[bool, bool, int, bool, int]:
    """How well a separator explains the top of the file. Spaces come last, since names may hold them."""
    width = len(rows[place])
    even = sum(len(row) >= width for row in rows[place + 1 :]) * 2 >= sum(map(any, rows[place + 1 :]))
    return width > 1 and even, separator != " ", known, width > 2, width


def _blocks(reader: Any, width: int, source: str) -> Iterator[pd.DataFrame]:
    """The rows, a block at a time, so that no more than a block is ever held as Python strings."""
    ragged: dict[int, int] = {}
    swallowed = []
    line = reader.line_num
    while True:
        rows, numbers, seen = [], [], 0
        for row in islice(reader, _BLOCK):
            first, line, seen = line + 1, reader.line_num, seen + 1
            # An unclosed quote takes in the rows that follow it.
            if line > first and any(
                value.count(reader.dialect.delimiter) >= width - 1 and "\n" in value for value in row
            ):
                swallowed.append(first)
            elif len(row) == width or (len(row) > width and not "".join(row[width:]).strip()):
                rows.append(row[:width])
                numbers.append(first)
            elif "".join(row).strip(" \t\x1a") and not row[0].startswith("#"):
                ragged[first] = len(row)
        check_size(source, line - 1, width)
        yield pd.DataFrame(rows, pd.Index(numbers, dtype="int64"), range(width), dtype="str")
        if seen < _BLOCK:
            break
    problems, sizes = Problems(source), list(ragged.values())
    problems.add(pd.Index(swallowed), lambda _: "a quote opens here and takes in the rows below", "Close or remove it.")
    problems.add(
        pd.Index(list(ragged)),
        lambda place: f"it has {plural(sizes[place], 'value')} where the header has {width}",
        f"Complete or remove the row, and quote values that hold {quoted(reader.dialect.delimiter)}.",
    )
    problems.raise_if_any()


def _encoding_of(raw: bytes, source: str, declared: str | None) -> tuple[str, list[str]]:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    top = raw[:2000]
    if marked is None and top.count(0) > len(top) / 4:
        marked = "utf-16-le" if top[1::2].count(0) > top[::2].count(0) else "utf-16-be"
    for encoding in [declared] if declared else [marked] if marked else ["utf-8-sig", "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeError as error:
            if encoding == "utf-8-sig" and isinstance(error, UnicodeDecodeError):
                _refuse_damaged_utf8(raw, error.start, source)
            continue
        except LookupError:
            raise InputError(
                f"The encoding {quoted(encoding)} is unknown. Try 'utf-8', 'utf-16' or 'cp1252'."
            ) from None
        if "\0" in text or (text.lstrip()[:1] in ("<", "{", "[") and text.rstrip()[-1:] in (">", "}", "]")):
            break
        guessed = encoding == "cp1252" and not declared
        return encoding, [
            "The file is not UTF-8, and was read as Windows-1252. If names look wrong, set `encoding`."
        ] * guessed
    raise InputError(
        f"{source} is not a table that can be read{f' as {declared}' if declared else ''}. Save it as CSV (UTF-8), "
        "Excel, Parquet, SAS, Stata or SPSS, or name its `encoding`."
    )


def _refuse_damaged_utf8(raw: bytes, place: int, source: str) -> None:
    """A file with more sound UTF-8 accents than faults is not in a code page, and would be garbled by one."""
    text = raw.decode(errors="replace")
    faults = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", errors="ignore")) > 2 * faults:
        row = raw.count(b"\n", 0, place) + 1
        if all("\ufffd" in line for line in text.splitlines() if not line.isascii()):
            raise InputError(f"{source} is not UTF-8 (see row {row}). Name its `encoding`, such as gbk or shift_jis.")
        raise InputError(
            f"{source}, row {row}: the file is UTF-8, but this row is not. Retype its accents, or set `encoding`."
        )
