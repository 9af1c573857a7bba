"""Convert each column as its role demands, and stack the counts."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, plural, quoted
from paneldpd.reading.columns.rows import Rows
from paneldpd.reading.columns.status import NO_EVENT
from paneldpd.reading.covariates import other_columns
from paneldpd.reading.dates import holds_dates
from paneldpd.reading.evidence import ALL_BUT_SLIPS, ALL_BUT_SOME, FEWEST, MOST, ROUNDING
from paneldpd.reading.intervals.cells import in_order
from paneldpd.reading.roles import Roles
from paneldpd.reading.table import Problems, plain, row_list
from paneldpd.reading.terminal import FollowUp, Marks, find_marks, read_follow_up
from paneldpd.reading.times import Times, read_times
from paneldpd.reading.values import labels

NO_ORIGIN = "events have dates, so say when follow-up began, with `entry` or `origin`."


class Values(NamedTuple):
    cells: pd.DataFrame  # A row for each count. Without a column of starts, `start` is the subject's entry.
    others: pd.DataFrame  # A row for each of the table's.
    times: Times
    follow_up: FollowUp | None  # None unless `terminal` or `follow_up` says when it ended.
    closing_types: list[str]  # The event types that only mark the end of follow-up. Their counts are 0.
    has_terminal_status: bool
    problems: Problems  # They wait for those of the intervals, so that one error lists them all.

    @property
    def has_starts(self) -> bool:
        return "start" in self.times.since_origin


def convert(roles: Roles) -> Values:
    rows = roles.rows
    problems = Problems(rows.table.source, rows.subjects, rows.table)
    if (rows.subjects.cat.categories == "").any():
        problems.add_values(rows.subjects, rows.subjects == "", "", "Every row needs its subject.")
    marks = find_marks(roles)
    times = read_times(roles, marks.time_column, problems)
    if roles.counts:
        cells = _stacked_counts(roles, times, marks, problems)
    else:
        cells = _single_events(roles, times, marks, problems)
    _check_event_types(cells["event"].cat.categories, rows.table.source)

    follow_up = None
    if roles.terminal or "follow_up" in roles.columns:
        follow_up = read_follow_up(cells, roles, marks, times, problems)
    closing_types = list(dict.fromkeys([*marks.event_types, *roles.closing_labels]))
    if closing_types:
        closes = cells["event"].isin(closing_types) & cells["count"].notna()
        cells = cells.assign(count=cells["count"].mask(closes, 0))
    others = other_columns(roles)
    return Values(in_order(cells), others, times, follow_up, closing_types, marks.status is not None, problems)


def _cells(rows: Rows, events: pd.Categorical, times: Times, end: Array, counts: Array) -> pd.DataFrame:
    """The table's rows, repeated as often as `counts` needs."""
    subjects = rows.subjects
    repeats = len(counts) // len(subjects)
    entry = times.since_origin.get("entry", np.zeros(len(subjects)))
    columns = {
        "subject": pd.Categorical.from_codes(np.tile(subjects.cat.codes, repeats), dtype=subjects.dtype),
        "event": events,
        "start": np.tile(times.since_origin.get("start", entry), repeats),
        "end": end,
        "count": counts,
    }
    return pd.DataFrame(columns, pd.Index(np.tile(subjects.index, repeats), name="row"), copy=False)


def _event_types(roles: Roles, needed: Array, problems: Problems) -> pd.Series:
    """Each row's. One that needs none, since it has no count, takes that of another."""
    events = roles.rows.labels(roles.columns["event"])
    if not needed.all():
        events = events.where(needed, events[needed].iloc[0]).cat.remove_unused_categories()
    types = events.cat.categories.difference(roles.closing_labels)
    if roles.closing_labels and len(types) == 1 and plain(types[0]) in ("y", "yes", "true"):
        events = events.cat.rename_categories({types[0]: roles.columns["event"]})
    if "" not in roles.closing_labels:
        problems.add_values(events, (events == "") & needed, "", "Every row needs its event type.")
    return events


def _stacked_counts(roles: Roles, times: Times, marks: Marks, problems: Problems) -> pd.DataFrame:
    rows = roles.rows
    if "event" in roles.columns:
        events = _event_types(roles, rows.is_listed, problems)
        codes = np.tile(events.cat.codes, len(roles.counts))
    else:
        events = labels(pd.Series([column.event for column in roles.counts]))
        codes = np.repeat(events.cat.codes.to_numpy(), len(rows.codes))
    keys = ["end" if column.time is None else place for place, column in enumerate(roles.counts)]
    end = np.concatenate([times.since_origin[key] for key in keys])
    counts = np.concatenate([_read_counts(rows, column.name, marks, problems) for column in roles.counts])
    return _cells(rows, pd.Categorical.from_codes(codes, dtype=events.dtype), times, end, counts)


def _single_events(roles: Roles, times: Times, marks: Marks, problems: Problems) -> pd.DataFrame:
    """A count of 1 for each row that is an event."""
    rows = roles.rows
    table = rows.table
    if times.first_visit_is_entry:
        raise InputError(f"{table.source}: {NO_ORIGIN}")
    end = times.since_origin["end"]
    is_event = np.isfinite(end)
    if not is_event.any():
        problems.raise_if_any()
        raise InputError(f"{table.source} has no events: column {quoted(roles.columns['end'])} is empty.")
    if "event" in roles.columns:
        is_event |= rows.labels(roles.columns["event"]).isin(marks.event_types).to_numpy()
        events = _event_types(roles, is_event, problems)
    else:
        events = labels(pd.Series("event", table.frame.index))
    if roles.is_log:
        _account_for_undated(roles, is_event)
    counts = np.where(is_event, 1.0, np.nan)
    if roles.censoring_flag:
        counts -= rows.values(roles.censoring_flag)
    return _cells(rows, events.array, times, end, counts)


def _account_for_undated(roles: Roles, is_dated: Array) -> None:
    """A row with no time stands for a subject with no events, unless something shows it to be an event."""
    rows = roles.rows
    table = rows.table
    is_undated = rows.is_listed & ~is_dated
    if not is_undated.any():
        return
    has_events = np.bincount(rows.codes, is_dated, rows.subject_count) > 0
    is_lost = is_undated & has_events[rows.codes]
    if len(np.unique(rows.codes[is_lost])) > ALL_BUT_SOME * has_events.sum() > FEWEST:
        return  # Every subject has a closing row.
    if not rows.is_listed.all():  # Subjects with no events need no row here.
        is_lost = is_undated
    for name in [*roles.others, *(roles.columns[role] for role in ("event", "resume") if role in roles.columns)]:
        column = table.frame[name]
        found = labels(column)
        is_filled = ~found.cat.categories.map(plain).isin(NO_EVENT)[found.cat.codes]
        is_several_types = name == roles.columns.get("event") and column[is_dated].nunique() > 1
        goes_with_events = is_filled[is_dated].mean() > ALL_BUT_SLIPS and is_filled[is_undated].mean() < MOST
        if is_several_types or goes_with_events or rows.varies(name):
            is_like_an_event = holds_dates(column) | column.isin(column[is_dated]).to_numpy()
            is_lost = is_lost | (is_undated & is_filled & is_like_an_event)
    if is_lost.any():
        lost = table.frame.index[is_lost]
        table.warnings.append(
            f"Left out {plural(len(lost), 'event')} with no time in column {quoted(roles.columns['end'])}, so the "
            f"rate is too low: {row_list(lost)}. Fill in the times, even roughly."
        )


def _check_event_types(events: pd.Index, source: str) -> None:
    if len(events) > limits.EVENT_TYPES:
        raise InputError(
            f"{source} has {len(events):,} event types, over the limit of {limits.EVENT_TYPES}. Is `event` "
            "the right column?"
        )
    alike = events[events.str.normalize("NFKC").str.casefold().duplicated(keep=False)]
    if len(alike):
        raise InputError(
            f"{source}: the event types {listing(alike)} differ only in letter case or character width. Spell each "
            "type one way."
        )


def _read_counts(rows: Rows, name: str, marks: Marks, problems: Problems) -> Array:
    table = rows.table
    table.require_usable(name)
    column = rows.numbers.without_codes(table.frame[name])
    if marks.status is not None:
        column = column.astype(object).mask(marks.status, 0)
    if name in table.merged:
        is_merged = column.index.isin(table.merged[name])
        problems.add_values(column, is_merged, "is merged with the row above", "Give each visit its own count.")
    remedy = "Give a whole number, 0 for none. If it means not observed, list it in `missing_values`."
    counts = rows.numbers.checked(column, problems, remedy)
    if rows.options.empty_is_zero:  # A code in `missing_values` still means unobserved.
        is_code = (column.isna() & table.frame[name].notna()).to_numpy()
        counts = np.where(np.isnan(counts) & ~is_code & rows.is_listed, 0, counts)
    whole = counts.round()

    for code, label in table.value_labels.get(name, {}).items():
        # A label on a count that has a neighbour just below, such as 1 for "Once", only names the number.
        if isinstance(code, int | float) and code > 0 and not (counts == code - 1).any():
            remedy = "If it means not observed, list it in `missing_values`. Otherwise remove the label."
            problems.add_values(column, counts == code, f"is labelled {quoted(label)}", remedy)
    remedy = "Correct it, or list it in `missing_values` if it is a code."
    problems.add_values(column, counts < 0, "is negative", remedy)
    has_fraction = (counts > 0) & (np.abs(counts - whole) > ROUNDING)
    problems.add_values(
        column, has_fraction, "is not a whole number", "Give the number of events, not a rate, or `exclude` the row."
    )
    problems.add_values(column, counts > limits.COUNT, f"is over the limit of {limits.COUNT:,}", "Correct it.")
    if isinstance(column.dtype, pd.StringDtype) and not rows.numbers.declared_mark:
        in_thousands = column.str.fullmatch(r"\s*[1-9][0-9]{0,2}[.,]000\s*") & (counts < 1000)
        if in_thousands.any() and column.str.fullmatch(r"\s*[0-9]+\s*").any():
            remedy = "Set `decimal` to '.' or ','."
            problems.add_values(column, in_thousands, "could be a decimal or be in thousands", remedy)
    return whole
