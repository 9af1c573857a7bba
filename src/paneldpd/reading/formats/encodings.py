"""Which encoding a text file is in."""

import codecs

from paneldpd.errors import InputError, quoted

GUESSED_ENCODING = "The file is not UTF-8, and was read as Windows-1252. If names look wrong, set `encoding`."
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BYTES_FOR_A_NUL = 4  # In UTF-16, Latin text has a NUL in every second byte. Fewer than one in this many is damage.


def encoding_of(raw: bytes, source: str, declared: str | None) -> str:
    candidates = [declared] if declared else _likely_encodings(raw)
    for encoding in candidates:
        try:
            text = raw.decode(encoding)
        except UnicodeError as error:
            if encoding == "utf-8-sig" and isinstance(error, UnicodeDecodeError):
                _refuse_faulty_utf8(raw, error.start, source)
            continue
        except LookupError:
            raise InputError(
                f"The encoding {quoted(encoding)} is unknown. Try 'utf-8', 'utf-16' or 'cp1252'."
            ) from None
        is_markup = text.lstrip()[:1] in ("<", "{", "[") and text.rstrip()[-1:] in (">", "}", "]")
        if "\0" in text or is_markup:
            break
        return encoding
    manner = f" as {declared}" if declared else ""
    raise InputError(
        f"{source} is not a table that can be read{manner}. Save it as CSV (UTF-8), Excel, Parquet, SAS, Stata or "
        "SPSS, or name its `encoding`."
    )


def _likely_encodings(raw: bytes) -> list[str]:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return [encoding]
    top = raw[:2000]
    if top.count(0) <= len(top) / _BYTES_FOR_A_NUL:
        return ["utf-8-sig", "cp1252"]
    # In UTF-16, every other byte of Latin text is 0.
    if top[1::2].count(0) > top[::2].count(0):
        return ["utf-16-le"]
    return ["utf-16-be"]


def _refuse_faulty_utf8(raw: bytes, place: int, source: str) -> None:
    """A file with more sound UTF-8 accents than faults is not in a code page, and would be garbled by one."""
    text = raw.decode(errors="replace")
    faults = text.count("\ufffd")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    if beyond_ascii <= 2 * faults:
        return
    row = raw.count(b"\n", 0, place) + 1
    if all("\ufffd" in line for line in text.splitlines() if not line.isascii()):
        raise InputError(f"{source} is not UTF-8 (see row {row}). Name its `encoding`, such as gbk or shift_jis.")
    raise InputError(
        f"{source}, row {row}: the file is UTF-8, but this row is not. Retype its accents, or set `encoding`."
    )
