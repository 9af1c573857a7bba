"""Random draws from the model, with a stream of its own for every numbered sample."""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import gammaincinv

from paneldpd.core.arrays import Array
from paneldpd.core.model.laws import Variation
from paneldpd.core.model.layout import Layout


def streams(seed: int, labels: Iterable[object], numbers: Iterable[int]) -> Iterator[np.random.Generator]:
    """For each number a generator that depends on the seed, the labels and that number alone.

    One generator is reset each time, which is far quicker than making another. Use it before the next.
    """
    name, bits = "\0".join(map(str, (seed, *labels))), np.random.SFC64()
    generator, state = np.random.Generator(bits), dict(bits.state)
    for number in numbers:
        digest = hashlib.sha256(f"{name}\0{number}".encode()).digest()
        bits.state = state | {"state": {"state": np.frombuffer(digest, "<u8")}}  # type: ignore[assignment]
        yield generator


def draw_counts(rng: np.random.Generator, layout: Layout, means: Array, variation: Variation, shared: bool) -> Array:
    """One data set (cells,) with the given cell means."""
    frailty = draw_frailties(rng, variation.kappa, layout.subjects, shared)
    own = np.repeat(frailty, np.diff(layout.first_cell), axis=0)
    own = own[:, 0] if own.shape[1] == 1 else own[np.arange(layout.cells), layout.cell_event]
    return draw_given_frailty(rng, own * means, variation, layout.cell_event)


def draw_frailties(rng: np.random.Generator, kappa: Array, subjects: int, shared: bool) -> Array:
    """(subjects, 1) or (subjects, events). A shared frailty whose variances κ differ has one quantile in all."""
    if shared and (kappa == kappa[0]).all():
        return rng.gamma(1 / kappa[0], kappa[0], (subjects, 1)) if kappa[0] > 0 else np.ones((subjects, 1))
    variance = np.maximum(kappa, 1e-9)
    if shared:
        return gammaincinv(1 / variance, rng.random((subjects, 1))) * variance
    return rng.gamma(1 / variance, variance, (subjects, len(kappa)))


def draw_given_frailty(rng: np.random.Generator, means: Array, variation: Variation, event: Array) -> Array:
    """Poisson counts, or negative binomial ones with the odds δ + φ·mean."""
    if variation.delta.any() or variation.phi.any():
        odds = np.maximum(variation.delta[event] + variation.phi[event] * means, 1e-9)
        means = rng.gamma(means / odds, odds)
    return rng.poisson(np.minimum(means, 1e15))  # A fit that ran away can pass the generator's limit.
