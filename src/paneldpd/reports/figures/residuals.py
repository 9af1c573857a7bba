"""Residuals against time, the fitted mean and each covariate."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paneldpd.drawing.style import MOST_PANELS, group_colour, legend_below, panels, plain_log_ticks, wrapped

_MOST_EVENTS = 6
_MOST_NAMED_LEVELS = 12


def residuals_figure(points: pd.DataFrame, bins: pd.DataFrame, title: str) -> Figure:
    """A panel for each value of `against`. In a sound model the residuals are standard normal throughout."""
    names = bins["against"].unique()[:MOST_PANELS]
    columns = 2 if len(names) in (2, 4) else 3
    figure, axes = panels(len(names), title, columns, height=2.1, sharey=True)
    handles: dict[str, Any] = {}
    for ax, name in zip(axes, names, strict=True):
        handles |= _draw_panel(ax, points[points["against"] == name], bins[bins["against"] == name])
        ax.set(xlabel=wrapped(name, 26), ylim=(-4.3, 4.3))
    figure.supylabel("Quantile residual")
    legend_below(figure, list(handles.values()), list(handles))
    return figure


def _draw_panel(ax: Axes, points: pd.DataFrame, bins: pd.DataFrame) -> dict[str, Any]:
    """Returns the legend's entries."""
    kept = points[~points["down_weighted"]]
    down_weighted = points[points["down_weighted"]]
    handles: dict[str, Any] = {"A count": ax.scatter(kept["value"], kept["residual"], 4, "0.75", linewidths=0)}
    if len(down_weighted):
        handles["Down-weighted"] = ax.scatter(
            down_weighted["value"], down_weighted["residual"], 12, "0.3", marker="x", linewidths=0.7
        )
    ax.axhline(0, color="0.3", linewidth=0.7)

    levels = bins.dropna(subset="level").drop_duplicates("value")
    shift = 0.08 if len(levels) else 0.0
    marks = "o" if len(levels) else "o-"
    for place, event in enumerate(bins["event"].unique()[:_MOST_EVENTS]):
        means = bins[bins["event"] == event]
        handles[f"{event}: mean, 95% CI"] = ax.errorbar(
            means["value"] + shift * place, means["residual"], means["margin"], color=group_colour(place), fmt=marks
        )

    is_skewed = points["value"].min() > 0 and points["value"].max() > 8 * points["value"].median()
    if 0 < len(levels) <= _MOST_NAMED_LEVELS:
        ticks = [wrapped(level, 16 if len(levels) > 3 else 12, 1) for level in levels["level"]]
        ax.set_xticks(levels["value"], ticks, rotation=90 if len(levels) > 3 else 0)
    elif levels.empty and is_skewed:
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)
    return handles
