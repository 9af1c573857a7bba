"""Array types, and the batching that keeps memory bounded."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Enough numbers at a time to hide Python's overhead, and few enough to stay near the cache.
_NUMBERS_AT_A_TIME = 1_000_000
_DIFFERENCE_STEP = 2e-5


def chunks(length: int, numbers_each: int) -> Iterator[slice]:
    """Cut `length` items of `numbers_each` numbers into slices of modest size."""
    size = max(1, _NUMBERS_AT_A_TIME // max(1, numbers_each))
    return (slice(first, min(first + size, length)) for first in range(0, length, size))


def group_sums(values: Array, group: Array, groups: int) -> Array:
    """(B, items) → (B, groups), where `group` (items,) numbers each item's group."""
    place = group + groups * np.arange(len(values))[:, None]
    return np.bincount(place.ravel(), values.ravel(), groups * len(values)).reshape(-1, groups)


def _stencil(x: Array, step: Array, moves: Array) -> Array:
    """(moves, B, p), stored one coordinate after another. NumPy is slow along a short last axis."""
    x, step = np.ascontiguousarray(x.T[:, None]), np.ascontiguousarray(step.T[:, None])
    return np.moveaxis(np.add(x, moves.T[..., None] * step, order="C"), 0, -1)


def differentiate(function: Callable[[Array], Array], x: Array, scale: Array) -> tuple[Array, Array]:
    """Values (B, q) and central-difference Jacobians (B, q, p) of a cheap function of x (..., B, p)."""
    size = x.shape[-1]
    step = _DIFFERENCE_STEP * scale
    values = function(_stencil(x, step, np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])))
    slopes = (values[1 : size + 1] - values[size + 1 :]) / (2 * step.T[:, :, None])
    return np.ascontiguousarray(values[0]), np.ascontiguousarray(slopes.transpose(1, 2, 0))


def second_differences(function: Callable[[Array], Array], x: Array, scale: Array) -> Array:
    """Forward-difference Hessians (B, p, p) of a cheap scalar function of x (..., B, p)."""
    size = x.shape[-1]
    step = _DIFFERENCE_STEP * scale
    unit, (row, column) = np.eye(size), np.triu_indices(size)
    values = function(_stencil(x, step, np.vstack([np.zeros(size), unit, unit[row] + unit[column]])))
    single, double = values[1 : size + 1], values[size + 1 :]
    entries = (double - single[row] - single[column] + values[0]).T / (step[:, row] * step[:, column])
    hessian = np.empty((len(x), size, size))
    hessian[:, row, column] = hessian[:, column, row] = entries
    return hessian
