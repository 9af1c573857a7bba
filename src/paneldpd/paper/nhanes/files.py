"""Getting and reading the survey's public XPT files."""

import hashlib
import http.client
import io
import time
import urllib.error
import urllib.request
import warnings
from pathlib import Path

import pandas as pd

from paneldpd.errors import InputError
from paneldpd.files import Place, atomically

_SIGNATURE = b"HEADER RECORD*******LIBRARY HEADER RECORD"
_RECORD_BYTES = 80
_MOST_BYTES = 200 * 2**20
_PERMANENT_HTTP_ERRORS = (400, 401, 403, 404, 410)  # Trying again would not help.


def download(url: str, target: Place, advice: str, timeout: float = 60, attempts: int = 3, pause: float = 2) -> None:
    """Fetch an XPT file. `target` appears only once the whole file has been checked."""
    for attempt in range(1, attempts + 1):
        try:
            raw = _fetch(url, timeout)
            break
        except (OSError, http.client.HTTPException, InputError) as error:
            permanent = isinstance(error, urllib.error.HTTPError) and error.code in _PERMANENT_HTTP_ERRORS
            if permanent or attempt == attempts:
                reason = getattr(error, "reason", error)
                raise InputError(f"Could not download {url}: {reason}. {advice}") from None
            time.sleep(pause * attempt)
    with atomically(target) as scratch:
        scratch.write_bytes(raw)


def _fetch(url: str, timeout: float) -> bytes:
    with urllib.request.urlopen(url, timeout=timeout) as response:
        raw = response.read(_MOST_BYTES)
        if response.length:  # Bytes that the server announced, and that have not come.
            raise InputError(f"it was cut off after {len(raw):,} bytes")
    _parse(raw)  # A server may send an error page as if it were the file.
    return raw


def read_survey_file(path: Place, checksum: str | None = None) -> pd.DataFrame:
    """A file's answers by respondent."""
    raw = Path(path).read_bytes()
    try:
        answers = _parse(raw)
    except InputError as error:
        raise InputError(f"{path} cannot be used: {error}. Delete it and download it again.") from None
    if checksum and hashlib.sha256(raw).hexdigest() != checksum:
        warnings.warn(
            f"The checksum of {path} differs from the known one. The agency revises its files, so counts may differ.",
            stacklevel=2,
        )
    answers = answers.select_dtypes("number")
    answers = answers.mask(answers.abs() < 1e-70, 0)  # pandas reads the format's zero as 5.4e-79.
    return answers.astype({"SEQN": int}).set_index("SEQN")


def _parse(raw: bytes) -> pd.DataFrame:
    if raw.lstrip().startswith(b"<"):
        raise InputError("it is a web page, not an XPT file")
    if not raw.startswith(_SIGNATURE):
        raise InputError("it is not an XPT file")
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            pd.read_sas(io.BytesIO(raw), format="xport", iterator=True) as reader,
        ):
            answers = reader.read()
            end_of_rows = reader.record_start + len(answers) * reader.record_length
    except (ValueError, TypeError, KeyError, StopIteration):
        raise InputError("it is damaged or cut off") from None
    # A whole file is padded with spaces to a whole number of records.
    padding = raw[end_of_rows:]
    if len(raw) % _RECORD_BYTES != 0 or padding.strip(b" "):
        raise InputError("it is cut off")
    if "SEQN" not in answers:
        raise InputError("it has no column SEQN, so it is not an NHANES file")
    return answers
