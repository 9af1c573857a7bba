"""The mean function with no model, and a test that groups share one.

The rate is constant between knots, and solves the Poisson estimating equations, which hold under any law. With few
distinct times every one is a knot, and on a common schedule the curve is then the plain cumulative mean. With many,
knots are quantiles, whose number grows with the data.
"""

import os
import warnings
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from paneldpd import limits
from paneldpd.core.arrays import Array, group_sums
from paneldpd.core.model.layout import distinct_rows
from paneldpd.core.uncertainty.residuals import basis, score_test
from paneldpd.design.covariates import DROP_ADVICE, log_exposure, report
from paneldpd.design.sample import analysed_rows, subject_clusters, subject_weights
from paneldpd.errors import InputError, quoted
from paneldpd.estimation.intervals import require_level
from paneldpd.options import Options, as_list
from paneldpd.panel import Panel
from paneldpd.reading.reader import read_panel
from paneldpd.reading.values import labels

Source: TypeAlias = Panel | pd.DataFrame | str | os.PathLike[str]
_MOST_KNOTS = 60
_FLOOR = 0.05  # Of the average rate. Added to the variance, it keeps a stretch with no events from ruling the fit.
_LEVEL_SHARE = 0.8  # Of a test's level, spent on a difference in level. The rest goes to curves that cross.


class _Counts(NamedTuple):
    """Of one event type."""

    start: Array
    end: Array
    events: Array
    exposure: Array
    weight: Array
    unit: Array
    group: Array

    def of(self, rows: Array) -> "_Counts":
        return _Counts._make(part[rows] for part in self)


class _Rates(NamedTuple):
    knots: Array
    rates: Array  # (pieces,)
    slopes: Array  # (pieces, cells) each count's exposure to each piece, over its working standard deviation
    residuals: Array  # (cells,) on the same scale


def mean_curve(
    panel: Source,
    by: str | None = None,
    *,
    level: float = 0.95,
    exposure: str | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    missing: str = "error",
) -> pd.DataFrame:
    """The expected count from the window's start to each time, with no model, and with pointwise bands.

    It has a row for each event type, group of the column `by`, and time. Visits may differ, have gaps and begin late,
    as long as they say nothing about the events. Nothing is set aside. The other options are those of `fit`.
    """
    require_level(level)
    options = Options(covariates=as_list(by), exposure=exposure, cluster=cluster, weights=weights, missing=missing)
    frames, (first, groups, kinds) = [], _prepared(panel, options)
    for event, counts in kinds:
        for code in np.unique(counts.group):
            own = _curve(counts.of(counts.group == code), first, level)
            label = {} if by is None else {"group" if by in ("event", *own) else by: groups[code]}
            frames.append(pd.DataFrame({"event": event, **label, **own}))
    return pd.concat(frames, ignore_index=True)


def compare_groups(
    panel: Source,
    by: str,
    *,
    exposure: str | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    missing: str = "error",
) -> pd.DataFrame:
    """For each event type, a test that the groups of the column `by` have one mean function.

    Each count is set against the pooled curve over its own interval, so the groups' visits may differ. `statistic` and
    `df` belong to the test of the groups' levels. `p_value` also allows for curves that cross.
    """
    options = Options(covariates=as_list(by), exposure=exposure, cluster=cluster, weights=weights, missing=missing)
    rows, (first, groups, kinds) = {}, _prepared(panel, options)
    if len(groups) < 2:
        raise InputError(f"by is {quoted(by)}, but it must name a column with at least two groups.")
    for event, counts in kinds:
        pooled, middle = _fit(counts, first), (counts.start + counts.end) / 2
        levels = (counts.group == np.arange(1, len(groups))[:, None]) * (pooled.rates @ pooled.slopes)
        slopes = levels * (middle - middle.mean())
        unit = np.unique(counts.unit, return_inverse=True)[1]
        level = score_test(pooled.residuals, basis(pooled.slopes), levels, unit)
        shape = score_test(pooled.residuals, basis(np.vstack([pooled.slopes, levels])), slopes, unit)
        both = min(level.p_value / _LEVEL_SHARE, shape.p_value / (1 - _LEVEL_SHARE), 1.0)
        rows[event] = (level.statistic, level.df, level.p_value if np.isnan(shape.p_value) else both)
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="event"), ["statistic", "df", "p_value"])


def group_codes(panel: Panel, by: str | None) -> tuple[Array, list[object]]:
    """Each row's group, and the groups' own values."""
    if by is None:
        return np.zeros(len(panel.data), int), [None]
    column = panel.column(by, "`by`")
    report(panel, [(column, column.isna(), "", f"Every row needs a group.{DROP_ADVICE}")])
    codes, values = pd.factorize(labels(column) if column.dtype == "category" else column, sort=True)
    if len(values) > limits.GROUPS:
        raise InputError(
            f"{panel.source}: {quoted(by)} has {len(values):,} values, and `by` allows {limits.GROUPS} groups. Band it."
        )
    return codes, [int(value) if isinstance(value, float) and value.is_integer() else value for value in values]


def _prepared(source: Source, options: Options) -> tuple[float, list[object], Iterator[tuple[str, _Counts]]]:
    panel = source if isinstance(source, Panel) else read_panel(source, covariates=options.columns)
    panel, dropped = analysed_rows(panel, options)
    for words in dropped:
        warnings.warn(words, stacklevel=3)
    data, subject = panel.data, panel.data["subject"].cat.codes.to_numpy()
    weights, clusters = subject_weights(panel, options.weights), subject_clusters(panel, options.cluster)
    codes, groups = group_codes(panel, next(iter(options.covariates), None))
    counts = _Counts(
        data["start"].to_numpy(),
        data["end"].to_numpy(),
        data["count"].to_numpy(),
        np.exp(log_exposure(panel, options.exposure)),
        np.ones(len(data)) if weights is None else weights[subject],
        subject if clusters is None else clusters[subject],
        codes,
    )
    kinds = ((event, (data["event"] == event).to_numpy()) for event in panel.events)
    return counts.start.min(), groups, ((event, counts.of(rows)) for event, rows in kinds if rows.any())


def _knots(counts: _Counts, first: float) -> Array:
    times = np.unique(np.concatenate([[first], counts.start, counts.end]))
    if len(times) <= min(_MOST_KNOTS, len(counts.end) / 4) or len(times) <= len(np.unique(counts.end)) + 1 <= 13:
        return times
    pieces = int(np.clip(2 * len(counts.end) ** (1 / 3), 1, _MOST_KNOTS / 2))
    shares = np.arange(1, pieces + 1) / pieces
    knots = np.unique(np.quantile(counts.end, shares, method="inverted_cdf"))
    # Rates often change fastest at the start. Without finer pieces there, late entry biases the whole curve.
    return np.append(first + (knots[0] - first) * np.array([0, 1 / 9, 1 / 3]), knots)


def _fit(counts: _Counts, first: float) -> _Rates:
    """Newton's method on a concave quasi-likelihood, with the rates held at 0 or above."""
    from scipy.optimize import nnls  # Slow to import, and a fit does without.

    knots, (interval, examples) = _knots(counts, first), distinct_rows([counts.start, counts.end])
    overlap = np.diff(np.clip(knots[:, None], counts.start[examples], counts.end[examples]), axis=0)
    seen, exposed = (np.bincount(interval, counts.weight * part) for part in (counts.events, counts.exposure))
    length = overlap.sum(axis=0)
    average = max(seen.sum(), 1e-9) / (exposed @ length)
    rates, floor = np.full(len(overlap), average), _FLOOR * average * length
    seen = seen + exposed * floor

    def quasi_likelihood(rates: Array) -> float:
        return float(seen @ np.log(rates @ overlap + floor) - exposed @ (rates @ overlap))

    for _ in range(200):
        variance = rates @ overlap + floor
        matrix, gradient = (overlap * (seen / variance**2)) @ overlap.T, overlap @ (seen / variance - exposed)
        matrix += 1e-10 * np.diag(np.diag(matrix) + matrix.max() * (np.diag(matrix) == 0))
        root = np.linalg.cholesky(matrix)
        step = nnls(root.T, np.linalg.solve(root, gradient + matrix @ rates), maxiter=50 * len(root))[0] - rates
        # A full step can overshoot where events are few, and would then swing for ever.
        least = quasi_likelihood(rates) - 1e-12 * seen.sum()
        rates = rates + next((step / 2**k for k in range(40) if quasi_likelihood(rates + step / 2**k) >= least), 0)
        if gradient @ step < 1e-16 * seen.sum():
            break
    rates = rates * overlap.any(axis=1)
    scale = np.sqrt(counts.weight / (variance[interval] * counts.exposure))
    slopes = overlap[:, interval] * (counts.exposure * scale)
    return _Rates(knots, rates, slopes, counts.events * scale - rates @ slopes)


def _curve(counts: _Counts, first: float, level: float) -> dict[str, Array]:
    knots, rates, slopes, residuals = _fit(counts, first)
    widths, unit = np.diff(knots), np.unique(counts.unit, return_inverse=True)[1]
    if not (observed := slopes.any(axis=1)).all():
        place = observed.argmin()
        warnings.warn(
            f"No one in a group was observed from {knots[place]:g} to {knots[place + 1]:g}, so its curve leaves out "
            "the events of that time.",
            stacklevel=3,
        )
    units, information = int(unit.max()) + 1, slopes @ slopes.T
    directions = np.cumsum(widths[:, None] * np.linalg.pinv(information, 1e-10, hermitian=True), axis=0)
    influence = directions @ group_sums(slopes * residuals, unit, units)
    mean, se = np.cumsum(rates * widths), np.sqrt((influence**2).sum(axis=1) * units / max(units - 1, 1))
    with np.errstate(all="ignore"):
        # A few subjects with many events rule the spread, and leave it fewer degrees of freedom.
        degrees_of_freedom = np.clip(
            3 * (influence**2).sum(axis=1) ** 2 / (influence**4).sum(axis=1), 1, max(units - 1, 1)
        )
        factor = (
            np.exp(stdtrit(np.nan_to_num(degrees_of_freedom, nan=1), (1 + level) / 2) * se / mean)
            if units > 1
            else np.inf
        )
        at_risk = np.clip(knots[1:, None], counts.start, counts.end) - counts.start
        # Before any event, the limit is the exact one for a Poisson count of 0.
        empty = -np.log((1 - level) / 2) * (knots[1:] - first) / (at_risk @ counts.exposure)
        none = mean < 1e-7 * max(mean[-1], 1e-300)
        lower, upper = np.where(none, 0, mean / factor), np.where(none, empty, mean * factor)
    columns = {"mean": mean * ~none, "se": se, "lower": lower, "upper": upper}
    shown = np.isin(knots[1:], np.append(counts.start, counts.end))  # The finer pieces at the start are too rough.
    return {
        "time": knots[np.append(True, shown)],
        **{name: np.append(0.0, own[shown]) for name, own in columns.items()},
    }
