"""The table of what a fit down-weighted, and why. Its column `say` holds the robustness weight."""

from typing import Any

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.core.screening.screen import Screening
from paneldpd.estimation.estimate import Estimate
from paneldpd.estimators import Method

SMALL_WEIGHT = 0.1  # Under DPD no count has exactly its full weight, so the list needs an end.


def down_weighted(estimate: Estimate) -> pd.DataFrame:
    """The lowest weights come first."""
    if estimate.screening is not None:
        table = pd.concat(_by_screen(estimate, estimate.screening))
    elif estimate.estimator.method is Method.COUNT_DPD:
        table = _counts_by_divergence(estimate)
    else:
        table = _subjects_by_divergence(estimate)
    order = np.lexsort((table["expected"] - table["count"], table["say"].round(2)))
    return table.iloc[order].reset_index(drop=True)


def down_weighted_cells(estimate: Estimate) -> Array:
    """Flags every count that the table covers, alone or with its subject."""
    return estimate.robustness < (SMALL_WEIGHT if estimate.estimator.is_dpd else 1)


def _by_screen(estimate: Estimate, screening: Screening) -> list[pd.DataFrame]:
    counts = screening.counts
    cells = np.flatnonzero(counts.robustness[0] < 1)
    of_counts = _rows(
        estimate,
        "count",
        first=cells,
        last=cells,
        expected=counts.expected[0, cells],
        say=counts.robustness[0, cells],
        reason=[f"high beside the subject's other counts ({_chance(p)})" for p in counts.probability[0, cells]],
    )

    totals = screening.totals
    series = estimate.spec.model.layout.series
    high = np.flatnonzero(totals.robustness[0] < 1)
    remaining = np.add.reduceat(counts.robustness[0] * estimate.spec.counts[0], series.first)
    of_totals = _rows(
        estimate,
        "subject",
        first=series.first[high],
        last=series.first[high] + series.length[high] - 1,
        count=remaining[high].round().astype(int),
        expected=totals.expected[0, high],
        say=totals.robustness[0, high],
        reason=[f"total high beside other subjects' ({_chance(p)})" for p in totals.probability[0, high]],
    )
    return [of_counts, of_totals]


def _chance(probability: float) -> str:
    return f"chance {probability:.0e}" if probability >= 1e-12 else "chance below 1e-12"


def _counts_by_divergence(estimate: Estimate) -> pd.DataFrame:
    cells = np.flatnonzero(down_weighted_cells(estimate))
    return _rows(
        estimate,
        "count",
        first=cells,
        last=cells,
        expected=estimate.means[cells],
        say=estimate.robustness[cells],
        reason=_improbable(estimate),
    )


def _subjects_by_divergence(estimate: Estimate) -> pd.DataFrame:
    """A subject is shown by the event type whose total is furthest from its mean."""
    series = estimate.spec.model.layout.series
    observed = np.add.reduceat(estimate.spec.counts[0], series.first)
    expected = np.add.reduceat(estimate.means, series.first)
    order = np.lexsort((-np.abs(np.sqrt(observed) - np.sqrt(expected)), series.subject))
    furthest = order[np.diff(series.subject[order], prepend=-1) > 0]
    shown = furthest[down_weighted_cells(estimate)[series.first[furthest]]]
    return _rows(
        estimate,
        "subject",
        first=series.first[shown],
        last=series.first[shown] + series.length[shown] - 1,
        count=observed[shown].astype(int),
        expected=expected[shown],
        say=estimate.robustness[series.first[shown]],
        reason=_improbable(estimate),
    )


def _improbable(estimate: Estimate) -> str:
    return f"improbable under the fit, so DPD at γ = {estimate.estimator.gamma:g} weighs it down"


def _rows(estimate: Estimate, what: str, first: Array, last: Array, **columns: Any) -> pd.DataFrame:
    """A row for each run of cells from `first` to `last`."""
    data = estimate.panel.data
    last_observed = np.maximum.accumulate(np.arange(len(data)) * estimate.spec.is_observed)[last]
    rows = data.iloc[first, :5].assign(end=data["end"].to_numpy()[last_observed], **columns)
    rows.insert(0, "what", what)
    return rows.astype({"subject": "str", "event": "str", "reason": "str"})
