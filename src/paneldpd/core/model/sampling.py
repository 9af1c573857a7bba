"""Random counts, given their frailties."""

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.model.distributions import Variation

_LARGEST_MEAN = 1e15  # A fit that ran away can pass the Poisson generator's limit.


def draw_given_frailty(rng: np.random.Generator, means: Array, variation: Variation, event: Array) -> Array:
    """Poisson counts, or negative binomial ones with the odds δ + φ·mean."""
    if any(variation.delta) or any(variation.phi):
        odds = np.maximum(variation.delta[event] + variation.phi[event] * means, 1e-9)
        means = rng.gamma(means / odds, odds)
    return rng.poisson(np.minimum(means, _LARGEST_MEAN))
