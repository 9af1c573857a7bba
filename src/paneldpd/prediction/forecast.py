"""A subject's next interval, given its history."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betainc

from paneldpd.core.arrays import Array
from paneldpd.core.objectives.count_dpd import log_mass
from paneldpd.errors import InputError, quoted
from paneldpd.estimation.estimate import Estimate
from paneldpd.estimation.intervals import require_level
from paneldpd.prediction.means import ExpectedCounts
from paneldpd.prediction.new_rows import Request, given_values
from paneldpd.reading.table import as_text

_COLUMNS = ["start", "end", "frailty", "mean", "lower", "upper"]


class _Posterior(NamedTuple):
    """The frailty given a subject's counts, as a mixture of gammas."""

    means: Array
    shares: Array
    squared_cv: float  # Of each gamma.


def next_interval(
    estimate: Estimate, subject: object, end: float, covariates: Mapping[str, Any] | None, level: float
) -> pd.DataFrame:
    """A new count's distribution, mixed over the frailty given the subject's counts, less what the screen excluded.

    Under count-wise DPD each event type has its own history, discounted by 1 + δ.
    """
    estimate.require_distribution("predict_next")
    require_level(level)
    spec = estimate.spec
    cells = np.flatnonzero(spec.panel.data["subject"] == as_text(subject))
    if not len(cells):
        raise InputError(f"{spec.panel.source} has no subject {quoted(subject)}.")
    request = _after_last_visit(estimate, cells, end, covariates)
    expected = ExpectedCounts(spec, request)(estimate.x[0])[0]

    distribution = spec.model.distribution
    delta, kappa, phi = spec.model.variation(_with_full_dispersion(estimate)[0])
    cell_event = spec.model.layout.cell_event[cells]
    rows = []
    for event, mean in enumerate(expected):
        shares_frailty = (cell_event == event) | (distribution.joint and distribution.shared)
        weights = estimate.screen_weights.counts[0, cells] * shares_frailty / (1 + delta[cell_event])
        posterior = _posterior(spec.counts[0, cells], estimate.means[cells], weights, kappa[event], phi[cell_event])
        means = posterior.means * mean
        odds = np.maximum(delta[event] + (posterior.squared_cv + phi[event]) * means, 1e-9)
        lower = _quantile(means, odds, posterior.shares, (1 - level) / 2)
        upper = _quantile(means, odds, posterior.shares, (1 + level) / 2)
        frailty = posterior.means @ posterior.shares
        rows.append((request.starts[0], end, frailty, frailty * mean, lower, upper))
    return pd.DataFrame(rows, pd.Index(spec.events, name="event"), _COLUMNS)


def _after_last_visit(estimate: Estimate, cells: Array, end: float, covariates: Mapping[str, Any] | None) -> Request:
    """The covariates stay as at that visit, unless they are given or follow the time."""
    spec = estimate.spec
    history = spec.panel.data.iloc[cells]
    latest = history.iloc[[history["end"].argmax()]]
    start = float(latest["end"].iloc[0])
    if not start < end < np.inf:
        subject = quoted(latest["subject"].iloc[0])
        raise InputError(f"end is {end:g}, but it must come after the last visit of subject {subject}, at {start:g}.")
    case = latest.drop(columns=list(spec.paths.periods)).assign(**given_values(spec, covariates))
    return Request(case, case[[]], np.zeros(1, int), np.array([start]), np.array([end]))


def _with_full_dispersion(estimate: Estimate) -> Array:
    """The next count is not screened, so its limits take the dispersion of all the counts where that is larger."""
    if not estimate.spec.options.dispersion or not estimate.mle.converged:
        return estimate.x
    is_dispersion = np.arange(estimate.spec.model.size) >= estimate.spec.model.size - len(estimate.spec.events)
    return np.where(is_dispersion, np.maximum(estimate.x, estimate.mle.x), estimate.x)


def _posterior(counts: Array, means: Array, weights: Array, kappa: float, phi: Array) -> _Posterior:
    if kappa == 0 or not phi[weights > 0].any():  # Given Poisson counts it is one gamma.
        observed = 1 + kappa * weights @ counts
        expected = 1 + kappa * weights @ means
        return _Posterior(np.array([observed / expected]), np.ones(1), float(kappa / observed))
    low = -40.0
    high = 15.0
    for _ in range(3):  # Close in on where the log frailty lies.
        grid = np.linspace(low, high, 201)
        log_prior = (grid - np.expm1(grid)) / kappa
        log_density = log_mass(counts, np.exp(grid)[:, None] * means, 0.0, phi) @ weights + log_prior
        likely = np.flatnonzero(log_density > log_density.max() - 20)
        low = grid[max(likely[0] - 1, 0)]
        high = grid[min(likely[-1] + 1, len(grid) - 1)]
    shares = np.exp(log_density - log_density.max())
    shares[0] /= -np.expm1(min(log_density[0] - log_density[1], -1e-9))  # The geometric tail below the grid.
    return _Posterior(np.exp(grid), shares / shares.sum(), 0.0)


def _quantile(means: Array, odds: Array, shares: Array, probability: float) -> int:
    """Of a mixture of negative binomials, by bisection."""
    low = -1
    high = int(min(shares @ means / (1 - probability), 1e18)) + 1  # By Markov's inequality.
    while high - low > 1:
        middle = (low + high) // 2
        if shares @ betainc(means / odds, middle + 1, 1 / (1 + odds)) >= probability:
            high = middle
        else:
            low = middle
    return high
