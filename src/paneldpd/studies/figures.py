"""A study's figures: each measure against each varied setting, and zip plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from paneldpd.drawing.style import MOST_PANELS, group_colour, legend_below, panels, plain_log_ticks, shortened, wrapped
from paneldpd.studies.measures import LEVEL

_MARKERS = "os^DvPX*"
_TARGETS = {"bias": 0, "coverage": LEVEL}
_COVERS = "#88CCEE"
_MISSES = "#D55E00"


def facets(table: pd.DataFrame, by: Sequence[str]) -> list[tuple[str, pd.DataFrame]]:
    """The rows of each panel, under its title."""
    found = []
    for levels, rows in table.groupby(list(by), sort=False):
        first, *others = levels
        settings = [f"{name} = {level}" for name, level in zip(by[1:], others, strict=True)]
        found.append((", ".join([str(first), *settings]), rows))
    return found


def measure_figure(
    panel_rows: list[tuple[str, pd.DataFrame]], setting: str, methods: list[str], words: str, title: str
) -> Figure:
    """One measure, with a line for each method, and bars of 1.96 Monte Carlo errors."""
    shown = panel_rows[:MOST_PANELS]
    rows = pd.concat([rows for _, rows in shown])
    measure = rows["measure"].iloc[0]
    is_share = measure in ("coverage", "power", "failures")
    figure, axes = panels(len(shown), title, columns=_columns(len(shown)), height=1.8, sharey=is_share)
    levels = list(rows[setting].unique())
    for ax, (heading, panel) in zip(axes, shown, strict=True):
        ax.set_title(wrapped(heading, 32, lines=3))
        for place, method in enumerate(methods):
            line = panel[panel["method"] == method]
            shift = 0.3 * ((place + 0.5) / len(methods) - 0.5)  # So that no bar hides another.
            _draw_line(ax, line, setting, levels, shift, **_look(place))
        _mark_levels(ax, levels, is_numeric=_is_numeric(rows[setting]))
        if measure in _TARGETS:
            ax.axhline(_TARGETS[measure], color="0.4", linewidth=0.8, zorder=1)
        ax.set_xlabel(shortened(setting, 30))
    figure.supylabel(words)
    drawn = [place for place, method in enumerate(methods) if (rows["method"] == method).any()]
    legend_below(figure, [Line2D([], [], **_look(place)) for place in drawn], [methods[place] for place in drawn])
    return figure


def _columns(count: int) -> int:
    return 2 if count in (2, 4) else 3


def _look(place: int) -> dict:
    return {"color": group_colour(place), "marker": _MARKERS[place % len(_MARKERS)]}


def _is_numeric(levels: pd.Series) -> bool:
    return levels.dtype.kind in "if"


def _draw_line(ax: Axes, line: pd.DataFrame, setting: str, levels: list, shift: float, **look: Any) -> None:
    line = line[np.isfinite(line["value"])]
    if _is_numeric(line[setting]):
        line = line.sort_values(setting)
        positions = line[setting]
    else:
        positions = pd.Index(levels).get_indexer(line[setting]) + shift
        look["linestyle"] = "none"
    ax.errorbar(positions, line["value"], 1.96 * line["mcse"], elinewidth=0.7, **look)


def _mark_levels(ax: Axes, levels: list, is_numeric: bool) -> None:
    if not is_numeric:
        labels = [shortened(level, 20) for level in levels]
        is_crowded = sum(map(len, labels)) > 20
        slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if is_crowded else {}
        ax.set_xticks(range(len(levels)), labels, **slant)
        ax.set_xlim(-0.5, len(levels) - 0.5)
    elif 0 < 5 * min(levels) < max(levels):
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis)


def zip_plot(panel_rows: list[tuple[str, pd.DataFrame]], methods: int, title: str) -> Figure:
    """One parameter's intervals, those that come nearest to missing the truth on top (Morris et al., 2019)."""
    shown = panel_rows[:MOST_PANELS]
    columns = methods if 2 <= methods <= 4 else _columns(len(shown))
    figure, axes = panels(len(shown), title, columns=columns, height=1.7, sharex=True, sharey=True)
    limits = pd.concat([rows[["lower", "upper"]] for _, rows in shown]).to_numpy()
    # A few intervals may be vast or endless, and would squeeze the rest into a line.
    low, high = np.quantile(np.append(limits[np.isfinite(limits)], 0), [0.005, 0.995])
    for ax, (heading, rows) in zip(axes, shown, strict=True):
        covers = (rows["lower"] <= 0) & (rows["upper"] >= 0)
        colours = np.where(covers, _COVERS, _MISSES).tolist()
        ax.hlines(rows["centile"], rows["lower"].clip(low, high), rows["upper"].clip(low, high), colours, linewidth=0.6)
        ax.axvline(0, color="black", linewidth=0.8)
        ax.axhline(100 * LEVEL, color="0.4", linewidth=0.8, linestyle="--")
        ax.set_title(wrapped(heading, 90 // columns, lines=4))
        ax.tick_params(labelbottom=True)
    figure.supylabel("Centile of nearness to a miss")
    handles = [Line2D([], [], color=colour) for colour in (_COVERS, _MISSES)]
    legend_below(figure, handles, ["Interval less the truth: covers", "Misses"])
    return figure
