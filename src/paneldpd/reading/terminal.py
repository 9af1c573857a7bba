"""Death, or another end of all events: who died, and when each subject's follow-up ended."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, plural, quoted
from paneldpd.reading.columns.names import has_time_name, key
from paneldpd.reading.columns.rows import greatest_by
from paneldpd.reading.columns.status import STATUS_NAMES, has_value
from paneldpd.reading.dates import holds_dates, holds_durations
from paneldpd.reading.roles import Roles
from paneldpd.reading.table import Problems, plain
from paneldpd.reading.times import Times
from paneldpd.reading.values import MISSING, labels

_YES = {"1", "y", "yes", "true", "t", "dead", "died", "death", "deceased"}
_NO = {"0", "n", "no", "false", "f", "alive", "censored", *map(plain, MISSING)}
_MOST_REASONS = 5  # A column with more values than this holds times of death, not codes for its cause.


class Marks(NamedTuple):
    """Where a table says that a subject died. One of the fields is set."""

    event_types: tuple[str, ...] = ()
    status: Array | None = None  # The rows whose count is a terminal code.
    flag: Array | None = None  # The rows on which another column marks death.
    time_column: str | None = None


class FollowUp(NamedTuple):
    """For each subject."""

    died: Array
    until: Array  # The time of death, or the end of follow-up that a column gives. Otherwise it is NaN.
    last_seen: Array  # The end of the last row with a count, or else the entry.


def find_marks(roles: Roles) -> Marks:
    terminal = roles.terminal
    if terminal is None:
        return Marks()
    rows = roles.rows
    if terminal.column and not terminal.values:
        return _from_column(roles, terminal.column)

    event = roles.columns.get("event")
    if event and terminal.column in (None, event):
        marked = rows.labels(event)[has_value(rows, event, terminal.values)]
        if len(marked):
            return Marks(event_types=tuple(marked.unique()))
    wanted = {value.casefold() for value in terminal.values}
    event_types = {column.event for column in roles.counts if column.event and column.event.casefold() in wanted}
    if event_types and terminal.column is None:
        return Marks(event_types=tuple(sorted(event_types)))

    only_count = roles.counts[0].name if len(roles.counts) == 1 else None
    statuses = [name for name in roles.others if key(name) in STATUS_NAMES]
    candidates = [terminal.column] if terminal.column else [*statuses, only_count]
    for name in filter(None, candidates):
        is_marked = has_value(rows, name, terminal.values)
        if is_marked.any():
            return Marks(status=is_marked) if name == only_count else Marks(flag=is_marked)
    raise InputError(_not_found(roles, terminal.column or event or candidates[0]))


def _not_found(roles: Roles, name: str | None) -> str:
    assert roles.terminal
    table = roles.rows.table
    message = (
        f"{table.source}: `terminal` is {listing(roles.terminal.values)}, which is no column, event type or status "
        f"code. For a value of another column, write COLUMN=VALUE. The columns are {listing(table.frame, 30)}."
    )
    if name:
        message += f" Column {quoted(name)} has {listing(roles.rows.labels(name).cat.categories)}."
    return message


def _from_column(roles: Roles, name: str) -> Marks:
    table = roles.rows.table
    column = table.frame[name]
    if holds_dates(column) or holds_durations(column):
        return Marks(time_column=name)
    for found in (roles.rows.labels(name), labels(column)):
        words = found.cat.categories.map(lambda text: plain(text.removesuffix(".0")))
        if set(words) <= _YES | _NO:
            return Marks(flag=words.isin(_YES)[found.cat.codes])
    values = roles.rows.values(name)
    is_numeric = not roles.rows.numbers.read(column).unreadable.any()
    if is_numeric and np.isnan(values).any() and (has_time_name(name) or len(words) > _MOST_REASONS):
        return Marks(time_column=name)
    raise InputError(
        f"{table.source}: column {quoted(name)} has {listing(found.cat.categories, 6)}, so it is no flag of 1 and 0 "
        f"or yes and no, nor a time that is empty for the living. Give `terminal` the value that marks death, as "
        f"{quoted(f'{name}=VALUE')}, or leave the column empty for the living."
    )


def read_follow_up(cells: pd.DataFrame, roles: Roles, marks: Marks, times: Times, problems: Problems) -> FollowUp:
    """`cells` still has the counts of any terminal event type."""
    rows = roles.rows
    subject = cells["subject"].cat.codes.to_numpy()
    end = cells["end"].to_numpy()
    counted_ends = np.where(cells["count"].notna(), end, np.nan)
    entries = -greatest_by(-cells["start"].to_numpy(), subject, rows.subject_count)
    last_seen = np.fmax(greatest_by(counted_ends, subject, rows.subject_count), np.fmax(entries, 0))
    until = np.full(rows.subject_count, np.nan)
    if "follow_up" in times.since_origin:
        until = _one_time_each(roles, roles.columns["follow_up"], times.since_origin["follow_up"], problems)

    died = np.zeros(rows.subject_count, bool)
    death = np.full(rows.subject_count, np.nan)
    row_marks = marks.flag if marks.status is None else marks.status
    if marks.time_column:
        death = _one_time_each(roles, marks.time_column, times.since_origin["death"], problems)
        died = np.isfinite(death)
    elif marks.event_types:
        dies = (cells["event"].isin(marks.event_types) & (cells["count"] > 0)).to_numpy()
        died[subject[dies]] = True
        death = -greatest_by(-end[dies], subject[dies], rows.subject_count)
    elif row_marks is not None:
        died[rows.codes[row_marks]] = True
        is_of_subjects = marks.status is None and (row_marks == died[rows.codes]).all()
        if not is_of_subjects and "end" in times.since_origin:
            death = rows.least(np.where(row_marks, times.since_origin["end"], np.nan))
        if marks.flag is not None:
            death = np.where(np.isnan(until), death, until)

    later = death > until
    if later.any():
        rows.table.notes.append(f"{plural(int(later.sum()), 'death')} after the end of follow-up did not count.")
    died &= ~later
    until = np.fmin(until, death)
    undated = died & np.isnan(until)
    if undated.any() and rows.options.event_times is not True:
        rows.table.notes.append("A subject who died is taken to have died at the end of its last row.")
    if roles.terminal:
        given = listing(roles.terminal.values) or quoted(roles.terminal.column)
        rows.table.notes.append(f"{plural(int(died.sum()), 'subject')} had the terminal event ({given}).")
    return FollowUp(died, np.where(undated, last_seen, until), last_seen)


def _one_time_each(roles: Roles, name: str, times: Array, problems: Problems) -> Array:
    rows = roles.rows
    least = rows.least(times)
    column = rows.table.frame[name]
    remedy = "Give each subject one end of follow-up. If sites reuse ids, name both columns with `subject`."
    problems.add_values(column, times > least[rows.codes], "differs from the subject's other rows", remedy)
    problems.add_values(column, times < 0, "comes before the origin", "Correct one of the two.")
    return least


def endings(data: pd.DataFrame, follow_up: FollowUp, first_values: pd.DataFrame) -> pd.DataFrame:
    """The panel's `endings`. `first_values` has the other columns, and is indexed by all the subjects."""
    subjects = first_values.index
    places = subjects.get_indexer(data["subject"].cat.categories)[data["subject"].cat.codes]
    last_end = greatest_by(data["end"].to_numpy(), places, len(subjects))
    time = np.fmax(np.where(np.isnan(follow_up.until), follow_up.last_seen, follow_up.until), last_end)
    facts = pd.DataFrame({"subject": pd.Categorical(subjects, subjects), "time": time, "died": follow_up.died})
    others = first_values.reset_index(drop=True).rename(columns={"time": "time_", "died": "died_"})
    return pd.concat([facts, others], axis=1)[subjects != ""].reset_index(drop=True)
