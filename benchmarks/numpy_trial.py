"""The quadrature in vectorised NumPy, kept only to show what compiling it gains.

It has the advantages that NumPy can have: exponential frailty, fixed nodes, and look-ups as contiguous slices.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from paneldpd.core.kernels.tables import MIXING, POISSON, tables

_PIECES_A_NODE, _PIECES_PER_UNIT, _REACH = 5, 16, 40
_NODES = np.arange(-46, 10) * _PIECES_A_NODE / _PIECES_PER_UNIT
_POWERS = np.arange(6)


def _look_up(table: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """A function and its two derivatives (..., 3, nodes) at shifts + nodes."""
    piece, t = np.divmod((shifts + _NODES[0] + _REACH) * _PIECES_PER_UNIT, 1)
    windows = sliding_window_view(table, (len(_NODES) - 1) * _PIECES_A_NODE + 1, axis=0)[..., ::_PIECES_A_NODE]
    powers = np.vander(t.ravel(), 6, increasing=True).reshape(*t.shape, 6)
    first = np.roll(powers, 1, axis=-1) * _POWERS * _PIECES_PER_UNIT
    second = np.roll(first, 1, axis=-1) * _POWERS * _PIECES_PER_UNIT
    return np.stack([powers, first, second], axis=-2) @ windows[piece.astype(int)]


def numpy_power_sums(means: np.ndarray, alpha: float) -> np.ndarray:
    """S for each row. It also forms the sums that a gradient and Hessian need, as the compiled code does."""
    table = tables(alpha)
    cells, mixing = _look_up(table[POISSON], np.log(means)), _look_up(table[MIXING], np.log1p(means.sum(axis=1)))
    mass = np.exp(alpha * (_NODES - np.exp(_NODES)) + mixing[:, 0] + cells[:, :, 0].sum(axis=1)) * (
        _NODES[1] - _NODES[0]
    )
    np.matmul(cells, mass[:, None, :, None])
    return mass.sum(axis=1)
