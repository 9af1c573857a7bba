"""Rows that end at visits → intervals."""

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, plural, quoted
from paneldpd.reading.conversion import Values
from paneldpd.reading.intervals.cells import before, check_order, codes_of, follows_on, previous_visits, without
from paneldpd.reading.intervals.schedule import common_schedule, scheduled_starts, with_zeros
from paneldpd.reading.roles import Roles
from paneldpd.reading.table import Problems, Table

_ROWS_FOR_A_REPEAT = 10  # Repeats have a common cause once they are one in this many rows.
_REPEATS_WITH_A_CAUSE = 8  # Or once there are this many.


def from_visits(cells: pd.DataFrame, values: Values, roles: Roles) -> pd.DataFrame:
    table = roles.rows.table
    options = roles.rows.options
    problems = values.problems
    cells = _without_other_forms(cells)
    cells = without(cells, _check_repeats(cells, values))
    if values.follow_up and values.has_terminal_status:  # The code stands where that interval's count would.
        subject = codes_of(cells, "subject")
        has_code = values.follow_up.died[subject] & (cells["end"] == values.follow_up.until[subject])
        cells = cells.assign(count=cells["count"].mask(has_code))
    if options.absent == "zero" and values.has_starts:
        cells = _with_entry_for_start(cells, table)
    if options.absent == "zero" or not values.has_starts:
        cells = _with_starts(cells, roles)

    is_instant = cells["start"] == cells["end"]
    if values.times.first_visit_is_entry and not options.cumulative and (cells["count"][is_instant] > 0).any():
        problems.raise_if_any()
        raise InputError(
            f"{table.source}: visits are dates, and first visits have counts, so it is unknown when follow-up began. "
            "Name a column of entry dates with `entry`, or give one date for all with `origin`. If the first visit is "
            "the baseline, set `baseline_counts`. If each row is a day of a diary, set `origin` to -1."
        )
    unobserved = int((cells["count"].isna() & ~is_instant).sum())
    if options.cumulative:
        cells = _increments(cells, table, problems)
    is_entry = (cells["start"] == cells["end"]) & ~(cells["count"] > 0)
    cells = without(cells, is_entry)
    check_order(cells, problems)
    if roles.terminal or (values.follow_up and options.absent == "zero"):
        cells = _within_follow_up(cells, values, table)
    problems.raise_if_any()

    if is_entry.any():
        table.notes.append(f"Left out {plural(int(is_entry.sum()), 'interval')} of no length, such as entry visits.")
    if unobserved:
        fate = "joined to the next interval, if any" if options.cumulative else "taken as unobserved, not as zero"
        table.notes.append(f"{plural(unobserved, 'empty count')}: {fate}.")
    return cells


def _without_other_forms(cells: pd.DataFrame) -> pd.DataFrame:
    """Another form that was filled in at the same visit has a row of its own, with no count."""
    opens_visit = ~follows_on(cells) | (cells["end"].to_numpy() != before(cells["end"]))
    if opens_visit.all():
        return cells
    visit = np.cumsum(opens_visit)
    is_empty = cells["count"].isna().to_numpy()
    is_counted = np.bincount(visit, ~is_empty)[visit] > 0
    return without(cells, is_empty & (is_counted | ~opens_visit))


def _check_repeats(cells: pd.DataFrame, values: Values) -> Array:
    """Whether each cell has the subject, event type and time of the one before."""
    is_repeat = follows_on(cells) & (cells["end"].to_numpy() == before(cells["end"]))
    if not is_repeat.any():
        return is_repeat
    repeats = cells[is_repeat]
    earlier_rows = np.roll(cells.index, 1)[is_repeat]
    remedy = "Remove one, or add their counts together. If rows are events at exact times, set `event_times`."
    if len(repeats) >= min(len(cells) / _ROWS_FOR_A_REPEAT, _REPEATS_WITH_A_CAUSE):
        for name, column in values.others.items():
            codes = pd.Series(pd.factorize(column)[0], column.index)
            tells_apart = (codes[repeats.index].to_numpy() != codes[earlier_rows].to_numpy()).all()
            if tells_apart and column.nunique() <= limits.EVENT_TYPES:
                remedy = (
                    f"Column {quoted(name)} tells them apart. Name it with `event` if it holds event types, with "
                    "`end` if it is the time, or as a second column of `subject` if it is a site that reuses ids. "
                    "If it marks copies, leave them out with `exclude`."
                )
                break

    def describe(place: int) -> str:
        cell = repeats.iloc[place]
        return f"{quoted(cell['event'])} at time {cell['end']:g} repeats row {earlier_rows[place]}"

    values.problems.add(repeats.index, describe, remedy)
    return is_repeat


def _with_entry_for_start(cells: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Absent rows can be filled in only if the starts say no more than the schedule does."""
    entry = np.full(len(cells), cells["start"].min())
    if (scheduled_starts(cells, entry, np.unique(cells["end"])) != cells["start"]).any():
        raise InputError(f"{table.source}: to fill `absent` rows, all subjects' intervals must follow one schedule.")
    return cells.assign(start=entry)


def _with_starts(cells: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """An interval starts at the subject's previous visit or, if `absent` says so, at the previous scheduled one."""
    table = roles.rows.table
    options = roles.rows.options
    if options.absent in ("unobserved", "zero") and not options.cumulative:
        schedule = np.unique(cells["end"])
        if len(schedule) > max(len(cells) / 2, 2):
            raise InputError(
                f"{table.source}: `absent` needs visit times that the subjects share, and these have their own."
            )
        if options.absent == "zero":
            cells = with_zeros(cells, schedule, table)
        return cells.assign(start=scheduled_starts(cells, cells["start"].to_numpy(), schedule))

    entry = cells["start"].to_numpy()
    cells = cells.assign(start=previous_visits(cells, entry))
    if options.absent is None and not options.cumulative and not options.gap_times:
        _warn_of_absent_rows(cells, entry, table)
    return cells


def _warn_of_absent_rows(cells: pd.DataFrame, entry: Array, table: Table) -> None:
    schedule = common_schedule(cells)
    if schedule is None:
        return
    scheduled = scheduled_starts(cells, entry, schedule)
    spans_a_visit = cells["start"].to_numpy() < scheduled
    if not spans_a_visit.any():
        return
    # Days 29 and 31 are one visit with a window, and not two, if nobody has both.
    ends_of_single_steps = cells["end"][cells["start"] == scheduled]
    spans_a_visit &= cells["end"].isin(ends_of_single_steps).to_numpy()
    if not spans_a_visit.any():
        return
    long = cells[spans_a_visit].drop_duplicates(["subject", "end"])
    subject, _, start, end, _ = long.iloc[0]
    table.warnings.append(
        f"{plural(len(long), 'interval')} ran over a visit that has no row: for subject {quoted(subject)}, "
        f"the count at {end:g} was taken to cover {start:g} to {end:g}. If so, set `absent` to 'merged'. "
        "If each count covers only its own period, set it to 'unobserved', or to 'zero' if rows of zeros "
        "were left out."
    )


def _increments(cells: pd.DataFrame, table: Table, problems: Problems) -> pd.DataFrame:
    """Running totals → counts. A total after an empty one covers both intervals, so they become one."""
    follows = follows_on(cells)
    start = cells["start"].to_numpy()
    start = np.where(follows, np.maximum(start, before(cells["end"])), start)
    is_known = cells["count"].notna().to_numpy()
    opens = ~follows | np.roll(is_known, 1)
    cells = cells.assign(start=start[opens][np.cumsum(opens) - 1])[is_known]

    totals = cells["count"].to_numpy()
    previous = np.where(follows_on(cells), before(cells["count"]), 0)
    falls = np.flatnonzero(totals < previous)

    def describe(number: int) -> str:
        place = falls[number]
        event = quoted(cells["event"].iloc[place])
        return f"the cumulative count of {event} falls from {previous[place]:g} to {totals[place]:g}"

    problems.add(cells.index[falls], describe, "Correct it, or unset `cumulative`.")
    at_entry = (cells["start"] == cells["end"]).to_numpy()
    if totals[at_entry].any():
        earlier = plural(int(totals[at_entry].sum()), "event")
        table.notes.append(f"Counting starts from the totals at entry, which leaves out {earlier} from before.")
    return cells.assign(count=np.where(at_entry, 0, totals - previous))


def _within_follow_up(cells: pd.DataFrame, values: Values, table: Table) -> pd.DataFrame:
    """Nobody is at risk after death, or after follow-up ended. An interval that holds that time stops there."""
    assert values.follow_up
    until = values.follow_up.until[codes_of(cells, "subject")]
    is_after = cells["start"].to_numpy() >= until
    wrong = is_after & (cells["count"] > 0).to_numpy()
    values.problems.add(
        cells.index[wrong],
        lambda place: f"it has events after the subject's death or end of follow-up, at {until[wrong][place]:g}",
        "Correct one of the two.",
    )
    zeros = int((is_after & (cells["count"] == 0)).sum())
    if zeros:
        table.notes.append(f"Left out {plural(zeros, 'count')} of 0 from after death or the end of follow-up.")
    return cells.assign(end=np.fmin(cells["end"], until))[~is_after]
