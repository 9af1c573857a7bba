"""The data by group, as a paper's first table has them."""

import numpy as np
import pandas as pd

from paneldpd.estimation.estimate import Estimate
from paneldpd.nonparametric.sample import group_codes
from paneldpd.panel import Panel

_MOST_GROUPS = 6


def usual_groups(estimate: Estimate) -> str | None:
    """The first covariate that has few values, and one for each subject."""
    data = estimate.panel.data
    few = (name for name in estimate.spec.terms.covariates if data[name].nunique() <= _MOST_GROUPS)
    return next((name for name in few if data.groupby("subject")[name].nunique().max() == 1), None)


def by_group(panel: Panel, by: str | None) -> pd.DataFrame:
    """Unweighted, and with nothing set aside."""
    codes, groups = group_codes(panel, by)
    data = panel.data
    cells = data.iloc[:, :5].assign(group=codes, time=data["end"] - data["start"])
    each = cells.groupby(["event", "group", "subject"]).agg(
        visits=("end", "size"), time=("time", "sum"), events=("count", "sum")
    )
    table = (
        each.assign(some=each["events"] > 0)
        .groupby(["event", "group"])
        .agg(
            subjects=("visits", "size"),
            events=("events", "sum"),
            subjects_with_events=("some", "sum"),
            visits=("visits", "sum"),
            median_follow_up=("time", "median"),
            time=("time", "sum"),
        )
    )
    table = table.assign(events_per_unit_time=table["events"] / table.pop("time")).reset_index()
    names = np.array(["all" if by is None else f"{by} = {group}" for group in groups])
    return table.assign(group=names[table["group"]], event=table["event"].astype(str))
