"""Recognise bytes by their content, and unpack them within the limits."""

import bz2
import gzip
import lzma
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


@contextmanager
def unpacked(file: IO[bytes], source: str, member: str | None) -> Iterator[IO[bytes]]:
    """The file itself, or what its compression or archive holds."""
    top = file.read(8)
    file.seek(0)
    with ExitStack() as stack:
        if opener := next((opener for signature, opener in _PACKERS.items() if top.startswith(signature)), None):
            file = stack.enter_context(opener(file))
        elif top.startswith(_ZIP):
            archive = stack.enter_context(zipfile.ZipFile(file))
            if "[Content_Types].xml" in archive.namelist() or "xl/workbook.xml" in archive.namelist():
                file.seek(0)
            else:
                file = stack.enter_context(archive.open(_member_of(archive, source, member)))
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
    if len(chosen) != 1:
        fault = "no table" if not chosen else f"{listing(chosen)}{f', but no {quoted(wanted)}' if wanted else ''}"
        raise InputError(f"{source} holds {fault}. Name one of its files with `sheet`, or unpack it.")
    return str(chosen[0])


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
    top = [b"".join(line.split(b'"')[::2]) for line in block.splitlines()[:60]] or [b""]  # Without quoted text.
    width = 1 + max(statistics.median_low(line.count(mark) for line in top) for mark in b",;\t|")
    width = width if width > 1 else statistics.median_low(len(line.split()) for line in top)
    size = lines = 0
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
