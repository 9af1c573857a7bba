"""The time that the dead go on contributing, with no events, to a model of the marginal mean.

Ghosh and Lin (2002) weight one who died at D by G(t)/G(D), where G is the chance of being uncensored. Here that is

    w(t) = S(D−)/Y(D) · O(t)/S(t−),

where S is the Kaplan-Meier curve, Y counts those alive and uncensored, and O those whose events are being counted.
The two are equal if O is Y. This form also holds with late entry, gaps, and visits that stop short of a death.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, group_sums
from paneldpd.core.model.survival import Survival


class Spans(NamedTuple):
    """Intervals (start, end] of one event type."""

    subject: Array  # Among those of the censoring group.
    start: Array
    end: Array


@dataclass(frozen=True)
class CensoringGroup:
    """Subjects who are taken to be censored alike, with their spans of one event type."""

    survival: Survival
    observed: Spans
    dead: Spans

    @cached_property
    def weighted_times(self) -> Array:
        """∫w over each span after a death."""
        return self._mass_of_spans * self._integrals(self._scaled_up[None], self.dead)[0]

    def influence(self, contributions: Array) -> Array:
        """(k, subjects): how each subject moves a sum over the dead spans through w, per unit of its weight.

        `contributions` (k, dead spans) are the terms of that sum, each in proportion to its span's w.
        """
        survival = self.survival
        subjects = len(survival.exit)
        per_scaled_time = contributions / self._integrals(self._scaled_up[None], self.dead)[0].clip(min=1e-300)
        density = self._sums_over(per_scaled_time, self.dead)

        # A subject under observation raises O(t).
        per_observed = self._integrals(density * self._inverse_survival, self.observed)
        through_observed = group_sums(per_observed, self.observed.subject, subjects)

        # One who is at risk of a death lowers that death's share, 1/Y(D).
        death_place = np.searchsorted(survival.times, survival.exit[self.dead.subject])
        by_death = group_sums(contributions, death_place, len(survival.times))
        through_share = survival.sums_while_at_risk(by_death / survival.at_risk)

        # A death at u lowers S(t−)/S(D−) for those who had died by u, at all later t.
        elapsed = self._cumulative(density * self._scaled_up)[:, np.searchsorted(self._grid, survival.times)]
        still_to_come = np.cumsum(by_death, axis=1) - elapsed
        through_survival = survival.martingale_integrals(still_to_come * survival.per_survivor)
        return through_observed - through_share + through_survival

    @cached_property
    def _grid(self) -> Array:
        """Between these times, everything is constant."""
        times = [self.observed.start, self.observed.end, self.dead.start, self.dead.end, self.survival.times]
        return np.unique(np.concatenate(times))

    @cached_property
    def _inverse_survival(self) -> Array:
        alive = self.survival.curve(self._grid[:-1])
        return 1 / np.where(alive > 0, alive, np.inf)

    @cached_property
    def _scaled_up(self) -> Array:
        """O(t)/S(t−) in each step of the grid: how many would be under observation if no one had died."""
        weights = self.survival.weight[self.observed.subject]
        observed = self._sums_over(weights[None], self.observed)[0]
        return np.where(observed > 1e-9 * weights.min(initial=1), observed, 0) * self._inverse_survival

    @property
    def _mass_of_spans(self) -> Array:
        """S(D−)/Y(D)."""
        survival = self.survival
        death = survival.exit[self.dead.subject]
        return survival.curve(death, just_before=True) / survival.at_risk[np.searchsorted(survival.times, death)]

    def _sums_over(self, values: Array, spans: Spans) -> Array:
        """(k, spans) → in each step of the grid, the sum over the spans that cover it (k, steps)."""
        size = len(self._grid)
        beginning = group_sums(values, np.searchsorted(self._grid, spans.start), size)
        ending = group_sums(values, np.searchsorted(self._grid, spans.end), size)
        return np.cumsum(beginning - ending, axis=1)[:, :-1]

    def _cumulative(self, steps: Array) -> Array:
        """(k, steps) → their integrals up to each time of the grid."""
        return np.insert(np.cumsum(steps * np.diff(self._grid), axis=1), 0, 0.0, axis=1)

    def _integrals(self, steps: Array, spans: Spans) -> Array:
        """(k, steps) → their integrals over each span (k, spans)."""
        cumulative = self._cumulative(steps)
        at_start = cumulative[:, np.searchsorted(self._grid, spans.start)]
        return cumulative[:, np.searchsorted(self._grid, spans.end)] - at_start


class Placed(NamedTuple):
    """A censoring group within a layout."""

    group: CensoringGroup
    event: int
    subjects: Array  # The layout's subject for each of the group's.
    cells: Array  # The layout's cell for each of its dead spans.


class AfterDeath(NamedTuple):
    observed: Array  # (cells,) flags those that hold a real count
    groups: list[Placed]
    edges: Array  # Of the pieces into which the time after a death is cut.
