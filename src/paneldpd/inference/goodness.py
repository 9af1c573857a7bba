"""Goodness-of-fit statistics, and their p-values from a parametric bootstrap that refits every sample.

The expected count e of a cell is its fitted marginal mean μ̂.

    T        the paper's eq. 24: the mean over visits of Σ_events |n − e|/e
    trend    Pearson's statistic for the counts of each event type in up to six periods: is the mean curve right?
    between  the Laplace transform of N/M against the model's: do subjects differ as the frailty says?
    within   Pearson's statistic for how each subject's total splits among its cells: is one frailty enough?
"""

import numpy as np
from scipy.sparse import csr_array

from paneldpd.core.arrays import Array
from paneldpd.core.model.layout import distinct_rows
from paneldpd.core.model.means import Model

_PERIODS = 6
_LAPLACE_ARGUMENTS = (0.25, 1.0, 4.0)


class GoodnessOfFit:
    """Counts with under half a `say` (cells,) are left out. With `by_type`, `within` splits each type's own total."""

    def __init__(self, model: Model, robustness: Array | None = None, by_type: bool = False) -> None:
        self._model, layout = model, model.layout
        self._kept = None if robustness is None or (robustness >= 0.5).all() else robustness >= 0.5
        self._visits = len(distinct_rows([layout.cell_subject, layout.cell_end])[1])
        self._first = layout.series.first if by_type else model.frailty_groups[:-1]
        self._lengths = np.diff(self._first, append=layout.cells)
        group = layout.cell_event * _PERIODS + layout.periods(_PERIODS)
        self._weights = (
            np.ones(len(self._first)) if layout.weights is None else layout.weights[layout.cell_subject[self._first]]
        )
        self._periods = csr_array((np.repeat(self._weights, self._lengths), (np.arange(layout.cells), group)))

    def statistics(self, counts: Array, x: Array) -> Array:
        """(B, 4) for counts (B, cells) and their fits."""
        means, (_, kappa, phi) = self._model.cell_means(x), self._model.variation(x)
        ratios = counts / means
        paper, cells = np.abs(ratios - 1), self._lengths
        if self._kept is not None:
            counts, means, paper, cells = (
                counts * self._kept,
                means * self._kept,
                paper * self._kept,
                self._sums(1 * self._kept),
            )
        totals, due = self._sums(counts), np.maximum(self._sums(means), 1e-300)

        # Given its total, a subject's counts are multinomial, whatever its frailty.
        observed, expected = (
            counts @ self._periods,
            (means * np.repeat(totals / due, self._lengths, axis=1)) @ self._periods,
        )
        trend = ((observed - expected) ** 2 / np.maximum(expected, 1e-300)).sum(axis=1)
        pearson = self._sums(counts * ratios) * due / np.maximum(totals, 1) - totals
        # A single event says nothing of clustering, and in a rare cell it would only add noise.
        several = (totals > 1) * self._weights
        within = (pearson * several).sum(axis=1) / np.maximum((several * (cells - 1)).sum(axis=1), 1)

        event = self._model.layout.cell_event
        variance = (
            kappa.mean(axis=1, keepdims=True) if self._model.distribution.shared else kappa[:, event[self._first]]
        )
        if phi.any():
            variance = variance + (1 + variance) * self._sums(phi[:, event] * means**2) / due / due
        # Where all subjects are alike, one stands for the rest.
        alike = (due == due[:, :1]).all() and variance.shape[1] == 1
        distinct, between, weights = due[:, :1] if alike else due, np.zeros(len(x)), self._weights
        once, twice = (own.sum() if alike else own for own in (weights, weights**2))
        for t in _LAPLACE_ARGUMENTS:
            mean, square = (_laplace(each, distinct, variance) for each in (t, 2 * t))
            gap = (np.exp(-t * totals / due) * weights).sum(axis=1) - (mean * once).sum(axis=1)
            between += gap**2 / ((square - mean**2) * twice).sum(axis=1)
        return np.column_stack([paper.sum(axis=1) / self._visits, trend, between, within])

    def _sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self._first, axis=-1)


def _laplace(t: float, due: Array, variance: Array) -> Array:
    """E exp(−t·N/M) for a negative binomial N with mean M = `due`."""
    exponent = -due * np.expm1(-t / due)
    return np.exp(-np.where(variance > 0, np.log1p(variance * exponent) / np.maximum(variance, 1e-300), exponent))
