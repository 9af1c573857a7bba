"""From rows of (subject, event, start, end, count) to sound intervals.

The frames here are sorted by subject, event and end, and indexed by the source's row numbers.
"""

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import plural, quoted
from paneldpd.reading.table import Problems

_STEPS_THAT_CONVINCE = 8


def _follows(cells: pd.DataFrame) -> Array:
    """Whether each row continues the series of the row before."""
    same = (np.diff(cells["subject"].cat.codes) == 0) & (np.diff(cells["event"].cat.codes) == 0)
    return np.concatenate([[False], same])[: len(cells)]


def _before(column: pd.Series) -> Array:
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
    repeated = _follows(cells) & (cells["end"].to_numpy() == _before(cells["end"]))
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
    overlaps = _follows(cells) & (cells["start"].to_numpy() < _before(cells["end"]) * (1 - 1e-12))
    wrong, earlier = cells[overlaps], np.roll(cells.index, 1)[overlaps]
    problems.add(
        wrong.index,
        lambda k: f"{describe(wrong, k)} overlaps that of row {earlier[k]}",
        "Correct the times; if counts are running totals, set `cumulative`.",
    )


def increments(cells: pd.DataFrame, problems: Problems) -> pd.DataFrame:
    """Running totals → counts. A total after an empty one covers both intervals, so they become one."""
    follows, start, end = _follows(cells), cells["start"].to_numpy(), cells["end"].to_numpy()
    start = np.where(follows, np.maximum(start, np.roll(end, 1)), start)
    known = cells["count"].notna().to_numpy()
    opens = ~follows | np.roll(known, 1)
    cells = cells.assign(start=start[opens][np.cumsum(opens) - 1])[known]
    totals, previous = cells["count"].to_numpy(), np.where(_follows(cells), _before(cells["count"]), 0)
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


def cumulative_warnings(cells: pd.DataFrame) -> list[str]:
    previous, event = _before(cells["count"]), cells["event"].cat.codes.to_numpy()
    steps = _follows(cells) & (previous > 0)
    falls = steps & (cells["count"].to_numpy() < previous)
    return [
        f"The counts of {quoted(name)} look cumulative: they never fall, in {plural(int(number), 'step')}. "
        "If they are running totals, set `cumulative`."
        for code, name in enumerate(cells["event"].cat.categories)
        if (number := steps[event == code].sum()) >= _STEPS_THAT_CONVINCE and not falls[event == code].any()
    ]
