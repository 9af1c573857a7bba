"""Recognise bytes by their content, and unpack them within the limits."""

import bz2
import gzip
import lzma
import re
import statistics
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePosixPath
from typing import IO, Any

from paneldpd import limits
from paneldpd.errors import InputError, listing, quoted
from paneldpd.reading.table import check_size

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_PACKERS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_ZIP = b"PK\x03\x04"
_SIGNATURES = {
    _ZIP: "xlsx",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    b"HEADER RECORD*": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"<stata_dta>": "dta",
    **{bytes([version, order, 1, 0]): "dta" for version in range(110, 116) for order in (1, 2)},
    b"$FL2": "sav",
    b"$FL3": "sav",
    **dict.fromkeys((b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n"), "rda"),
    **dict.fromkeys((b"X\n\0", b"A\n2\n", b"A\n3\n"), "rds"),
}
_NOT_TABLES = {b"%PDF": "a PDF document", b"\x89PNG": "a picture", b"\xff\xd8\xff": "a picture"}
_NOT_TABLES |= dict.fromkeys(_PACKERS, "packed twice")
_NOT_TABLES[b"**COMPRESSED**"] = "a SAS CPORT archive"
# How R starts a data frame: a list that has a class, its length, and then the type and length of its first column.
_R_DATA_FRAME = re.compile(rb"\0\0\x03\x13(?P<columns>\0\0..)\0..[\x0a\x0d\x0e\x10](?P<rows>....)", re.DOTALL)


@contextmanager
def unpacked(file: IO[bytes], source: str, member: str | None) -> Iterator[IO[bytes]]:
    """The file itself, or what its compression or archive holds."""
    top = file.read(8)
    file.seek(0)
    opener = next((opener for signature, opener in _PACKERS.items() if top.startswith(signature)), None)
    with ExitStack() as stack:
        if opener:
            file = stack.enter_context(opener(file))
        elif top.startswith(_ZIP):
            archive = stack.enter_context(zipfile.ZipFile(file))
            if "[Content_Types].xml" in archive.namelist() or "xl/workbook.xml" in archive.namelist():
                file.seek(0)
            else:
                name = _member_of(archive, source, member)
                if archive.getinfo(name).flag_bits & 1:
                    raise InputError(f"{source} is protected by a password. Unpack it first.")
                file = stack.enter_context(archive.open(name))
        yield file


def _member_of(archive: zipfile.ZipFile, source: str, wanted: str | None) -> str:
    paths = [PurePosixPath(name) for name in archive.namelist() if not name.endswith("/")]
    if "mimetype" in map(str, paths):
        raise InputError(f"{source} is an OpenDocument file. Save it as .xlsx or CSV.")
    paths = [path for path in paths if not path.name.startswith(".") and path.parts[0] != "__MACOSX"]
    tables = [
        path
        for path in paths
        if path.suffix.lower() not in (".md", ".pdf", ".docx") and "readme" not in path.stem.lower()
    ]
    chosen = [path for path in paths if wanted in (str(path), path.name)] or tables
    if len(chosen) == 1:
        return str(chosen[0])
    contents = listing(chosen) or "no table"
    if chosen and wanted:
        contents += f", but no {quoted(wanted)}"
    raise InputError(f"{source} holds {contents}. Name one of its files with `sheet`, or unpack it.")


def check_bytes(source: str, size: int, limit: int, verb: str) -> None:
    if size > limit:
        raise InputError(
            f"{source} {verb} over {limit // 2**20:,} MiB, which is the limit. Keep only what the analysis needs."
        )


def kind_of(file: IO[bytes], source: str) -> str:
    """The format. The file streams past first, so that one beyond the limits is never held in memory."""
    block = file.read(limits.LINE_BYTES)
    for signature, what in _NOT_TABLES.items():
        if block.startswith(signature):
            raise InputError(f"{source} is {what}, not a table. Export the counts as CSV or Excel.")
    kind = next((name for signature, name in _SIGNATURES.items() if block.startswith(signature)), "text")
    if kind in ("rds", "rda"):
        _check_r_size(block, source)

    width = _width_of_text(block)
    size = 0
    lines = 0
    while block:
        size += len(block)
        check_bytes(source, size, limits.UNPACKED_BYTES, "unpacks to")
        if kind == "text":
            breaks = max(block.count(b"\n"), block.count(b"\r"))
            if not breaks and len(block) == limits.LINE_BYTES:
                raise InputError(f"{source} has a line of over 1 MiB, which is the limit. Is it a table?")
            lines += breaks
            check_size(source, lines - 1, width)
        block = file.read(limits.LINE_BYTES)
    return kind


def _check_r_size(block: bytes, source: str) -> None:
    """Only the first object's size can be seen without parsing the file."""
    frame = _R_DATA_FRAME.search(block[:120])
    if frame:
        check_size(source, int.from_bytes(frame["rows"]), int.from_bytes(frame["columns"]))


def _width_of_text(block: bytes) -> int:
    """The number of values in a typical line."""
    unquoted = [b"".join(line.split(b'"')[::2]) for line in block.splitlines()[:60]] or [b""]
    separators = max(statistics.median_low(line.count(mark) for line in unquoted) for mark in b",;\t|")
    if separators:
        return separators + 1
    return statistics.median_low(len(line.split()) for line in unquoted)
