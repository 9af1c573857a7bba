"""SAS, Stata and SPSS files.

All three store dates and durations as numbers, and only a display format says what they are. pyreadstat converts a few
formats by their exact names, so its conversion is turned off and each family of formats is converted here.
"""

import io
import re

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.errors import InputError, listing
from paneldpd.reading.formats.encodings import GUESSED_ENCODING
from paneldpd.reading.formats.frames import from_frame
from paneldpd.reading.table import Table, as_text, check_size

_SECONDS_A_DAY = 86_400
_SAS_AND_STATA_EPOCH = np.datetime64("1960-01-01", "ms")
_SPSS_EPOCH = np.datetime64("1582-10-14", "ms")
_MOST_SECONDS = 3e11  # Nearly 10,000 years.

_STATA_PERIODS_A_YEAR = {"th": 2, "tq": 4, "tm": 12, "tw": 52}
_SAS_DATETIME = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM.*|EURDFDT|(B|E|IS)8601D[NTXZ]"
)
_SAS_DURATION = re.compile(r"TIME|TIMEAMPM|HHMM|HOUR|MMSS|TOD|NLTIM(E|AP)|(B|E|IS)8601(T[MXZ]|LZ)")
_SAS_DATE = re.compile(
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|QTRR?|YEAR|YYMON|WEEK(DAT[EX]|DAY|[UVW])|"
    r"WORDDAT[EX]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|NLDATE.*|EURDF.*|(B|E|IS)8601DA"
)
_SPSS_DATE = re.compile(r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR")
_SPSS_DURATION = re.compile(r"[DM]?TIME")

# A transport file is a run of 80-byte records. A member's name lies in the third of its header.
_RECORD = 80
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8) +HEADER RECORD!{7}")


def read_statistical(raw: bytes, source: str, kind: str, member: str | None, encoding: str | None) -> Table:
    if kind == "xport":
        raw = _one_member(raw, source, member)
    try:
        return _read(raw, source, kind, encoding)
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{source} cannot be read as {encoding}. Name another `encoding`.") from None
    table = read_statistical(raw, source, kind, member, "cp1252")
    table.notes.append(GUESSED_ENCODING)
    return table


def _read(raw: bytes, source: str, kind: str, encoding: str | None) -> Table:
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    _, about = read(io.BytesIO(raw), metadataonly=True, encoding=encoding)
    rows = about.number_rows or 0
    if kind == "xport":  # It does not give its number of rows, but they are all of one width.
        row_bytes = max(sum(about.variable_storage_width.values()), 1)
        rows = (len(raw) - raw.find(b"HEADER RECORD*******OBS") - 2 * _RECORD) // row_bytes
    check_size(source, rows, about.number_columns)

    frame, about = read(io.BytesIO(raw), encoding=encoding, row_limit=limits.ROWS + 1, disable_datetime_conversion=True)
    convert = {"dta": _from_stata, "sav": _from_spss}.get(kind, _from_sas)
    for name, display_format in about.original_variable_types.items():
        if display_format and about.readstat_variable_types[name] != "string":
            frame[name] = convert(frame[name], display_format)
    table = from_frame(frame, source)
    table.value_labels = {as_text(name): labels for name, labels in about.variable_value_labels.items()}
    column_labels = about.column_names_to_labels.items()
    table.column_labels = {as_text(name): as_text(label) for name, label in column_labels if label}
    return table


def _one_member(raw: bytes, source: str, wanted: str | None) -> bytes:
    """pyreadstat would read a second data set as further rows of the first."""
    headers = [found for found in _MEMBER.finditer(raw) if found.start() % _RECORD == 0]
    if len(headers) < 2:
        return raw
    starts = [found.start() for found in headers]
    members = {}
    for header, end in zip(headers, [*starts[1:], len(raw)], strict=True):
        name_start = header.start() + 2 * _RECORD + 8
        name_length = 32 if header[1] == b"V8" else 8
        name = raw[name_start : name_start + name_length].decode("latin-1").strip()
        members[name] = slice(header.start(), end)
    for name, place in members.items():
        if wanted is not None and name.casefold() == wanted.casefold():
            return raw[: starts[0]] + raw[place]
    raise InputError(f"{source} holds the data sets {listing(members)}. Name one with `sheet`.")


def _from_stata(column: pd.Series, display_format: str) -> pd.Series:
    code = display_format.lstrip("%-")
    if code.startswith(("td", "d")):
        return _dates(column.astype(float) * _SECONDS_A_DAY, _SAS_AND_STATA_EPOCH)
    if code.startswith(("tc", "tC")):
        seconds = column.astype(float) / 1000
        shows_only_a_clock = re.fullmatch(r"[Hh]{2}[:MSs._!apmAP]*", code[2:])
        return _durations(seconds) if shows_only_a_clock else _dates(seconds, _SAS_AND_STATA_EPOCH)
    if code[:2] in _STATA_PERIODS_A_YEAR:
        return _period_starts(column.astype(float), _STATA_PERIODS_A_YEAR[code[:2]])
    return column


def _from_sas(column: pd.Series, display_format: str) -> pd.Series:
    family = _family(display_format)
    if _SAS_DATETIME.fullmatch(family):
        return _dates(column, _SAS_AND_STATA_EPOCH)
    if _SAS_DATE.fullmatch(family):
        return _dates(column * _SECONDS_A_DAY, _SAS_AND_STATA_EPOCH)
    if _SAS_DURATION.fullmatch(family):
        return _durations(column)
    return column


def _from_spss(column: pd.Series, display_format: str) -> pd.Series:
    family = _family(display_format)
    if _SPSS_DATE.fullmatch(family):
        return _dates(column, _SPSS_EPOCH)
    if _SPSS_DURATION.fullmatch(family):
        return _durations(column)
    return column


def _family(display_format: str) -> str:
    """A format without its width: MONYY7. → MONYY."""
    return display_format.upper().rstrip("0123456789.")


def _durations(seconds: pd.Series) -> pd.Series:
    """Numbers too large for a time were given the format by mistake, and stay numbers."""
    if seconds.abs().max() > _MOST_SECONDS:
        return seconds
    milliseconds = np.round(seconds.to_numpy(float) * 1000)
    known = np.isfinite(milliseconds)
    durations = np.full(len(seconds), np.timedelta64("NaT", "ms"))
    durations[known] = milliseconds[known].astype(np.int64)
    return pd.Series(durations, seconds.index)


def _dates(seconds: pd.Series, epoch: np.datetime64) -> pd.Series:
    durations = _durations(seconds)
    if durations.dtype.kind != "m":
        return durations
    return pd.Series(epoch + durations.to_numpy(), seconds.index)


def _period_starts(periods: pd.Series, periods_a_year: int) -> pd.Series:
    """Stata counts weeks, months, quarters and half-years from 1960."""
    years, period = np.divmod(periods, periods_a_year)
    if periods_a_year == 52:
        new_years = pd.to_datetime(pd.DataFrame({"year": 1960 + years, "month": 1, "day": 1}), errors="coerce")
        return new_years + pd.to_timedelta(7 * period, "D")
    months = 1 + period * 12 // periods_a_year
    return pd.to_datetime(pd.DataFrame({"year": 1960 + years, "month": months, "day": 1}), errors="coerce")
