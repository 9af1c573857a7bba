"""An event rate that is constant between knots, with no other model.

It solves the Poisson estimating equations, which are unbiased whatever the counts' distribution. With few distinct
times every one is a knot. With many, knots are quantiles, whose number grows with the data.
"""

from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, group_sums
from paneldpd.core.model.layout import distinct_rows
from paneldpd.nonparametric.sample import Counts

_MOST_KNOTS = 60
_LEAST_OBSERVED = 1  # Subjects, on average over a piece. With fewer, a sliver of one count sets its rate.
_FLOOR = 0.05  # Of the average rate. Added to the variance, it keeps a stretch with no events from ruling the fit.


class Rates(NamedTuple):
    knots: Array
    rates: Array  # (pieces,)
    influence: Array  # (pieces, subjects) what each subject adds to their errors
    observed: Array  # (pieces,) whether anyone was under observation


class RateFit(NamedTuple):
    knots: Array
    rates: Array  # (pieces,)
    design: Array  # (pieces, cells) each count's exposure to each piece, over its working standard deviation
    residuals: Array  # (cells,) on the same scale


def rates_of(counts: Counts, origin: float, subjects: int, knots: Array | None = None) -> Rates:
    fit = fit_rates(counts, origin, knots)
    scores = group_sums(fit.design * fit.residuals, counts.subject, subjects)
    inverse_information = np.linalg.pinv(fit.design @ fit.design.T, rcond=1e-10, hermitian=True)
    return Rates(fit.knots, fit.rates, inverse_information @ scores, observed=fit.design.sum(axis=1) > 0)


def _knots(counts: Counts, origin: float) -> Array:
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
    knots = [origin]
    for knot in origin + (quantiles[0] - origin) * np.array([1 / 9, 1 / 3]):
        time_observed = (counts.end.clip(knots[-1], knot) - counts.start.clip(knots[-1], knot)).sum()
        if not 0 < time_observed < _LEAST_OBSERVED * (knot - knots[-1]):
            knots.append(knot)
    return np.append(knots, quantiles)


def fit_rates(counts: Counts, origin: float, knots: Array | None = None) -> RateFit:
    if knots is None:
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
    return RateFit(knots, rates, design, residuals=counts.events * scale - rates @ design)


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
