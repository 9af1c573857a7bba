"""Rows that end at events, and not at visits.

Fitted as visits they reverse the trend, since every short interval then holds an event. So the events are counted into
a fine grid of times that owes nothing to them, on which the likelihood is nearly that of the exact times.
"""

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.errors import InputError

_STEPS, _HALVINGS = 40, 5  # The first step is halved again and again, since a power law changes fastest there.
_ENOUGH_ROWS = 6


def end_at_events(counts: Array, last: Array) -> bool:
    """Whether nearly every row but a subject's `last` ends in a single event, and most last rows do not."""
    inner = counts[~last]
    return bool(len(inner) >= _ENOUGH_ROWS and (inner == 1).mean() >= 0.9 and (counts[last] == 0).mean() > 0.5)


def on_a_grid(spans: pd.DataFrame, changes: Array, source: str) -> pd.DataFrame:
    """`spans` is sorted by subject, event and end, and each count falls at its row's end. A row keeps apart from the
    one before if there is a gap, or where `changes` says that its covariates differ."""
    start, end, counts = (spans[name].to_numpy() for name in ("start", "end", "count"))
    first, step = start.min(), (end.max() - start.min()) / _STEPS
    grid = first + step * np.concatenate([[0], 0.5 ** np.arange(_HALVINGS, 0, -1), np.arange(1, _STEPS), [_STEPS + 1]])
    # Times in whole days say only that an event fell in the day before, so the grid does not cut into one.
    if step >= 2 and not (end % 1).any() and not (start % 1).any():
        grid = np.unique(grid.round())
    series = (
        spans["subject"].cat.codes.to_numpy(int) * len(spans["event"].cat.categories)
        + spans["event"].cat.codes.to_numpy()
    )
    opens = np.append(True, (np.diff(series) != 0) | (start[1:] > end[:-1])) | (changes & (end > start))
    run, firsts = np.cumsum(opens) - 1, np.flatnonzero(opens)
    begin, finish = start[firsts], np.maximum.reduceat(end, firsts)
    low, high = np.searchsorted(grid, begin, "right") - 1, np.searchsorted(grid, finish, "left")
    sizes = np.maximum(high - low, 1)
    if sizes.sum() > limits.COUNTS:
        raise InputError(
            f"{source} would have more than {limits.COUNTS:,} counts on its grid of times, which is the limit."
        )
    offset, own = np.cumsum(sizes) - sizes - low, np.repeat(np.arange(len(firsts)), sizes)
    place = np.arange(sizes.sum()) - offset[own]
    fell = np.maximum(np.searchsorted(grid, end, "left") - 1, low[run]) + offset[run]
    return spans.iloc[firsts[own]].assign(
        start=np.maximum(grid[place], begin[own]),
        end=np.minimum(grid[place + 1], finish[own]),
        count=np.bincount(fell, counts, len(own)),
    )
