"""Goodness-of-fit statistics, and their p-values from a parametric bootstrap that refits every sample.

The expected count e of a cell is its fitted mean μ̂, at a frailty of 1.

    T        the paper's eq. 24: the mean over visits of Σ_events |n − e|/e
    trend    Pearson's statistic for the counts of each event type in up to six periods: is the mean curve right?
    between  the Laplace transform of N/M against the model's: does the frailty describe how subjects differ?
    within   Pearson's statistic for how each subject's total splits among its cells: is one frailty enough?
"""

import numpy as np
from scipy.sparse import csr_array

from paneldpd.core.arrays import Array
from paneldpd.core.model.layout import distinct_rows
from paneldpd.design.named_model import NamedModel

_PERIODS = 6
_LAPLACE_ARGUMENTS = (0.25, 1.0, 4.0)


class GoodnessOfFit:
    """The four statistics for one model.

    Counts whose `robustness` weight (cells,) is under a half are excluded. A *block* is the cells that are summed into
    one total: those that share a frailty or, with `by_type`, one subject's cells of one event type.
    """

    def __init__(self, spec: NamedModel, robustness: Array | None = None, by_type: bool = False) -> None:
        model = spec.model
        layout = model.layout
        self._model = model
        self._family = spec.family
        self._included = None
        if robustness is not None and not (robustness >= 0.5).all():
            self._included = robustness >= 0.5

        _, visits = distinct_rows([layout.cell_subject, layout.cell_end])
        self._visits = len(visits)

        if by_type:
            self._block_starts = layout.series.first
        else:
            self._block_starts = model.frailty_groups[:-1]
        self._block_sizes = np.diff(self._block_starts, append=layout.cells)
        if layout.weights is None:
            self._block_weights = np.ones(len(self._block_starts))
        else:
            self._block_weights = layout.weights[layout.cell_subject[self._block_starts]]

        # Multiplying by this matrix gives the weighted sum for each event type and period.
        cell_weights = np.repeat(self._block_weights, self._block_sizes)
        cell_period = layout.cell_event * _PERIODS + layout.periods(_PERIODS)
        self._to_periods = csr_array((cell_weights, (np.arange(layout.cells), cell_period)))

    def statistics(self, counts: Array, x: Array) -> Array:
        """T, trend, between and within, as (B, 4), for counts (B, cells) and their fits."""
        means = self._model.cell_means(x)
        ratios = counts / means
        relative_errors = np.abs(ratios - 1)
        block_sizes = self._block_sizes
        if self._included is not None:
            counts = counts * self._included
            means = means * self._included
            relative_errors = relative_errors * self._included
            block_sizes = self._sum_by_block(self._included.astype(int))
        totals = self._sum_by_block(counts)
        expected_totals = np.maximum(self._sum_by_block(means), 1e-300)

        paper = relative_errors.sum(axis=1) / self._visits
        trend = self._trend(counts, means, totals, expected_totals)
        between = self._between(totals, expected_totals, x, self._between_visits(x, means, expected_totals))
        # Σ (n − e)²/e with e = μ·N/M, multiplied out so that excluded cells need no division.
        pearson = self._sum_by_block(counts * ratios) * expected_totals / np.maximum(totals, 1) - totals
        within = self._within(pearson, totals, block_sizes)
        return np.column_stack([paper, trend, between, within])

    def _trend(self, counts: Array, means: Array, totals: Array, expected_totals: Array) -> Array:
        # Given its total, a subject's counts are multinomial, whatever its frailty.
        conditional_means = means * np.repeat(totals / expected_totals, self._block_sizes, axis=1)
        observed = counts @ self._to_periods
        expected = conditional_means @ self._to_periods
        return ((observed - expected) ** 2 / np.maximum(expected, 1e-300)).sum(axis=1)

    def _within(self, pearson: Array, totals: Array, block_sizes: Array) -> Array:
        """The blocks' Pearson statistics, pooled and divided by their degrees of freedom."""
        # A single event shows nothing of clustering, and in a rare cell it would only add noise.
        weights = np.where(totals > 1, self._block_weights, 0.0)
        degrees_of_freedom = (weights * (block_sizes - 1)).sum(axis=1)
        return (pearson * weights).sum(axis=1) / np.maximum(degrees_of_freedom, 1)

    def _between_visits(self, x: Array, means: Array, expected_totals: Array) -> Array:
        """The φ of each block's total. It has one column if there is none."""
        phi = self._model.variation(x).phi
        if not phi.any():
            return phi[:, :1]
        return self._sum_by_block(phi[:, self._model.layout.cell_event] * means**2) / expected_totals / expected_totals

    def _between(self, totals: Array, expected_totals: Array, x: Array, phi: Array) -> Array:
        """Σ over t of the squared, standardised gap between the empirical Laplace transform of N/M and the model's."""
        layout = self._model.layout
        starts = self._block_starts
        spread = x[:, self._model.mean_size :]
        frailties = self._family.frailties(spread, layout.cell_subject[starts], layout.cell_event[starts])
        weights = self._block_weights
        squared_weights = weights**2
        distinct_totals = expected_totals
        if (expected_totals == expected_totals[:, :1]).all():  # The transform may then be the same for all blocks.
            distinct_totals = expected_totals[:, :1]
        total = frailties.of_count(distinct_totals, phi=phi)

        statistic = np.zeros(len(totals))
        for t in _LAPLACE_ARGUMENTS:
            first_moment = total.laplace_transform(t / distinct_totals)
            second_moment = total.laplace_transform(2 * t / distinct_totals)
            observed = (np.exp(-t * totals / expected_totals) * self._block_weights).sum(axis=1)
            expected = (first_moment * weights).sum(axis=1)
            variance = ((second_moment - first_moment**2) * squared_weights).sum(axis=1)
            statistic += (observed - expected) ** 2 / variance
        return statistic

    def _sum_by_block(self, values: Array) -> Array:
        return np.add.reduceat(values, self._block_starts, axis=-1)
