"""Score tests for columns that a model lacks, without another fit.

The residuals are weighted as in generalised estimating equations. Their spread is taken from the subjects or
clusters, so the tests hold whatever the counts' distribution is.
"""

from functools import cached_property

import numpy as np
from scipy.special import betaincc

from paneldpd.core.arrays import Array, group_sums, independent_columns
from paneldpd.core.uncertainty.residuals import Test, basis, frailty_share, hotelling_test, unit_scores
from paneldpd.estimation.estimate import Estimate

PERIODS = 6
_STEP = 1e-5


class Residuals:
    """Columns are rows (k, cells) over all the panel's cells, on the scale of the log mean.

    They act on one `event` type or, with None, on each in turn, so that k columns are k·events. With `within`, only
    a subject's own intervals are compared, so that nothing about its frailty can matter.
    """

    def __init__(self, estimate: Estimate, event: int | None, within: bool = False) -> None:
        model = estimate.spec.model
        layout = model.layout
        self._estimate = estimate
        self._within = within
        self._cells = np.arange(layout.cells) if event is None else np.flatnonzero(layout.cell_event == event)
        cell_event = layout.cell_event[self._cells]
        self._has_event = cell_event == np.unique(cell_event)[:, None]
        self._lengths = layout.series.length[layout.series.event == event]
        if event is None:
            self._lengths = np.diff(model.frailty_groups)
        subject = layout.cell_subject[self._cells]
        self._unit = subject if layout.cluster is None else layout.cluster[subject]
        self._units = layout.units
        self._root_weights = 1.0 if layout.weights is None else np.sqrt(layout.weights[subject])

        means = estimate.means[self._cells]
        precision, kappa = model.working_variance(estimate.x, means[None], cell_event)
        self._precision = precision[0] * estimate.robustness[self._cells]
        squares = np.maximum(self._frailty_sums(self._precision), 1e-300)
        self._mean_share = 1 / squares if within else frailty_share(kappa[0, cell_event], squares)
        self.values = self._whitened(estimate.spec.counts[:, self._cells] / means - 1)[0]

    def unit_scores(self, added: Array, given: Array | None = None) -> Array:
        """(k, units): the scores of the columns `added`, beyond the model, those `given`, and each other."""
        columns = self._by_event(added[:, self._cells])
        fitted = self._basis(given)
        return unit_scores(self.values, fitted, self._whitened(columns), self._norms(columns), self._unit, self._units)

    def test(self, added: Array, given: Array | None = None) -> Test:
        """That none of the columns has an effect."""
        return hotelling_test(self.unit_scores(added, given))

    def p_values(self, added: Array, given: Array | None = None) -> Array:
        """For each column (k,), that it has no effect. One that cannot be tested gets 1."""
        scores = self.unit_scores(added, given)
        units = scores.shape[1]
        squares = np.maximum((scores**2).sum(axis=1), 1e-300)
        share = np.minimum(scores.sum(axis=1) ** 2 / squares / units, 1)
        return betaincc(0.5, (units - 1) / 2, share)  # Student's t, in terms of scores that are not centred.

    def adds_to_the_model(self, added: Array) -> Array:
        """Flags the columns (k,) that neither the model nor the columns before them can stand in for."""
        columns = added[:, self._cells]
        fitted = self._basis(None)
        new = self._whitened(columns)
        new = new - new @ fitted.T @ fitted
        return independent_columns(new @ new.T, self._norms(columns))

    def influence(self, contrasts: Array) -> tuple[Array, Array]:
        """For contrasts (k, block size) of this event type's parameters, each unit's error and its working variance."""
        slopes = self._whitened(self._slopes)
        directions = contrasts @ np.linalg.pinv(slopes @ slopes.T, 1e-12, hermitian=True) @ slopes
        return self._unit_sums(directions * self.values), self._unit_sums((directions * self._root_weights) ** 2)

    @cached_property
    def _slopes(self) -> Array:
        model = self._estimate.spec.model
        return self._by_event(model.slopes(self._estimate.x, model.layout.design_cell[self._cells])[0])

    @cached_property
    def _of_mean_frailty(self) -> Array:
        """Where the family's parameters move the counts' expectations too, they need columns of their own."""
        model = self._estimate.spec.model
        spread = self._estimate.spread[None]
        log_means = np.log(model.distribution.mean_frailties(spread + _STEP * np.eye(spread.size + 1, spread.size, -1)))
        if log_means.shape[1] == 1:  # The baseline's level stands in for a constant.
            return np.empty((0, len(self._cells)))
        slopes = (log_means[1:] - log_means[0]) / _STEP
        return slopes[np.abs(slopes).max(axis=1) > 1e-4][:, model.layout.cell_subject[self._cells]]

    def _basis(self, given: Array | None) -> Array:
        """Of the model's columns and those `given`, whitened."""
        columns = np.vstack([self._slopes, self._of_mean_frailty])
        if given is not None:
            columns = np.vstack([columns, self._by_event(given[:, self._cells])])
        return basis(self._whitened(columns), self._norms(columns))

    def _by_event(self, columns: Array) -> Array:
        if len(self._has_event) == 1:
            return columns
        return np.vstack([columns * flags for flags in self._has_event])

    def _whitened(self, columns: Array) -> Array:
        """Less the part of each group's mean that the frailty explains, and over the working standard deviation."""
        explained = self._mean_share * self._frailty_sums(columns * self._precision)
        return np.sqrt(self._precision) * self._root_weights * (columns - explained)

    def _norms(self, columns: Array) -> Array:
        """Beside these, a column that is left with next to nothing counts as none."""
        weighted = np.sqrt(self._precision) * self._root_weights * columns if self._within else self._whitened(columns)
        return np.maximum(np.linalg.norm(weighted, axis=1), 1e-150)

    def _frailty_sums(self, values: Array) -> Array:
        """For each cell, the sum over those that have its frailty."""
        first = np.cumsum(self._lengths) - self._lengths
        return np.repeat(np.add.reduceat(values, first, axis=-1), self._lengths, axis=-1)

    def _unit_sums(self, values: Array) -> Array:
        return group_sums(values, self._unit, self._units)


def period_indicators(estimate: Estimate) -> Array:
    """(periods, cells). Given these, a test is not misled by a baseline of the wrong shape."""
    layout = estimate.spec.model.layout
    period = layout.periods(PERIODS)
    if estimate.panel.grid:
        ends = estimate.panel.planned_ends
        cuts = np.quantile(ends, np.arange(1, PERIODS + 1) / PERIODS, method="inverted_cdf")
        period = np.searchsorted(np.unique(cuts), ends)
    indicators = (period == np.arange(period.max() + 1)[:, None]).astype(float)
    if not estimate.spec.is_marginal:
        return indicators
    # The rows after a death end at other times than visits do, so each row is shared among the periods that it spans.
    edges = np.append(layout.starts.min(), np.unique((indicators * layout.cell_scheduled_end).max(axis=1)))
    starts = estimate.panel.data["start"].to_numpy()
    return np.diff(edges[:, None].clip(starts, layout.cell_end), axis=0) / (layout.cell_end - starts)


def covariate_columns(estimate: Estimate) -> Array:
    """The model's (columns, cells), in standard deviations, and with their 0 where the user's have it."""
    layout = estimate.spec.model.layout
    shift = layout.covariate_centre / layout.covariate_scale
    return layout.designs.covariates[:, layout.design_cell] + shift[:, None]
