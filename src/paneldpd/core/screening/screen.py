"""Screen each event type twice: each count given its subject's others, and then each subject's remaining total.

Only high values are doubted, so subjects with no events do no harm. The user's baseline, frailty and constraints have
no part in it, so models that differ in those are fitted to the same counts.
"""

from typing import Any, NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, chunks, group_sums
from paneldpd.core.model.layout import Layout, distinct_runs
from paneldpd.core.objectives.likelihood import Say
from paneldpd.core.screening.regression import Reference, Units, centred, improved, log_residuals, start, total
from paneldpd.core.screening.tails import say_of, upper_tail
from paneldpd.core.threads import each

# The search starts without the highest units, so that errors cannot hide each other, and lets back what fits.
_FIRST_TRIM, _SECOND_TRIM = 0.3, 0.05
_SMALLEST_TRIMMED = 7  # Where events are rare, a start without small counts would know nothing of their spread.
_CROWD = 0.2  # A larger share of high units is part of the population, so the search starts again, trimming less.
# False discovery rates are reckoned as if at most these shares were wrong.
_WRONG_COUNTS, _ODD_SUBJECTS = 1 / 50, 1 / 30
_ROUNDS, _SETTLED = 15, 0.05
_UNITS_A_PERIOD = 25
_STRETCH = 0.2  # The change in log mean over which a say's slope is measured.


class Verdicts(NamedTuple):
    """On units (B, units)."""

    expected: Array
    probability: Array  # Of a value as high, in the data's own tail.
    say: Array
    slope: Array  # Of the say, as the log of the expected value rises.
    crowded: Array  # Whether the unit was one of too many high ones to set aside.


class Screening(NamedTuple):
    counts: Verdicts  # (B, cells)
    totals: Verdicts  # (B, series)
    say: Say


def screen(layout: Layout, counts: Array, multiplicity: Array | None = None) -> Screening:
    """`counts` is (B, cells), or (1, cells) beside resamples' `multiplicity` (B, subjects)."""
    weights = np.ones(counts.shape) if multiplicity is None else layout.to_cells(multiplicity.astype(float))
    counts, designs, series = np.broadcast_to(counts, weights.shape).astype(float), layout.designs, layout.series
    times = np.log([layout.ends - layout.starts, layout.ends])
    periods = layout.periods(max(1, layout.cells // (min(_UNITS_A_PERIOD, layout.subjects) * layout.events)))

    cells, totals = (np.empty((len(Verdicts._fields), len(counts), size)) for size in (layout.cells, len(series.first)))

    def fill(event: int) -> None:
        own, lengths = np.flatnonzero(layout.cell_event == event), series.length[series.event == event]
        kept, own_weights = own, weights.take(own, axis=1)
        alike, to_cells, to_series = np.ones(len(lengths), int), slice(None), slice(None)
        if multiplicity is not None:  # Resamples share their counts, so one series can stand for its equals.
            kept, lengths, alike, to_cells, to_series = _without_repeats(layout, counts[0], own, lengths)
            own_weights = group_sums(own_weights, to_cells, len(kept))
        period = (np.cumsum(np.bincount(periods[kept]) > 0) - 1)[periods[kept]]
        features = np.vstack(
            [times[:, designs.interval[design_cell := layout.design_cell[kept]]], designs.covariates[:, design_cell]]
        )
        exposure = np.exp(features[0] + designs.offset[design_cell])
        for part in chunks(len(counts), 15 * len(kept)):
            found = _screen_event(
                counts[part].take(kept, axis=1), own_weights[part], features, exposure, period, lengths, alike
            )
            cells[:, part, own] = np.array(found[0])[..., to_cells]
            totals[:, part, series.event == event] = np.array(found[1])[..., to_series]

    each(fill, range(layout.events), layout.cells)
    by_count, by_total = Verdicts._make(cells), Verdicts._make(totals)
    firsts = np.flatnonzero(np.diff(series.subject, prepend=-1))
    least = np.minimum.reduceat(by_total.say, firsts, axis=1)  # One odd total casts doubt on the whole subject.
    slope = np.maximum.reduceat(by_total.slope * (by_total.say == least[:, series.subject]), firsts, axis=1)
    return Screening(by_count, by_total, Say(by_count.say, least, by_count.slope, slope))


def _without_repeats(layout: Layout, counts: Array, cells: Array, lengths: Array) -> tuple[Any, ...]:
    """The distinct series' cells, lengths and numbers of members, and the places among them of all cells and series."""
    first = np.cumsum(lengths) - lengths
    kind, example = distinct_runs([layout.design_cell[cells], counts[cells]], first)
    kept = np.repeat(np.arange(len(lengths)) == example[kind], lengths)
    to_cells = np.cumsum(kept)[np.arange(len(cells)) + np.repeat(first[example[kind]] - first, lengths)] - 1
    return cells[kept], lengths[example], np.bincount(kind), to_cells, kind


def _screen_event(
    counts: Array, weights: Array, features: Array, exposure: Array, period: Array, lengths: Array, alike: Array
) -> tuple[Verdicts, Verdicts]:
    """`alike` is the number of series in the data that each stands for."""
    first, periods = np.cumsum(lengths) - lengths, period.max() + 1

    def units(values: Array, weights: Array, columns: list[Array], period: Array) -> Units:
        return Units(
            values, weights, np.stack([centred(column, weights, period) for column in columns], axis=1), 0 * values
        )

    def sums(values: Array) -> Array:
        return np.add.reduceat(values, first, axis=-1)

    cells = units(counts, weights, list(features), period)
    level = centred(_level_of_others(log_residuals(cells, period), weights, first, lengths), weights, period)
    others = np.repeat(sums(counts), lengths, axis=1) - counts
    cells = cells._replace(features=np.concatenate([level[:, None], cells.features], axis=1), noise=1 / (2 + others))
    # A subject's only count is its total, and is judged as that.
    by_count, delta = _judge(
        cells, np.repeat(alike, lengths), period, exposure, np.repeat(lengths > 1, lengths), _WRONG_COUNTS, None
    )

    say = np.maximum(by_count.say, 1e-9)
    seen, exposed = (group_sums(weights * say * part, period, periods) for part in (counts, exposure))
    shares = say * exposure * ((seen + 0.5) / (exposed + 1e-300)).clip(max=1e100).take(period, axis=1)
    due, one_period = sums(shares), np.zeros(len(first), int)
    columns = [np.log(due), *(sums(shares * covariate) / due for covariate in features[2:])]
    left = sums(by_count.say) > 0
    totals = units(sums(by_count.say * counts), weights.take(first, axis=1) * left, columns, one_period)
    return by_count, _judge(totals, alike, one_period, due, True, _ODD_SUBJECTS, delta)[0]


def _level_of_others(residuals: Array, weights: Array, first: Array, lengths: Array) -> Array:
    """The mean residual of the subject's other counts, shrunk towards 0 as a random intercept would be."""
    sums, subjects = np.add.reduceat(residuals, first, axis=1), weights.take(first, axis=1)
    squares = total(weights * (residuals - np.repeat(sums / lengths, lengths, axis=1)) ** 2)
    within = squares / np.maximum(total(subjects * (lengths - 1)), 1) + 1e-3
    between = total(subjects * ((sums / lengths) ** 2 - within / lengths)) / np.maximum(total(subjects), 1)
    others = np.repeat(lengths - 1, lengths) + within / np.maximum(between, within / 20)
    return (np.repeat(sums, lengths, axis=1) - residuals) / others


def _judge(
    units: Units,
    alike: Array,
    period: Array,
    exposure: Array,
    open_to_doubt: Array | bool,
    commonest: float,
    delta: Array | None,
) -> tuple[Verdicts, Array]:
    """The verdicts, and the reference's δ. Each data set goes on until its own says settle."""
    residuals, exposure = log_residuals(units, period), np.broadcast_to(exposure, units.counts.shape)
    found, found_delta = np.zeros((len(Verdicts._fields), *residuals.shape)), np.zeros((len(residuals), 1))
    verdicts, rows = Verdicts._make(found), np.arange(len(residuals))
    for trim in (_FIRST_TRIM, _SECOND_TRIM):
        own = Units._make(part[rows] for part in units)
        high = residuals[rows] > np.quantile(residuals[rows].repeat(alike, axis=1), 1 - trim, axis=1, keepdims=True)
        say = 1.0 - (high & (own.counts >= _SMALLEST_TRIMMED) & open_to_doubt)
        fit, live = start(own._replace(weights=own.weights * say), exposure[rows]), rows
        for done in range(_ROUNDS):
            kept = own._replace(weights=own.weights * say)
            for _ in range(max(4 - 2 * done, 1)):
                fit = improved(fit, kept, period, None if delta is None else delta[live])
            tail = upper_tail(kept, fit)
            tail = tail._replace(excess=tail.excess * open_to_doubt)
            probability, before = tail.probability(), say
            say = say_of(probability, own.weights, commonest)
            going = (np.abs(say - before).max(axis=1) > _SETTLED) & (say.min(axis=1) < 1) & (done < _ROUNDS - 1)
            verdicts.expected[live], verdicts.probability[live], verdicts.say[live] = fit.mean, probability, say
            found_delta[live], verdicts.slope[live] = fit.delta, 0
            if (ended := ~going & (say.min(axis=1) < 1)).any():
                lenient, strict = (
                    say_of(tail.probability(np.exp(step)), own.weights, commonest) for step in (-_STRETCH, _STRETCH)
                )
                verdicts.slope[live[ended]] = (lenient - strict)[ended] / (2 * _STRETCH)
            if not going.any():
                break
            own, fit = Units._make(part[going] for part in own), Reference._make(part[going] for part in fit)
            say, live = say[going], live[going]
        if not len(rows := rows[_crowded(Units._make(part[rows] for part in units), verdicts.say[rows])]):
            break
        verdicts.crowded[rows] = np.maximum(verdicts.crowded[rows], verdicts.say[rows] < 0.5)
    return verdicts, found_delta


def _crowded(units: Units, say: Array) -> Array:
    """Whether too large a share lost its say, overall or on one side of a feature."""
    above, over = units.features > 0, units.weights * (1 - say - _CROWD)
    sides = (above * over[:, None]).sum(axis=2)
    return np.hstack([total(over), sides, total(over) - sides]).max(axis=1) > 1
