"""Decide each column's role."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, quoted
from paneldpd.options import TIME, ReadOptions, as_list
from paneldpd.reading import columns
from paneldpd.reading.columns import CountColumn
from paneldpd.reading.counts import has_covariate_name, infer_counts, lacks_zeros
from paneldpd.reading.intervals.event_times import end_at_events
from paneldpd.reading.table import Table, as_text
from paneldpd.reading.values import NumberReader, holds_dates
from paneldpd.reading.wide import visit_columns

BASELINE = "baseline_"
NUMBERING = "it only numbers the rows or visits"
_TIME_WORD = re.compile(r"(?i)day|date|time|week|month|year|dy$")
_LOG_ADVICE = (
    "If each row is one event, name the column with each subject's end of follow-up as `follow_up`, or count the "
    "events into intervals."
)


class Roles(NamedTuple):
    columns: dict[str, str]  # For those of `columns.ROLES`, and `origin`, that the table has.
    counts: list[CountColumn]  # There are none if each row is one event.
    others: list[str]  # They may serve as covariates.
    why: dict[str, str]  # The reason for each column's role.


def decide_roles(table: Table, options: ReadOptions) -> Roles:
    if table.row_names is not None:
        if options.subject is not None and as_text(options.subject) == table.row_names.name:
            table.frame.insert(0, table.row_names.name, table.row_names)
        else:
            table.notes.append("The first column was taken for row names, and left out.")
    declared = [
        columns.named_column(table, name, "covariates")
        for name in options.covariates
        if not _is_derived(table, name, options)
    ]
    why = dict.fromkeys(declared, "named as a covariate")
    roles, found = (_by_visit if options.visits is None else _by_subject)(table, options, declared, why)
    if "event" not in roles:
        found = [column._replace(event=column.event or "count") for column in found]
    if any(role != name for role, name in roles.items()) or "count" not in roles:
        parts = [f"{role} {quoted(name)}" for role, name in roles.items() if role != "count"]
        counts = f"counts {listing(column.name for column in found)}" if found else "each row is one event"
        table.notes.append(f"Columns: {'; '.join(filter(None, [', '.join(parts), counts]))}.")
    if len(table.frame) * len(found) > limits.COUNTS:
        raise InputError(f"{table.source} has more than {limits.COUNTS:,} counts, which is the limit.")
    used = {*roles.values(), *(column.name for column in found)}
    if isinstance(options.origin, str) and (
        own := [name for name in table.frame if name.casefold() == options.origin.casefold()]
    ):
        roles["origin"] = own[0]
    return Roles(roles, found, [name for name in table.frame.columns if name not in used], why)


def _is_derived(table: Table, name: str, options: ReadOptions) -> bool:
    """Whether a model can name this covariate though the file has no such column."""
    if options.baseline_counts and str(name).startswith(BASELINE):
        return True
    return name == TIME and TIME not in table.frame.columns.str.casefold()


def _take_time_as_end(table: Table, roles: dict[str, str], declared: list[str], why: dict[str, str]) -> None:
    """A formula's `time` is a covariate only where another column gives the visits' real times."""
    name = next((name for name in declared if name.casefold() == TIME), None)
    if name is None or "subject" not in roles:
        return
    if "end" in roles:
        end = roles["end"]
        is_numbered = why[end] == "by its name" and columns.key(end) in ("visit", "visitnumber", "visitno")
        if not is_numbered or not columns.varies_within(table.frame[name], _subject_codes(table, roles)):
            return
        del why[end]
    roles["end"] = name
    why[name] = "by its name"


def _assign(
    table: Table, options: ReadOptions, wanted: list[str], taken: list[str], why: dict[str, str]
) -> dict[str, str]:
    """The column for each wanted role that has one: the user's, or else one with a usual name."""
    named = {role: name for role in columns.ROLES if (name := getattr(options, role)) is not None}
    if idle := [role for role in named if role not in wanted]:
        raise InputError(
            f"`{idle[0]}` has no use beside `{'counts' if options.visits is None else 'visits'}`. Leave one out."
        )
    roles = {role: columns.named_column(table, name, role) for role, name in named.items()}
    if len(set(roles.values())) < len(roles):
        raise InputError(f"{table.source}: one column cannot have two roles, as in {roles}.")
    why |= {name: f"named with `{role}`" for role, name in roles.items()}
    for role in wanted:
        free = [name for name in table.frame.columns if name not in (*taken, *roles.values())]
        subjects = _subject_codes(table, roles) if "subject" in roles and role == "end" else None
        if role not in roles and role != "follow_up" and (name := columns.usual_column(table, role, free, subjects)):
            roles[role], why[name] = name, "by its name"
    return roles


def _subject_codes(table: Table, roles: dict[str, str]) -> Array:
    return pd.factorize(table.frame[roles["subject"]], use_na_sentinel=False)[0]


def _by_subject(
    table: Table, options: ReadOptions, declared: list[str], why: dict[str, str]
) -> tuple[dict[str, str], list[CountColumn]]:
    assert options.visits is not None
    numbers = NumberReader(table, options, table.frame.columns)
    found = visit_columns(table, options.visits, as_list(options.counts), declared, numbers)
    why |= {column.name: f"`visits` puts it at time {column.time:g}" for column in found}
    wanted = ["subject", "entry", *["event"] * any(column.event is None for column in found)]
    roles = _assign(table, options, wanted, [*declared, *(column.name for column in found)], why)
    if "subject" not in roles:
        _require(table, roles, ["subject"] * ("event" in roles))
        table.notes.append("No column names the subjects, so each row is one. If that is wrong, set `subject`.")
    return roles, found


def _by_visit(
    table: Table, options: ReadOptions, declared: list[str], why: dict[str, str]
) -> tuple[dict[str, str], list[CountColumn]]:
    names = list(dict.fromkeys(columns.named_column(table, name, "counts") for name in as_list(options.counts)))
    wanted = ["subject", "start", "end", "entry"] if names else list(columns.ROLES)
    roles = _assign(table, options, wanted, [*declared, *names], why)
    why |= dict.fromkeys(names, "named with `counts`")
    _take_time_as_end(table, roles, declared, why)
    _require(table, roles, ["subject", "end"])
    subjects, numbers = (
        _subject_codes(table, roles),
        NumberReader(table, options, table.frame.columns.drop(roles["subject"])),
    )
    if "event" in roles and options.event is None and not _holds_event_types(table, roles, numbers):
        del roles["event"]
    if (
        "count" in roles
        and options.count is None
        and "event" not in roles
        and columns.key(roles["count"]) not in ("count", "counts")
    ):
        del roles["count"]  # Such as `n` or `cases`, which may be one of several.
    free = [name for name in table.frame.columns if name not in (*roles.values(), *declared, *names)]
    why |= {
        name: NUMBERING
        for name in free
        if not options.cumulative and columns.is_numbering(numbers.read(table.frame[name]).values, subjects)
    }
    free = [name for name in free if why.get(name) != NUMBERING]

    if not names and "count" not in roles:
        if "follow_up" not in roles and (name := _follow_up(table, options, roles, free, subjects, numbers)):
            roles["follow_up"], why[name] = name, "by its name, and it is constant within subjects"
        if "follow_up" in roles:
            return roles, []
        if "event" not in roles:
            names = _status(table, roles, free, subjects, numbers, why) or infer_counts(
                table, free, subjects, numbers, why
            )
            why |= {
                name: "it holds whole numbers that vary like counts"
                for name in names
                if name not in why or why[name] == "by its name"
            }
            _refuse_event_log(table, options, roles, names, numbers)
        if not names:
            _require(table, roles, ["count"])
    if numbering := [name for name, reason in why.items() if reason == NUMBERING]:
        table.notes.append(f"{listing(numbering)} only numbers the rows or visits, and holds no counts.")
    if options.end is None:
        _require_real_time(table, roles["end"], [name for name in free if name not in names], subjects, numbers)
    if "event" in roles:
        return roles, [CountColumn(roles["count"], None)]
    return roles, [CountColumn(name, name) for name in names or [roles.pop("count")]]


def _require(table: Table, roles: dict[str, str], needed: list[str]) -> None:
    what = {"subject": "subject", "end": "visit's time (the interval's end)", "count": "count"}
    if not (missing := [f"the {what[role]}: name it with `{role}`" for role in needed if role not in roles]):
        return
    advice = f" {_LOG_ADVICE}" * ("count" in needed)
    numbered = [found for name in table.frame.columns if (found := re.fullmatch(r"(.*?\D)([ _.-]?)\d+", name))]
    if "end" in needed and "end" not in roles and len(numbered) > 1:
        stem = numbered[0][1] if len({found[1] for found in numbered}) == 1 else "{event}"
        pattern = quoted(f"{stem}{numbered[0][2]}{{time}}")
        advice = f" If it has a row for each subject and a column for each visit, set `visits`, perhaps to {pattern}."
    raise InputError(
        f"{table.source} has no column for {'; nor for '.join(missing)}.{advice} Its columns are "
        f"{listing(table.frame.columns, 30)}."
    )


def _holds_event_types(table: Table, roles: dict[str, str], numbers: NumberReader) -> bool:
    """Whether a column that only its name suggests does."""
    column = table.frame[roles["event"]]
    if "count" not in roles:  # In id,time,event it holds counts, and in id,start,stop,event a status.
        found = numbers.read(column)
        return bool(found.unreadable.mean() > 0.5 or ("start" in roles and not np.isin(found.values, (0, 1)).all()))
    if (
        columns.key(roles["event"]) in ("type", "outcome")
        and column.nunique() > 1
        and not columns.varies_within(column, _subject_codes(table, roles))
    ):
        raise InputError(
            f"{table.source}: column {quoted(column.name)} could hold event types or a covariate. Name it "
            "with `event` or `covariates`."
        )
    return True


def _follow_up(
    table: Table, options: ReadOptions, roles: dict[str, str], free: list[str], subjects: Array, numbers: NumberReader
) -> str | None:
    """A column for the end of follow-up, if the rows are events: no other column could hold their counts."""
    steady = [name for name in free if not columns.varies_within(table.frame[name], subjects)]
    varying = [numbers.read(table.frame[name]).values for name in free if name not in steady]
    if options.event_times is False or "start" in roles or any((values == 0).any() for values in varying):
        return None
    if not options.event_times and "event" not in roles and any(np.isfinite(values).any() for values in varying):
        return None
    return columns.usual_column(table, "follow_up", steady, None) or columns.usual_column(table, "end", steady, None)


def _status(
    table: Table, roles: dict[str, str], free: list[str], subjects: Array, numbers: NumberReader, why: dict[str, str]
) -> list[str]:
    """The column that says whether a row ends at an event or at the end of follow-up."""
    times = pd.Series(numbers.read(table.frame[roles["end"]]).values)
    last = (times == times.groupby(subjects).transform("max")).to_numpy()
    for name in free:
        if columns.key(name) in ("status", "event") and end_at_events(numbers.read(table.frame[name]).values, last):
            why[name] = "it is 1 where a row ends at an event"
            return [name]
    return []


def _refuse_event_log(
    table: Table, options: ReadOptions, roles: dict[str, str], names: list[str], numbers: NumberReader
) -> None:
    """With a row for each event, what looks like a count is something about the event, such as its severity."""
    if len(names) != 1 or options.event_times is not None or columns.has_name_of(names[0], "count") or "start" in roles:
        return
    values, times = numbers.read(table.frame[names[0]]).values, table.frame[roles["end"]]
    if lacks_zeros(values[np.isfinite(values)]) and times.nunique() > len(times) / 5:
        raise InputError(
            f"{table.source} seems to have one row per event: its times are irregular, and {quoted(names[0])} is "
            f"never 0. {_LOG_ADVICE} If that column does hold counts, name it with `count`."
        )


def _require_real_time(table: Table, end: str, free: list[str], subjects: Array, numbers: NumberReader) -> None:
    """A visit's number is a poor time where the table has the real one."""
    if not columns.key(end).startswith("visit") or holds_dates(table.frame[end]):
        return
    visit = numbers.read(table.frame[end]).values
    if not (np.diff(np.unique(visit[np.isfinite(visit)])) == 1).all():
        return
    order = np.lexsort((visit, subjects))
    later = (np.diff(subjects[order]) == 0) & (np.diff(visit[order]) > 0)
    for name in (name for name in free if not has_covariate_name(name) and later.any()):
        steps = np.diff(numbers.read(table.frame[name]).values[order])[later] / np.diff(visit[order])[later]
        dated = holds_dates(table.frame[name]) and columns.varies_within(table.frame[name], subjects)
        if dated or ((steps > 0).all() and np.ptp(steps) > 0 and (_TIME_WORD.search(name) or len(steps) >= 20)):
            raise InputError(
                f"{table.source}: {quoted(end)} numbers the visits, and {quoted(name)} may be their real time. "
                "Name the one to use with `end`."
            )
