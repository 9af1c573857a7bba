"""The screen for a batch of data sets. `plain` states it for one, and is the place to start.

Each event type is screened twice: each count given its subject's others, and then each subject's remaining total. Only
high values are down-weighted, so subjects with no events do no harm. The user's baseline, frailty and constraints have
no part in it, so models that differ in those are fitted to the same counts.

A *series* is one subject's counts of one event type.
"""

from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, chunks, group_sums, run_starts
from paneldpd.core.model.layout import Layout, distinct_runs
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.core.screening import constants as c
from paneldpd.core.screening.iteration import Screened, Setting, reweight
from paneldpd.core.screening.regression import Observations, centre, log_residuals, total
from paneldpd.core.threads import each

_ARRAYS_IN_USE = 15  # About how many numbers the screen holds for each count.


class Screening(NamedTuple):
    counts: Screened  # (B, cells)
    totals: Screened  # (B, series)
    robustness: RobustnessWeights


class _Series(NamedTuple):
    """The series of one event type that are screened."""

    cells: Array  # Their cells in the layout.
    first: Array  # (series,) where each begins among those
    length: Array
    copies: Array  # (series,) how many of the data's series each stands for
    cell_source: Array | slice  # For each cell of the event type, the screened cell that stands for it.
    series_source: Array | slice  # The same for each series.

    def sums(self, values: Array) -> Array:
        """(B, cells) → (B, series)."""
        return np.add.reduceat(values, self.first, axis=-1)

    def to_cells(self, values: Array) -> Array:
        """(..., series) → (..., cells)."""
        return np.repeat(values, self.length, axis=-1)


class _Design(NamedTuple):
    """What is known of the screened cells, apart from their counts."""

    period: Array  # (cells,) codes from 0, with none unused
    exposure: Array  # (cells,) with the interval's length
    predictors: Array  # (2 + covariates, cells) the logs of the interval's length and end, and then the covariates


def screen(layout: Layout, counts: Array, multiplicity: Array | None = None) -> Screening:
    """`counts` is (B, cells), or (1, cells) beside resamples' `multiplicity` (B, subjects)."""
    if layout.observed is not None:
        return _screen_observed(layout, layout.observed, counts, multiplicity)
    frequency = np.ones(counts.shape) if multiplicity is None else layout.to_cells(multiplicity.astype(float))
    counts = np.broadcast_to(counts, frequency.shape).astype(float)
    cells_per_period = min(c.COUNTS_PER_PERIOD, layout.subjects) * layout.events
    period = layout.periods(max(1, layout.cells // cells_per_period))
    by_count = Screened.zeros(len(counts), layout.cells)
    by_total = Screened.zeros(len(counts), len(layout.series.first))

    def screen_event(event: int) -> None:
        event_cells = np.flatnonzero(layout.cell_event == event)
        event_series = np.flatnonzero(layout.series.event == event)
        series = _all_series(event_cells, layout.series.length[event_series])
        event_frequency = frequency.take(event_cells, axis=1)
        if multiplicity is not None:  # Resamples share their counts, so one series can stand for its equals.
            series = _distinct_series(series, layout, counts[0])
            event_frequency = group_sums(event_frequency, np.asarray(series.cell_source), len(series.cells))
        design = _design(layout, series.cells, period)

        for rows in chunks(len(counts), _ARRAYS_IN_USE * len(series.cells)):
            values = counts[rows].take(series.cells, axis=1)
            of_counts, delta = _screen_counts(values, event_frequency[rows], series, design)
            of_totals = _screen_totals(values, event_frequency[rows], series, design, of_counts.robustness, delta)
            for stored, found in zip(by_count, of_counts, strict=True):
                stored[rows, event_cells] = found[:, series.cell_source]
            for stored, found in zip(by_total, of_totals, strict=True):
                stored[rows, event_series] = found[:, series.series_source]

    each(screen_event, range(layout.events), layout.cells)
    return Screening(by_count, by_total, robustness_weights(layout, by_count, by_total))


def _screen_observed(layout: Layout, observed: Array, counts: Array, multiplicity: Array | None) -> Screening:
    """The screen sees only the cells that hold real counts."""
    if multiplicity is not None:
        multiplicity = multiplicity[:, np.unique(layout.cell_subject[observed])]
    found = screen(layout.only(observed), counts[:, observed], multiplicity)

    def in_place(part: Screened, places: Array) -> Screened:
        whole = Screened.zeros(len(part.robustness), len(places))
        whole.robustness[:] = 1
        for stored, values in zip(whole, part, strict=True):
            stored[:, places] = values
        return whole

    by_count = in_place(found.counts, observed)
    by_total = in_place(found.totals, observed[layout.series.first])
    return Screening(by_count, by_total, robustness_weights(layout, by_count, by_total))


def _screen_counts(counts: Array, frequency: Array, series: _Series, design: _Design) -> tuple[Screened, Array]:
    """As `plain.count_observations`. Returns the results, and the working model's δ."""
    other_events = series.to_cells(series.sums(counts)) - counts
    data = Observations(
        values=counts,
        weights=frequency,
        predictors=centre(design.predictors[None], frequency, design.period),
        level_variance=1 / (c.LEVEL_PRIOR_EVENTS + other_events),
    )
    level = _level_of_other_counts(log_residuals(data, design.period), frequency, series)
    level = centre(level[:, None], frequency, design.period)
    data = data._replace(predictors=np.hstack([level, data.predictors]))
    setting = Setting(
        period=design.period,
        copies=series.to_cells(series.copies),
        testable=series.to_cells(series.length > 1),  # A subject's only count is tested as its total.
        most_contaminated=c.MOST_WRONG_COUNTS,
    )
    return reweight(data, design.exposure, setting)


def _level_of_other_counts(residuals: Array, frequency: Array, series: _Series) -> Array:
    """The mean residual of the subject's other counts, shrunk towards 0 as a random intercept would be."""
    series_frequency = frequency.take(series.first, axis=1)
    sums = series.sums(residuals)
    means = sums / series.length

    squares = total(frequency * (residuals - series.to_cells(means)) ** 2)
    degrees_of_freedom = np.maximum(total(series_frequency * (series.length - 1)), 1)
    within = squares / degrees_of_freedom + c.LEAST_WITHIN_VARIANCE
    subjects = np.maximum(total(series_frequency), 1)
    between = total(series_frequency * (means**2 - within / series.length)) / subjects
    between = np.maximum(between, c.LEAST_VARIANCE_RATIO * within)
    return (series.to_cells(sums) - residuals) / (series.to_cells(series.length - 1) + within / between)


def _screen_totals(
    counts: Array, frequency: Array, series: _Series, design: _Design, count_weights: Array, delta: Array
) -> Screened:
    """As `plain.total_observations`."""
    periods = design.period.max() + 1
    kept = np.maximum(count_weights, 1e-9)  # So that every expected total has a log.
    period_events = group_sums(frequency * kept * counts, design.period, periods) + c.PSEUDO_COUNT
    period_exposure = group_sums(frequency * kept * design.exposure, design.period, periods) + 1e-300
    rates = (period_events / period_exposure).clip(max=1e100)  # A resample may hold nothing of a period.
    expected = kept * design.exposure * rates.take(design.period, axis=1)
    expected_totals = series.sums(expected)

    predictors = [np.log(expected_totals)]
    for covariate in design.predictors[2:]:
        predictors.append(series.sums(expected * covariate) / expected_totals)
    series_frequency = np.where(series.sums(count_weights) > 0, frequency.take(series.first, axis=1), 0.0)
    one_period = np.zeros(len(series.first), int)
    data = Observations(
        values=series.sums(count_weights * counts),
        weights=series_frequency,
        predictors=centre(np.stack(predictors, axis=1), series_frequency, one_period),
        level_variance=np.zeros(expected_totals.shape),
    )
    setting = Setting(
        period=one_period,
        copies=series.copies,
        testable=np.ones(len(series.first), bool),
        most_contaminated=c.MOST_OUTLYING_SUBJECTS,
    )
    results, _ = reweight(data, expected_totals, setting, delta)
    return results


def robustness_weights(layout: Layout, by_count: Screened, by_total: Screened) -> RobustnessWeights:
    """A subject has the least weight of any of its totals, and that weight's slope."""
    first_series = run_starts(layout.series.subject)
    subject_weights = np.minimum.reduceat(by_total.robustness, first_series, axis=1)
    is_least = by_total.robustness == subject_weights[:, layout.series.subject]
    subject_slopes = np.maximum.reduceat(np.where(is_least, by_total.slope, 0), first_series, axis=1)
    return RobustnessWeights(by_count.robustness, subject_weights, by_count.slope, subject_slopes)


def _all_series(cells: Array, length: Array) -> _Series:
    """Each series stands for itself."""
    return _Series(
        cells=cells,
        first=np.cumsum(length) - length,
        length=length,
        copies=np.ones(len(length), int),
        cell_source=slice(None),
        series_source=slice(None),
    )


def _distinct_series(series: _Series, layout: Layout, counts: Array) -> _Series:
    """The first of the series with equal designs and counts stands for them all."""
    kind, example = distinct_runs([layout.design_cell[series.cells], counts[series.cells]], series.first)
    is_example = np.arange(len(kind)) == example[kind]
    length = series.length[example]
    first = np.cumsum(length) - length
    place_in_series = np.arange(len(series.cells)) - series.to_cells(series.first)
    return _Series(
        cells=series.cells[series.to_cells(is_example)],
        first=first,
        length=length,
        copies=np.bincount(kind),
        cell_source=series.to_cells(first[kind]) + place_in_series,
        series_source=kind,
    )


def _design(layout: Layout, cells: Array, period: Array) -> _Design:
    designs = layout.designs
    design_cell = layout.design_cell[cells]
    interval = designs.interval[design_cell]
    ends = layout.ends[interval]
    log_length = np.log(ends - layout.starts[interval])
    # An event type may have no count in some periods.
    is_used = np.bincount(period[cells]) > 0
    code = np.cumsum(is_used) - 1
    return _Design(
        period=code[period[cells]],
        exposure=np.exp(log_length + designs.offset[design_cell]),
        predictors=np.vstack([log_length, np.log(ends), designs.covariates.take(design_cell, axis=1)]),
    )
