"""The figures that a results section needs: effects, curves and residuals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from paneldpd.drawing.curves import draw_curves
from paneldpd.drawing.style import MOST_PANELS, group_colour, legend_below, look, panels, plain_log_ticks, wrapped
from paneldpd.labels import estimator_label, with_interval

_MOST_ROWS, _MOST_EVENTS = 60, 6


def forest_figure(rows: pd.DataFrame, measure: str, title: str) -> Figure:
    """`rows` has name, estimator, value, lower and upper, with the reported estimator first and no failed fit."""
    names, estimators = rows["name"].unique()[:_MOST_ROWS], rows["estimator"].unique()
    cut = f" (the first {_MOST_ROWS})" * (rows["name"].nunique() > _MOST_ROWS)
    figure, (ax,) = panels(1, f"{title}: {measure.lower()}s with 95% intervals{cut}")
    figure.set_figheight(1.6 + 0.36 * max(len(names), 2))
    if not len(names):
        ax.text(0.5, 0.5, "No fit succeeded.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return figure
    rows, handles = rows[rows["name"].isin(names)], []
    # An interval that is open, or nearly so, runs off the axis.
    centres = np.append(rows["value"], [1] * (measure == "Rate ratio")).clip(1e-9, 1e12)
    low, high = max(rows["lower"].min(), centres.min() / 20), min(rows["upper"].max(), centres.max() * 20)
    low, high = np.fmin(low, centres.min()) / 1.1, np.fmax(high, centres.max()) * 1.1
    for place, estimator in enumerate(estimators):
        own = rows[rows["estimator"] == estimator]
        height = pd.Index(names).get_indexer(own["name"]) + 0.26 * (place - (len(estimators) - 1) / 2)
        bars = np.abs(own[["lower", "upper"]].clip(low / 2, high * 2).to_numpy().T - own["value"].to_numpy())
        handles.append(
            ax.errorbar(own["value"], height, xerr=np.nan_to_num(bars), linestyle="", markersize=5, **look(estimator))
        )
    if measure == "Rate ratio":
        ax.axvline(1, color="0.4", linewidth=0.8)
    ax.set(xscale="log", xlim=(low, high), ylim=(len(names) - 0.5, -0.5), xlabel=measure)
    plain_log_ticks(ax.xaxis)
    ax.set_yticks(range(len(names)), [wrapped(name, 30) for name in names])
    first = rows[rows["estimator"] == estimators[0]].set_index("name").reindex(names)
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(range(len(names)), [with_interval(*row) for row in first[["value", "lower", "upper"]].to_numpy()])
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    ax.grid(visible=False, axis="y")
    legend_below(figure, handles, [f"{estimator_label(own)}{' on all the data' * (own == '0')}" for own in estimators])
    return figure


def curves_figure(curves: pd.DataFrame, title: str) -> Figure:
    events = list(curves.groupby("event", sort=False))[:MOST_PANELS]
    figure, axes = panels(len(events), title, height=2.6)
    for ax, (event, curve) in zip(axes, events, strict=True):
        legend = draw_curves(curve, ax, name_events=False).get_legend()
        ax.set_title(wrapped(event, 40))
        assert legend
        keys = legend.legend_handles, [text.get_text() for text in legend.get_texts()]
        legend.remove()
    legend_below(figure, *keys)
    return figure


def residuals_figure(points: pd.DataFrame, bins: pd.DataFrame, title: str) -> Figure:
    """A panel for each value of `against`. In a sound model the residuals are standard normal throughout."""
    names, events = bins["against"].unique()[:MOST_PANELS], bins["event"].unique()[:_MOST_EVENTS]
    figure, axes = panels(len(names), title, 3 if len(names) > 4 or len(names) == 3 else 2, 2.1, sharey=True)
    handles: dict[str, Any] = {}
    for ax, name in zip(axes, names, strict=True):
        dots, means = points[points["against"] == name], bins[bins["against"] == name]
        kept, aside = dots[~dots["aside"]], dots[dots["aside"]]
        handles["A count"] = ax.scatter(kept["value"], kept["residual"], 4, "0.75", linewidths=0)
        if len(aside):
            handles["Set aside"] = ax.scatter(aside["value"], aside["residual"], 12, "0.3", marker="x", linewidths=0.7)
        ax.axhline(0, color="0.3", linewidth=0.7)
        levels = means.dropna(subset="level").drop_duplicates("value")
        for place, event in enumerate(events):
            own = means[means["event"] == event]
            across = own["value"] + 0.08 * place * bool(len(levels))
            handles[f"{event}: mean, 95% interval"] = ax.errorbar(
                across, own["residual"], own["margin"], color=group_colour(place), fmt="o" if len(levels) else "o-"
            )
        if 0 < len(levels) <= 12:
            ax.set_xticks(
                levels["value"], [wrapped(level, 12, 1) for level in levels["level"]], rotation=90 * (len(levels) > 3)
            )
        elif not len(levels) and dots["value"].min() > 0 and dots["value"].max() > 8 * dots["value"].median():
            ax.set_xscale("log")
            plain_log_ticks(ax.xaxis)
        ax.set(xlabel=wrapped(name, 26), ylim=(-4.3, 4.3))
    figure.supylabel("Quantile residual")
    legend_below(figure, list(handles.values()), list(handles))
    return figure
