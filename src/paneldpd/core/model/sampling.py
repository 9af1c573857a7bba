"""Random draws from the model."""

import numpy as np
from scipy.special import gammaincinv

from paneldpd.core.arrays import Array
from paneldpd.core.model.distributions import Variation
from paneldpd.core.model.layout import Layout

_LARGEST_MEAN = 1e15  # A fit that ran away can pass the Poisson generator's limit.


def draw_counts(rng: np.random.Generator, layout: Layout, means: Array, variation: Variation, shared: bool) -> Array:
    """One data set (cells,) with the given cell means."""
    frailties = draw_frailties(rng, variation.kappa, layout.subjects, shared)
    if frailties.shape[1] == 1:
        cell_frailty = frailties.take(layout.cell_subject)
    else:
        cell_frailty = frailties[layout.cell_subject, layout.cell_event]
    return draw_given_frailty(rng, cell_frailty * means, variation, layout.cell_event)


def draw_frailties(rng: np.random.Generator, kappa: Array, subjects: int, shared: bool) -> Array:
    """Gamma frailties with mean 1 and the variances κ (events,), as (subjects, 1) or (subjects, events)."""
    one_variance = len(set(kappa.tolist())) == 1
    if shared and one_variance:
        if kappa[0] > 0:
            return rng.gamma(1 / kappa[0], kappa[0], (subjects, 1))
        return np.ones((subjects, 1))

    variance = np.maximum(kappa, 1e-9)
    if shared:  # The variances differ, so what the event types share is the frailty's quantile.
        quantile = rng.random((subjects, 1))
        return gammaincinv(1 / variance, quantile) * variance
    return rng.gamma(1 / variance, variance, (subjects, len(kappa)))


def draw_given_frailty(rng: np.random.Generator, means: Array, variation: Variation, event: Array) -> Array:
    """Poisson counts, or negative binomial ones with the odds δ + φ·mean."""
    if any(variation.delta) or any(variation.phi):
        odds = np.maximum(variation.delta[event] + variation.phi[event] * means, 1e-9)
        means = rng.gamma(means / odds, odds)
    return rng.poisson(np.minimum(means, _LARGEST_MEAN))
