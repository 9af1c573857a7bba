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


def download(url: str, target: Place, advice: str, timeout: float = 60, attempts: int = 3, pause: float = 2) -> None:
    """Fetch an XPT file. `target` appears only once the whole file has been checked."""
    for attempt in range(1, attempts + 1):
        try:
            with urllib.request.urlopen(url, timeout=timeout) as response:
                raw = response.read(_MOST_BYTES)
                if response.length:
                    raise InputError(f"it was cut off after {len(raw):,} bytes")
            _parse(raw)
            break
        except (OSError, http.client.HTTPException, InputError) as error:
            final = isinstance(error, urllib.error.HTTPError) and error.code in (400, 401, 403, 404, 410)
            if final or attempt == attempts:
                raise InputError(f"Could not download {url}: {getattr(error, 'reason', error)}. {advice}") from None
            time.sleep(pause * attempt)
    with atomically(target) as scratch:
        scratch.write_bytes(raw)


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
    # pandas reads the format's zero as 5.4e-79.
    answers = answers.select_dtypes("number")
    return answers.mask(answers.abs() < 1e-70, 0).astype({"SEQN": int}).set_index("SEQN")


def _parse(raw: bytes) -> pd.DataFrame:
    if not raw.startswith(_SIGNATURE):
        raise InputError(f"it is {'a web page, ' * raw.lstrip().startswith(b'<')}not an XPT file")
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            pd.read_sas(io.BytesIO(raw), format="xport", iterator=True) as reader,
        ):
            answers = reader.read()
            rest = raw[reader.record_start + len(answers) * reader.record_length :]
    except (ValueError, TypeError, KeyError, StopIteration):
        raise InputError("it is damaged or cut off") from None
    if len(raw) % _RECORD_BYTES or rest.strip(b" "):
        raise InputError("it is cut off")
    if "SEQN" not in answers:
        raise InputError("it has no column SEQN, so it is not an NHANES file")
    return answers
