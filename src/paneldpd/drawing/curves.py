"""Mean curves with their bands."""

import pandas as pd
from matplotlib.axes import Axes

from paneldpd.drawing.style import house_style, look, shortened


def draw_curves(curves: pd.DataFrame, label: str, ax: Axes | None) -> Axes:
    with house_style():
        if ax is None:
            from matplotlib import pyplot  # So that a notebook or a window shows the figure.

            ax = pyplot.subplots(figsize=(5.5, 3.6))[1]
        for event, curve in curves.groupby("event", sort=False):
            colour = look(len(ax.lines) + 1)["color"]
            ax.fill_between(curve["time"], curve["lower"], curve["upper"], color=colour, alpha=0.18, linewidth=0)
            ax.plot(
                curve["time"],
                curve["mean"],
                color=colour,
                marker="",
                label=shortened(f"{event}, {label}" if label else event, 60),
            )
        ax.set(xlabel="Time", ylabel="Expected cumulative count")
        ax.autoscale()
        ax.set_ylim(bottom=0)
        ax.legend(list(ax.lines), [str(line.get_label()) for line in ax.lines], loc="upper left")
    return ax
