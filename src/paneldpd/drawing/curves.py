"""Mean curves with their bands."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from paneldpd.drawing.style import group_colour, house_style, shortened


def draw_curves(curves: pd.DataFrame, ax: Axes | None, name_events: bool = True) -> Axes:
    """A line for each fitted curve. Where there is a nonparametric curve too, it gets points, and the band is its."""
    with house_style():
        if ax is None:
            from matplotlib import pyplot  # So that a notebook or a window shows the figure.

            _, ax = pyplot.subplots(figsize=(5.5, 3.6))
        for (event, group), rows in curves.groupby(["event", "group"], sort=False):
            _draw_one(ax, rows, label=_label(event, group, name_events))
        ax.set(xlabel="Time", ylabel="Mean cumulative count")
        _limit_height(ax, curves)
        _add_legend(ax, has_observed=(curves["kind"] == "observed").any())
    return ax


def _label(event: str, group: str, name_events: bool) -> str:
    parts = []
    if name_events and event:
        parts.append(event)
    if group:
        parts.append(group)
    if not parts:
        return "Fitted"
    return shortened(", ".join(parts), width=45)


def _draw_one(ax: Axes, rows: pd.DataFrame, label: str) -> None:
    fitted = rows[rows["kind"] != "observed"]
    observed = rows[rows["kind"] == "observed"]
    band = fitted if observed.empty else observed
    colour = group_colour(len(ax.lines))
    ax.fill_between(band["time"], band["lower"], band["upper"], color=colour, alpha=0.15, linewidth=0)
    ax.scatter(observed["time"], observed["mean"], s=14, c="white", edgecolors=colour, linewidths=0.9)
    ax.plot(fitted["time"], fitted["mean"], color=colour, marker="", label=label, zorder=3)


def _limit_height(ax: Axes, curves: pd.DataFrame) -> None:
    """One wide band must not flatten the curves."""
    ax.autoscale()
    _, top = ax.get_ylim()
    line_tops = [np.max(line.get_ydata()) for line in ax.lines]  # The axes may hold earlier curves too.
    highest = max(curves["mean"].max(), *line_tops)
    ax.set_ylim(0, min(top, 2 * highest))


def _add_legend(ax: Axes, has_observed: bool) -> None:
    handles = list(ax.lines)
    labels = [str(line.get_label()) for line in ax.lines]
    if has_observed:
        handles.append(Line2D([], [], color="0.3", marker="o", markerfacecolor="white", linestyle=""))
        labels.append("Nonparametric, with 95% band")
    ax.legend(handles, labels, loc="upper left")
