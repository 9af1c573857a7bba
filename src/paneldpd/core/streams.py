"""A separate random stream for every numbered sample."""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np


def streams(seed: int, labels: Iterable[object], numbers: Iterable[int]) -> Iterator[np.random.Generator]:
    """For each number a generator that depends on the seed, the labels and that number alone.

    One generator is reset each time, which is far quicker than making another. Use it before the next.
    """
    name = "\0".join(str(part) for part in (seed, *labels))
    bits = np.random.SFC64()
    generator = np.random.Generator(bits)
    state: Any = dict(bits.state)
    for number in numbers:
        digest = hashlib.sha256(f"{name}\0{number}".encode()).digest()
        state["state"] = {"state": np.frombuffer(digest, "<u8")}
        bits.state = state
        yield generator
