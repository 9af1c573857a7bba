"""`power_sum`: the engine's infinite sum, for any means."""

import numpy as np
from numpy.typing import ArrayLike

from paneldpd.core.arrays import Array
from paneldpd.core.kernels.quadrature import power_sums
from paneldpd.errors import InputError


def power_sum(means: ArrayLike, alpha: float, shape: float = 1.0) -> float | Array:
    """Σ_n f(n)^alpha for the negative multinomial f, at a cost that does not grow with the means.

    Parameters
    ----------
    means : array
        The cells' means. With more axes than one, the last runs over cells.
    alpha : float
        The power, from 1 to 3.
    shape : float
        The shape of the gamma frailty, whose mean is 1. Infinity gives independent Poisson counts.

    Returns
    -------
    float or array
        One sum for each set of cells.

    Examples
    --------
    One cell with mean 1 has f(n) = 2^−(n+1), whose squares sum to a third.

    >>> import paneldpd
    >>> round(paneldpd.power_sum([1.0], alpha=2), 6)
    0.333333
    """
    cells = np.atleast_1d(np.asarray(means, float))
    if not cells.size or not ((cells >= 0) & (cells <= 1e15)).all():
        raise InputError("means must be numbers from 0 to 1e15, and there must be at least one.")
    if not 1 <= alpha <= 3:
        raise InputError(f"alpha is {alpha}, but it must be from 1 to 3.")
    if not shape >= 1e-6:
        raise InputError(f"shape is {shape}, but it must be at least 1e-6.")
    sums = power_sums(cells.reshape(-1, cells.shape[-1]), float(alpha), 1 / shape)
    return float(sums[0]) if cells.ndim == 1 else sums.reshape(cells.shape[:-1])
