"""What a column's name, and the way its values run, say about its role."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, column_hint, listing, quoted
from paneldpd.reading.table import Table, as_text, is_blank

# For each role, tiers of names. A name in an earlier tier wins, and a tie is the user's to break.
_USUAL = {
    "subject": [
        "subject",
        "id subjectid subjid usubjid patient patientid patid pid participant participantid person personid "
        "individual seqn",
        "recordid",
    ],
    "event": ["event", "eventtype", "type outcome", "paramcd"],
    "count": ["count", "counts n nevents numevents eventcount events cases", "aval"],
    "start": ["start", "tstart starttime startdate startday begin from"],
    "end": [
        "end",
        "stop tstop endtime stoptime enddate stopdate endday to",
        "time visittime obstime t",
        "date visitdate day days week weeks month months quarter year years visitday",
        "visit visitnumber visitno",
        "ady studyday",
    ],
    "entry": ["entry entrydate entrytime enrolled enrolment enrollment enroldate baselinedate"],
    "follow_up": [
        "followup followuptime followupend followupdays endoffollowup futime fu censor censortime exit exitdate"
    ],
}

ROLES = ("subject", "event", "start", "end", "count", "entry", "follow_up")


class CountColumn(NamedTuple):
    name: str
    event: str | None  # None if the event column says.
    time: float | None = None  # None if the time column says.


def key(name: str) -> str:
    return re.sub(r"[\s_.\-]|\(.*\)$", "", name).casefold()


_KNOWN = {name for tiers in _USUAL.values() for tier in tiers for name in tier.split()}


def is_usual(name: str) -> bool:
    return key(name) in _KNOWN


def named_column(table: Table, name: str, option: str) -> str:
    columns, name = list(table.frame.columns), as_text(name)
    alike = [column for column in columns if column.casefold() == name.casefold()]
    if name not in columns and len(alike) != 1:
        raise InputError(
            f"{table.source} has no column {quoted(name)} for `{option}`.{column_hint(name, columns)} Its "
            f"columns are {listing(columns, 30)}."
        )
    return name if name in columns else alike[0]


def has_name_of(name: str, role: str) -> bool:
    return any(key(name) in tier.split() for tier in _USUAL[role])


def usual_column(table: Table, role: str, free: Sequence[str], subjects: Array | None) -> str | None:
    """The free column with a usual name for a role. `subjects` numbers each row's subject, once that is known."""
    tiers = [found for tier in _USUAL[role] if (found := [name for name in free if key(name) in tier.split()])]
    if role == "end" and subjects is not None:
        # A column such as the study's end date, which is the same at every visit, is not the visit's time.
        varying = ([name for name in tier if varies_within(table.frame[name], subjects)] for tier in tiers)
        tiers = [tier for tier in varying if tier] or tiers
    if role == "subject" and tiers and len(tiers[0]) > 1:
        codes = [pd.factorize(table.frame[name])[0] for name in tiers[0]]
        if len(table.frame) > codes[0].max() + 1 > 1 and all(np.array_equal(codes[0], other) for other in codes):
            return tiers[0][0]  # Two labels for the same subjects.
    if tiers and len(tiers[0]) > 1:
        raise InputError(
            f"{table.source}: any of the columns {listing(tiers[0])} could be the {role}. Name one with `{role}`."
        )
    return tiers[0][0] if tiers else None


def varies_within(column: pd.Series, subjects: Array) -> bool:
    """Whether any subject has two different values. Empty cells do not count."""
    codes = pd.factorize(column.mask(is_blank(column)))[0]
    subjects, codes = subjects[codes >= 0], codes[codes >= 0]
    last = np.zeros(subjects.max(initial=0) + 1, codes.dtype)
    last[subjects] = codes
    return bool((last[subjects] != codes).any())


def is_numbering(values: Array, subjects: Array) -> bool:
    """Whether a column only counts the rows, or each subject's visits, missed ones included."""
    if len(values) < 12 or not np.isfinite(values).all() or values.min() not in (0, 1) or values.max() < 2:
        return False
    if len(np.unique(values)) == len(values):
        return bool(np.ptp(values) == len(values) - 1 or (np.diff(values) > 0).all())
    order = np.lexsort((values, subjects))
    same, steps = np.diff(subjects[order]) == 0, np.diff(values[order])
    firsts = values[order][np.append(True, ~same)]
    return bool(
        same.sum() >= 8
        and steps[same].min() >= 1
        and min((steps[same] == 1).mean(), (firsts == values.min()).mean()) > 0.6
    )
