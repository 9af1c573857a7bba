"""The table of what had little or no say in a fit, and why."""

from typing import Any

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.core.model.layout import Layout
from paneldpd.core.screening.screen import Screening
from paneldpd.design.specification import Specification
from paneldpd.panel import Panel

_LITTLE_SAY = 0.1  # Under DPD no count has exactly its full say, so the list needs an end.


def by_screen(panel: Panel, layout: Layout, screening: Screening) -> pd.DataFrame:
    counts, totals, series = screening.counts, screening.totals, layout.series
    cells, whole = np.flatnonzero(counts.robustness[0] < 1), np.flatnonzero(totals.robustness[0] < 1)
    kept = np.add.reduceat(counts.robustness[0] * panel.data["count"].to_numpy(), series.first)

    def chance(probability: float) -> str:
        return f"chance {probability:.0e}" if probability >= 1e-12 else "chance below 1e-12"

    why_cells = [f"high beside the subject's other counts ({chance(p)})" for p in counts.probability[0, cells]]
    why_whole = [f"total high beside other subjects' ({chance(p)})" for p in totals.probability[0, whole]]
    first, last = series.first[whole], (series.first + series.length - 1)[whole]
    return _sorted(
        _rows(panel, "count", cells, cells, None, counts.expected[0, cells], counts.robustness[0, cells], why_cells),
        _rows(
            panel,
            "subject",
            first,
            last,
            kept[whole].round(),
            totals.expected[0, whole],
            totals.robustness[0, whole],
            why_whole,
        ),
    )


def by_divergence(panel: Panel, spec: Specification, means: Array, robustness: Array, gamma: float) -> pd.DataFrame:
    layout, why = spec.model.layout, f"improbable under the fit, so DPD at γ = {gamma:g} weighs it down"
    if not spec.model.distribution.joint:
        cells = np.flatnonzero(robustness < _LITTLE_SAY)
        return _sorted(_rows(panel, "count", cells, cells, None, means[cells], robustness[cells], why))
    series = layout.series
    seen, due = (np.add.reduceat(part, series.first) for part in (panel.data["count"].to_numpy(), means))
    # A subject is shown by the event type whose total is furthest from its mean.
    order = np.lexsort((-np.abs(np.sqrt(seen) - np.sqrt(due)), series.subject))
    own = order[np.diff(series.subject[order], prepend=-1) > 0]
    own = own[robustness[series.first[own]] < _LITTLE_SAY]
    first = series.first[own]
    return _sorted(
        _rows(panel, "subject", first, first + series.length[own] - 1, seen[own], due[own], robustness[first], why)
    )


def _rows(
    panel: Panel,
    what: str,
    first: Array,
    last: Array,
    counts: Array | None,
    expected: Array,
    robustness: Array,
    why: Any,
) -> pd.DataFrame:
    rows = panel.data.iloc[first, :5].astype({"subject": "str", "event": "str"})
    rows = rows.assign(
        end=panel.data["end"].to_numpy()[last], count=rows["count"] if counts is None else counts.astype(int)
    )
    rows = rows.assign(expected=expected, say=robustness, reason=why).astype({"reason": "str"})
    rows.insert(0, "what", what)
    return rows


def _sorted(*tables: pd.DataFrame) -> pd.DataFrame:
    table = pd.concat(tables)
    return table.iloc[np.lexsort((table["expected"] - table["count"], table["say"].round(2)))].reset_index(drop=True)
