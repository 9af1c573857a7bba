"""Cells that a schedule calls for, or that come before it: absent visits, and baseline counts."""

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, plural
from paneldpd.reading.intervals.cells import codes_of, follows_on, in_order
from paneldpd.reading.roles import BASELINE
from paneldpd.reading.table import Table

_ATTENDANCE = 0.4  # Times are a schedule if, of the others who are still followed, this share has a typical visit.


def common_schedule(cells: pd.DataFrame) -> Array | None:
    """The times that most subjects keep, if they share their times at all."""
    if cells.empty:
        return None
    end = cells["end"].to_numpy()
    times, attending = np.unique(end, return_counts=True)
    last_times = np.sort(end[np.roll(~follows_on(cells), -1)])
    followed = len(last_times) - np.searchsorted(last_times, times)
    # A subject's own cells, one for each event type, are no sign of a shared time.
    own = len(last_times) / (np.count_nonzero(np.diff(codes_of(cells, "subject"))) + 1)
    attendance = np.maximum(attending - own, 0) / np.maximum(followed - own, 1)
    typical = np.average(attendance, weights=attending)
    if typical < _ATTENDANCE:
        return None
    return times[attendance >= typical / 2]


def scheduled_starts(cells: pd.DataFrame, entry: Array, schedule: Array) -> Array:
    """For each cell the scheduled visit before it, or its entry."""
    previous = np.append(-np.inf, schedule)[np.searchsorted(schedule, cells["end"])]
    return np.maximum(previous, entry)


def with_zeros(cells: pd.DataFrame, schedule: Array, table: Table) -> pd.DataFrame:
    """Add a count of 0 for every subject, event type and scheduled time after entry that has no row."""
    shape = (len(cells["subject"].cat.categories), len(cells["event"].cat.categories), len(schedule))
    if np.prod(shape) > limits.COUNTS:
        raise InputError(f"{table.source} would have more than {limits.COUNTS:,} counts, which is the limit.")
    places = np.full(shape, -1)
    visit_numbers = np.searchsorted(schedule, cells["end"])
    places[codes_of(cells, "subject"), codes_of(cells, "event"), visit_numbers] = np.arange(len(cells))

    # An added row has the covariates of the subject's latest row by then, or else of its first.
    present = pd.DataFrame(places.max(axis=1))
    nearest = present.where(present >= 0).ffill(axis=1).bfill(axis=1).to_numpy()
    subject, event, visit = np.nonzero((places < 0) & np.isfinite(nearest)[:, None])
    added = cells.iloc[nearest[subject, visit].astype(int)].assign(
        event=pd.Categorical.from_codes(event, dtype=cells["event"].dtype), end=schedule[visit], count=0.0
    )
    added = added[added["end"] > added["start"]]
    table.notes.append(f"{plural(len(added), 'absent row')}: taken as 0.")
    return in_order(pd.concat([cells, added]))


def baseline_columns(early: pd.DataFrame, table: Table, are_events: bool) -> pd.DataFrame:
    """For each subject and event type, the last count at or before entry, or the number of such single events."""
    if early["count"].isna().all():
        raise InputError(
            f"{table.source} has no counts at or before entry for `baseline_counts`. Set `origin` to their time."
        )
    series = early.groupby(["subject", "event"], observed=False)["count"]
    counts = (series.sum() if are_events else series.last()).unstack()
    counts.columns = [f"{BASELINE}{event}" for event in counts.columns]
    note = f"Counts at or before entry became the columns {listing(counts.columns)}."
    earlier = int(early["count"].sum() - counts.sum().sum())
    if earlier:
        note += f" Only each subject's last was kept, which leaves out {plural(earlier, 'event')}."
    table.notes.append(note)
    return counts
