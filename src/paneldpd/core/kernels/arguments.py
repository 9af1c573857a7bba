"""What every objective's kernel takes and fills in.

A kernel takes derivatives in *slots*: coordinates that suit it, which its objective maps to those of the search.
"""

from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array

# What a kernel is asked for: the objective with its derivatives; the scores as well; or, in the Hessian's place, the
# weighted outer products of the scores.
OBJECTIVE = 0
SCORES = 1
INFORMATION = 2

# Below this γ the value of DPD leaves out its constant −1/γ, which would swamp it.
SMALL_GAMMA = 1e-3


class Parameters(NamedTuple):
    """B parameter vectors, and the data sets that they belong to."""

    data_sets: Array  # (B,)
    log_baseline: Array  # (B, events, intervals)
    baseline_gradient: Array  # (B, events, intervals, coefficients)
    effects: Array  # (B, events, columns of covariates)
    delta: Array  # (B, events), as in `Variation`
    kappa: Array
    phi: Array


class Sums(NamedTuple):
    """A kernel's output. All but `scores` are weighted sums over subjects."""

    value: Array  # (B,)
    size: Array  # (B,) the scale of the value
    gradient: Array  # (B, slots)
    hessian: Array  # (B, slots, slots), as if the log baseline were linear in its coefficients
    d_baseline: Array  # (B, events, intervals) ∂value/∂log_baseline, which gives the rest of the Hessian
    scores: Array  # Each kernel states its shape. It is empty unless asked for.


def zero_sums(at: Parameters, slots: int, scores: Array, d_baseline: Array | None = None) -> Sums:
    """Parts that never add to the same interval can share one `d_baseline`."""
    batch = len(at.data_sets)
    return Sums(
        value=np.zeros(batch),
        size=np.zeros(batch),
        gradient=np.zeros((batch, slots)),
        hessian=np.zeros((batch, slots, slots)),
        d_baseline=np.zeros(at.log_baseline.shape) if d_baseline is None else d_baseline,
        scores=scores,
    )


def add_sums(parts: list[Sums]) -> Sums:
    """Add the other parts to the first. They share one array of scores, of which each has filled in its rows."""
    total = parts[0]
    for part in parts[1:]:
        total.value[:] += part.value
        total.size[:] += part.size
        total.gradient[:] += part.gradient
        total.hessian[:] += part.hessian
        if part.d_baseline is not total.d_baseline:
            total.d_baseline[:] += part.d_baseline
    return total
