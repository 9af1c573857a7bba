"""Expected counts as a sum along time, over steps in each of which the covariates are constant."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array, chunks
from paneldpd.design.specification import Specification
from paneldpd.estimation.intervals import Uncertainty

_BAND_COLUMNS = ["mean", "se", "lower", "upper"]


def step_edges(spec: Specification, changing: bool) -> Array:
    """One step will do unless something is `changing`."""
    return spec.paths.edges if changing else np.array(spec.model.baseline.window)


def along_steps(spec: Specification, cases: pd.DataFrame, edges: Array) -> pd.DataFrame:
    """Each case in each step in turn. A period column that the cases lack follows the time."""
    steps = len(edges) - 1
    rows = cases.iloc[np.arange(len(cases)).repeat(steps)].reset_index(drop=True)
    rows["start"] = np.tile(edges[:-1], len(cases))
    rows["end"] = np.tile(edges[1:], len(cases))
    for name, period in spec.paths.periods.items():
        if name not in cases:
            rows[name] = period.at(rows["start"].to_numpy(), rows["end"].to_numpy()).array
    return rows


def baseline_by_step(spec: Specification, x: Array, edges: Array, starts: Array, ends: Array) -> Array:
    """The baseline's part of each interval in each step (..., intervals, steps, events). The last step never ends."""
    floors = edges[:-1]
    ceilings = np.append(edges[1:-1], np.inf)
    lower = starts[:, None].clip(floors, ceilings)
    upper = ends[:, None].clip(floors, ceilings)
    parts = spec.model.baseline.between(spec.model.split(x)[0], lower.ravel(), upper.ravel())
    return parts.mT.reshape(*x.shape[:-1], *lower.shape, -1)


def with_bands(
    uncertainty: Uncertainty, means: Callable[[Array, slice], Array], ends: Array, steps: int, level: float
) -> pd.DataFrame:
    """`means` gives (..., intervals, events) for some of the intervals. The table runs through each event in turn."""
    spec = uncertainty.spec
    events = spec.events
    numbers_each = len(events) * max(5_000, steps * spec.model.size)
    found = []
    for part in chunks(len(ends), numbers_each):

        def flat(x: Array, part: slice = part) -> Array:
            return means(x, part).reshape(*x.shape[:-1], -1) + 0.0  # Adding 0 turns −0 into 0.

        found.append(np.reshape(uncertainty.positive(flat, level), (len(_BAND_COLUMNS), -1, len(events))))
    by_event = np.concatenate(found, axis=1).mT.reshape(len(_BAND_COLUMNS), -1)
    columns = dict(zip(_BAND_COLUMNS, by_event, strict=True))
    return pd.DataFrame({"event": np.repeat(events, len(ends)), "time": np.tile(ends, len(events)), **columns})
