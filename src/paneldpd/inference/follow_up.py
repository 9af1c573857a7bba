"""What decides how long a subject is observed. Where its own events do, comparisons across time are biased."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from paneldpd.core.arrays import Array
from paneldpd.estimation.centring import centred_columns
from paneldpd.estimation.estimate import Estimate
from paneldpd.labels import SIGNIFICANCE

_LEAST_STOPPED = 10  # So many subjects do not all end on the same, highest total by chance.


def time_observed(estimate: Estimate) -> Array:
    """For each cell, that of its series. With exact times it takes in any pauses, which the events themselves cause."""
    series = estimate.spec.model.layout.series
    starts = estimate.panel.data["start"].to_numpy()
    ends = estimate.panel.data["end"].to_numpy()
    times = np.add.reduceat(ends - starts, series.first)
    if estimate.panel.exact_times:
        times = np.maximum.reduceat(ends, series.first) - starts[series.first]
    return np.repeat(times, series.length)


def follow_up_varies(estimate: Estimate) -> bool:
    layout = estimate.spec.model.layout
    log_times = np.log(time_observed(estimate))
    return any(log_times[layout.cell_event == event].std() > 1e-6 for event in range(layout.events))


def predictors_of_follow_up(estimate: Estimate, given_totals: bool = False) -> Array:
    """For each column, the p-value that it does not predict the time observed."""
    spec = estimate.spec
    first_cells = spec.model.layout.first_cell[:-1]
    columns = centred_columns(spec)[:, first_cells]
    time = time_observed(estimate)[first_cells]
    if given_totals:
        columns = np.vstack([columns, _totals(estimate)])
    columns = columns - columns.mean(axis=1, keepdims=True)
    time = time - time.mean()
    weights = np.linalg.pinv(columns @ columns.T, 1e-10, hermitian=True) @ columns
    with np.errstate(all="ignore"):
        statistics = np.abs(weights @ time) / np.linalg.norm(weights * time, axis=1)
    return 2 * ndtr(-statistics[: len(spec.terms.columns)])


def stops_at_an_event(estimate: Estimate) -> bool:
    """Whether follow-up ends with a subject's first event, or with its k-th."""
    layout = estimate.spec.model.layout
    totals = _totals(estimate)
    last_counts = estimate.spec.counts[0, layout.series.first + layout.series.length - 1]
    ends_on_event = np.bincount(layout.series.subject, last_counts) > 0
    highest = totals == totals.max()
    has_intervals = len(layout.series.first) < layout.cells
    return bool(has_intervals and highest.sum() >= _LEAST_STOPPED and ends_on_event[highest].all())


def events_shorten_time(estimate: Estimate) -> bool:
    """Whether each subject has one count, and more events go with less time, as when episodes are not time at risk.

    Early dropouts have few events and little time, which would hide it, so the longer times alone are compared.
    """
    layout = estimate.spec.model.layout
    if len(layout.series.first) < layout.cells or not follow_up_varies(estimate):
        return False
    totals = _totals(estimate)
    times = time_observed(estimate)[layout.first_cell[:-1]]
    longer = times >= np.median(times[totals > 0])
    ranks = pd.DataFrame({"time": times[longer], "total": totals[longer]}).rank()
    with np.errstate(all="ignore"):
        statistic = ranks["time"].corr(ranks["total"]) * np.sqrt(longer.sum() - 1)
    return bool(ndtr(statistic) < SIGNIFICANCE)


def _totals(estimate: Estimate) -> Array:
    return estimate.spec.model.layout.subject_sums(estimate.spec.counts[0])
