"""Whether an effect changes with time: score tests of each column's product with the time's rank."""

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.core.uncertainty.residuals import Test, hotelling_test
from paneldpd.estimation.centring import centred_columns
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.follow_up import stops_at_an_event
from paneldpd.inference.residuals import Residuals, covariate_columns, period_indicators


def taken_as_constant(estimate: Estimate) -> Array:
    """Flags the columns whose effect the model takes as constant: no term joins them to time or a period."""
    spec = estimate.spec
    with_time = {name for column in spec.terms.columns if column.inputs & spec.paths.known for name in column.inputs}
    return np.array([not column.inputs <= with_time for column in spec.terms.columns], bool)


class TimeTrends:
    def __init__(self, estimate: Estimate) -> None:
        layout = estimate.spec.model.layout
        panel = estimate.panel
        times = panel.planned_ends if panel.grid else panel.data["start"] + panel.data["end"]
        rank = pd.Series(times).rank(pct=True).to_numpy() - 0.5
        standardised = centred_columns(estimate.spec)
        self._products = standardised * rank
        self._bends = standardised * (rank**2 - np.mean(rank**2))
        self._baseline = np.vstack([period_indicators(estimate), rank])
        # Comparisons between subjects would take selective dropout for a trend. Use them only if there are no others.
        within = bool(np.mean(layout.series.length > 1) >= 0.5) and not stops_at_an_event(estimate)
        self._residuals = [Residuals(estimate, event, within) for event in range(layout.events)]

    def p_values(self, columns: Array) -> Array:
        """(events, k), for each of the flagged columns, given the trends of the others."""
        return np.array([residuals.p_values(self._products[columns], self._baseline) for residuals in self._residuals])

    def joint_test(self, columns: Array, others: Array) -> Test:
        """For the flagged `columns` and all event types at once, given the trends of the `others`.

        It tests a bend too, for an effect that comes and goes.
        """
        given = np.vstack([self._baseline, self._products[others]])
        added = np.vstack([self._products[columns], self._bends[columns]])
        scores = [residuals.unit_scores(added, given) for residuals in self._residuals]
        return hotelling_test(np.vstack(scores))


def by_period(estimate: Estimate, columns: Array) -> Array:
    """Each flagged column within each period (k·periods, cells): effects that are free to change."""
    products = covariate_columns(estimate)[columns, None] * period_indicators(estimate)
    return products.reshape(-1, products.shape[-1])
