"""Randomised quantile residuals (Dunn and Smyth, 1996) under each count's margin, and their means in bins."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from paneldpd.core.arrays import Array
from paneldpd.estimation.down_weighted import SMALL_WEIGHT
from paneldpd.estimation.estimate import Estimate
from paneldpd.reports.names import Names

_POINTS = 1200
_BINS = 8
_LARGEST_RESIDUAL = 4.0


class _Axis(NamedTuple):
    name: str
    values: Array
    levels: list[str] | None = None
    jittered: bool = True  # If it has few values.


def residual_tables(estimate: Estimate, names: Names, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A sample of the residuals, and their binned means, against time, the fitted mean and each covariate."""
    data = estimate.panel.data
    rng = np.random.default_rng(seed)
    down_weighted = estimate.robustness < (0.5 if estimate.screening else SMALL_WEIGHT)
    cells = pd.DataFrame({"event": data["event"].array, "subject": data["subject"].cat.codes.to_numpy()})
    cells = cells.assign(down_weighted=down_weighted, residual=_residuals(estimate, rng))
    shown = np.union1d(rng.permutation(len(cells))[:_POINTS], np.flatnonzero(down_weighted)[: _POINTS // 10])

    points = []
    bins = []
    for axis in _axes(estimate, names):
        edges = np.unique(axis.values)
        values = axis.values[shown]
        if axis.levels is None and len(edges) > _BINS:
            edges = np.unique(np.quantile(axis.values, np.arange(1, _BINS + 1) / _BINS))
        elif axis.jittered:
            values = values + rng.uniform(-0.1, 0.1, len(shown)) * np.diff(edges).min(initial=np.ptp(edges))
        points.append(cells.iloc[shown][["residual", "down_weighted"]].assign(against=axis.name, value=values))

        means = _binned(cells.assign(value=axis.values, bin=np.searchsorted(edges, axis.values))[~down_weighted])
        levels = None if axis.levels is None else [axis.levels[int(code)] for code in means["value"]]
        bins.append(means.assign(against=axis.name, level=levels, event=means["event"].map(names.event_type)))
    return pd.concat(points), pd.concat(bins)


def _axes(estimate: Estimate, names: Names) -> list[_Axis]:
    data = estimate.panel.data
    axes = [
        _Axis(names.in_time_units("Time"), data["end"].to_numpy()),
        _Axis("Fitted mean", estimate.means, jittered=False),
    ]
    for column, covariate in estimate.spec.terms.covariates.items():
        name = names.column(column)
        while name in [axis.name for axis in axes]:  # Each name is one panel.
            name += " "
        axes.append(_Axis(name, covariate.values(data[column]), covariate.levels))
    return axes


def _residuals(estimate: Estimate, rng: np.random.Generator) -> Array:
    model = estimate.spec.model
    counts = estimate.spec.counts[0]
    margins = estimate.spec.family.margins(
        estimate.spread, model.layout, model.cell_means(estimate.x)[0].clip(1e-12, 1e15)
    )
    below = margins.chance_below(counts)
    uniform = below + rng.random(len(counts)) * (margins.chance_below(counts + 1) - below)
    return ndtri(uniform).clip(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)


def _binned(cells: pd.DataFrame) -> pd.DataFrame:
    """A subject's residuals go together, so the margin comes from their sums."""
    groups = cells.groupby(["event", "bin"])
    table = groups.agg(value=("value", "median"), residual=("residual", "mean"), size=("residual", "size"))
    deviations = cells["residual"] - groups["residual"].transform("mean")
    by_subject = deviations.groupby([cells["event"], cells["bin"], cells["subject"]]).sum()
    margin = 1.96 * np.sqrt((by_subject**2).groupby(["event", "bin"]).sum()) / table["size"]
    return table.assign(margin=np.maximum(margin, 1 / np.sqrt(table["size"]))).reset_index().astype({"event": "str"})
