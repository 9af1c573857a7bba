"""The screen for one data set, in plain NumPy. tests/test_screen.py holds the fast code to it.

For each event type, first the counts and then the subjects' totals go through the same loop, `reweight`:

1. `scoring_step` fits a working model to the values, under their current weights.
2. `tail_probabilities` gives each value's chance of being as high, in the tail that the data show.
3. `weights_from` turns those chances into false discovery rates, and the rates into weights from 0 to 1.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, xlogy

from paneldpd.core.arrays import Array
from paneldpd.core.screening import constants as c


@dataclass
class Observations:
    """The counts of one event type, or the subjects' totals of it."""

    values: Array
    exposure: Array
    period: Array  # The working model has a level for each period.
    predictors: Array  # (values, k), centred within periods
    included: Array  # 1, or 0 for the total of a subject whose counts all have weight 0
    testable: Array  # Whether the value may be down-weighted.
    level_variance: Array  # The least variance of the first predictor, if that is an estimate.
    most_contaminated: float
    delta: float | None = None  # Totals take δ from the counts.


@dataclass
class WorkingFit:
    """A log-linear model with the variance mean·(1 + δ + κ·mean)."""

    mean: Array
    slopes: Array
    delta: float
    kappa: float
    leverage: Array


def screen(
    subject: Array, event: Array, start: Array, end: Array, counts: Array, covariates: Array, offset: Array
) -> tuple[Array, Array]:
    """The weight of each count, and of each subject.

    Each argument has a row for each count. `subject` and `event` are codes from 0, `covariates` are standardised, and
    `offset` is the log exposure.
    """
    count_weights = np.ones(len(counts))
    subject_weights = np.ones(subject.max() + 1)
    period = periods(end, min(c.COUNTS_PER_PERIOD, subject.max() + 1) * (event.max() + 1))
    exposure = (end - start) * np.exp(offset)
    predictors = np.column_stack([np.log(end - start), np.log(end), covariates])
    for event_type in np.unique(event):
        rows = event == event_type
        subjects, owner = np.unique(subject[rows], return_inverse=True)
        observed = count_observations(counts[rows], owner, exposure[rows], period[rows], predictors[rows])
        weights, delta = reweight(observed)
        count_weights[rows] = weights
        total_weights, _ = reweight(total_observations(observed, weights, owner, covariates[rows], delta))
        # A subject has the least weight of any of its totals.
        subject_weights[subjects] = np.minimum(subject_weights[subjects], total_weights)
    return count_weights, subject_weights


def count_observations(counts: Array, owner: Array, exposure: Array, period: Array, predictors: Array) -> Observations:
    """A count is predicted by its period, interval, covariates, and the level of its subject's other counts."""
    ones = np.ones(len(counts))
    predictors = centre(predictors, ones, period)
    residuals = log_residuals(counts, predictors, ones, period)

    # The level is a random intercept, predicted without the count itself.
    visits = np.bincount(owner)
    sums = np.bincount(owner, residuals)
    squares = np.sum((residuals - (sums / visits)[owner]) ** 2)
    within = squares / np.maximum(np.sum(visits - 1), 1) + c.LEAST_WITHIN_VARIANCE
    between = np.maximum(np.mean((sums / visits) ** 2 - within / visits), c.LEAST_VARIANCE_RATIO * within)
    level = (sums[owner] - residuals) / (visits[owner] - 1 + within / between)
    other_events = np.bincount(owner, counts)[owner] - counts

    return Observations(
        values=counts,
        exposure=exposure,
        period=period,
        predictors=np.hstack([centre(level[:, None], ones, period), predictors]),
        included=ones,
        testable=visits[owner] > 1,  # A subject's only count is tested as its total.
        level_variance=1 / (c.LEVEL_PRIOR_EVENTS + other_events),
        most_contaminated=c.MOST_WRONG_COUNTS,
    )


def total_observations(
    counts: Observations, weights: Array, owner: Array, covariates: Array, delta: float
) -> Observations:
    """A subject's weighted total is predicted by its covariates, and by the periods' rates over the same counts."""
    kept = np.maximum(weights, 1e-9)
    events = period_sums(kept * counts.values, counts.period) + c.PSEUDO_COUNT
    expected = kept * counts.exposure * events / period_sums(kept * counts.exposure, counts.period)
    expected_totals = np.bincount(owner, expected)
    mean_covariates = [np.bincount(owner, expected * covariate) / expected_totals for covariate in covariates.T]
    included = np.where(np.bincount(owner, weights) > 0, 1.0, 0.0)
    one_period = np.zeros(len(included), int)
    return Observations(
        values=np.bincount(owner, weights * counts.values),
        exposure=expected_totals,
        period=one_period,
        predictors=centre(np.column_stack([np.log(expected_totals), *mean_covariates]), included, one_period),
        included=included,
        testable=np.ones(len(included), bool),
        level_variance=np.zeros(len(included)),
        most_contaminated=c.MOST_OUTLYING_SUBJECTS,
        delta=delta,
    )


def reweight(data: Observations) -> tuple[Array, float]:
    """The weights, and the working model's δ. A crowd of high values may be real, and gets a gentler second start."""
    weights, delta = iterate(data, c.FIRST_TRIM)
    above = data.predictors.T > 0
    groups = [np.ones(len(weights), bool), *above, *~above]
    beyond_limit = data.included * (1 - weights - c.CROWD_SHARE)
    if any(beyond_limit[group].sum() > 1 - 1e-6 for group in groups):
        return iterate(data, c.SECOND_TRIM)
    return weights, delta


def iterate(data: Observations, trim: float) -> tuple[Array, float]:
    """Start without the highest values, so that errors cannot mask each other, and let back those that fit."""
    residuals = log_residuals(data.values, data.predictors, data.included, data.period)
    trimmed = (residuals > np.quantile(residuals, 1 - trim)) & (data.values >= c.SMALLEST_TRIMMED) & data.testable
    weights = np.where(trimmed, 0.0, 1.0)
    kept = data.included * weights
    mean = data.exposure * (kept @ data.values + c.PSEUDO_COUNT) / (kept @ data.exposure)
    fit = WorkingFit(mean, np.zeros(data.predictors.shape[1]), 0.0, c.STARTING_KAPPA, np.zeros(len(mean)))
    for round_number in range(c.MOST_ROUNDS):
        for _ in range(c.SCORING_STEPS.get(round_number, 1)):
            fit = scoring_step(data, data.included * weights, fit)
        previous = weights
        weights = weights_from(data, tail_probabilities(data, data.included * weights, fit))
        if weights.min() == 1 or np.abs(weights - previous).max() <= c.WEIGHT_TOLERANCE:
            break
    return weights, fit.delta


def scoring_step(data: Observations, weights: Array, fit: WorkingFit) -> WorkingFit:
    """One step of quasi-likelihood (Wedderburn, 1974) for the periods' levels, the slopes, and then the variance."""
    x = data.predictors
    precision = weights / (1 + fit.delta + fit.kappa * fit.mean)
    events = period_sums(precision * data.values, data.period) + c.PSEUDO_COUNT
    mean = fit.mean * events / (period_sums(precision * fit.mean, data.period) + c.PSEUDO_COUNT)

    dispersion = 1 + fit.delta + fit.kappa * mean
    covariance = np.linalg.inv(x.T * (weights * mean / dispersion) @ x + c.RIDGE * np.eye(x.shape[1]))
    step = covariance @ (x.T @ (weights * (data.values - mean) / dispersion) - c.RIDGE * fit.slopes)
    step *= c.LONGEST_STEP / max(np.abs(x @ step).max(), c.LONGEST_STEP)
    mean = np.maximum(mean * np.exp(x @ step), 1e-12)

    # Squared Pearson residuals exceed 1 by δ + κ·mean on average, so regress that excess on the mean.
    excess = (data.values - mean) ** 2 / mean - 1
    w = weights * mean / ((1 + mean) * dispersion**2)
    delta = data.delta
    if delta is None:
        numerator = (w @ mean**2) * (w @ excess) - (w @ mean) * (w @ (mean * excess))
        delta = numerator / (c.KAPPA_PREFERENCE * w.sum() * (w @ mean**2) - (w @ mean) ** 2)
    delta = max(min(delta, w @ excess / w.sum()), 0)
    kappa = max(w @ (mean * (excess - delta)) / (w @ mean**2), 0)

    log_mean_variance = np.sum(x @ covariance * x, axis=1) + 1 / events
    leverage = np.minimum(log_mean_variance * mean / (1 + delta + kappa * mean), 1)
    return WorkingFit(mean, fit.slopes + step, delta, kappa, leverage)


def tail_probabilities(data: Observations, weights: Array, fit: WorkingFit) -> Array:
    """Negative binomial tail probabilities, recalibrated by a generalised Pareto tail (Pickands, 1975)."""
    size = max(weights.sum(), 1)
    with_events = np.maximum(weights @ (data.values > 0), 1)

    # The working model is itself estimated, so its mean and variance are both raised a little.
    mean = fit.mean + fit.leverage * (1 + fit.delta)
    kappa = np.maximum(fit.kappa, min(fit.slopes[0] ** 2, 1) * data.level_variance)
    inflation = c.INFLATION_FOR_FEW_EVENTS / np.sqrt(with_events)
    inflation += c.INFLATION_FOR_LEVERAGE * (weights @ fit.leverage) / size
    odds = (1 + fit.delta + kappa * fit.mean) * (1 + inflation) - 1
    at_least = np.maximum(survival(data.values, mean, odds), 1e-300)
    above = np.minimum(survival(data.values + 1, mean, odds), at_least * (1 - 1e-6))

    # Under the working model, log(threshold/p) is exponential with mean 1 for p below the threshold. Estimate that
    # mean, with each value's p spread evenly from `above` to `at_least`, since counts are discrete.
    threshold = c.TAIL_SHARE * with_events / size
    low = np.minimum(above, threshold)
    high = np.minimum(at_least, threshold)
    density = np.where(data.values > 0, weights / (at_least - above), 0)  # A zero is never in the tail.
    tail_size = 1 + density @ (high - low)
    total_excess = 1 + density @ (high - low - xlogy(high, high / threshold) + xlogy(low, low / threshold))
    scale = (total_excess / tail_size) ** (tail_size / (tail_size + c.PRIOR_TAIL_SIZE))

    # The tail is taken to be heavier for large means, and where few values show it.
    shape = c.PARETO_SHAPE * fit.mean**2 / (fit.mean**2 + c.HALF_SHAPE_MEAN**2)
    shape += (1 + 4 * c.PRIOR_TAIL_SIZE / tail_size) / (tail_size + 2 * c.PRIOR_TAIL_SIZE)
    excess = np.maximum(np.log(threshold) - np.log(at_least) / (1 + fit.leverage), 0)
    probability = tail_size / size * (1 + shape * excess / scale) ** (-1 / shape)
    return np.where(data.testable & (excess > 0), probability, 1)


def weights_from(data: Observations, probability: Array) -> Array:
    """A weight is linear in the log of the value's false discovery rate (Benjamini and Hochberg, 1995)."""
    order = np.argsort(probability)
    ranked = probability[order]
    rank = np.maximum(np.cumsum(data.included[order]), 1)
    rate = ranked * data.included.sum() / rank * (1 + c.LONE_VALUE_PENALTY / rank)
    # A value that keeps its full weight does not count as a discovery.
    rate[ranked / data.most_contaminated >= c.FULL_WEIGHT_FDR] = 1
    rate = np.minimum.accumulate(rate[::-1])[::-1]
    rate = np.maximum(rate, ranked / data.most_contaminated)
    weights = np.empty(len(order))
    weights[order] = np.interp(np.log(rate + 1e-300), np.log([c.ZERO_WEIGHT_FDR, c.FULL_WEIGHT_FDR]), [0, 1])
    return weights


def survival(values: Array, mean: Array, odds: Array) -> Array:
    """P(N ≥ value) for a negative binomial N with the variance mean·(1 + odds). A value need not be whole."""
    return np.where(values > 0, betainc(values, mean / odds, odds / (1 + odds)), 1)


def log_residuals(values: Array, predictors: Array, weights: Array, period: Array) -> Array:
    """From ridge regression on the log scale, where no value has much influence."""
    logs = centre(np.log(values + c.PSEUDO_COUNT)[:, None], weights, period)[:, 0]
    weighted = predictors.T * weights
    slopes = np.linalg.solve(weighted @ predictors + c.RIDGE * np.eye(len(weighted)), weighted @ logs)
    return logs - predictors @ slopes


def periods(end: Array, counts_per_period: int) -> Array:
    """A period for each count, by the end of its interval."""
    most = max(len(end) // counts_per_period, 1)
    edges = np.unique(end)
    if len(edges) > most:
        ranks = np.ceil(np.arange(1, most + 1) * len(end) / most).astype(int)
        edges = np.sort(end)[ranks - 1]
    return np.searchsorted(edges, end)


def period_sums(values: Array, period: Array) -> Array:
    """For each value, the sum over its period."""
    return np.bincount(period, values)[period]


def centre(columns: Array, weights: Array, period: Array) -> Array:
    """Each column, less its weighted mean within periods."""
    sizes = period_sums(weights, period) + 1e-9
    return np.column_stack([column - period_sums(weights * column, period) / sizes for column in columns.T])
