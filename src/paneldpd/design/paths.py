"""How the covariates change along time: not at all, with the period alone, or in a way of each subject's own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.core.model.layout import Layout
from paneldpd.design.terms import Terms
from paneldpd.options import TIME

_MOST_STEPS = 100
_MOST_TURNS = 12  # Of a period column on irregular visits. A season turns twice a year.
_ANCHORS = (0.5, 1.0, 0.0)  # A period column may go by an interval's midpoint, its end or its start.


class Period(NamedTuple):
    """A column whose value the time decides, such as `late` or a season."""

    anchor: float  # The point of an interval that decides, as a share of it.
    times: Array
    values: pd.Series

    def at(self, starts: Array, ends: Array) -> pd.Series:
        """The value at the nearest time that was seen."""
        halfway = (self.times[1:] + self.times[:-1]) / 2
        return self.values.iloc[np.searchsorted(halfway, _anchored(starts, ends, self.anchor))]


@dataclass(frozen=True)
class Paths:
    periods: Mapping[str, Period]
    individual: list[str]  # Covariates that change in a way of each subject's own, such as taking a drug.
    known: set[str]  # The inputs whose path is known: the periods, and time itself.
    edges: Array  # Of steps over the window, short enough for the covariates to count as constant in each.


def find_paths(terms: Terms, data: pd.DataFrame, layout: Layout) -> Paths:
    same_series = np.ones(layout.cells - 1, bool)
    same_series[layout.series.first[1:] - 1] = False
    periods = {}
    individual = []
    for name, covariate in terms.covariates.items():
        values = covariate.values(data[name])
        if not np.diff(values)[same_series].any():
            continue
        period = _as_period(data, name, values)
        if period is None:
            individual.append(name)
        else:
            periods[name] = period
    known = set(periods) if terms.time_range is None else {*periods, TIME}
    return Paths(periods, individual, known, _edges(layout))


def _as_period(data: pd.DataFrame, name: str, values: Array) -> Period | None:
    for anchor in _ANCHORS:
        anchored = _anchored(data["start"].to_numpy(), data["end"].to_numpy(), anchor)
        times, examples, place = np.unique(anchored, return_index=True, return_inverse=True)
        if (values != values[examples][place]).any():
            continue
        # Where no two visits coincide, any column passes that test, so it must also run smoothly along time.
        steps = np.diff(values[examples])
        turns = np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
        if len(times) <= len(data) / 5 or turns <= min(_MOST_TURNS, len(data) / 100):
            return Period(anchor, times, data[name].iloc[examples])
    return None


def _anchored(starts: Array, ends: Array, anchor: float) -> Array:
    return starts * (1 - anchor) + ends * anchor


def _edges(layout: Layout) -> Array:
    """The visit times or, where those are many, some of them together with an even grid."""
    times = np.unique(np.concatenate([layout.starts, layout.ends]))
    if len(times) <= _MOST_STEPS:
        return times
    shares = np.linspace(0, 1, _MOST_STEPS + 1)
    quantiles = np.quantile(np.append(layout.cell_end, times[0]), shares, method="inverted_cdf")
    return np.unique(np.concatenate([quantiles, np.linspace(times[0], times[-1], _MOST_STEPS + 1)]))
