"""Random draws from the model."""

import numpy as np
from scipy.special import gammaincinv

from paneldpd.core.arrays import Array
from paneldpd.core.model.distributions import Variation
from paneldpd.core.model.layout import Layout


def draw_counts(rng: np.random.Generator, layout: Layout, means: Array, variation: Variation, shared: bool) -> Array:
    """One data set (cells,) with the given cell means."""
    frailty = draw_frailties(rng, variation.kappa, layout.subjects, shared)
    own = frailty[layout.cell_subject, layout.cell_event] if frailty.shape[1] > 1 else frailty.take(layout.cell_subject)
    return draw_given_frailty(rng, own * means, variation, layout.cell_event)


def draw_frailties(rng: np.random.Generator, kappa: Array, subjects: int, shared: bool) -> Array:
    """(subjects, 1) or (subjects, events). A shared frailty whose variances κ differ has one quantile in all."""
    if shared and len(set(kappa.tolist())) == 1:
        return rng.gamma(1 / kappa[0], kappa[0], (subjects, 1)) if kappa[0] > 0 else np.ones((subjects, 1))
    variance = np.maximum(kappa, 1e-9)
    if shared:
        return gammaincinv(1 / variance, rng.random((subjects, 1))) * variance
    return rng.gamma(1 / variance, variance, (subjects, len(kappa)))


def draw_given_frailty(rng: np.random.Generator, means: Array, variation: Variation, event: Array) -> Array:
    """Poisson counts, or negative binomial ones with the odds δ + φ·mean."""
    if any(variation.delta) or any(variation.phi):
        odds = np.maximum(variation.delta[event] + variation.phi[event] * means, 1e-9)
        means = rng.gamma(means / odds, odds)
    return rng.poisson(np.minimum(means, 1e15))  # A fit that ran away can pass the generator's limit.
