"""Visits that are named by their time, as in "Week 4", "3 months" or REDCap's "week_4_arm_1"."""

import pandas as pd

from paneldpd.errors import quoted
from paneldpd.reading.columns.rows import Rows
from paneldpd.reading.dates import DAYS_IN, holds_dates
from paneldpd.reading.evidence import MOST
from paneldpd.reading.values import labels

_SAMPLE = 200  # Rows enough to tell labels from numbers.
_UNIT = r"(?<![a-z])(?P<unit>days?|d|weeks?|wks?|w|months?|mos?|mths?|m|years?|yrs?|y)(?![a-z])"
_NUMBER = r"(?P<number>(?:(?<= )-)?\d+(?:\.\d+)?)"
# Only a visit's own number may stand beside the time. "Weeks 1-4" and "Year 1 Month 3" are not read.
_BEFORE = r"^(?:v(?:isit)? ?\d+\b)?\D*?"
_FORMS = (rf"{_BEFORE}{_UNIT}[ .-]*?{_NUMBER}\D*$", rf"{_BEFORE}{_NUMBER}(?:st|nd|rd|th)?[ -]?{_UNIT}\D*$")
_IN_OTHER_WORDS = rf"^(?P<unit>[^\d<>=≤≥~+-]*?){_NUMBER}(?:\.? ?[^\W\d]+)?$"  # Such as "Visit 2" or "4. Woche".
_DAYS_BY_INITIAL = {unit[0]: days for unit, days in DAYS_IN.items()}
_ARM = r"_arm_\d+$| \(arm \d+:.*\)$"  # REDCap adds it to an event's name.
_WINDOW = r"\(? ?(?:±|\+/-).*"  # As in "Week 4 (± 3 days)".
_BASELINE = "baseline|enroll?ment|randomi[sz]ation"
# "4 weeks after treatment" is not "Week 4".
_OTHER_CLOCK = r"post|after|follow|\bfu\b|pre|before|extension|run.?in|screen|wash"


def read_visit_labels(rows: Rows, name: str) -> None:
    """Put numbers in place of a column's labels. One that gives no time stays, to be named if a count needs it."""
    table = rows.table
    column = table.frame[name]
    if column.dtype.kind != "O" or holds_dates(column):
        return
    if rows.numbers.read(column.head(_SAMPLE)).unreadable.mean() <= MOST:
        return
    found = labels(column).array
    texts = pd.Series(found.categories, dtype=object)
    words = texts.str.casefold().str.replace(f"{_ARM}|{_WINDOW}", "", regex=True).str.replace("_", " ")
    parts = words.str.extract(_FORMS[0]).fillna(words.str.extract(_FORMS[1])).dropna()
    if parts.empty:
        parts = words.str.extract(_IN_OTHER_WORDS).dropna()
        if words[parts.index].str.replace(r"[\d .]", "", regex=True).nunique() != 1:
            return
    has_other_clock = words[parts.index].str.contains(_OTHER_CLOCK)
    if not has_other_clock.all():
        parts = parts[~has_other_clock]

    times = parts["number"].astype(float)
    initials = parts["unit"].str[0]
    if initials.nunique() > 1:
        times *= initials.map(_DAYS_BY_INITIAL) / DAYS_IN[rows.options.time_unit]
    example = f"{quoted(texts[times.index[-1]])} is {times.iloc[-1]:g}"
    table.notes.append(f"The labels in column {quoted(name)} were read as times, so that {example}.")
    texts[words.str.contains(_BASELINE) & ~words.str.contains(_OTHER_CLOCK)] = "0"
    texts[times.index] = times.map("{:.10g}".format)
    table.frame = table.frame.assign(**{name: texts.astype("str").array[found.codes]})
