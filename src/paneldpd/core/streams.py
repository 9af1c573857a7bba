"""A random stream of its own for every numbered sample."""

import hashlib
from collections.abc import Iterable, Iterator

import numpy as np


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
