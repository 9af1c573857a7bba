"""Sampling in strata: how units, which are clusters or subjects, give a variance and how they are resampled."""

import numpy as np

from paneldpd.core.arrays import Array, group_sums


def centred_in_strata(totals: Array, stratum: Array) -> Array:
    """The units' totals (..., units), such that their sum of squares is the design's variance (Binder, 1983).

    A unit that is alone in its stratum is set against the mean of all units, which errs on the safe side. `stratum`
    may go on to units that were sampled but lie outside the analysis, whose totals are 0.
    """
    outside = np.zeros((*totals.shape[:-1], len(stratum) - totals.shape[-1]))
    totals = np.concatenate([totals, outside], axis=-1)
    sizes = np.bincount(stratum)
    sums = group_sums(totals.reshape(-1, len(stratum)), stratum, len(sizes))
    stratum_means = (sums / sizes)[:, stratum].reshape(totals.shape)
    size = sizes[stratum]
    centres = np.where(size > 1, stratum_means, totals.mean(axis=-1, keepdims=True))
    return (totals - centres) * np.sqrt(size / np.maximum(size - 1, 1))


def design_degrees_of_freedom(units: int, stratum: Array | None) -> int:
    """The number of units in the analysis, less the number of their strata."""
    if stratum is None:
        return units - 1
    return units - len(np.unique(stratum[:units]))


def resample_in_strata(rng: np.random.Generator, stratum: Array) -> Array:
    """Each unit's weight in a rescaled bootstrap sample (Rao and Wu, 1988): n − 1 draws from a stratum of n.

    A unit that is alone in its stratum gets 0 or 2, which gives it the variance of `centred_in_strata`.
    """
    sizes = np.bincount(stratum)
    in_order = np.argsort(stratum, kind="stable")
    first = np.cumsum(sizes) - sizes
    drawn_from = np.repeat(np.arange(len(sizes)), sizes - 1)
    picks = in_order[first[drawn_from] + rng.integers(sizes[drawn_from])]
    size = sizes[stratum]
    weights = np.bincount(picks, minlength=len(stratum)) * size / np.maximum(size - 1, 1)
    weights = np.where(size > 1, weights, 2 * rng.integers(2, size=len(stratum)))
    return weights * len(weights) / weights.sum()
