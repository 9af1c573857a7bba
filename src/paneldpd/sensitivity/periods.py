"""Rival analyses that give the periods parameters of their own."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.design.terms import Column
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.residuals import Residuals, covariate_columns
from paneldpd.inference.time_trends import taken_as_constant
from paneldpd.sensitivity.rivals import Analysis

_FREE_PERIODS = 12
_FEW_VISIT_TIMES = 60


class EarlyAndLate:
    """One fit in which each effect has a value before and after the time by which half of the events are expected."""

    def __init__(self, main: Estimate) -> None:
        self._main = main
        self._cut = _halfway_time(main)
        self._late = _shares_after(main, np.array([self._cut]))
        self._values = _model_columns(main)
        constant = taken_as_constant(main)
        estimable = _estimable(main, np.vstack([self._late, self._values[constant] * self._late]))
        self._needs_step = estimable[0]  # Or else the effects would take up a step in the baseline.
        self._split = np.flatnonzero(constant)[estimable[1:]]

    def analyses(self) -> list[Analysis]:
        if not len(self._split):
            return []
        count = len(self._values)
        early = np.full(count, -1)
        early[self._split] = self._split
        late = np.full(count, -1)
        late[self._split] = count + np.arange(len(self._split))
        time = f"time {self._cut:g}"
        assumes = f"The effect may change at {time}"
        return [
            Analysis(f"early, up to {time}", assumes, f"up to {time}", lambda: self._fit, early),
            Analysis(f"late, after {time}", assumes, "after it", lambda: self._fit, late),
        ]

    @cached_property
    def _fit(self) -> Estimate:
        names = self._main.spec.terms.names
        values = self._values.copy()
        values[self._split] *= 1 - self._late
        added = [self._values[self._split] * self._late]
        # The new names keep constraints on the old effects from applying to one period alone.
        new_names = [f"{name} early" if place in self._split else name for place, name in enumerate(names)]
        new_names += [f"{names[place]} late" for place in self._split]
        if self._needs_step:
            added.append(self._late)
            new_names.append("late")
        return _refit(self._main, np.vstack([values, *added]), new_names)


def with_free_baseline(main: Estimate) -> list[Analysis]:
    """The baseline may step up or down at each of several times. There is no rival if it can already."""
    ends = main.spec.model.layout.cell_scheduled_end
    cuts = np.unique(np.quantile(ends, np.arange(1, _FREE_PERIODS) / _FREE_PERIODS, method="inverted_cdf"))
    if main.spec.options.baseline_name == "piecewise":
        cuts = np.setdiff1d(cuts, main.spec.model.baseline.knots)
    steps = _shares_after(main, cuts)
    steps = steps[_estimable(main, steps)]
    if not len(steps):
        return []
    names = main.spec.terms.names
    new_names = [*names, *(f"step {number}" for number in range(len(steps)))]
    fit = partial(_refit, main, np.vstack([_model_columns(main), steps]), new_names)
    assumes = "The baseline may take any shape"
    return [Analysis("free baseline", assumes, "with a level for each period", fit, np.arange(len(names)))]


def _halfway_time(main: Estimate) -> float:
    """A visit time, if those are few, and otherwise a round number."""
    layout = main.spec.model.layout
    times, place = np.unique(layout.cell_scheduled_end, return_inverse=True)
    if len(times) == 1:  # Subjects differ only in when they enter.
        return float(np.median(layout.starts + layout.ends) / 2)
    shares = np.bincount(place, main.means).cumsum()[:-1] / main.means.sum()
    time = float(times[np.abs(shares - 0.5).argmin()])
    if len(times) <= _FEW_VISIT_TIMES:
        return time
    return round(time, 1 - int(np.floor(np.log10(np.ptp(times)))))


def _shares_after(main: Estimate, cuts: Array) -> Array:
    """(cuts, cells): the share of each interval that lies after each cut."""
    starts = main.panel.data["start"].to_numpy()
    ends = main.panel.data["end"].to_numpy()
    return ((ends - cuts[:, None]) / (ends - starts)).clip(0, 1)


def _model_columns(main: Estimate) -> Array:
    """(columns, cells), in the data's units."""
    return covariate_columns(main) * main.spec.model.layout.covariate_scale[:, None]


def _estimable(main: Estimate, added: Array) -> Array:
    """Flags the columns that can join the model of every event type."""
    within = main.spec.family.within_subjects
    events = range(len(main.spec.events))
    return np.all([Residuals(main.by_likelihood, event, within).adds_to_the_model(added) for event in events], axis=0)


def _refit(main: Estimate, values: Array, names: list[str]) -> Estimate:
    spec = main.spec
    columns = [Column(name, name, frozenset(), place) for place, name in enumerate(names)]
    layout = spec.model.layout.with_covariates(np.asfortranarray(values.T))
    return main.refit(spec.with_model(layout, replace(spec.terms, columns=columns), spec.options))
