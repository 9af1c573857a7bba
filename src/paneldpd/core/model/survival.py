"""Times to death or to censoring: the Kaplan-Meier curve, each subject's influence on it, and the log-rank score."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from paneldpd.core.arrays import Array, group_sums


@dataclass(frozen=True)
class Survival:
    """Each field has a value for each subject, who is at risk in (entry, exit]."""

    entry: Array
    exit: Array
    died: Array
    weight: Array

    def select(self, subjects: Array) -> "Survival":
        return Survival(self.entry[subjects], self.exit[subjects], self.died[subjects], self.weight[subjects])

    @cached_property
    def times(self) -> Array:
        """The distinct times of death."""
        return np.unique(self.exit[self.died])

    @cached_property
    def at_risk(self) -> Array:
        return self.risk_sums(np.ones((1, len(self.exit))))[0]

    @cached_property
    def deaths(self) -> Array:
        return np.bincount(self.death_place, self.weight[self.died], len(self.times))

    @cached_property
    def death_place(self) -> Array:
        """For each subject who died, the place of its death among `times`."""
        return np.searchsorted(self.times, self.exit[self.died])

    @cached_property
    def hazard(self) -> Array:
        return np.minimum(self.deaths / self.at_risk, 1)

    @cached_property
    def per_survivor(self) -> Array:
        """1/(at risk − deaths), by which a change in the deaths moves log S. It is 0 once no one is left."""
        survivors = self.at_risk - self.deaths
        return 1 / np.where(survivors > 1e-9 * self.at_risk, survivors, np.inf)

    def curve(self, times: Array, just_before: bool = False) -> Array:
        """S(t), the chance of being alive (Kaplan and Meier, 1958)."""
        steps = np.append(1.0, np.cumprod(1 - self.hazard))
        return steps[np.searchsorted(self.times, times, side="left" if just_before else "right")]

    def time_alive(self, origin: float, times: Array) -> Array:
        """The restricted mean survival time, ∫S(u)du from the origin to each time."""
        edges = np.concatenate([[origin], self.times, [max(self.exit.max(), np.max(times, initial=origin)) + 1]])
        areas = np.cumsum(self.curve(edges[:-1]) * np.diff(edges))
        return np.interp(times, edges, np.append(0.0, areas))

    def risk_sums(self, values: Array) -> Array:
        """(k, subjects) → their weighted sums over those at risk at each time of death (k, times)."""
        weighted = values * self.weight
        size = len(self.times) + 1
        entering = group_sums(weighted, np.searchsorted(self.times, self.entry, side="right"), size)
        leaving = group_sums(weighted, np.searchsorted(self.times, self.exit, side="right"), size)
        return np.cumsum(entering - leaving, axis=1)[:, :-1]

    def sums_while_at_risk(self, values: Array) -> Array:
        """(k, times) → for each subject, their sum over the times of death at which it was at risk (k, subjects)."""
        cumulative = np.insert(np.cumsum(values, axis=1), 0, 0.0, axis=1)
        at_entry = cumulative[:, np.searchsorted(self.times, self.entry, side="right")]
        return cumulative[:, np.searchsorted(self.times, self.exit, side="right")] - at_entry

    def martingale_integrals(self, values: Array) -> Array:
        """(k, times) → ∫ value·dM for each subject (k, subjects), where dM is its death less its hazard."""
        integrals = -self.sums_while_at_risk(values * self.hazard)
        integrals[:, self.died] += values[:, self.death_place]
        return integrals

    def time_alive_influence(self, origin: float, times: Array) -> Array:
        """(times, subjects): what each subject adds to the error of `time_alive`."""
        later_area = self.time_alive(origin, times)[:, None] - self.time_alive(origin, self.times)
        return -self.martingale_integrals(later_area.clip(min=0) * self.per_survivor) * self.weight

    def log_rank(self, columns: Array) -> tuple[Array, Array]:
        """Cox's (1972) model of death on columns (k, subjects), at no effect.

        Returns each subject's weighted score (k, subjects), as in Lin and Wei (1989), and the information (k, k).
        """
        means = self.risk_sums(columns) / self.at_risk
        residuals = self.martingale_integrals(np.ones((1, len(self.times))))
        scores = (columns * residuals - self.martingale_integrals(means)) * self.weight
        expected_deaths = self.sums_while_at_risk(self.hazard[None])[0] * self.weight
        information = (columns * expected_deaths) @ columns.T - (means * self.deaths) @ means.T
        return scores, information
