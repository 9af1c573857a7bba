"""Figures that set the estimators side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paneldpd.drawing.style import MOST_PANELS, legend_below, look, panels, wrapped
from paneldpd.labels import USABLE, estimator_label

Legend = dict[str, Any]  # Handles by their labels.

_UNRESTRICTED_LOOK: dict[str, Any] = {"linestyle": "--", "marker": "", "linewidth": 0.8}
_HUGE = 1e30  # It stands for an infinite limit, which matplotlib would not draw.


def fitted_figure(means: pd.DataFrame, estimates: pd.DataFrame, gammas: Sequence[float | None], title: str) -> Figure:
    """Observed against fitted mean counts. Dashed lines are unrestricted fits, where there are both.

    A fit that failed is not drawn.
    """
    is_default = means["gamma"].isna()
    means = _without_failed_fits(means[means["gamma"].isin(gammas) | is_default], estimates)
    dash_unrestricted = means["restricted"].nunique() > 1
    events = list(means.groupby("event"))[:MOST_PANELS]

    figure, axes = panels(len(events), title, height=2.5)
    legend: Legend = {}
    for ax, (event, rows) in zip(axes, events, strict=True):
        legend |= _draw_observed_means(ax, rows)
        legend |= _draw_fitted_means(ax, rows, dash_unrestricted)
        ax.set(title=wrapped(event, 40), xlabel="Time of visit", ylabel="Mean count in the interval")
        _, top = ax.get_ylim()
        ax.set_ylim(0, 1.06 * top)
    if dash_unrestricted:
        legend["Unrestricted"] = axes[0].plot([], [], color="0.3", **_UNRESTRICTED_LOOK)[0]
    legend_below(figure, list(legend.values()), list(legend))
    return figure


def _without_failed_fits(means: pd.DataFrame, estimates: pd.DataFrame) -> pd.DataFrame:
    """Their fitted means become NaN. The rows stay, since they hold the observed means too."""
    usable_fits = estimates.loc[estimates["status"].isin(USABLE), ["gamma", "restricted"]].drop_duplicates()
    means = means.merge(usable_fits.assign(usable=True), how="left")
    return means.assign(fitted=means["fitted"].where(means["usable"].notna()))


def _draw_observed_means(ax: Axes, rows: pd.DataFrame) -> Legend:
    visits = rows.drop_duplicates("time")
    handle = ax.errorbar(
        visits["time"],
        visits["observed"],
        yerr=1.96 * visits["observed_se"].fillna(0),
        color="0.45",
        marker="o",
        markersize=7,
        markerfacecolor="white",
        linestyle="",
    )
    return {"Observed, 95% interval": handle}


def _draw_fitted_means(ax: Axes, rows: pd.DataFrame, dash_unrestricted: bool) -> Legend:
    legend = {}
    for (gamma, restricted), line in rows.dropna(subset="fitted").groupby(["gamma", "restricted"], dropna=False):
        style = look(gamma)
        if dash_unrestricted and not restricted:
            style |= _UNRESTRICTED_LOOK
        legend[estimator_label(gamma)] = ax.plot(line["time"], line["fitted"], zorder=3, **style)[0]
    return legend


def path_figure(estimates: pd.DataFrame, chosen: float | None, title: str) -> Figure:
    """Each estimate and its interval against γ. A `chosen` of None is the default estimator, drawn as a band."""
    if estimates["restricted"].any():
        estimates = estimates[estimates["restricted"]]
    parameters = list(estimates.groupby("parameter", sort=False))[:MOST_PANELS]
    columns = 2 if len(parameters) == 4 else 3

    figure, axes = panels(len(parameters), title, columns=columns, height=1.7)
    legend: Legend = {}
    for ax, (name, rows) in zip(axes, parameters, strict=True):
        usable = rows["status"].isin(USABLE)
        is_default = rows["gamma"].isna()
        legend |= _draw_path(ax, rows[usable & ~is_default])
        if chosen is not None:
            legend["The reported γ"] = ax.axvline(chosen, color="0.4", linestyle=":")
        legend |= _draw_default_band(ax, rows[usable & is_default])
        legend |= _mark_failed_fits(ax, rows.loc[~usable & ~is_default, "gamma"])
        _limit_to_typical_intervals(ax, rows[usable])
        ax.set(title=wrapped(name, 24), xlabel="γ", xlim=(rows["gamma"].min() - 0.05, rows["gamma"].max() + 0.05))
    legend_below(figure, list(legend.values()), list(legend))
    return figure


def _draw_path(ax: Axes, rows: pd.DataFrame) -> Legend:
    ax.plot(rows["gamma"], rows["estimate"], color="0.75", linewidth=0.8)
    legend = {}
    for row in rows.itertuples():
        distances = np.abs([[row.lower - row.estimate], [row.upper - row.estimate]])
        bar = np.nan_to_num(distances.clip(max=_HUGE))
        handle = ax.errorbar(row.gamma, row.estimate, yerr=bar, elinewidth=0.9, linestyle="", **look(row.gamma))
        legend[estimator_label(row.gamma)] = handle
    return legend


def _draw_default_band(ax: Axes, rows: pd.DataFrame) -> Legend:
    colour = look(None)["color"]
    legend = {}
    for row in rows.itertuples():
        lower, upper = np.nan_to_num([row.lower, row.upper]).clip(-_HUGE, _HUGE)
        band = ax.axhspan(lower, upper, color=colour, alpha=0.15, linewidth=0, zorder=0)
        line = ax.axhline(row.estimate, color=colour, linewidth=0.8)
        legend["Default estimator"] = (band, line)
    return legend


def _mark_failed_fits(ax: Axes, gammas: pd.Series) -> Legend:
    if gammas.empty:
        return {}
    heights = np.full(len(gammas), 0.07)  # As shares of the panel's height.
    return {"Failed fit": ax.scatter(gammas, heights, s=22, c="0.2", marker="x", transform=ax.get_xaxis_transform())}


def _limit_to_typical_intervals(ax: Axes, rows: pd.DataFrame) -> None:
    """One very wide interval at a large γ must not flatten the rest."""
    widths = (rows["upper"] - rows["lower"]).clip(upper=_HUGE)
    reach = 2.5 * widths.quantile(0.3)
    low = max(rows["lower"].min(), rows["estimate"].min() - reach)
    high = min(rows["upper"].max(), rows["estimate"].max() + reach)
    if np.isfinite(high - low) and high > low:
        margin = 0.05 * (high - low)
        ax.set_ylim(low - margin, high + margin)
