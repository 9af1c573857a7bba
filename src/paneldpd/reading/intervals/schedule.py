"""Rows that a schedule calls for, or that come before it: absent visits, and baseline and screening rows.

The frames here are sorted by subject, event and end.
"""

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, plural
from paneldpd.reading.roles import BASELINE
from paneldpd.reading.table import Table

_ATTENDANCE = 0.4  # Times are a schedule if a typical row's is shared by this share of the subjects.


def common_schedule(cells: pd.DataFrame) -> Array | None:
    times, rows = np.unique(cells["end"], return_counts=True)
    series = len(cells["subject"].cat.categories) * len(cells["event"].cat.categories)
    return times if len(times) and rows @ rows / rows.sum() >= _ATTENDANCE * series and series > 1 else None


def scheduled_starts(cells: pd.DataFrame, entry: Array, schedule: Array) -> Array:
    """For each row the scheduled visit before it, or its entry."""
    return np.maximum(np.append(-np.inf, schedule)[np.searchsorted(schedule, cells["end"])], entry)


def with_zeros(cells: pd.DataFrame, schedule: Array, table: Table) -> pd.DataFrame:
    """Add a count of 0 for every subject, event type and scheduled time after entry that has no row."""
    subjects, events = (cells[name].cat for name in ("subject", "event"))
    shape = (len(subjects.categories), len(events.categories), len(schedule))
    if np.prod(shape) > limits.COUNTS:
        raise InputError(f"{table.source} would have more than {limits.COUNTS:,} counts, which is the limit.")
    places = np.full(shape, -1)
    places[subjects.codes, events.codes, np.searchsorted(schedule, cells["end"])] = np.arange(len(cells))
    # An added row has the covariates of the subject's latest row by then, or else of its first.
    nearest = pd.DataFrame(places.max(axis=1)).where(lambda own: own >= 0).ffill(axis=1).bfill(axis=1).to_numpy()
    subject, event, visit = np.nonzero((places < 0) & np.isfinite(nearest)[:, None])
    added = cells.iloc[nearest[subject, visit].astype(int)].assign(
        event=pd.Categorical.from_codes(event, dtype=cells["event"].dtype), end=schedule[visit], count=0.0
    )
    added = added[added["end"] > added["start"]]
    table.notes.append(f"{plural(len(added), 'absent row')}: taken as 0.")
    cells = pd.concat([cells, added])
    return cells.iloc[np.lexsort((cells["end"], cells["event"].cat.codes, cells["subject"].cat.codes))]


def baseline_columns(early: pd.DataFrame, table: Table) -> pd.DataFrame:
    """For each subject, the last count of each event type at or before entry."""
    last = early.groupby(["subject", "event"], observed=False)["count"].last().unstack()
    last = last.set_axis([f"{BASELINE}{event}" for event in last.columns], axis=1)
    if early["count"].isna().all():
        raise InputError(
            f"{table.source} has no counts at or before entry for `baseline_counts`. Set `origin` to their time."
        )
    table.notes.append(f"Counts at or before entry became the columns {listing(last.columns)}.")
    return last
