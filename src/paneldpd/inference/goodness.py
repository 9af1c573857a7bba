"""Goodness-of-fit statistics, and their p-values from a parametric bootstrap that refits every sample.

The expected count e of a cell is its fitted marginal mean μ̂.

    T        the paper's eq. 24: the mean over visits of Σ_events |n − e|/e
    trend    Pearson's statistic for the counts of each event type in up to six periods: is the mean curve right?
    between  the Laplace transform of N/M against the model's: do subjects differ as the frailty says?
    within   Pearson's statistic for how each subject's total splits among its cells: is one frailty enough?
"""

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.core.model.means import Model

PARTS = ["trend", "between", "within"]
STATISTICS = ["T", *PARTS]
_PERIODS = 6
_LAPLACE_ARGUMENTS = (0.25, 1.0, 4.0)


class GoodnessOfFit:
    def __init__(self, model: Model, visits: int) -> None:
        self._model, self._visits = model, visits
        layout = model.layout
        self._members = np.diff(layout.first_member)
        group = layout.cell_event * _PERIODS + layout.periods(_PERIODS)
        self._order = np.argsort(group, kind="stable")
        self._group_starts = np.flatnonzero(np.diff(group[self._order], prepend=-1))

    def statistics(self, counts: Array, x: Array) -> Array:
        """(B, 4) for counts (B, cells) and their fits."""
        layout, variance = self._model.layout, self._model.variance(x)[:, None]
        means = np.exp(self._model.log_cell_means(x))
        totals, due = layout.subject_sums(counts), layout.subject_sums(means)
        ratios = counts / means
        paper = np.abs(ratios - 1).sum(axis=1) / self._visits

        # Given its total, a subject's counts are multinomial, whatever its frailty.
        shared = means * layout.to_cells(totals / due)
        observed, expected = (
            np.add.reduceat(np.take(part, self._order, axis=1), self._group_starts, axis=1) for part in (counts, shared)
        )
        trend = ((observed - expected) ** 2 / np.maximum(expected, 1e-300)).sum(axis=1)
        pearson = layout.subject_sums(counts * ratios) * due / np.maximum(totals, 1) - totals
        # A single event says nothing of clustering, and in a rare cell it would only add noise.
        several = totals > 1
        within = (pearson * several).sum(axis=1) / np.maximum(
            (several * (np.diff(layout.first_cell) - 1)).sum(axis=1), 1
        )

        between, distinct = np.zeros(len(x)), due[:, layout.members[layout.first_member[:-1]]]
        for t in _LAPLACE_ARGUMENTS:
            mean, square = (_laplace(each, distinct, variance) for each in (t, 2 * t))
            gap = np.exp(-t * totals / due).sum(axis=1) - (mean * self._members).sum(axis=1)
            between += gap**2 / ((square - mean**2) * self._members).sum(axis=1)
        return np.column_stack([paper, trend, between, within])


def _laplace(t: float, due: Array, variance: Array) -> Array:
    """E exp(−t·N/M) for a negative binomial N with mean M = `due`."""
    exponent = -due * np.expm1(-t / due)
    return np.exp(-np.where(variance > 0, np.log1p(variance * exponent) / np.maximum(variance, 1e-300), exponent))


def p_values(observed: Array, simulated: Array) -> pd.DataFrame:
    """For each statistic, and for `combined`: the least p-value of the three parts, itself calibrated."""
    pooled = pd.DataFrame(np.vstack([observed, simulated]), columns=STATISTICS).round(9)
    tails = pooled.rank(method="max", ascending=False) / len(pooled)
    least = tails[PARTS].min(axis=1)
    return pd.DataFrame(
        {
            "statistic": [*STATISTICS, "combined"],
            "value": [*observed, least[0]] if len(simulated) else np.nan,
            "p_value": [*tails.iloc[0], (least <= least[0]).mean()] if len(simulated) else np.nan,
            "samples": len(simulated),
        }
    )
