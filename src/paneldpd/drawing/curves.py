"""Mean curves with their bands."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from paneldpd.drawing.style import group_colour, house_style, shortened


def draw_curves(curves: pd.DataFrame, ax: Axes | None, name_events: bool = True) -> Axes:
    """A line for each fitted curve. The band is the observed curve's where there is one, and it gets points too."""
    with house_style():
        if ax is None:
            from matplotlib import pyplot  # So that a notebook or a window shows the figure.

            ax = pyplot.subplots(figsize=(5.5, 3.6))[1]
        for (event, group), rows in curves.groupby(["event", "group"], sort=False):
            fitted, seen = (rows[rows["kind"] == kind] for kind in ("fitted", "observed"))
            colour, band = group_colour(len(ax.lines)), seen if len(seen) else fitted
            ax.fill_between(band["time"], band["lower"], band["upper"], color=colour, alpha=0.15, linewidth=0)
            ax.scatter(seen["time"], seen["mean"], 14, "white", edgecolors=colour, linewidths=0.9)
            label = ", ".join(filter(None, [event * name_events, group])) or "Fitted"
            ax.plot(fitted["time"], fitted["mean"], color=colour, marker="", label=shortened(label, 45), zorder=3)
        ax.set(xlabel="Time", ylabel="Mean cumulative count")
        ax.autoscale()
        highest = max(curves["mean"].max(), *(np.max(line.get_ydata()) for line in ax.lines))
        ax.set_ylim(0, min(ax.get_ylim()[1], 2 * highest))  # One wide band must not flatten the curves.
        handles, names = [*ax.lines], [str(line.get_label()) for line in ax.lines]
        if (curves["kind"] == "observed").any():
            handles.append(Line2D([], [], color="0.3", marker="o", mfc="white", linestyle=""))
            names.append("No model, with 95% band")
        ax.legend(handles, names, loc="upper left")
    return ax
