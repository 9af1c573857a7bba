"""A panel as the nonparametric methods see it: counts and deaths by group, and the units that were sampled."""

import os
import warnings
from collections.abc import Iterator
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array, group_sums
from paneldpd.core.model.strata import centred_in_strata, design_degrees_of_freedom
from paneldpd.core.model.survival import Survival
from paneldpd.design.covariates import DROP_ADVICE, log_exposure, report
from paneldpd.design.deaths import changing_columns, early_deaths, subject_rows, survival_of, with_pauses
from paneldpd.design.sample import analysed_rows, sampling_of
from paneldpd.errors import InputError, quoted
from paneldpd.options import Options
from paneldpd.panel import Panel
from paneldpd.reading.reader import read_panel
from paneldpd.reading.values import labels

Source: TypeAlias = Panel | pd.DataFrame | str | os.PathLike[str]


class Counts(NamedTuple):
    """Each field has a value for each count."""

    start: Array
    end: Array
    events: Array
    exposure: Array
    weight: Array
    subject: Array
    group: Array

    def select(self, rows: Array) -> "Counts":
        return Counts(*(field[rows] for field in self))

    def at_risk(self, times: Array) -> Array:
        """How many subjects are under observation at each time. At the first start, those who begin then are."""
        begun = np.searchsorted(np.sort(self.start), np.maximum(times, np.nextafter(self.start.min(), np.inf)))
        ended = np.searchsorted(np.sort(self.end), times)
        return np.where(times < self.start.min(), 0, begun - ended)


class Deviations(NamedTuple):
    values: Array  # (k, units), whose squares sum to the variances of k estimates
    degrees_of_freedom: int


class Sample(NamedTuple):
    origin: float  # The start of the observed window.
    groups: list[object]
    counts_by_event: dict[str, Counts]
    unit: Array  # (subjects,) the independent unit: the subject, unless clusters were named
    stratum: Array | None  # (units,)
    grid: Array  # The times between which events at exact times were counted. It is empty for visits.
    survival: Survival | None  # With a terminal event.
    subject_group: Array  # (subjects,) with a terminal event

    def deviations(self, influence: Array, members: Array) -> Deviations:
        """From what each subject adds to the errors (k, subjects) of estimates that rest on the subjects `members`."""
        units = int(self.unit.max()) + 1
        sums = group_sums(influence, self.unit, units)
        if np.ptp(self.unit[members]) == 0:  # Nothing shows how units vary.
            return Deviations(np.full_like(sums, np.nan), 0)
        if self.stratum is not None:  # A group is a domain of the survey, so every unit counts.
            return Deviations(centred_in_strata(sums, self.stratum), design_degrees_of_freedom(units, self.stratum))
        sums = sums[:, np.unique(self.unit[members])]
        units = sums.shape[1]
        return Deviations(sums * np.sqrt(units / max(units - 1, 1)), units - 1)


def group_codes(panel: Panel, by: str | None) -> tuple[Array, list[object]]:
    """Each row's group as a number from 0, and the value of `by` in each group."""
    if by is None:
        return np.zeros(len(panel.data), int), [None]
    column = panel.column(by, "`by`")
    report(panel, [(column, column.isna(), "", f"Every row needs a group.{DROP_ADVICE}")])
    if column.dtype == "category":
        column = labels(column)
    codes, values = pd.factorize(column, sort=True)
    if len(values) > limits.GROUPS:
        raise InputError(
            f"{panel.source}: {quoted(by)} has {len(values):,} values, and `by` allows {limits.GROUPS} groups. Band it."
        )
    return codes, [_whole_as_int(value) for value in values]


def _whole_as_int(value: object) -> object:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def read_sample(source: Source, options: Options, start: float | None = None) -> Sample:
    """The one covariate of `options`, if it has one, is the column of groups."""
    panel = source if isinstance(source, Panel) else read_panel(source, covariates=options.columns)
    panel, messages = analysed_rows(panel, options)
    panel, _ = with_pauses(panel)
    if start is not None:
        panel = _from_time(panel, start)
    by = next(iter(options.covariates), None)
    codes, groups = group_codes(panel, by)
    subject = panel.data["subject"].cat.codes.to_numpy()

    # Those who died before any count have no row in the panel, but belong to the sample.
    everyone = panel if panel.endings is None else subject_rows(panel, options)
    sampling = sampling_of(everyone, options)
    for message in [*messages, *sampling.notes]:
        warnings.warn(message, stacklevel=3)
    subjects = len(everyone.subjects)
    weights = np.ones(subjects) if sampling.weights is None else sampling.weights

    data = panel.data
    counts = Counts(
        start=data["start"].to_numpy(),
        end=data["end"].to_numpy(),
        events=data["count"].to_numpy(),
        exposure=np.exp(log_exposure(panel, options.exposure)),
        weight=weights[subject],
        subject=subject,
        group=codes,
    )
    of_events = {event: (data["event"] == event).to_numpy() for event in panel.events}
    sample = Sample(
        origin=counts.start.min(),
        groups=groups,
        counts_by_event={event: counts.select(rows) for event, rows in of_events.items() if rows.any()},
        unit=np.arange(subjects) if sampling.cluster is None else sampling.cluster,
        stratum=sampling.stratum,
        grid=np.array(panel.grid),
        survival=None if panel.endings is None else survival_of(everyone, weights),
        subject_group=np.empty(0, int) if panel.endings is None else _subject_groups(panel, everyone, by),
    )
    for code, group in enumerate(groups):
        where = "" if by is None else f" with {by} = {group}"
        for message in _doubts(sample, counts.select(codes == code), where):
            warnings.warn(message, stacklevel=3)
    return sample


def _from_time(panel: Panel, start: float) -> Panel:
    last = panel.data["start"].max()
    if not isinstance(start, Real) or isinstance(start, bool) or not start <= last:
        raise InputError(
            f"start is {quoted(start)}, but it must be a time up to {last:g}, when the last interval begins."
        )
    later = panel.subset((panel.data["start"] >= start).to_numpy())
    endings = later.endings
    return later if endings is None else later.with_endings(endings[endings["time"] > start])


def _doubts(sample: Sample, counts: Counts, where: str) -> Iterator[str]:
    """Of one group."""
    if np.ptp(sample.unit[counts.subject]) == 0:
        one = "There is one subject" if np.ptp(counts.subject) == 0 else "One cluster holds all the subjects"
        yield f"{one}{where}, so nothing shows how they vary: that curve has no band, and no test of it can be trusted."
    if sample.survival is not None:
        yield from early_deaths(sample.survival.select(sample.subject_group == counts.group[0]), where)


def _subject_groups(panel: Panel, everyone: Panel, by: str | None) -> Array:
    if by is not None and changing_columns(panel, [str(panel.column(by, "`by`").name)]):
        raise InputError(
            f"{quoted(by)} changes within subjects, so its groups have no marginal mean: the dead belong to none of "
            "them. Use its value at entry, or read the file without `terminal`."
        )
    return group_codes(everyone, by)[0]
