"""Screen each event type twice: each count given its subject's others, and then each subject's remaining total.

Only high values are doubted, so subjects with no events do no harm. The user's baseline, frailty and constraints have
no part in it, so models that differ in those are fitted to the same counts.
"""

from typing import Any, NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, chunks, group_sums
from paneldpd.core.model.layout import Layout, distinct_runs
from paneldpd.core.objectives.likelihood import RobustnessWeights
from paneldpd.core.screening.iteration import Screened, judge
from paneldpd.core.screening.regression import Units, centred, log_residuals, total
from paneldpd.core.threads import each

# False discovery rates are reckoned as if at most these shares were wrong.
_WRONG_COUNTS, _ODD_SUBJECTS = 1 / 50, 1 / 30
_UNITS_A_PERIOD = 25


class Screening(NamedTuple):
    counts: Screened  # (B, cells)
    totals: Screened  # (B, series)
    robustness: RobustnessWeights


def screen(layout: Layout, counts: Array, multiplicity: Array | None = None) -> Screening:
    """`counts` is (B, cells), or (1, cells) beside resamples' `multiplicity` (B, subjects)."""
    weights = np.ones(counts.shape) if multiplicity is None else layout.to_cells(multiplicity.astype(float))
    counts, designs, series = np.broadcast_to(counts, weights.shape).astype(float), layout.designs, layout.series
    periods = layout.periods(max(1, layout.cells // (min(_UNITS_A_PERIOD, layout.subjects) * layout.events)))

    cells, totals = (np.empty((len(Screened._fields), len(counts), size)) for size in (layout.cells, len(series.first)))

    def fill(event: int) -> None:
        own, own_series = np.flatnonzero(layout.cell_event == event), np.flatnonzero(series.event == event)
        kept, lengths, own_weights = own, series.length[own_series], weights.take(own, axis=1)
        alike, to_cells, to_series = np.ones(len(lengths), int), slice(None), slice(None)
        if multiplicity is not None:  # Resamples share their counts, so one series can stand for its equals.
            kept, lengths, alike, to_cells, to_series = _without_repeats(layout, counts[0], own, lengths)
            own_weights = group_sums(own_weights, to_cells, len(kept))
        period = (np.cumsum(np.bincount(periods[kept]) > 0) - 1)[periods[kept]]
        design_cell = layout.design_cell[kept]
        starts, ends = (part[designs.interval[design_cell]] for part in (layout.starts, layout.ends))
        features = np.vstack([np.log(ends - starts), np.log(ends), designs.covariates.take(design_cell, axis=1)])
        exposure = np.exp(features[0] + designs.offset[design_cell])
        for part in chunks(len(counts), 15 * len(kept)):
            found = _screen_event(
                counts[part].take(kept, axis=1), own_weights[part], features, exposure, period, lengths, alike
            )
            for stored, places, verdicts, spread in zip(
                (cells, totals), (own, own_series), found, (to_cells, to_series), strict=True
            ):
                for field, values in zip(stored, verdicts, strict=True):
                    field[part, places] = values[:, spread]

    each(fill, range(layout.events), layout.cells)
    by_count, by_total = Screened._make(cells), Screened._make(totals)
    firsts = np.flatnonzero(np.diff(series.subject, prepend=-1))
    least = np.minimum.reduceat(by_total.robustness, firsts, axis=1)  # One odd total casts doubt on the whole subject.
    slope = np.maximum.reduceat(by_total.slope * (by_total.robustness == least[:, series.subject]), firsts, axis=1)
    return Screening(by_count, by_total, RobustnessWeights(by_count.robustness, least, by_count.slope, slope))


def _without_repeats(layout: Layout, counts: Array, cells: Array, lengths: Array) -> tuple[Any, ...]:
    """The distinct series' cells, lengths and numbers of members, and the places among them of all cells and series."""
    first = np.cumsum(lengths) - lengths
    kind, example = distinct_runs([layout.design_cell[cells], counts[cells]], first)
    kept = np.repeat(np.arange(len(lengths)) == example[kind], lengths)
    to_cells = np.cumsum(kept)[np.arange(len(cells)) + np.repeat(first[example[kind]] - first, lengths)] - 1
    return cells[kept], lengths[example], np.bincount(kind), to_cells, kind


def _screen_event(
    counts: Array, weights: Array, features: Array, exposure: Array, period: Array, lengths: Array, alike: Array
) -> tuple[Screened, Screened]:
    """`alike` is the number of series in the data that each stands for."""
    first, periods = np.cumsum(lengths) - lengths, period.max() + 1

    def sums(values: Array) -> Array:
        return np.add.reduceat(values, first, axis=-1)

    others = np.repeat(sums(counts), lengths, axis=1) - counts
    cells = Units(counts, weights, centred(features[None], weights, period), 1 / (2 + others))
    level = _level_of_others(log_residuals(cells, period), weights, first, lengths)
    cells = cells._replace(features=np.hstack([centred(level[:, None], weights, period), cells.features]))
    # A subject's only count is its total, and is judged as that.
    by_count, delta = judge(
        cells, np.repeat(alike, lengths), period, exposure, np.repeat(lengths > 1, lengths), _WRONG_COUNTS, None
    )

    robustness = np.maximum(by_count.robustness, 1e-9)
    seen, exposed = (group_sums(weights * robustness * part, period, periods) for part in (counts, exposure))
    shares = robustness * exposure * ((seen + 0.5) / (exposed + 1e-300)).clip(max=1e100).take(period, axis=1)
    due, one_period = sums(shares), np.zeros(len(first), int)
    columns = [np.log(due), *(sums(shares * covariate) / due for covariate in features[2:])]
    weights = weights.take(first, axis=1) * (sums(by_count.robustness) > 0)
    features = centred(np.stack(columns, axis=1), weights, one_period)
    totals = Units(sums(by_count.robustness * counts), weights, features, np.zeros(due.shape))
    return by_count, judge(totals, alike, one_period, due, np.ones(len(first), bool), _ODD_SUBJECTS, delta)[0]


def _level_of_others(residuals: Array, weights: Array, first: Array, lengths: Array) -> Array:
    """The mean residual of the subject's other counts, shrunk towards 0 as a random intercept would be."""
    sums, subjects = np.add.reduceat(residuals, first, axis=1), weights.take(first, axis=1)
    squares = total(weights * (residuals - np.repeat(sums / lengths, lengths, axis=1)) ** 2)
    within = squares / np.maximum(total(subjects * (lengths - 1)), 1) + 1e-3
    between = total(subjects * ((sums / lengths) ** 2 - within / lengths)) / np.maximum(total(subjects), 1)
    others = np.repeat(lengths - 1, lengths) + within / np.maximum(between, within / 20)
    return (np.repeat(sums, lengths, axis=1) - residuals) / others
