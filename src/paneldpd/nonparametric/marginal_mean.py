"""One group's events and deaths together, with no model.

With the survival curve S and the event rate r among those alive, from the origin to a time:

    marginal mean       ∫ S(u−)·r(u) du     Cook and Lawless (1997); Ghosh and Lin (2000)
    time alive          ∫ S(u) du
    rate while alive    their ratio         Mao (2023)

r comes from the intervals that were observed. Time alive that no count covers is taken to have had the same rate.
"""

from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.nonparametric.rates import rates_of
from paneldpd.nonparametric.sample import Counts, Sample

_MOST_STEPS = 100


class Curve(NamedTuple):
    values: Array  # (times,)
    influence: Array  # (times, subjects) what each subject of the whole sample adds to their errors

    def over(self, other: "Curve") -> "Curve":
        """The ratio, by the delta method."""
        with np.errstate(all="ignore"):
            ratio = self.values / other.values
            return Curve(ratio, (self.influence - ratio[:, None] * other.influence) / other.values[:, None])


class MarginalMean:
    def __init__(self, sample: Sample, counts: Counts, group: int) -> None:
        assert sample.survival is not None
        self._origin = sample.origin
        self._subjects = len(sample.unit)
        self.members = np.flatnonzero(sample.subject_group == group)
        self.survival = sample.survival.select(self.members)
        last = counts.end.max()
        steps = round_times(sample.origin, last)
        knots = None
        if len(sample.grid):  # Each of its steps gets a rate, which comes close to the Nelson-Aalen estimator.
            knots = np.unique(np.append(sample.grid, [sample.origin, last]).clip(sample.origin, last))
        self.rates = rates_of(counts, sample.origin, self._subjects, knots)
        self.times = np.unique(np.concatenate([[sample.origin], steps, [last]]))

    def time_alive(self, times: Array) -> Curve:
        influence = np.zeros((len(times), self._subjects))
        influence[:, self.members] = self.survival.time_alive_influence(self._origin, times)
        return Curve(self.survival.time_alive(self._origin, times), influence)

    def mean(self, times: Array) -> Curve:
        """At times within the group's observation."""
        knots = self.rates.knots
        grid = np.unique(np.concatenate([knots, times]))
        piece = (np.searchsorted(knots, grid[1:]) - 1).clip(0, len(knots) - 2)
        rates = self.rates.rates[piece]
        alive = self.time_alive(grid)
        steps = np.diff(alive.values)
        influence = self.rates.influence[piece] * steps[:, None] + rates[:, None] * np.diff(alive.influence, axis=0)

        place = np.searchsorted(grid, times)
        means = np.append(0.0, np.cumsum(rates * steps))
        return Curve(means[place], np.insert(np.cumsum(influence, axis=0), 0, 0.0, axis=0)[place])


def round_times(first: float, last: float, most: int = _MOST_STEPS) -> Array:
    """The multiples of 1, 2 or 5 times a power of ten that lie between the two, as finely as `most` allows."""
    exponent = int(np.floor(np.log10((last - first) / most)))
    step = next(size * 10.0**exponent for size in (1, 2, 5, 10) if (last - first) / (size * 10.0**exponent) <= most)
    times = np.round(np.arange(np.floor(first / step), last / step + 1) * step, 1 - exponent)
    return times[(times > first) & (times <= last)]
