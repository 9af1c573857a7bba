"""From rows of (subject, event, start, end, count) to sound intervals.

The frames here are sorted by subject, event and end, and indexed by the source's row numbers.
"""

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, plural, quoted
from paneldpd.options import ReadOptions
from paneldpd.reading.conversion import Values
from paneldpd.reading.table import Problems, Table


def build_intervals(values: Values, table: Table, options: ReadOptions) -> pd.DataFrame:
    """The plain form: the intervals that were observed, with the other columns."""
    cells, others, has_starts, first_visit_is_entry, problems = values
    cumulative = options.cumulative
    if not has_starts:
        cells = cells.assign(start=previous_visits(cells, cells["start"].to_numpy()))
    subjects = cells["subject"].cat.categories
    cells = cells[cells["start"].notna() & cells["end"].notna() & (cells["subject"] != "") & (cells["event"] != "")]
    cells = cells[~check_repeats(cells, problems)]
    instant = cells["start"] == cells["end"]
    if first_visit_is_entry and not cumulative and (cells["count"][instant] > 0).any():
        problems.raise_if_any()
        raise InputError(
            f"{table.source}: visits are dates, and first visits have counts, so it is unknown when follow-up began. "
            "Name a column of entry dates with `entry`, or add a row with empty counts for each subject's entry."
        )
    unobserved = int((cells["count"].isna() & ~instant).sum())
    if cumulative:
        cells = increments(cells, problems)
    entries = ((cells["start"] == cells["end"]) & ~(cells["count"] > 0)).to_numpy()
    cells = cells[~entries]
    check_order(cells, problems)
    problems.raise_if_any()
    cells = cells[cells["count"].notna()]
    if cells.empty:
        raise InputError(f"{table.source} has no observed counts: every one is empty.")

    if entries.any():
        table.notes.append(f"Left out {plural(int(entries.sum()), 'interval')} of no length, such as entry visits.")
    if unobserved:
        fate = "joined to the next interval, if any" if cumulative else "taken as unobserved, not as zero"
        table.notes.append(f"{plural(unobserved, 'empty count')}: {fate}.")
    cells = cells.assign(subject=_in_use(cells["subject"]), count=cells["count"].astype(np.int64))
    if len(lost := subjects.difference(cells["subject"].cat.categories)):
        table.notes.append(f"Left out {plural(len(lost), 'subject')} with no observed count: {listing(lost, 5)}.")
    rows = others.index.get_indexer(cells.index)
    for name, column in others.items():
        cells[name] = column.array.take(rows)
    return cells


def _in_use(column: pd.Series) -> pd.Series:
    return (
        column
        if np.bincount(column.cat.codes, minlength=len(column.cat.categories)).all()
        else column.cat.remove_unused_categories()
    )


def follows_on(cells: pd.DataFrame) -> Array:
    """Whether each row continues the series of the row before."""
    same = (np.diff(cells["subject"].cat.codes) == 0) & (np.diff(cells["event"].cat.codes) == 0)
    return np.concatenate([[False], same])[: len(cells)]


def before(column: pd.Series) -> Array:
    return np.roll(column.to_numpy(), 1)


def previous_visits(cells: pd.DataFrame, entry: Array) -> Array:
    """For each row the time of its subject's last visit, for any event type, or else `entry`."""
    subject, end = cells["subject"].cat.codes.to_numpy(), cells["end"].to_numpy()
    order = np.lexsort((end, subject))
    subject, end = subject[order], end[order]
    new_subject = np.diff(subject, prepend=-1) != 0
    new_visit = new_subject | (np.diff(end, prepend=np.nan) != 0)
    start = np.where(new_subject, entry[order], np.roll(end, 1))[new_visit][np.cumsum(new_visit) - 1]
    return start[np.argsort(order)]


def check_repeats(cells: pd.DataFrame, problems: Problems) -> Array:
    repeated = follows_on(cells) & (cells["end"].to_numpy() == before(cells["end"]))
    wrong, earlier = cells[repeated], np.roll(cells.index, 1)[repeated]
    problems.add(
        wrong.index,
        lambda k: f"{quoted(wrong['event'].iloc[k])} at time {wrong['end'].iloc[k]:g} repeats row {earlier[k]}",
        "Remove one, or add their counts together.",
    )
    return repeated


def check_order(cells: pd.DataFrame, problems: Problems) -> None:
    def describe(rows: pd.DataFrame, place: int) -> str:
        return f"the interval from {rows['start'].iloc[place]:.10g} to {rows['end'].iloc[place]:.10g}"

    negative = cells[cells["start"] < 0]
    problems.add(
        negative.index,
        lambda k: f"{describe(negative, k)} has a negative time",
        "Measure times from the start of follow-up.",
    )
    backwards = cells[cells["end"] < cells["start"]]
    problems.add(
        backwards.index, lambda k: f"{describe(backwards, k)} runs backwards", "Its end must come after its start."
    )
    empty = cells[cells["end"] == cells["start"]]
    problems.add(
        empty.index,
        lambda k: f"{describe(empty, k)} has no length, but a count of {empty['count'].iloc[k]:g}",
        "Correct the time, or leave the count empty if this is the entry visit.",
    )
    # Times that a spreadsheet added up can differ in their last digits.
    overlaps = follows_on(cells) & (cells["start"].to_numpy() < before(cells["end"]) * (1 - 1e-12))
    wrong, earlier = cells[overlaps], np.roll(cells.index, 1)[overlaps]
    problems.add(
        wrong.index,
        lambda k: f"{describe(wrong, k)} overlaps that of row {earlier[k]}",
        "Correct the times; if counts are running totals, set `cumulative`.",
    )


def increments(cells: pd.DataFrame, problems: Problems) -> pd.DataFrame:
    """Running totals → counts. A total after an empty one covers both intervals, so they become one."""
    follows, start, end = follows_on(cells), cells["start"].to_numpy(), cells["end"].to_numpy()
    start = np.where(follows, np.maximum(start, np.roll(end, 1)), start)
    known = cells["count"].notna().to_numpy()
    opens = ~follows | np.roll(known, 1)
    cells = cells.assign(start=start[opens][np.cumsum(opens) - 1])[known]
    totals, previous = cells["count"].to_numpy(), np.where(follows_on(cells), before(cells["count"]), 0)
    falls = np.flatnonzero(totals < previous)
    problems.add(
        cells.index[falls],
        lambda k: (
            f"the cumulative count of {quoted(cells['event'].iloc[falls[k]])} falls from "
            f"{previous[falls[k]]:g} to {totals[falls[k]]:g}"
        ),
        "Correct it, or unset `cumulative`.",
    )
    # A total at entry is where the count starts from.
    return cells.assign(count=np.where(cells["start"] == cells["end"], 0, totals - previous))
