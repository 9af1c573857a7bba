"""Mean curves, with the numbers at risk below them."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paneldpd.drawing.curves import draw_curves
from paneldpd.drawing.style import MOST_PANELS, group_colour, legend_below, panels, shortened, wrapped
from paneldpd.nonparametric.marginal_mean import round_times
from paneldpd.trials.first_event import at_times

_MOST_GROUPS_AT_RISK = 8
_LINE = 11  # Points.


def curves_figure(curves: pd.DataFrame, at_risk: pd.DataFrame, title: str, time_axis: str) -> Figure:
    """A panel for each event type. `at_risk` has `event`, `group`, `time` and `at_risk`."""
    events = list(curves.groupby("event", sort=False))[:MOST_PANELS]
    figure, axes = panels(len(events), title, height=2.6)
    groups = at_risk["group"].nunique()
    for place, (ax, (event, curve)) in enumerate(zip(axes, events, strict=True)):
        legend = draw_curves(curve, ax, name_events=False).get_legend()
        ax.set(title=wrapped(event, 40), xlabel=time_axis)
        assert legend
        handles = legend.legend_handles
        labels = [text.get_text() for text in legend.get_texts()]
        legend.remove()
        if groups <= _MOST_GROUPS_AT_RISK:
            _add_numbers_at_risk(ax, at_risk[at_risk["event"] == event], named=place % 2 == 0)
    if groups <= _MOST_GROUPS_AT_RISK:
        rows_of_panels = (len(events) + 1) // 2
        figure.set_figheight(figure.get_figheight() + rows_of_panels * (groups + 1) * _LINE / 72)
    legend_below(figure, handles, labels)
    return figure


def first_event_figure(curves: pd.DataFrame, title: str, time_axis: str) -> Figure:
    """From the table of `first_event`, with the column `group`."""
    keys = ["event", "group"]
    at_risk = at_times(curves, keys, np.append(0, round_times(0, curves["time"].max(), most=5)))
    before_each_step = curves.assign(time=curves.groupby(keys)["time"].shift(-1)).dropna(subset="time")
    steps = pd.concat([curves, before_each_step]).sort_index(kind="stable").rename(columns={"probability": "mean"})
    figure = curves_figure(steps.assign(kind="nonparametric"), at_risk, title, time_axis)
    for ax in figure.axes:
        ax.set_ylabel("Probability of a first event")
    return figure


def _add_numbers_at_risk(ax: Axes, at_risk: pd.DataFrame, named: bool) -> None:
    ax.set_xticks(at_risk["time"].unique())

    def write(text: str, line: int, time: float | None, **style: Any) -> None:
        """Below the axis at a time, or else to the left of it."""
        offset = (-14 if time is None else 0, -36 - line * _LINE)
        across = "axes fraction" if time is None else "data"
        style["ha"] = "right" if time is None else "center"
        ax.annotate(text, (time or 0, 0), offset, (across, "axes fraction"), "offset points", size=7.5, **style)

    if named:
        write("At risk", 0, None, weight="bold")
    for place, (group, rows) in enumerate(at_risk.groupby("group", sort=False)):
        line = place + 1 if group else 0
        if named and group:
            write(shortened(group, 20), line, None, color=group_colour(place))
        for row in rows.itertuples():
            write(f"{row.at_risk:,}", line, row.time, color=group_colour(place))
