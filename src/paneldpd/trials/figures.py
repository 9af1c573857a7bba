"""Power curves, and the tipping point."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri

from paneldpd.drawing.style import MOST_PANELS, group_colour, house_style, legend_below, panels, save, wrapped
from paneldpd.errors import require_choice
from paneldpd.files import Place
from paneldpd.options import GroupOptions

_MOST_CURVES = 9


def save_power_curves(designs: pd.DataFrame, path: Place) -> None:
    with house_style():
        _save_as(power_figure(designs, "Power against the sample size"), path)


def save_tipping_point(table: pd.DataFrame, options: GroupOptions, level: float, path: Place) -> None:
    titles = [f"{row.level} vs {row.reference}, {row.event}" for row in table.itertuples()]
    interval = f"{level:.0%} CI" if options.adjust == "none" else f"simultaneous {level:.0%} CI"
    with house_style():
        _save_as(tipping_figure(table, titles, options.margin, "Tipping point", interval), path)


def _save_as(figure: Figure, path: Place) -> None:
    require_choice("The plot's file type", Path(path).suffix.lower(), (".png", ".pdf", ".svg"))
    save(figure, [path])


def power_figure(designs: pd.DataFrame, title: str) -> Figure:
    """A curve for each set of assumptions in the table of `sample_size`, with a point for each of its rows."""
    assumptions = designs.loc[:, :"alpha"]
    varied = [name for name in assumptions if assumptions[name].nunique() > 1] or ["rate_ratio"]
    curves = list(designs.groupby(varied, sort=False))
    if len(curves) > _MOST_CURVES:
        title += f" (the first {_MOST_CURVES} designs)"
    figure, (ax,) = panels(1, title)
    subjects = np.linspace(0, 1.5 * designs["subjects"].max(), 300)
    for place, (values, rows) in enumerate(curves[:_MOST_CURVES]):
        design = rows.fillna({"margin": 1}).iloc[0]
        distance = abs(np.log(design["rate_ratio"] / design["margin"])) / design["se"]
        power = ndtr(distance * np.sqrt(subjects / design["subjects"]) + ndtri(design["alpha"] / 2))
        label = ", ".join(f"{name.replace('_', ' ')} {value:.3g}" for name, value in zip(varied, values, strict=True))
        ax.plot(subjects, power, color=group_colour(place), marker="", label=label)
        ax.scatter(rows["subjects"], rows["power"], s=20, color=group_colour(place))
    ax.set(xlabel="Sample size, in both arms", ylabel="Power", xlim=(0, subjects[-1]), ylim=(0, 1.02))
    ax.legend(loc="lower right")
    return figure


def tipping_figure(
    table: pd.DataFrame, titles: Sequence[str], margin: float | None, title: str, interval: str
) -> Figure:
    """A panel for each contrast. `titles` has the contrast's name for each row."""
    contrasts = list(table.groupby(np.array(titles), sort=False))[:MOST_PANELS]
    figure, axes = panels(len(contrasts), title, height=2.4, sharey=True)
    legend: dict[str, Any] = {}
    for ax, (name, rows) in zip(axes, contrasts, strict=True):
        colour = group_colour(0)
        legend["Rate ratio"] = ax.plot(rows["delta"], rows["rate_ratio"], color=colour, marker="o")[0]
        legend[interval[0].upper() + interval[1:]] = ax.fill_between(
            rows["delta"], rows["lower"], rows["upper"], color=colour, alpha=0.15, lw=0
        )
        ax.axhline(1, color="0.4", linewidth=0.8)
        if margin is not None:
            legend[f"Margin, {margin:g}"] = ax.axhline(margin, color="0.2", linewidth=0.9, linestyle="--")
        for delta in rows["tipping_delta"].dropna().unique():
            legend["Tipping point"] = ax.axvline(delta, color="#D55E00", linestyle=":")
        ax.set(title=wrapped(name, 40), xlabel="δ, which multiplies the rate after dropout")
    figure.supylabel("Rate ratio")
    legend_below(figure, list(legend.values()), list(legend))
    return figure
