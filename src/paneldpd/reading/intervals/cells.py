"""Tools for cells: rows of subject, event, start, end and count, indexed by the source's row numbers.

A series is one subject's cells of one event type. Cells are kept in order of subject, event and end.
"""

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.reading.columns.rows import sort_order
from paneldpd.reading.table import Problems


def codes_of(cells: pd.DataFrame, name: str) -> Array:
    return cells[name].array.codes


def in_order(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.iloc[sort_order(codes_of(cells, "subject"), codes_of(cells, "event"), cells["end"].to_numpy())]


def without(cells: pd.DataFrame, unwanted: Array | pd.Series) -> pd.DataFrame:
    """It makes no copy if there is nothing to drop."""
    return cells[~np.asarray(unwanted)] if unwanted.any() else cells


def follows_on(cells: pd.DataFrame) -> Array:
    """Whether each cell continues the series of the one before."""
    subject = codes_of(cells, "subject")
    event = codes_of(cells, "event")
    follows = np.zeros(len(cells), bool)
    follows[1:] = (subject[1:] == subject[:-1]) & (event[1:] == event[:-1])
    return follows


def before(column: pd.Series) -> Array:
    """Each cell's predecessor's value."""
    return np.roll(column.to_numpy(), 1)


def _visits(cells: pd.DataFrame) -> tuple[Array | slice, Array, Array]:
    """The order by subject and time, and in that order whether each cell opens a subject, and a visit."""
    subject = codes_of(cells, "subject")
    end = cells["end"].to_numpy()
    order = sort_order(subject, end)
    subject = subject[order]
    end = end[order]
    opens_subject = np.append(True, subject[1:] != subject[:-1])[: len(cells)]
    opens_visit = opens_subject | np.append(True, end[1:] != end[:-1])[: len(cells)]
    return order, opens_subject, opens_visit


def previous_visits(cells: pd.DataFrame, entry: Array) -> Array:
    """For each cell the time of its subject's last visit, for any event type, or else `entry`."""
    order, opens_subject, opens_visit = _visits(cells)
    ordered = np.where(opens_subject, entry[order], np.roll(cells["end"].to_numpy()[order], 1))
    if not opens_visit.all():
        ordered = ordered[opens_visit][np.cumsum(opens_visit) - 1]
    starts = np.empty(len(cells))
    starts[order] = ordered
    return starts


def visit_totals(cells: pd.DataFrame) -> tuple[Array, Array]:
    """For each of a subject's times: its events of all types, and whether it is the subject's last."""
    order, opens_subject, opens_visit = _visits(cells)
    totals = cells["count"].fillna(0).to_numpy()[order]
    if not opens_visit.all():
        totals = np.add.reduceat(totals, np.flatnonzero(opens_visit))
    return totals, np.roll(opens_subject[opens_visit], -1)


def check_order(cells: pd.DataFrame, problems: Problems) -> None:
    """Intervals run forwards from 0, and do not overlap."""
    start = cells["start"].to_numpy()
    end = cells["end"].to_numpy()

    def add(wrong: Array, fault: str, remedy: str) -> None:
        places = np.flatnonzero(wrong)

        def describe(number: int) -> str:
            place = places[number]
            details = fault.format(count=cells["count"].iloc[place], previous=cells.index[place - 1])
            return f"the interval from {start[place]:.10g} to {end[place]:.10g} {details}"

        problems.add(cells.index[places], describe, remedy)

    remedy = "Set `origin` to the time at which follow-up begins, or `baseline_counts` if the row comes before that."
    add(start < 0, "has a negative time", remedy)
    remedy = "Its end must come after its start. If the row comes before follow-up, set `baseline_counts`."
    add(end < start, "runs backwards", remedy)
    remedy = (
        "If it was counted before follow-up, set `baseline_counts`. If follow-up began earlier, set `origin`: to -1, "
        "for one unit earlier, if each row is a day of a diary."
    )
    add(end == start, "has no length, but a count of {count:g}", remedy)

    # Times that a spreadsheet added up can differ in their last digits.
    overlaps = follows_on(cells) & (start < before(cells["end"]) * (1 - 1e-12))
    remedy = "Correct the times."
    if overlaps.any() and (start == before(cells["start"]))[overlaps].all():
        remedy = (
            "Their starts are the same. If that column holds the entry, name it with `entry`. If counts are running "
            "totals, set `cumulative`. If the clock restarts at each row, set `gap_times`."
        )
    add(overlaps, "overlaps that of row {previous}", remedy)
