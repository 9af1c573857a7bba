"""What in the table contradicts the roles that its columns were given.

These come before the intervals are built, since sorting would hide the file's own order.
"""

import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, quoted
from paneldpd.reading.columns import names
from paneldpd.reading.columns.rows import sort_order
from paneldpd.reading.columns.status import NO_EVENT
from paneldpd.reading.dates import holds_dates
from paneldpd.reading.roles import BY_NAME, NUMBERING, Roles
from paneldpd.reading.table import plain, row_list, row_name

_FEWEST = 5  # Fewer instances than this make no pattern.
_OF_A_SUBJECT = re.compile(
    r"(site|cent(re|er)|clinic|hospital|practice|school|farm|herd|region|country|study|trial|cohort|sex|gender)"
    r"(id|no|code|name)?"
)


class _Steps:
    """Pairs of successive rows of one subject, and of one event type if each has its own counts."""

    def __init__(self, roles: Roles) -> None:
        self.rows = roles.rows
        self.end = roles.columns["end"]
        self.times = self.rows.times(self.end)
        self.types = np.zeros(len(self.times), np.int8)
        if "event" in roles.columns and not roles.closing_labels:
            self.types = self.rows.labels(roles.columns["event"]).array.codes
        self.type_count = int(self.types.max()) + 1
        self.series = self.rows.codes
        if self.type_count > 1:
            self.series = self.series * self.type_count + self.types
        self.earlier, self.later = self._pairs(sort_order(self.series))
        self.falls = self.times[self.later] < self.times[self.earlier]

    def _pairs(self, order: Array | slice) -> tuple[Array, Array]:
        series = self.series[order]
        earlier = np.flatnonzero(series[1:] == series[:-1])
        if isinstance(order, slice):
            return earlier, earlier + 1
        return order[earlier], order[earlier + 1]

    @cached_property
    def by_time(self) -> tuple[Array, Array]:
        """The earlier and the later row of each pair, once the rows are sorted by their times."""
        if not self.falls.any():
            return self.earlier, self.later
        return self._pairs(sort_order(self.series, self.times))

    @property
    def are_arranged(self) -> bool:
        """Whether the rows go subject by subject or visit by visit, so that their order is likely to mean something."""
        in_order_of_appearance = pd.factorize(self.rows.codes)[0]
        return bool((np.diff(in_order_of_appearance) < 0).sum() < len(self.later) / 4)

    def place(self, positions: Array) -> str:
        first = positions.min()
        return f"{row_name(self.rows.table.frame.index[first])}, subject {quoted(self.rows.subjects.iloc[first])}"


def check_roles(roles: Roles) -> list[str]:
    """The warnings."""
    _refuse_flag_as_entry(roles)
    if "end" not in roles.columns:
        return []
    _refuse_length_as_count(roles)
    steps = _Steps(roles)
    warnings = [*_unit_gaps(roles, steps), *_closing_labels(roles)]
    if roles.is_log and not roles.rows.options.event_times:
        warnings += [*_counts_beside_a_log(roles), *_rows_that_are_no_events(roles)]
    if roles.rows.options.gap_times:
        return [*warnings, *_gaps_out_of_order(roles, steps)]
    if not len(steps.later):
        return [*warnings, *_rival_subjects(roles, steps)]
    # One fault can show in several of these ways, so the first is enough.
    for explain in (_reused_ids, _rival_time, _restarts, _falling_times, _unused_gaps):
        explanation = explain(roles, steps)
        if explanation:
            return [*warnings, explanation]
    return warnings


def _unused(roles: Roles) -> list[str]:
    return [name for name in roles.others if name not in roles.rows.table.subject_columns]


def _refuse_flag_as_entry(roles: Roles) -> None:
    name = roles.columns.get("entry")
    if name is None or roles.why[name] != BY_NAME or names.has_time_name(name) or names.key(name) == "entry":
        return
    values = roles.rows.values(name)
    if np.isin(values, (0, 1)).all() and values.any():
        raise InputError(
            f"{roles.rows.table.source}: column {quoted(name)} has only 0 or 1, so it may be a flag and not the time "
            "of entry. Name it with `covariates` or `entry`."
        )


def _refuse_length_as_count(roles: Roles) -> None:
    if "start" not in roles.columns:
        return
    rows = roles.rows
    start = roles.columns["start"]
    end = roles.columns["end"]
    lengths = rows.times(end) - rows.times(start)
    if len(lengths) < 2 * _FEWEST or not np.ptp(lengths) > 1:
        return
    for column in roles.counts:
        excess = rows.values(column.name) - lengths
        if max((excess == 0).mean(), (excess == 1).mean()) > 0.95 and len(np.unique(lengths)) > 3:
            raise InputError(
                f"{rows.table.source}: column {quoted(column.name)} equals {quoted(end)} less {quoted(start)}, so it "
                f"is a length of time and not a count. If each row is one episode, name {quoted(start)} with `end`, "
                f"{quoted(end)} with `resume`, and the column with each subject's end of follow-up with `follow_up`."
            )


def _counts_beside_a_log(roles: Roles) -> Iterator[str]:
    """Each row was taken for one event, but the rows may be visits."""
    rows = roles.rows
    times = rows.times(roles.columns["end"])
    has_schedule = len(times) >= 20 and len(np.unique(times)) < len(times) / 10
    everyone_has_rows = np.isfinite(times).all()
    for name in roles.free_in_rows:
        values = rows.values(name)[np.isfinite(rows.values(name))]
        if not len(values) or (values % 1).any() or (values < 0).any() or not rows.varies(name):
            continue
        is_measure = names.has_time_name(name) or names.has_covariate_name(name)
        may_be_visits = values.min() == 0 and (has_schedule or (everyone_has_rows and not is_measure))
        if not (may_be_visits or (names.has_count_name(name) and not is_measure)):
            continue
        message = (
            f"Each row was taken for one event, but column {quoted(name)} may hold counts. If it does, name it with "
            "`counts`. If not, set `event_times`."
        )
        if rows.options.subjects is not None or roles.terminal:  # Those are reasons to name `follow_up` for visits.
            raise InputError(f"{rows.table.source}: {message}")
        yield message
        return


def _rows_that_are_no_events(roles: Roles) -> Iterator[str]:
    """Each row was taken for one event, but some may close follow-up, or be copies that a merge made."""
    rows = roles.rows
    times = rows.times(roles.columns["end"])
    closes = times == rows.times(roles.columns["follow_up"])
    if closes.sum() >= max(_FEWEST, 0.8 * rows.subject_count):
        yield (
            "Each row was taken for one event, but nearly every subject has one at the very end of follow-up. If "
            "those rows only close it, remove them. If they are events, set `event_times`."
        )
    is_dated = np.isfinite(times)
    events = np.bincount(rows.codes, is_dated)
    is_alone = events[rows.codes] == 1
    is_stand_in = is_alone & (closes | (rows.values(roles.columns["end"]) == 0))
    if is_dated.all() and is_stand_in.sum() >= 3 and is_stand_in.sum() > 5 * (closes & ~is_alone).sum():
        yield (
            f"{is_stand_in.sum():,} subjects have a single row, at time 0 or at the very end of follow-up, and each was "
            f"taken for an event: {row_list(rows.table.frame.index[is_stand_in])}. If they had none, leave those times "
            "empty, or name a column of 1 and 0 with `count` beside `follow_up`. If they are events, set `event_times`."
        )
    is_copy = rows.table.frame.duplicated().to_numpy() & is_dated
    ties_by_chance = (events * (events - 1) / 2).sum() / max(len(np.unique(times[is_dated])), 1)
    if is_copy.sum() >= _FEWEST + 4 * ties_by_chance:
        yield (
            f"{is_copy.sum():,} rows are copies of others, and each was taken for an event: "
            f"{row_list(rows.table.frame.index[is_copy])}. If they are separate events, set `event_times`."
        )


def _closing_labels(roles: Roles) -> Iterator[str]:
    """One label may mean that follow-up ended. Of several, one may be death, or an event after all."""
    unexplained = [label for label in roles.closing_labels if plain(label) not in NO_EVENT]
    if roles.terminal:
        unexplained = [
            label for label in unexplained if label.casefold() not in map(str.casefold, roles.terminal.values)
        ]
    if len(roles.closing_labels) < 2 and not any(map(names.has_death_name, unexplained)):
        return
    if unexplained:
        yield (
            f"Column {quoted(roles.columns['event'])} has {listing(unexplained)} only on subjects' last rows, so that "
            "was taken for the end of follow-up and not for an event. If one marks death, name it with `terminal`."
        )


def _unit_gaps(roles: Roles, steps: _Steps) -> Iterator[str]:
    """Periods such as 1 to 3 and 4 to 6 include their first unit, which (start, end] leaves out."""
    if "start" not in roles.columns or roles.rows.options.gap_times:
        return
    earlier, later = steps.by_time
    start = roles.columns["start"]
    gaps = roles.rows.times(start)[later] - roles.rows.times(roles.columns["end"])[earlier]
    if (gaps == 1).sum() >= _FEWEST and (gaps == 1).mean() > 0.6 and not (gaps == 0).any():
        yield (
            f"Each interval starts exactly 1 after the one before it ends, and that unit was taken as not at risk. If "
            f"the periods include their first day or month, subtract 1 from column {quoted(start)}."
        )


def _gaps_out_of_order(roles: Roles, steps: _Steps) -> Iterator[str]:
    """Gap times are added up in the file's order, so that must be the order in time."""
    rows = roles.rows
    for name in _unused(roles):
        if roles.why.get(name) == NUMBERING or names.key(name) in names.VISIT_NUMBERS:
            falls = rows.values(name)[steps.later] < rows.values(name)[steps.earlier]
            if falls.any():
                yield (
                    f"Gap times were added up in the file's order, but column {quoted(name)} falls "
                    f"({steps.place(steps.later[falls])}). Sort each subject's rows by time."
                )
                return
    if len(roles.counts) == 1:
        status = rows.values(roles.counts[0].name)
        closes_early = status[steps.earlier] == 0
        closings = np.bincount(rows.codes, status == 0)
        if closes_early.any() and closings.max() == 1 and closings.mean() > 0.5 and len(closings) >= 2 * _FEWEST:
            yield (
                "Gap times were added up in the file's order, but a row that ends follow-up is not its subject's last "
                f"({steps.place(steps.earlier[closes_early])}). Sort each subject's rows by time."
            )


def _rival_subjects(roles: Roles, steps: _Steps) -> Iterator[str]:
    """Every subject has one row. Another column may group the rows into subjects with rising times."""
    rows = roles.rows
    subject = roles.columns["subject"]
    if len(rows.codes) < 4 * _FEWEST or rows.subject_count < len(rows.codes) or roles.is_log:
        return
    times = pd.factorize(steps.times)[0]
    visits = pd.factorize(times * steps.type_count + steps.types)[0]
    for name in _unused(roles):
        groups = pd.factorize(rows.table.frame[name])[0]
        if groups.min() < 0 or not _FEWEST <= groups.max() + 1 <= len(groups) / 1.5:
            continue
        if pd.Index(groups * len(visits) + visits).has_duplicates:
            continue
        if _evidence_of_subjects(groups, visits, steps.times) < 12:
            continue
        message = (
            f"Every row has its own {quoted(subject)}, so each is a subject with one visit, but column {quoted(name)} "
            f"groups the rows into {groups.max() + 1:,} series of visits. Name the right one with `subject`."
        )
        if roles.why[subject] == BY_NAME and np.ptp(rows.values(subject)) == len(groups) - 1:
            raise InputError(f"{rows.table.source}: {message}")
        yield message
        return


def _evidence_of_subjects(groups: Array, visits: Array, times: Array) -> float:
    """Minus the log of the chance that no group has a visit twice, or that all have their times in order."""
    sizes = np.bincount(groups)
    shares = np.bincount(visits)
    chance_of_a_match = (shares * (shares - 1)).sum() / (len(visits) * (len(visits) - 1))
    evidence = (sizes * (sizes - 1) / 2).sum() * chance_of_a_match
    order = sort_order(groups)
    rises = (np.diff(times[order]) >= 0)[np.diff(groups[order]) == 0]
    is_sorted_by_time = (np.diff(times) >= 0).mean() > 0.95
    if rises.all() and not is_sorted_by_time:
        evidence += special.gammaln(sizes + 1).sum()
    return float(evidence)


def _reused_ids(roles: Roles, steps: _Steps) -> str | None:
    """A column that should belong to a subject splits its rows into runs, each with times of its own."""
    rows = roles.rows
    for name in _unused(roles):
        is_of_a_subject = _OF_A_SUBJECT.fullmatch(names.key(name))
        if not (is_of_a_subject or steps.falls.sum() >= 3) or names.has_time_name(name) or not rows.varies(name):
            continue
        levels = pd.factorize(rows.table.frame[name])[0]
        changes = levels[steps.later] != levels[steps.earlier]
        restarts = not roles.is_log and steps.falls.sum() >= 3 and changes[steps.falls].all()
        if restarts and steps.falls[changes].mean() > 0.7 and changes.mean() < 0.7:
            first = steps.later[steps.falls]
        elif is_of_a_subject and _is_split(roles, steps, levels):
            first = steps.later[changes]
        else:
            continue
        return (
            f"Column {quoted(name)} splits a subject's rows into runs with times of their own ({steps.place(first)}), "
            f"as when sites reuse ids. If those are different subjects, set `subject` to both {quoted(name)} and "
            f"{quoted(roles.columns['subject'])}."
        )
    return None


def _restarts(roles: Roles, steps: _Steps) -> str | None:
    """Ids that come back further down the file, with times from the beginning again."""
    if not roles.counts or "start" in roles.columns:
        return None
    if steps.falls.sum() < max(_FEWEST, 0.2 * roles.rows.subject_count):
        return None
    comes_back = steps.later - steps.earlier > 10 * np.median(steps.later - steps.earlier)
    if not comes_back[steps.falls].all() or steps.falls[comes_back].mean() < 0.7:
        return None
    returns = np.zeros(len(steps.times), np.intp)
    returns[steps.later[comes_back]] = 1
    blocks = pd.Series(returns).groupby(steps.series).cumsum().to_numpy()
    if not _is_split(roles, steps, blocks):  # Baseline rows that were added at the foot come before all the others.
        return None
    return (
        f"Ids come back further down the file, with times that start again ({steps.place(steps.later[steps.falls])}), "
        "and their rows were sorted together. If those are different subjects, give them different labels."
    )


def _is_split(roles: Roles, steps: _Steps, levels: Array) -> bool:
    """A subject who moves changes level once. Two subjects with one id alternate."""
    earlier, later = steps.by_time
    changes = (levels[later] != levels[earlier]) & (np.minimum(levels[later], levels[earlier]) >= 0)
    changes_by_subject = np.bincount(roles.rows.codes[later], changes)
    alternating = (changes_by_subject > 1).sum()
    return bool(alternating >= 3 and alternating > (changes_by_subject > 0).sum() / 3)


def _rival_time(roles: Roles, steps: _Steps) -> str | None:
    """Another column orders the visits otherwise than the chosen time does, or is the real time of numbered visits."""
    rows = roles.rows
    if roles.is_log:
        return None
    is_chosen_by_name = roles.why[steps.end] == BY_NAME
    if _is_visit_number(roles, steps):
        _require_real_time(roles, steps)
    earlier, later = steps.by_time
    for name in _unused(roles):
        is_dated = holds_dates(rows.table.frame[name])
        is_usual = names.has_name_of(name, "end")
        if not (is_usual or is_dated):
            continue
        rival = rows.times(name)
        disagrees = rival[later] < rival[earlier]
        disagreeing = len(np.unique(rows.codes[later[disagrees]]))
        if disagreeing < max(3, 0.2 * len(np.unique(rows.codes[later]))):
            continue
        rival_steps = rival[steps.later] - rival[steps.earlier]
        follows_the_file = (rival_steps < 0).mean() < 0.02
        is_its_gap = (np.abs(rival_steps - steps.times[steps.later]) <= 1).mean() > 0.9 and is_dated
        # A month or a day of the week starts again, so it says nothing unless the file keeps to it.
        is_a_clock = is_usual and (is_dated or names.key(name) in (*names.VISIT_NUMBERS, "year"))
        if not (is_its_gap or is_a_clock or (follows_the_file and steps.are_arranged)):
            continue
        message = (
            f"The times in column {quoted(steps.end)} do not rise with column {quoted(name)} "
            f"({steps.place(later[disagrees])}). Name the time since the origin, or the date, with `end`. If each time "
            "is since the previous row, set `gap_times`. If it restarts each year, give a date."
        )
        if is_chosen_by_name and (is_its_gap or (is_a_clock and follows_the_file)):
            raise InputError(f"{rows.table.source}: {message}")
        return message
    return None


def _is_visit_number(roles: Roles, steps: _Steps) -> bool:
    """Whether the column that its name made the time only numbers the visits."""
    if roles.why[steps.end] != BY_NAME or not names.key(steps.end).startswith("visit"):
        return False
    if holds_dates(roles.rows.table.frame[steps.end]):
        return False
    return bool((np.diff(np.unique(steps.times[np.isfinite(steps.times)])) == 1).all())


def _unused_gaps(roles: Roles, steps: _Steps) -> str | None:
    """Numbered visits are taken as evenly spaced, while a column may hold the time between them."""
    rows = roles.rows
    if not _is_visit_number(roles, steps):
        return None
    for name in _unused(roles):
        lengths = rows.values(name)
        if name in roles.declared or not names.has_time_name(name) or names.has_name_of(name, "end"):
            continue
        if (lengths > 0).mean() > 0.5 and not (lengths[steps.later] <= 0).any() and rows.varies(name):
            return (
                f"{quoted(steps.end)} numbers the visits, so they were taken as evenly spaced. If {quoted(name)} is the "
                "time since the previous visit, name it with `end` and set `gap_times`. If not, name it with "
                "`covariates`."
            )
    return None


def _require_real_time(roles: Roles, steps: _Steps) -> None:
    """A visit's number is a poor time where the table has the real one."""
    rows = roles.rows
    visit = steps.times
    earlier, later = steps.by_time
    rises = visit[later] > visit[earlier]
    earlier = earlier[rises]
    later = later[rises]
    for name in _unused(roles):
        if name in roles.declared or roles.why.get(name) == NUMBERING or names.has_covariate_name(name):
            continue
        paces = (rows.values(name)[later] - rows.values(name)[earlier]) / (visit[later] - visit[earlier])
        is_dated = holds_dates(rows.table.frame[name]) and rows.varies(name)
        rises_unevenly = len(paces) and (paces > 0).all() and np.ptp(paces) > 0
        if is_dated or (rises_unevenly and (names.has_time_name(name) or len(paces) >= 20)):
            raise InputError(
                f"{rows.table.source}: {quoted(steps.end)} numbers the visits, and {quoted(name)} may be their real "
                "time. Name the one to use with `end`."
            )


def _falling_times(roles: Roles, steps: _Steps) -> str | None:
    """Gap times go up and down within a subject. So do shuffled rows, but those seldom keep a subject together."""
    rows = roles.rows
    if rows.options.gap_times is not None or "start" in roles.columns or holds_dates(rows.table.frame[steps.end]):
        return None
    if steps.falls.sum() < _FEWEST or not 0.15 < steps.falls.mean() < 0.85:
        return None
    finding = f"The times in column {quoted(steps.end)} fall within subjects ({steps.place(steps.later[steps.falls])})"
    advice = "If each is the time since the previous row, set `gap_times`. If the rows are only out of order, unset it."
    if _closes_in_file_order(roles, steps):
        raise InputError(
            f"{rows.table.source}: {finding}, though only a subject's last row ends without an event. {advice}"
        )
    if roles.is_log:
        totals = np.bincount(rows.codes, np.nan_to_num(steps.times))
        fit_as_gaps = (totals[rows.codes] <= rows.times(roles.columns["follow_up"]) * (1 + 1e-9)).all()
        return f"{finding}, and add up to no more than follow-up. {advice}" if fit_as_gaps else None
    earlier, later = steps.by_time
    repeats = (steps.times[earlier] == steps.times[later]).any()
    is_a_schedule = not repeats and len(np.unique(steps.times)) <= 1.5 * np.bincount(steps.series).max()
    if is_a_schedule or not steps.are_arranged:
        return None
    return f"{finding}, so the rows were sorted. {advice}"


def _closes_in_file_order(roles: Roles, steps: _Steps) -> bool:
    rows = roles.rows
    if len(roles.counts) == 1:
        is_event = rows.values(roles.counts[0].name) == 1
    elif roles.closing_labels:
        is_event = ~rows.table.labelled(roles.columns["event"]).astype(str).isin(roles.closing_labels).to_numpy()
    else:
        return False
    closing = ~is_event[steps.later]
    return bool(is_event[steps.earlier].mean() > 0.95 and (closing & steps.falls).sum() >= _FEWEST)
