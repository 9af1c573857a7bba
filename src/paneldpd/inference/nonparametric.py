"""The nonparametric mean cumulative function, and a test that groups share one.

The rate is constant between knots, and solves the Poisson estimating equations, which are unbiased whatever the counts'
distribution. Standard errors are from the sandwich, as in Lawless and Nadeau (1995). With few distinct times every one
is a knot, and on a common schedule the curve is then the plain cumulative mean. With many, knots are quantiles, whose
number grows with the data.
"""

import os
import warnings
from collections.abc import Sequence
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
    """Each field has a value for each count."""

    start: Array
    end: Array
    events: Array
    exposure: Array
    weight: Array
    cluster: Array  # The independent unit: the subject, unless clusters were named.
    group: Array

    def select(self, rows: Array) -> "_Counts":
        return _Counts(*(field[rows] for field in self))

    def cluster_codes(self) -> Array:
        """The clusters, renumbered from 0 with no gaps."""
        _, codes = np.unique(self.cluster, return_inverse=True)
        return codes


class _Sample(NamedTuple):
    origin: float  # The start of the observed window.
    groups: list[object]
    counts_by_event: dict[str, _Counts]


class _RateFit(NamedTuple):
    knots: Array
    rates: Array  # (pieces,)
    design: Array  # (pieces, cells) each count's exposure to each piece, over its working standard deviation
    residuals: Array  # (cells,) on the same scale


def mean_curve(
    panel: Source,
    by: str | None = None,
    *,
    level: float = 0.95,
    exposure: str | None = None,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    missing: str = "error",
) -> pd.DataFrame:
    """The nonparametric estimate of the expected count from the window's start to each time, with pointwise bands.

    It has a row for each event type, group of the column `by`, and time. Visits may differ, have gaps and begin late,
    as long as observation is non-informative. No count is down-weighted. The other options are those of `fit`.
    """
    require_level(level)
    options = Options(covariates=as_list(by), exposure=exposure, cluster=cluster, weights=weights, missing=missing)
    sample = _read_sample(panel, options)
    frames = []
    for event, counts in sample.counts_by_event.items():
        for code in np.unique(counts.group):
            curve = _curve(counts.select(counts.group == code), sample.origin, level)
            keys: dict[str, object] = {"event": event}
            if by in keys or by in curve:  # That name is taken.
                keys["group"] = sample.groups[code]
            elif by is not None:
                keys[by] = sample.groups[code]
            frames.append(pd.DataFrame({**keys, **curve}))
    return pd.concat(frames, ignore_index=True)


def compare_groups(
    panel: Source,
    by: str,
    *,
    exposure: str | None = None,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    missing: str = "error",
) -> pd.DataFrame:
    """For each event type, a test that the groups of the column `by` have one mean function.

    Each count is set against the pooled curve over the same interval, so the groups' visits may differ. `statistic` and
    `df` belong to the test of the groups' levels. `p_value` also allows for curves that cross.
    """
    options = Options(covariates=as_list(by), exposure=exposure, cluster=cluster, weights=weights, missing=missing)
    sample = _read_sample(panel, options)
    if len(sample.groups) < 2:
        raise InputError(f"by is {quoted(by)}, but it must name a column with at least two groups.")
    rows = [_test_groups(counts, sample.origin, len(sample.groups)) for counts in sample.counts_by_event.values()]
    events = pd.Index(list(sample.counts_by_event), name="event")
    return pd.DataFrame(rows, index=events, columns=["statistic", "df", "p_value"])


def _test_groups(counts: _Counts, origin: float, groups: int) -> tuple[float, float, float]:
    """Two robust score tests at the pooled curve: of a rate ratio for each group, and of its trend over time."""
    pooled = _fit_rates(counts, origin)
    clusters = counts.cluster_codes()

    group_indicators = counts.group == np.arange(1, groups)[:, None]
    level_terms = group_indicators * (pooled.rates @ pooled.design)
    level_test = score_test(pooled.residuals, basis(pooled.design), level_terms, clusters)

    midpoints = (counts.start + counts.end) / 2
    trend_terms = level_terms * (midpoints - midpoints.mean())
    trend_test = score_test(pooled.residuals, basis(np.vstack([pooled.design, level_terms])), trend_terms, clusters)

    if np.isnan(trend_test.p_value):
        p_value = level_test.p_value
    else:  # A weighted Bonferroni correction.
        p_value = min(level_test.p_value / _LEVEL_SHARE, trend_test.p_value / (1 - _LEVEL_SHARE), 1.0)
    return level_test.statistic, level_test.df, p_value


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


def _read_sample(source: Source, options: Options) -> _Sample:
    """The one covariate of `options`, if it has one, is the column of groups."""
    panel = source if isinstance(source, Panel) else read_panel(source, covariates=options.columns)
    panel, messages = analysed_rows(panel, options)
    for message in messages:
        warnings.warn(message, stacklevel=3)

    data = panel.data
    subject = data["subject"].cat.codes.to_numpy()
    weights = subject_weights(panel, options.weights)
    if weights is None:
        weights = np.ones(len(panel.subjects))
    clusters = subject_clusters(panel, options.cluster)
    if clusters is None:
        clusters = np.arange(len(panel.subjects))
    by = next(iter(options.covariates), None)
    codes, groups = group_codes(panel, by)
    counts = _Counts(
        start=data["start"].to_numpy(),
        end=data["end"].to_numpy(),
        events=data["count"].to_numpy(),
        exposure=np.exp(log_exposure(panel, options.exposure)),
        weight=weights[subject],
        cluster=clusters[subject],
        group=codes,
    )

    counts_by_event = {}
    for event in panel.events:
        rows = (data["event"] == event).to_numpy()
        if rows.any():
            counts_by_event[event] = counts.select(rows)
    return _Sample(origin=counts.start.min(), groups=groups, counts_by_event=counts_by_event)


def _knots(counts: _Counts, origin: float) -> Array:
    cells = len(counts.end)
    times = np.unique(np.concatenate([[origin], counts.start, counts.end]))
    visit_times = len(np.unique(counts.end))
    many_counts_per_time = len(times) <= min(_MOST_KNOTS, cells / 4)
    short_schedule = visit_times <= 12 and len(times) <= visit_times + 1
    if many_counts_per_time or short_schedule:
        return times

    pieces = int(np.clip(2 * cells ** (1 / 3), 1, _MOST_KNOTS / 2))
    probabilities = np.arange(1, pieces + 1) / pieces
    quantiles = np.unique(np.quantile(counts.end, probabilities, method="inverted_cdf"))
    # Rates often change fastest at the start. Without finer pieces there, late entry biases the whole curve.
    early_knots = origin + (quantiles[0] - origin) * np.array([0, 1 / 9, 1 / 3])
    return np.append(early_knots, quantiles)


def _fit_rates(counts: _Counts, origin: float) -> _RateFit:
    knots = _knots(counts, origin)

    # Counts over the same interval enter the equations only through their sums.
    interval, examples = distinct_rows([counts.start, counts.end])
    events = np.bincount(interval, weights=counts.weight * counts.events)
    exposure = np.bincount(interval, weights=counts.weight * counts.exposure)
    overlap = np.diff(np.clip(knots[:, None], counts.start[examples], counts.end[examples]), axis=0)

    rates, variance = _maximise_quasi_likelihood(overlap, events, exposure)
    rates = np.where(overlap.any(axis=1), rates, 0.0)  # A piece that no one was observed in adds nothing.

    scale = np.sqrt(counts.weight / (variance[interval] * counts.exposure))
    design = overlap[:, interval] * (counts.exposure * scale)
    return _RateFit(knots, rates, design, residuals=counts.events * scale - rates @ design)


def _maximise_quasi_likelihood(overlap: Array, events: Array, exposure: Array) -> tuple[Array, Array]:
    """The rates, and each interval's working variance for a unit of exposure.

    `overlap` (pieces, intervals) is the time that each interval spends in each piece. The quasi-likelihood (Wedderburn,
    1974) is that of a variance equal to the mean plus a floor. It is concave, and Newton's method finds its maximum.
    """
    lengths = overlap.sum(axis=0)
    average_rate = max(events.sum(), 1e-9) / (exposure @ lengths)
    floor = _FLOOR * average_rate * lengths
    shifted_events = events + exposure * floor

    def quasi_likelihood(rates: Array) -> float:
        means = rates @ overlap
        return float(shifted_events @ np.log(means + floor) - exposure @ means)

    rates = np.full(len(overlap), average_rate)
    for _ in range(200):
        variance = rates @ overlap + floor
        gradient = overlap @ (shifted_events / variance - exposure)
        information = (overlap * (shifted_events / variance**2)) @ overlap.T
        step = _nonnegative_newton_step(rates, gradient, information)

        # A full step can overshoot where events are few, and would then swing for ever.
        acceptable = quasi_likelihood(rates) - 1e-12 * shifted_events.sum()
        for halvings in range(40):
            trial = rates + step / 2**halvings
            if quasi_likelihood(trial) >= acceptable:
                rates = trial
                break
        if gradient @ step < 1e-16 * shifted_events.sum():
            break
    return rates, variance


def _nonnegative_newton_step(rates: Array, gradient: Array, information: Array) -> Array:
    """The step to the maximum of the quadratic approximation over rates ≥ 0, by non-negative least squares."""
    from scipy.optimize import nnls  # Slow to import, and a fit does without.

    # A small ridge, since the data may not tell some pieces apart, or may not cover them at all.
    diagonal = np.diag(information)
    ridge = np.where(diagonal == 0, information.max(), diagonal)
    information = information + 1e-10 * np.diag(ridge)

    root = np.linalg.cholesky(information)
    target = np.linalg.solve(root, gradient + information @ rates)
    new_rates, _ = nnls(root.T, target, maxiter=50 * len(root))
    return new_rates - rates


def _curve(counts: _Counts, origin: float, level: float) -> dict[str, Array]:
    """The columns of `mean_curve` for one event type and group."""
    fit = _fit_rates(counts, origin)
    knots = fit.knots
    observed = fit.design.any(axis=1)
    if not observed.all():
        gap = observed.argmin()
        warnings.warn(
            f"No one in a group was observed from {knots[gap]:g} to {knots[gap + 1]:g}, so its curve leaves out "
            "the events of that time.",
            stacklevel=3,
        )

    mean = np.cumsum(fit.rates * np.diff(knots))
    influence = _influence(fit, counts.cluster_codes())
    clusters = influence.shape[1]
    se = np.sqrt((influence**2).sum(axis=1) * clusters / max(clusters - 1, 1))

    no_events_yet = mean < 1e-7 * max(mean[-1], 1e-300)
    with np.errstate(all="ignore"):
        # The band is symmetric on the log scale.
        factor = np.exp(_t_quantiles(influence, level) * se / mean) if clusters > 1 else np.inf
        lower = np.where(no_events_yet, 0, mean / factor)
        upper = np.where(no_events_yet, _upper_limit_of_zero(counts, knots[1:], origin, level), mean * factor)
    mean = np.where(no_events_yet, 0.0, mean)

    shown = np.isin(knots[1:], np.append(counts.start, counts.end))  # The finer pieces at the start are too rough.
    columns = {"time": np.append(knots[0], knots[1:][shown])}
    for name, values in {"mean": mean, "se": se, "lower": lower, "upper": upper}.items():
        columns[name] = np.append(0.0, values[shown])
    return columns


def _influence(fit: _RateFit, cluster: Array) -> Array:
    """(pieces, clusters): what each cluster adds to the error of the curve at the end of each piece."""
    scores = group_sums(fit.design * fit.residuals, cluster, int(cluster.max()) + 1)
    inverse_information = np.linalg.pinv(fit.design @ fit.design.T, rcond=1e-10, hermitian=True)
    widths = np.diff(fit.knots)
    return np.cumsum(widths[:, None] * inverse_information, axis=0) @ scores


def _t_quantiles(influence: Array, level: float) -> Array:
    """Degrees of freedom in the manner of Satterthwaite (1946): they are few if a few clusters rule the variance."""
    clusters = influence.shape[1]
    degrees_of_freedom = 3 * (influence**2).sum(axis=1) ** 2 / (influence**4).sum(axis=1)
    degrees_of_freedom = np.clip(degrees_of_freedom, 1, clusters - 1)
    return stdtrit(np.nan_to_num(degrees_of_freedom, nan=1), (1 + level) / 2)


def _upper_limit_of_zero(counts: _Counts, times: Array, origin: float, level: float) -> Array:
    """The exact upper limit for a Poisson count of 0, as a cumulative mean at each time."""
    time_at_risk = np.clip(times[:, None], counts.start, counts.end) - counts.start
    return -np.log((1 - level) / 2) * (times - origin) / (time_at_risk @ counts.exposure)
