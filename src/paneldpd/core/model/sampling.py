"""Random draws from the model, with a stream of its own for every numbered sample."""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import gammaincinv

from paneldpd.core.arrays import Array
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


def draw_counts(rng: np.random.Generator, layout: Layout, means: Array, delta: Array, kappa: Array) -> Array:
    """One data set (cells,) with the given cell means, and δ and κ (events,)."""
    frailty = draw_frailties(rng, kappa, layout.subjects)
    own = np.repeat(frailty, np.diff(layout.first_cell), axis=0)
    own = own[:, 0] if own.shape[1] == 1 else own[np.arange(layout.cells), layout.cell_event]
    return draw_given_frailty(rng, own * means, delta, layout.cell_event)


def draw_frailties(rng: np.random.Generator, kappa: Array, subjects: int) -> Array:
    """(subjects, 1), or (subjects, events) if their variances κ differ: a subject then has one quantile in all."""
    if (kappa == kappa[0]).all():
        return rng.gamma(1 / kappa[0], kappa[0], (subjects, 1)) if kappa[0] > 0 else np.ones((subjects, 1))
    variance = np.maximum(kappa, 1e-9)
    return gammaincinv(1 / variance, rng.random((subjects, 1))) * variance


def draw_given_frailty(rng: np.random.Generator, means: Array, delta: Array, event: Array) -> Array:
    """Poisson counts or, with δ > 0, clumped ones of variance mean·(1 + δ)."""
    if delta.any():
        odds = np.maximum(delta, 1e-9)[event]
        means = rng.gamma(means / odds, odds)
    return rng.poisson(np.minimum(means, 1e15))  # A fit that ran away can pass the generator's limit.
