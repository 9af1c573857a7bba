"""What a column's name and content say about its role."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.errors import InputError, listing, quoted, suggestion
from paneldpd.options import Visits
from paneldpd.reading.table import Table, as_text
from paneldpd.reading.values import NumberReader

# For each role, tiers of names. A name in an earlier tier wins, and a tie is the user's to break.
_USUAL = {
    "subject": [
        "subject",
        "id subjectid subjid usubjid patient patientid patid pid participant participantid person personid "
        "individual seqn",
    ],
    "event": ["event", "eventtype", "type outcome"],
    "count": ["count", "counts n nevents numevents eventcount events cases"],
    "start": ["start", "tstart starttime startdate startday begin from"],
    "end": [
        "end",
        "stop tstop endtime stoptime enddate stopdate endday to",
        "time visittime obstime t",
        "date visitdate day days week weeks month months quarter year years visitday",
        "visit visitnumber visitno",
    ],
    "entry": ["entry entrydate entrytime enrolled enrolment enrollment enroldate baselinedate"],
}
_USUAL_COVARIATES = re.compile(
    r"age|sex|gender|male|female|trt|treat.*|arm|group|dose.*|drug|site|centre|center|weight|height|bmi|"
    r"smok.*|exposure|offset|score|season|total|sum"
)

ROLES = ("subject", "event", "start", "end", "count", "entry")


class CountColumn(NamedTuple):
    name: str
    event: str | None  # None if the event column says.
    time: float | None = None  # None if the time column says.


def _key(name: str) -> str:
    return re.sub(r"[\s_.\-]|\(.*\)$", "", name).casefold()


_KNOWN = {name for tiers in _USUAL.values() for tier in tiers for name in tier.split()}


def is_usual(name: str) -> bool:
    return _key(name) in _KNOWN


def named_column(table: Table, name: str, option: str) -> str:
    columns, name = list(table.frame.columns), as_text(name)
    alike = [column for column in columns if column.casefold() == name.casefold()]
    if name not in columns and len(alike) != 1:
        raise InputError(
            f"{table.source} has no column {quoted(name)} for `{option}`.{suggestion(name, columns)} Its "
            f"columns are {listing(columns, 30)}."
        )
    return name if name in columns else alike[0]


def find_roles(table: Table, named: Mapping[str, str | None], taken: Sequence[str]) -> dict[str, str]:
    """The column for each role in `named` that has one: the user's, or else one with a usual name."""
    roles = {role: named_column(table, name, role) for role, name in named.items() if name is not None}
    if len(set(roles.values())) < len(roles):
        raise InputError(f"{table.source}: one column cannot have two roles, as in {roles}.")
    for role in named:
        free = [column for column in table.frame.columns if column not in (*taken, *roles.values())]
        tiers = ([column for column in free if _key(column) in tier.split()] for tier in _USUAL[role])
        found = next(filter(None, tiers), [])
        if role not in roles and len(found) > 1:
            raise InputError(
                f"{table.source}: any of the columns {listing(found)} could be the {role}. Name one with `{role}`."
            )
        if role not in roles and found:
            roles[role] = found[0]
    return roles


def require_roles(table: Table, roles: Mapping[str, str], needed: Sequence[str]) -> None:
    what = {"subject": "subject", "end": "visit's time (the interval's end)", "count": "count"}
    missing = [f"the {what[role]}: name it with `{role}`" for role in needed if role not in roles]
    if missing:
        raise InputError(
            f"{table.source} has no column for {'; nor for '.join(missing)}. Its columns are "
            f"{listing(table.frame.columns, 30)}."
        )


def is_event_column(table: Table, roles: Mapping[str, str], numbers: NumberReader) -> bool:
    """Whether a column that only its name suggests does hold event types."""
    column = table.frame[roles["event"]]
    if "count" not in roles:  # In id,time,event it holds counts.
        return "start" in roles or numbers.read(column).unreadable.mean() > 0.5
    if (
        not _key(roles["event"]).startswith("event")
        and column.nunique() > 1
        and column.groupby(table.frame[roles["subject"]]).nunique().max() == 1
    ):
        raise InputError(
            f"{table.source}: column {quoted(column.name)} could hold event types or a covariate. Name it "
            "with `event` or `covariates`."
        )
    return True


def infer_counts(table: Table, roles: Mapping[str, str], covariates: Sequence[str], numbers: NumberReader) -> list[str]:
    """The count columns of a table with a row for each visit, if there is no doubt about them."""
    if "count" in roles and _key(roles["count"]) in ("count", "counts"):
        return [roles["count"]]
    frame, fixed = table.frame, [name for role, name in roles.items() if role != "count"]
    values = {}
    for name in frame.columns:
        if name not in (*fixed, *covariates) and _key(name) not in _USUAL["end"][-1].split():
            found = numbers.read(frame[name])
            if found.unreadable.sum() <= np.isfinite(found.values).sum() > 0:
                values[name] = pd.Series(found.values).dropna()
    subjects = pd.Series(pd.factorize(frame[roles["subject"]])[0])
    some_zero = any((column == 0).any() for column in values.values())

    def doubtful(name: str) -> bool:
        column = values[name]
        steady = column.any() and column.groupby(subjects).nunique().max() == 1
        like_a_measure = (column % 1 != 0).mean() > 0.3 or (some_zero and column.min() >= 15)
        like_a_time = is_usual(name) and name != roles.get("count") and _key(name) != "event"
        return bool(steady or like_a_measure or like_a_time or _USUAL_COVARIATES.fullmatch(_key(name)))

    if not values:
        require_roles(table, {}, ["count"])
    if unclear := [name for name in values if doubtful(name)]:
        raise InputError(
            f"{table.source}: it is unclear whether {listing(unclear)} holds counts or a covariate. "
            f"Of {listing(values, 30)}, name those that are counts with `counts`, or the others with `covariates`."
        )
    return list(values)


def visit_columns(table: Table, visits: Visits) -> list[CountColumn]:
    """The count columns of a table with a row for each subject."""
    if isinstance(visits, str):
        if visits.count("{time}") != 1 or visits.count("{event}") > 1:
            raise InputError(
                f"`visits` is {quoted(visits)}, but a pattern needs {{time}} once, as in '{{event}}_{{time}}'."
            )
        pattern = (
            re.escape(visits)
            .replace(r"\{time\}", r"(?P<time>[0-9]+(?:\.[0-9]+)?)")
            .replace(r"\{event\}", "(?P<event>.+?)")
        )
        matches = list(filter(None, (re.fullmatch(pattern, name, re.IGNORECASE) for name in table.frame.columns)))
        if not matches:
            raise InputError(
                f"{table.source} has no column like {quoted(visits)}. Its columns are "
                f"{listing(table.frame.columns, 30)}."
            )
        return [CountColumn(match[0], match.groupdict().get("event"), float(match["time"])) for match in matches]
    columns = []
    for key, value in visits.items():
        for name, time in value.items() if isinstance(value, Mapping) else [(key, value)]:
            if not isinstance(time, int | float | np.number) or not 0 <= time < np.inf:
                raise InputError(
                    f"`visits` gives column {quoted(name)} the time {quoted(time)}, but it must be a number from 0 up."
                )
            columns.append(
                CountColumn(
                    named_column(table, name, "visits"),
                    as_text(key) if isinstance(value, Mapping) else None,
                    float(time),
                )
            )
    if not columns:
        raise InputError("`visits` names no column.")
    return columns
