"""Each group's fitted mean curve, beside the one that needs no model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from paneldpd.errors import InputError
from paneldpd.inference.nonparametric import group_codes, mean_curve
from paneldpd.inference.prediction import group_curves
from paneldpd.reading.table import as_text
from paneldpd.reading.values import labels

if TYPE_CHECKING:
    from paneldpd.api.result import Fit


def by_group(result: "Fit", by: str | None, observed: bool, only: Mapping[str, Any]) -> pd.DataFrame:
    """Rows of the `kind` fitted or observed, for each `group` among the rows that have the values in `only`."""
    panel, options, frames = result.panel, result._spec.options, []
    among, (codes, groups) = np.ones(len(panel.data), bool), group_codes(panel, by)
    layout = result._spec.model.layout
    clusters = None if layout.cluster is None else layout.to_cells(layout.cluster)
    for name, value in only.items():
        among &= (labels(panel.column(name, "the plot")) == as_text(value)).to_numpy()
    if not among.any():
        raise InputError("No subject has those covariates, so there is no observed curve to draw.")
    for code in np.unique(codes[among]):
        members, values = among & (codes == code), {**only, **({} if by is None else {by: groups[code]})}
        own = [group_curves(result._sandwich, members, 0.95).assign(kind="fitted")]
        if observed:
            data = panel.data[members]
            some = replace(panel, data=data.assign(subject=data["subject"].cat.remove_unused_categories()))
            cluster = options.cluster if clusters is not None and np.ptp(clusters[members]) else None
            seen = mean_curve(some, exposure=options.exposure, cluster=cluster, weights=options.weights)
            # A group that enters late starts from the fitted curve.
            began = own[0][own[0]["time"] <= seen["time"].min()].groupby("event")["mean"].max()
            seen[["mean", "lower", "upper"]] += seen["event"].map(began).to_numpy()[:, None]
            own.append(seen.assign(kind="observed"))
        frames.append(pd.concat(own).assign(group=", ".join(f"{name} = {value}" for name, value in values.items())))
    return pd.concat(frames, ignore_index=True)
