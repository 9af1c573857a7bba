"""A subject's next interval, given its history."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betainc

from paneldpd.core.arrays import Array
from paneldpd.core.objectives.count_dpd import log_mass
from paneldpd.design.specification import Specification
from paneldpd.errors import InputError, quoted
from paneldpd.inference.prediction import exposure_of, given_values
from paneldpd.reading.table import as_text


def next_interval(
    spec: Specification, x: Array, robustness: Array, subject: object, end: float, covariates: Any, level: float
) -> pd.DataFrame:
    """A new count's law, mixed over the frailty given the subject's counts, which enter with their `say`.

    Under count-wise DPD each event type has its own history, discounted by 1 + δ.
    """
    panel, model = spec.panel, spec.model
    assert panel
    if not (own := (panel.data["subject"] == as_text(subject)).to_numpy()).any():
        raise InputError(f"{panel.source} has no subject {quoted(subject)}.")
    latest = np.flatnonzero(own)[[panel.data["end"][own].argmax()]]
    start = float(panel.data["end"].iloc[latest[0]])
    if not start < end < np.inf:
        raise InputError(
            f"end is {end:g}, but it must come after the last visit of subject {quoted(subject)}, at {start:g}."
        )
    row = panel.data.iloc[latest].assign(**given_values(spec, covariates))
    expected = model.baseline.between(model.split(x[0])[0], np.array([start]), np.array([end]))[:, 0]
    expected *= model.factor(x[0], spec.terms.matrix(row)[0])
    expected *= exposure_of(spec, row)
    counts, means, kind = (
        panel.data["count"].to_numpy()[own],
        model.cell_means(x)[0, own],
        model.layout.cell_event[own],
    )
    (delta, kappa, phi), rows = model.variation(x[0]), []
    for event, mean in enumerate(expected):
        weights = (
            robustness[own]
            * ((kind == event) | (model.distribution.joint and model.distribution.shared))
            / (1 + delta[kind])
        )
        frailty, share, spread = _frailty_given(counts, means, weights, kappa[event], phi[kind])
        odds = np.maximum(delta[event] + (spread + phi[event]) * frailty * mean, 1e-9)
        limits = [_quantile(frailty * mean, odds, share, (1 + sign * level) / 2) for sign in (-1, 1)]
        rows.append((start, end, frailty @ share, frailty @ share * mean, *limits))
    return pd.DataFrame(
        rows, pd.Index(spec.events, name="event"), ["start", "end", "frailty", "mean", "lower", "upper"]
    )


def _frailty_given(counts: Array, means: Array, weights: Array, kappa: float, phi: Array) -> tuple[Array, Array, float]:
    """A mixture of gammas: their means, their shares, and their squared coefficient of variation."""
    seen, due = 1 + kappa * weights @ counts, 1 + kappa * weights @ means
    if kappa == 0 or not phi[weights > 0].any():
        return np.array([seen / due]), np.ones(1), float(kappa / seen)
    edges = np.array([-40.0, 15.0])
    for _ in range(3):  # Close in on where the log frailty lies.
        y = np.linspace(edges[0], edges[1], 201)
        density = log_mass(counts, np.exp(y)[:, None] * means, 0.0, phi) @ weights + (y - np.expm1(y)) / kappa
        edges = y[(np.flatnonzero(density > density.max() - 20)[[0, -1]] + [-1, 1]).clip(0, 200)]
    share = np.exp(density - density.max())
    share[0] /= -np.expm1(min(density[0] - density[1], -1e-9))  # The geometric tail below the grid.
    return np.exp(y), share / share.sum(), 0.0


def _quantile(means: Array, odds: Array, share: Array, probability: float) -> int:
    """Of a mixture of negative binomials."""
    low, high = -1, int(min(share @ means / (1 - probability), 1e18)) + 1  # By Markov's inequality.
    while high - low > 1:
        middle = (low + high) // 2
        enough = share @ betainc(means / odds, middle + 1, 1 / (1 + odds)) >= probability
        low, high = (low, middle) if enough else (middle, high)
    return high
