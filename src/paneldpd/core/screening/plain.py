"""The screen for one data set, in plain NumPy. tests/core/test_screen.py holds the fast code to it.

For each event type, first the counts and then the subjects' totals go through the same loop, `reweight`:

1. `scoring_step` fits a working model to the values, under their current weights.
2. `tail_probabilities` gives each value's chance of being as high, in the tail that the data show.
3. `weights_from` turns those chances into q-values, and those into weights from 0 to 1.

The loop starts with the highest values left out, and starts again more gently if it ends by leaving out a crowd.
`objectives/likelihood.py` shows how the weights enter the fit, and docs/method.md gives the reasons for each step.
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
    period: Array  # The working model has an intercept for each period.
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
        subjects, subject_code = np.unique(subject[rows], return_inverse=True)
        observed = count_observations(counts[rows], subject_code, exposure[rows], period[rows], predictors[rows])
        weights, delta = reweight(observed)
        count_weights[rows] = weights
        total_weights, _ = reweight(total_observations(observed, weights, subject_code, covariates[rows], delta))
        # A subject has the least weight of any of its totals.
        subject_weights[subjects] = np.minimum(subject_weights[subjects], total_weights)
    return count_weights, subject_weights


def count_observations(
    counts: Array, subject: Array, exposure: Array, period: Array, predictors: Array
) -> Observations:
    """A count is predicted by its period, interval, covariates, and the level of its subject's other counts."""
    ones = np.ones(len(counts))
    predictors = centre(predictors, ones, period)
    residuals = log_residuals(counts, predictors, ones, period)

    # The level is a random intercept, predicted without the count itself.
    visits = np.bincount(subject)
    sums = np.bincount(subject, residuals)
    squares = np.sum((residuals - (sums / visits)[subject]) ** 2)
    within = squares / np.maximum(np.sum(visits - 1), 1) + c.LEAST_WITHIN_VARIANCE
    between = np.maximum(np.mean((sums / visits) ** 2 - within / visits), c.LEAST_VARIANCE_RATIO * within)
    level = (sums[subject] - residuals) / (visits[subject] - 1 + within / between)
    other_events = np.bincount(subject, counts)[subject] - counts

    return Observations(
        values=counts,
        exposure=exposure,
        period=period,
        predictors=np.hstack([centre(level[:, None], ones, period), predictors]),
        included=ones,
        testable=visits[subject] > 1,  # A subject's only count is tested as its total.
        level_variance=1 / (c.LEVEL_PRIOR_EVENTS + other_events),
        most_contaminated=c.MOST_WRONG_COUNTS,
    )


def total_observations(
    counts: Observations, weights: Array, subject: Array, covariates: Array, delta: float
) -> Observations:
    """A subject's weighted total is predicted by its covariates, and by the periods' rates over the same counts."""
    kept = np.maximum(weights, 1e-9)
    events = period_sums(kept * counts.values, counts.period) + c.PSEUDO_COUNT
    expected = kept * counts.exposure * events / period_sums(kept * counts.exposure, counts.period)
    expected_totals = np.bincount(subject, expected)
    mean_covariates = [np.bincount(subject, expected * covariate) / expected_totals for covariate in covariates.T]
    included = np.where(np.bincount(subject, weights) > 0, 1.0, 0.0)
    one_period = np.zeros(len(included), int)
    return Observations(
        values=np.bincount(subject, weights * counts.values),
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
    if any(is_crowded(weights[group], data.included[group]) for group in groups):
        return iterate(data, c.SECOND_TRIM)
    return weights, delta


def is_crowded(weights: Array, included: Array) -> bool:
    """Whether a group lost more weight than its share of outliers, and one value more, can account for."""
    lost = included @ (1 - weights)
    return bool(lost > c.CROWD_SHARE * included.sum() + 1 - 1e-6)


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
    """One step of quasi-likelihood (Wedderburn, 1974): the periods' intercepts, the slopes, and then the variance."""
    x = data.predictors
    precision = weights / (1 + fit.delta + fit.kappa * fit.mean)
    events = period_sums(precision * data.values, data.period) + c.PSEUDO_COUNT
    mean = fit.mean * events / (period_sums(precision * fit.mean, data.period) + c.PSEUDO_COUNT)

    dispersion = 1 + fit.delta + fit.kappa * mean
    covariance = np.linalg.inv(x.T * (weights * mean / dispersion) @ x + c.RIDGE * np.eye(x.shape[1]))
    step = covariance @ (x.T @ (weights * (data.values - mean) / dispersion) - c.RIDGE * fit.slopes)
    step *= c.LONGEST_STEP / max(np.abs(x @ step).max(), c.LONGEST_STEP)
    mean = np.maximum(mean * np.exp(x @ step), 1e-12)

    # Squared Pearson residuals exceed 1 by δ + κ·mean on average. So δ and κ are the intercept and the slope of a
    # weighted least-squares line through that excess, each kept from 0 up.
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
    overdispersion = (1 + fit.delta + kappa * fit.mean) * (1 + inflation) - 1
    at_least = np.maximum(survival(data.values, mean, overdispersion), 1e-300)
    above = np.minimum(survival(data.values + 1, mean, overdispersion), at_least * (1 - 1e-6))

    # The tail holds the values whose p is below a threshold. A zero is never in it.
    threshold = c.TAIL_SHARE * with_events / size
    tail_size, scale = pareto_scale(np.where(data.values > 0, weights, 0), above, at_least, threshold)
    shape = pareto_shape(fit.mean, tail_size)
    # A value's depth in the tail is log(threshold/p). Error in its own mean widens the spread of log p by 1 + leverage.
    depth = np.maximum(np.log(threshold) - np.log(at_least) / (1 + fit.leverage), 0)
    probability = tail_size / size * (1 + shape * depth / scale) ** (-1 / shape)
    return np.where(data.testable & (depth > 0), probability, 1)


def pareto_scale(weights: Array, above: Array, at_least: Array, threshold: float) -> tuple[float, float]:
    """The number of values in the tail, and their mean depth, shrunk towards the working model's, which is 1.

    Counts are discrete, so each value's p is spread evenly from `above` to `at_least`, and both sums are integrals
    over the part of that range which lies below the threshold. One value of depth 1 is added to each.
    """
    low = np.minimum(above, threshold)
    high = np.minimum(at_least, threshold)
    weight_per_p = weights / (at_least - above)
    tail_size = 1 + weight_per_p @ (high - low)
    total_depth = 1 + weight_per_p @ (high - low - xlogy(high, high / threshold) + xlogy(low, low / threshold))
    return tail_size, (total_depth / tail_size) ** (tail_size / (tail_size + c.PRIOR_TAIL_SIZE))


def pareto_shape(mean: Array, tail_size: float) -> Array:
    """The tail is taken to be heavier for large means, and where few values show it."""
    for_large_means = c.PARETO_SHAPE * mean**2 / (mean**2 + c.HALF_SHAPE_MEAN**2)
    # A scale from n values gives the shape 1/n to an exponential tail. This is that, raised for a very small n.
    for_few_values = (1 + 4 * c.PRIOR_TAIL_SIZE / tail_size) / (tail_size + 2 * c.PRIOR_TAIL_SIZE)
    return for_large_means + for_few_values


def weights_from(data: Observations, probability: Array) -> Array:
    """A weight is linear in the log of the value's q-value.

    That is Benjamini and Hochberg's (1995) false discovery rate, with two safeguards. The first few discoveries must be
    more extreme, and no q-value is less than it would be if only the share `most_contaminated` were discoveries.
    """
    order = np.argsort(probability)
    ranked = probability[order]
    rank = np.maximum(np.cumsum(data.included[order]), 1)
    q_value = ranked * data.included.sum() / rank * (1 + c.LONE_VALUE_PENALTY / rank)
    # A value that keeps its full weight does not count as a discovery.
    q_value[ranked / data.most_contaminated >= c.FULL_WEIGHT_FDR] = 1
    q_value = np.minimum.accumulate(q_value[::-1])[::-1]
    q_value = np.maximum(q_value, ranked / data.most_contaminated)
    weights = np.empty(len(order))
    weights[order] = np.interp(np.log(q_value + 1e-300), np.log([c.ZERO_WEIGHT_FDR, c.FULL_WEIGHT_FDR]), [0, 1])
    return weights


def survival(values: Array, mean: Array, overdispersion: Array) -> Array:
    """P(N ≥ value) for a negative binomial N of variance mean·(1 + overdispersion). A value need not be whole."""
    return np.where(values > 0, betainc(values, mean / overdispersion, overdispersion / (1 + overdispersion)), 1)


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
