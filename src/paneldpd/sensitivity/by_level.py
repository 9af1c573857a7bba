"""The time observed and what was down-weighted, by level of each factor."""

import numpy as np
import pandas as pd

from paneldpd.estimation.down_weighted import down_weighted_cells
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.mortality import deaths_by_level
from paneldpd.reading.values import labels

_COLUMNS = ["covariate", "level", "subjects", "mean_time", "events", "down_weighted_subjects", "excluded_events"]


def by_level(estimate: Estimate) -> pd.DataFrame:
    """`down_weighted_subjects` have some down-weighted value, and `excluded_events` is what those values lose."""
    data = estimate.panel.data
    layout = estimate.spec.model.layout
    flagged = down_weighted_cells(estimate)
    event_types = np.bincount(layout.series.subject)[layout.cell_subject]
    cells = pd.DataFrame(
        {
            "subject": layout.cell_subject,
            "time": (data["end"] - data["start"]).to_numpy() / event_types,
            "events": data["count"].to_numpy(),
            "flagged_subject": np.where(flagged, layout.cell_subject, np.nan),
            "excluded": data["count"].to_numpy() * np.where(flagged, 1 - estimate.robustness, 0),
        }
    )
    tables = []
    observed = estimate.spec.is_observed
    for name in estimate.spec.factors:
        table = (
            cells[observed]
            .groupby(labels(data[name][observed]).array, observed=True)
            .agg(
                subjects=("subject", "nunique"),
                time=("time", "sum"),
                events=("events", "sum"),
                down_weighted_subjects=("flagged_subject", "nunique"),
                excluded_events=("excluded", "sum"),
            )
        )
        table["mean_time"] = table["time"] / table["subjects"]
        table["excluded_events"] = table["excluded_events"].round().astype(int)
        tables.append(table.assign(covariate=name, level=table.index.astype(str))[_COLUMNS])
    if not tables:
        return pd.DataFrame(columns=_COLUMNS)
    table = pd.concat(tables, ignore_index=True)
    if estimate.panel.endings is None:
        return table
    return table.merge(deaths_by_level(estimate.spec).drop(columns="subjects"), how="left").fillna({"deaths": 0})
