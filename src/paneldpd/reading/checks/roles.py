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
from paneldpd.errors import InputError, quoted
from paneldpd.reading.columns import names
from paneldpd.reading.columns.rows import sort_order
from paneldpd.reading.dates import holds_dates
from paneldpd.reading.roles import BY_NAME, NUMBERING, Roles
from paneldpd.reading.table import row_name

_FEWEST = 5  # Fewer instances than this make no pattern.
_OF_A_SUBJECT = re.compile(r"(site|cent(re|er)|clinic|hospital|study|trial|country|cohort|sex|gender)(id|no|code)?")


class _Steps:
    """Pairs of successive rows of one subject, and of one event type if each has its own counts."""

    def __init__(self, roles: Roles) -> None:
        self.rows = roles.rows
        self.end = roles.columns["end"]
        self.times = self.rows.times(self.end)
        self.series = self.rows.codes
        if "event" in roles.columns and not roles.closing_labels:
            types, distinct = pd.factorize(self.rows.table.frame[roles.columns["event"]], use_na_sentinel=False)
            self.series = self.series * len(distinct) + types
        self.earlier, self.later = self._pairs(sort_order(self.series))
        self.falls = self.times[self.later] < self.times[self.earlier]

    def _pairs(self, order: Array | slice) -> tuple[Array, Array]:
        places = np.arange(len(self.series))[order]
        is_pair = np.diff(self.series[order]) == 0
        return places[:-1][is_pair], places[1:][is_pair]

    @cached_property
    def by_time(self) -> tuple[Array, Array]:
        """The earlier and the later row of each pair, once the rows are sorted by their times."""
        if not self.falls.any():
            return self.earlier, self.later
        return self._pairs(sort_order(self.series, self.times))

    @property
    def are_grouped(self) -> bool:
        """Whether each subject's rows stand together, so that their order is likely to mean something."""
        return bool(np.count_nonzero(np.diff(self.rows.codes)) < 1.1 * len(np.unique(self.series)))

    def place(self, positions: Array) -> str:
        first = positions.min()
        return f"{row_name(self.rows.table.frame.index[first])}, subject {quoted(self.rows.subjects.iloc[first])}"


def check_roles(roles: Roles) -> list[str]:
    """The warnings."""
    _refuse_flag_as_entry(roles)
    if "end" not in roles.columns:
        return []
    _refuse_length_as_count(roles)
    warnings = [*_counts_beside_a_log(roles), *_unit_gaps(roles)]
    if roles.rows.options.gap_times:
        return [*warnings, *_gaps_out_of_order(roles)]
    steps = _Steps(roles)
    if not len(steps.later):
        return [*warnings, *_rival_subjects(roles, steps)]
    # Each of these explains times that fall, so the first is enough.
    explanation = _reused_ids(roles, steps) or _rival_time(roles, steps) or _falling_times(roles, steps)
    return [*warnings, explanation] if explanation else warnings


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
    if not roles.is_log or rows.options.event_times:
        return
    times = rows.times(roles.columns["end"])
    times = times[np.isfinite(times)]
    has_schedule = len(times) >= 20 and len(np.unique(times)) < len(times) / 10
    for name in roles.free_in_rows:
        values = rows.values(name)[rows.is_listed]
        values = values[np.isfinite(values)]
        if not (values == 0).any() or (values % 1).any() or (values < 0).any() or not rows.varies(name):
            continue
        message = (
            f"Each row was taken for one event, but column {quoted(name)} may hold counts. If it does, name it with "
            "`counts`. If not, set `event_times`."
        )
        is_likely = has_schedule or names.has_name_of(name, "count")
        if is_likely and (rows.options.subjects is not None or roles.terminal):
            raise InputError(f"{rows.table.source}: {message}")
        if is_likely or (values.max() > 1 and not names.has_time_name(name) and not names.has_covariate_name(name)):
            yield message
            return
    at_the_end = rows.times(roles.columns["end"]) == rows.times(roles.columns["follow_up"])
    if at_the_end.sum() >= max(_FEWEST, 0.8 * rows.subject_count):
        yield (
            "Each row was taken for one event, but nearly every subject has one at the very end of follow-up. If "
            "those rows only close it, remove them. If they are events, set `event_times`."
        )


def _unit_gaps(roles: Roles) -> Iterator[str]:
    """Periods such as 1 to 3 and 4 to 6 include their first unit, which (start, end] leaves out."""
    if "start" not in roles.columns or roles.rows.options.gap_times:
        return
    earlier, later = _Steps(roles).by_time
    start = roles.columns["start"]
    gaps = roles.rows.times(start)[later] - roles.rows.times(roles.columns["end"])[earlier]
    if (gaps == 1).sum() >= _FEWEST and (gaps == 1).mean() > 0.6 and not (gaps == 0).any():
        yield (
            f"Each interval starts exactly 1 after the one before it ends, and that unit was taken as not at risk. If "
            f"the periods include their first day or month, subtract 1 from column {quoted(start)}."
        )


def _gaps_out_of_order(roles: Roles) -> Iterator[str]:
    """Gap times are added up in the file's order, so that must be the order in time."""
    rows = roles.rows
    steps = _Steps(roles)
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
    types = steps.series - rows.codes * (steps.series.max() // max(rows.codes.max(), 1))
    visits = pd.factorize(times * (np.ptp(types) + 1) + types)[0]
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
        if restarts and steps.falls[changes].mean() > 0.7 and changes.mean() < 0.7 > steps.falls.mean():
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
    if is_chosen_by_name:
        _require_real_time(roles, steps)
    earlier, later = steps.by_time
    for name in _unused(roles):
        is_dated = holds_dates(rows.table.frame[name])
        is_usual = names.has_name_of(name, "end")
        if not (is_usual or is_dated or roles.why.get(name) == NUMBERING):
            continue
        rival = rows.times(name)
        disagrees = rival[later] < rival[earlier]
        disagreeing = len(np.unique(rows.codes[later[disagrees]]))
        if disagreeing < max(3, 0.2 * len(np.unique(rows.codes[later]))):
            continue
        rival_steps = rival[steps.later] - rival[steps.earlier]
        follows_the_file = (rival_steps < 0).mean() < 0.02
        is_its_gap = (np.abs(rival_steps - steps.times[steps.later]) <= 1).mean() > 0.9 and is_dated
        never_restarts = is_dated or names.key(name) in (*names.VISIT_NUMBERS, "year")
        if not (is_usual and never_restarts) and not (
            follows_the_file and steps.are_grouped and (is_usual or is_dated)
        ):
            continue
        message = (
            f"The times in column {quoted(steps.end)} do not rise with column {quoted(name)} "
            f"({steps.place(later[disagrees])}). Name the time since the origin, or the date, with `end`. If each time "
            "is since the previous row, set `gap_times`. If it restarts each year, give a date."
        )
        if is_chosen_by_name and (is_its_gap or (is_usual and never_restarts and follows_the_file)):
            raise InputError(f"{rows.table.source}: {message}")
        return message
    return None


def _require_real_time(roles: Roles, steps: _Steps) -> None:
    """A visit's number is a poor time where the table has the real one."""
    rows = roles.rows
    if not names.key(steps.end).startswith("visit") or holds_dates(rows.table.frame[steps.end]):
        return
    visit = steps.times
    if not (np.diff(np.unique(visit[np.isfinite(visit)])) == 1).all():
        return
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
    if is_a_schedule or not steps.are_grouped:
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
