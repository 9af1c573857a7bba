"""Random draws from the model, with a stream of its own for every numbered sample."""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np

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


def draw_frailty(rng: np.random.Generator, variance: float, size: int) -> Array:
    return rng.gamma(1 / variance, variance, size) if variance > 0 else np.ones(size)


def draw_counts(rng: np.random.Generator, layout: Layout, means: Array, variance: float) -> Array:
    """One data set (cells,) with the given cell means."""
    return rng.poisson(layout.to_cells(draw_frailty(rng, variance, layout.subjects)) * means)
