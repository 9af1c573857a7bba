"""Dates, typed or as text → days since 1970.

pandas parses the text. Left to itself it decides the order of day and month for each date apart, so for dates that are
all digits every order is tried on all of them, and the one that reads the most is taken. A tie is refused.
"""

import re
from collections.abc import Sequence
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, quoted
from paneldpd.reading.conventions.months import in_english
from paneldpd.reading.table import Problems, is_blank
from paneldpd.reading.values import MISSING, distinct_texts, is_numeric

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
_IN_DIGITS = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"
_IN_WORDS = (
    rf"{_WEEKDAY}(?:{_DAY}[-/. ]*{_MONTH}[-/, ]*(?:\d\d|\d{{4}})|{_MONTH}[-/ ]*{_DAY}[-/, ]+(?:\d\d|\d{{4}})|"
    rf"\d{{4}}[-/ ]?{_MONTH}[-/ ]?{_DAY})"
)
_MONTH_OR_QUARTER = rf"\d{{4}}[-/]\d\d?|\d\d?[-/]\d{{4}}|{_MONTH}[-/ ]?\d{{4}}|\d{{4}}[-/ ]?{_MONTH}|\d{{4}}-?q[1-4]"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
_DATE_LIKE = re.compile(rf"(?:{_IN_DIGITS}|{_IN_WORDS})(?!\d).*|{_MONTH_OR_QUARTER}", re.IGNORECASE)
_DAY_AND_CLOCK = re.compile(rf"(?P<day>.+?)(?:(?:,? +|[:T])(?P<clock>{_CLOCK}))?", re.IGNORECASE)
_ZONE = r"(:\d\d(?:\.\d+)?(?: ?[AaPp][Mm])?) ?(?:[A-Z][a-z]+/\S+|[A-Z]{3,5}|Z)? ?(?:[-+]\d\d?:?(?:\d\d)?)?$"
_NAMED_ZONE = r"(:\d\d(?: ?[AP]M)?) (?:[A-Z][a-z]+/\S+|[A-Z]{3,5})\b"
_ORDERS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d")
_SAMPLE = 1000


class _Parsed(NamedTuple):
    days: Array  # For each text.
    ambiguous: Array
    rival_formats: tuple[str, ...]


def holds_dates(column: pd.Series) -> bool:
    if column.dtype.kind == "M":
        return True
    if is_numeric(column):
        return False
    _, texts = distinct_texts(column.iloc[np.flatnonzero(~is_blank(column))[:_SAMPLE]])
    texts = in_english([text for text in texts if text.casefold() not in MISSING])
    return 2 * sum(bool(_DATE_LIKE.fullmatch(text)) for text in texts) > len(texts)


def holds_durations(column: pd.Series) -> bool:
    return bool(column.dtype.kind == "m")


def in_days(durations: pd.Series) -> Array:
    return durations.to_numpy() / np.timedelta64(1, "D")


def read_days(
    columns: Sequence[pd.Series], date_format: str | None, problems: Problems, required: Sequence[bool | Array]
) -> list[Array]:
    """One order of day and month must serve all the columns. `required` says where each may not be empty."""
    distinct = {place: distinct_texts(column) for place, column in enumerate(columns) if column.dtype.kind != "M"}
    texts = pd.Series(sorted({text for _, column_texts in distinct.values() for text in column_texts}), dtype="str")
    standard_texts = _without_zones(pd.Series(in_english(texts.tolist()), dtype="str"))
    parsed = _parse(texts, standard_texts, date_format)
    is_empty = texts.str.casefold().isin(MISSING).to_numpy()
    is_period = standard_texts.str.fullmatch(_MONTH_OR_QUARTER, case=False).to_numpy(bool)
    remedy = "Write it as 2024-03-31, or set `date_format`."

    zone = next((column.dt.tz for column in columns if isinstance(column.dtype, pd.DatetimeTZDtype)), None)
    result = []
    for place, column in enumerate(columns):
        if place not in distinct:
            days = _days_since_1970(column, zone)
            problems.add_values(column, np.isnan(days) & required[place], "", "Give the date.")
            result.append(days)
            continue
        codes, column_texts = distinct[place]
        rows = pd.Index(texts).get_indexer(column_texts)[codes]
        days = parsed.days[rows]
        unreadable = np.isnan(days) & (~is_empty[rows] | required[place])
        problems.add_values(column, unreadable, "is not a date like the others", remedy)
        if (np.isfinite(days) & ~is_period[rows]).any():
            problems.add_values(column, is_period[rows] & ~unreadable, "lacks its day", "Complete the date.")
        problems.add_values(
            column,
            parsed.ambiguous[rows],
            "could have its day and month either way round",
            f"Set `date_format` to {' or '.join(map(repr, parsed.rival_formats))}, or write dates as 2024-03-31.",
        )
        result.append(days)
    return result


def days_or_nan(column: pd.Series, date_format: str | None = None) -> Array:
    """For a look at a column that has no role. It is all NaN if any date cannot be read."""
    problems = Problems("")
    days = read_days([column], date_format, problems, required=[False])[0]
    return np.full(len(column), np.nan) if problems.found else days


def _without_zones(texts: pd.Series) -> pd.Series:
    """Times as their clocks showed them. If every one has an offset from UTC, they stay, and are read as instants."""
    clocks = texts.str.replace(_ZONE, r"\1", regex=True)
    have_offsets = texts.str.fullmatch(r"\d{4}-.*:\d\d(\.\d+)? ?(Z|[-+]\d\d:?(\d\d)?)|\D*")
    return texts if have_offsets.all() else clocks


def _days_since_1970(dates: pd.Series, zone: tzinfo | None = None) -> Array:
    """By the local clock, so that a day on which it changes is still one day."""
    if dates.dt.tz is not None:
        dates = dates.dt.tz_convert(zone).dt.tz_localize(None)
    return (dates.to_numpy() - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def _to_days(texts: pd.Series, date_format: str) -> Array:
    return _days_since_1970(pd.to_datetime(texts, format=date_format, errors="coerce", utc=True))


def _parse(written: pd.Series, texts: pd.Series, date_format: str | None) -> _Parsed:
    """Each way of reading fills in what those before it could not read. `texts` are in English, and have no zone."""
    days = np.full(len(texts), np.nan)
    if not (date_format or "").startswith("%Y-%d"):
        days = _to_days(texts.where(texts.str.match(r"\d{4}-\d\d-\d\d")), "ISO8601")
    if date_format:
        days = np.where(np.isnan(days), _by_declared_format(written, date_format), days)
    ambiguous = np.zeros(len(texts), bool)
    unread = np.isnan(days) & (texts != "").to_numpy()
    if not unread.any():
        return _Parsed(days, ambiguous, ())

    parts = texts[unread].str.extract(f"^{_DAY_AND_CLOCK.pattern}$", flags=re.IGNORECASE)
    day_texts = parts["day"].fillna("")
    if date_format:
        day_format = re.sub(r"[ ,:T]*%[HI].*", "", date_format)
        in_digits = _Parsed(_by_declared_format(day_texts, day_format), ambiguous[unread], ())
    else:
        in_digits = _in_digits(day_texts)
    whole_days = np.where(np.isnan(in_digits.days), _in_words(day_texts), in_digits.days)
    days[unread] = whole_days + _fractions_of_a_day(parts["clock"])
    ambiguous[unread] = in_digits.ambiguous
    return _Parsed(days, ambiguous, in_digits.rival_formats)


def _by_declared_format(texts: pd.Series, date_format: str) -> Array:
    if "%V" in date_format and not re.search("%[uwaA]", date_format):  # A week stands for its Monday.
        return _by_declared_format(texts + " 1", f"{date_format} %u")
    if " %Z" in date_format:  # Summer times have names that no parser knows, and the clock's time is what counts.
        return _by_declared_format(texts.str.replace(_NAMED_ZONE, r"\1", regex=True), date_format.replace(" %Z", ""))
    try:
        return _to_days(texts, date_format)
    except (ValueError, re.error) as error:
        raise InputError(
            f"date_format {quoted(date_format)} is not valid ({error}). An example is '%d/%m/%Y'."
        ) from None


def _in_digits(texts: pd.Series) -> _Parsed:
    days = np.full(len(texts), np.nan)
    ambiguous = np.zeros(len(texts), bool)
    rival_formats: tuple[str, ...] = ()
    for mark in "/.-":
        chosen = (texts.str.fullmatch(_IN_DIGITS) & texts.str.contains(mark, regex=False)).to_numpy(bool)
        if not chosen.any():
            continue
        # Where dots separate, a year of two digits does not come first.
        formats = [order.replace(" ", mark) for order in _ORDERS if mark != "." or not order.startswith("%y")]
        readings = {form: _to_days(texts[chosen], form) for form in formats}
        most = max(np.isfinite(reading).sum() for reading in readings.values())
        best, *rivals = [form for form, reading in readings.items() if np.isfinite(reading).sum() == most]
        days[chosen] = readings[best]
        for rival in rivals:
            differs = np.isfinite(readings[best]) & (readings[rival] != readings[best])
            if differs.any():
                ambiguous[chosen] = differs
                rival_formats = (best, rival)
                break
    return _Parsed(days, ambiguous, rival_formats)


def _in_words(texts: pd.Series) -> Array:
    """Dates that name their month, and months and quarters, which stand for their first day."""
    days = np.full(len(texts), np.nan)
    is_day = texts.str.fullmatch(_IN_WORDS, case=False).to_numpy(bool)
    words = texts[is_day].str.replace(rf"(?i)^{_WEEKDAY}|(?<=\d)(st|nd|rd|th)", "", regex=True)
    spaced = words.map(lambda text: " ".join(re.findall(r"\d+|[^\W\d]+", text))).astype("str")
    spaced = spaced.str.replace(r"(?i)([a-z]{3})[a-z]*", r"\1", regex=True)
    for form in ("%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y", "%Y %b %d"):
        days[is_day] = np.where(np.isnan(days[is_day]), _to_days(spaced, form), days[is_day])

    for place in np.flatnonzero(texts.str.fullmatch(_MONTH_OR_QUARTER, case=False)):
        text = re.sub(r"(?i)(?<=[a-pr-z])(?=\d)|(?<=\d)(?=[a-pr-z])", " ", texts.iloc[place])
        try:
            days[place] = pd.Period(text).asfreq("D", how="start").ordinal
        except ValueError:
            continue  # Such as 2021-22, which stays unread.
    return days


def _fractions_of_a_day(clocks: pd.Series) -> Array:
    moments = "1970-01-01 " + clocks.fillna("0:00").astype("str")
    codes, distinct = pd.factorize(moments)
    return _to_days(pd.Series(distinct), "mixed")[codes]
