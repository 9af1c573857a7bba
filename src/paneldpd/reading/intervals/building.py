"""From converted values to the plain form: the intervals that were observed, with the other columns."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array, run_starts
from paneldpd.errors import InputError, listing, plural
from paneldpd.reading.columns.names import key
from paneldpd.reading.columns.status import STATUS_NAMES, end_at_events
from paneldpd.reading.conversion import Values
from paneldpd.reading.evidence import MOST
from paneldpd.reading.intervals.cells import codes_of, in_order, visit_totals, without
from paneldpd.reading.intervals.event_times import ExactTimes, from_event_times
from paneldpd.reading.intervals.schedule import baseline_columns, common_schedule
from paneldpd.reading.intervals.visits import from_visits
from paneldpd.reading.roles import Roles
from paneldpd.reading.table import row_list
from paneldpd.reading.terminal import FollowUp, endings

_FEWEST_EVENTS = 6  # Fewer rows than this may all have an event by chance.
_LATER_AT_A_VISIT = 1.15  # Visits that found an event are later than the rest, on average, by more than this factor.
_SHARE_OF_TIES = 0.1  # Events at exact times seldom tie. With more counts above 1 than this, the rows are visits.


class Intervals(NamedTuple):
    data: pd.DataFrame
    endings: pd.DataFrame | None
    exact: ExactTimes | None  # None for visits.


def build_intervals(values: Values, roles: Roles) -> Intervals:
    table = roles.rows.table
    cells = _usable(values, roles)
    cells, baseline = _split_off_baseline(cells, values, roles)
    exact = None
    if _are_event_times(cells, values, roles):
        cells, exact = from_event_times(cells, values, roles)
    else:
        cells = from_visits(cells, values, roles)
    cells = _without_closing_types(without(cells, cells["count"].isna()), values.closing_types)
    if cells.empty:
        raise InputError(f"{table.source} has no observed counts: every one is empty.")
    cells = _without_unobserved_subjects(cells.astype({"count": np.int64}), values.follow_up, roles)

    subjects = roles.rows.subjects.cat.categories
    places = values.others.index.get_indexer(cells.index)
    data = _with_other_columns(cells, values.others, places, baseline, roles)
    if roles.terminal is None:
        return Intervals(data, None, exact)

    assert values.follow_up
    _, first_rows = np.unique(roles.rows.codes, return_index=True)
    earliest = places[np.lexsort((cells["start"], codes_of(cells, "subject")))][run_starts(codes_of(cells, "subject"))]
    first_rows[roles.rows.codes[earliest]] = earliest
    first_values = _with_other_columns(pd.DataFrame(index=subjects), values.others, first_rows, baseline, roles)
    return Intervals(data, endings(data, values.follow_up, first_values), exact)


def _usable(values: Values, roles: Roles) -> pd.DataFrame:
    """A cell without its subject, type or time is among the problems, or else holds no event."""
    cells = values.cells
    if roles.rows.options.absent == "zero" and not roles.rows.is_listed.all():
        # A subject with no rows gets its last visit here, and the others with everyone's.
        unlisted = cells.index < 0
        last_start = cells["start"][cells["end"] == cells["end"].max()].max()
        start = cells["start"].mask(unlisted & cells["start"].isna(), last_start)
        end = cells["end"].mask(unlisted & cells["end"].isna(), cells["end"].max())
        cells = cells.assign(start=start, end=end, count=cells["count"].mask(unlisted, 0))
    unusable = (cells["start"].isna() | cells["end"].isna()).to_numpy()
    for name in ("subject", "event"):
        is_empty = cells[name].cat.categories == ""
        if is_empty.any() and (name == "subject" or "" not in values.closing_types):
            unusable = unusable | is_empty[codes_of(cells, name)]
    if unusable.all():
        values.problems.raise_if_any()
    if unusable.any() and roles.counts and "end" in roles.columns:
        undated = cells.index[unusable & (cells.index > 0)]
        if len(undated):
            roles.rows.table.notes.append(f"Rows with no time and no count are no visits: {row_list(undated)}.")
    return without(cells, unusable)


def _split_off_baseline(cells: pd.DataFrame, values: Values, roles: Roles) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The cells after entry and, if `baseline_counts` is set, each subject's counts from before."""
    table = roles.rows.table
    is_early = (cells["end"] <= (0 if values.has_starts else cells["start"])).to_numpy()
    if roles.rows.options.baseline_counts:
        early = _without_closing_types(cells[is_early], values.closing_types)
        return cells[~is_early], baseline_columns(early, table, are_events=not roles.counts)
    if is_early.any():
        is_screening = is_early & (cells["end"] < 0).to_numpy() & cells["count"].isna().to_numpy()
        if is_screening.any():
            left_out = plural(cells.index[is_screening].nunique(), "row")
            table.notes.append(f"Left out {left_out} from before entry, with no counts.")
            cells = cells[~is_screening]
    return cells, None


def _are_event_times(cells: pd.DataFrame, values: Values, roles: Roles) -> bool:
    options = roles.rows.options
    if not roles.counts or options.resume is not None:
        return True
    if options.event_times is not None:
        return options.event_times
    if options.visits is not None or options.cumulative or cells.empty:
        return False
    if "follow_up" in roles.columns and _lists_only_events(cells, values) and common_schedule(cells) is None:
        return True
    if (cells["count"] > 1).mean() > _SHARE_OF_TIES:
        return False
    are_single = cells["count"].max() <= 1
    if values.has_terminal_status and are_single and common_schedule(cells) is None:
        return True
    is_later = cells["end"] > 0
    totals, is_last = visit_totals(without(cells, ~is_later) if is_later.any() else cells)
    if are_single and key(roles.counts[0].name) in STATUS_NAMES:
        if is_last.all():
            return _end_at_first_events(cells)
        is_perfect = np.array_equal(totals > 0, ~is_last)
        if is_perfect:  # However few the events are.
            return True
    # Tied events have a row each, and so are single events too.
    return end_at_events(np.minimum(totals, 1) if are_single else totals, is_last)


def _end_at_first_events(cells: pd.DataFrame) -> bool:
    """With a row for each subject. A later visit is likelier to find an event, while an event cuts its row short."""
    with_event = cells["end"][cells["count"] == 1]
    without_event = cells["end"][cells["count"] == 0]
    has_own_times = len(with_event) >= _FEWEST_EVENTS and common_schedule(cells[cells["count"] == 1]) is None
    return bool(has_own_times and with_event.mean() < _LATER_AT_A_VISIT * without_event.mean())


def _lists_only_events(cells: pd.DataFrame, values: Values) -> bool:
    """Whether every row before the end of follow-up has an event, and most have just one."""
    assert values.follow_up
    counts = cells["count"][cells["end"] < values.follow_up.until[codes_of(cells, "subject")]]
    return bool(len(counts) >= _FEWEST_EVENTS and counts.min() > 0 and (counts == 1).mean() > MOST)


def _without_closing_types(cells: pd.DataFrame, closing_types: list[str]) -> pd.DataFrame:
    if not closing_types:
        return cells
    cells = cells[~cells["event"].isin(closing_types)]
    return in_order(cells.assign(event=cells["event"].cat.remove_categories(closing_types)))


def _without_unobserved_subjects(cells: pd.DataFrame, follow_up: FollowUp | None, roles: Roles) -> pd.DataFrame:
    rows = roles.rows
    is_observed = np.bincount(codes_of(cells, "subject"), minlength=rows.subject_count) > 0
    if is_observed.all():
        return cells
    lost = cells["subject"].cat.categories[~is_observed]
    message = f"Left out {plural(len(lost), 'subject')} with no observed count: {listing(lost, 5)}."
    is_explained = is_observed.copy()
    if follow_up:
        is_explained |= follow_up.died | (follow_up.until == 0)
    if is_explained[rows.codes[~rows.is_listed]].all():
        rows.table.notes.append(message)
    else:
        rows.table.warnings.append(
            f"{message} If a subject with no row had no events, name the end of follow-up with `follow_up`, or for "
            "visits set `absent` to 'zero'."
        )
    return cells.assign(subject=cells["subject"].cat.remove_unused_categories())


def _with_other_columns(
    frame: pd.DataFrame, others: pd.DataFrame, places: Array, baseline: pd.DataFrame | None, roles: Roles
) -> pd.DataFrame:
    """`places` has, for each row of the frame, the place of its row in the table."""
    is_same_order = np.array_equal(places, np.arange(len(others)))
    parts = [frame, others if is_same_order else others.take(places)]
    if baseline is not None:
        parts.append(baseline.take(roles.rows.codes[places]))
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1).set_axis(frame.index)
