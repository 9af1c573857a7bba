"""Array types and small array tools: batching, sums by group, and numerical derivatives.

Throughout the core, B is the number of data sets in a batch and p the number of parameters.
"""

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
    for first in range(0, length, size):
        yield slice(first, min(first + size, length))


def select_rows(arrays: Any, rows: Array) -> Any:
    """A named tuple of arrays, with only these rows of each."""
    return arrays._make(array[rows] for array in arrays)


def run_starts(codes: Array) -> Array:
    """Where each run of equal codes begins. Codes are 0 or more."""
    return np.flatnonzero(np.diff(codes, prepend=-1))


def group_sums(values: Array, group: Array, groups: int) -> Array:
    """(B, items) → (B, groups), where `group` (items,) numbers each item's group."""
    batch = len(values)
    place = group + groups * np.arange(batch)[:, None]
    sums = np.bincount(place.ravel(), values.ravel(), groups * batch)
    return sums.reshape(-1, groups)


def differentiate(function: Callable[[Array], Array], x: Array, scale: Array) -> tuple[Array, Array]:
    """Values (B, q) and central-difference Jacobians (B, q, p) of a cheap function of x (..., B, p)."""
    size = x.shape[-1]
    step = _DIFFERENCE_STEP * scale
    moves = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    values = function(_moved_points(x, step, moves))
    forward = values[1 : size + 1]
    backward = values[size + 1 :]
    slopes = (forward - backward) / (2 * step.T[:, :, None])
    return np.ascontiguousarray(values[0]), np.ascontiguousarray(slopes.transpose(1, 2, 0))


def second_differences(function: Callable[[Array], Array], x: Array, scale: Array) -> Array:
    """Forward-difference Hessians (B, p, p) of a cheap scalar function of x (..., B, p)."""
    size = x.shape[-1]
    step = _DIFFERENCE_STEP * scale
    identity = np.eye(size)
    row, column = np.triu_indices(size)
    moves = np.vstack([np.zeros(size), identity, identity[row] + identity[column]])
    values = function(_moved_points(x, step, moves))
    after_one_move = values[1 : size + 1]
    after_two_moves = values[size + 1 :]
    differences = after_two_moves - after_one_move[row] - after_one_move[column] + values[0]
    entries = differences.T / (step[:, row] * step[:, column])
    hessian = np.empty((len(x), size, size))
    hessian[:, row, column] = entries
    hessian[:, column, row] = entries
    return hessian


def _moved_points(x: Array, step: Array, moves: Array) -> Array:
    """x + move·step (moves, B, p), stored one coordinate after another. NumPy is slow along a short last axis."""
    x = np.ascontiguousarray(x.T[:, None])
    step = np.ascontiguousarray(step.T[:, None])
    points = np.add(x, moves.T[..., None] * step, order="C")
    return np.moveaxis(points, 0, -1)


def independent_columns(products: Array, lengths: Array | None = None) -> Array:
    """From columns' inner products: flags those that earlier ones cannot stand in for, beside their `lengths`."""
    if lengths is None:
        lengths = np.sqrt(np.diag(products)).clip(min=1e-150)
    remaining = products / np.outer(lengths, lengths)
    flags = np.zeros(len(products), bool)
    for place in range(len(products)):
        flags[place] = remaining[place, place] > 1e-6
        if flags[place]:
            remaining -= np.outer(remaining[place], remaining[place]) / remaining[place, place]
    return flags
