"""The figures that a results section needs: effects, curves and residuals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from paneldpd.drawing.curves import draw_curves
from paneldpd.drawing.style import MOST_PANELS, group_colour, legend_below, look, panels, plain_log_ticks, wrapped
from paneldpd.labels import estimator_label, with_interval

_MOST_ROWS, _MOST_EVENTS = 60, 6


def forest_figure(
    rows: pd.DataFrame, rivals: pd.DataFrame, sensitive: list[str], measure: str, plain: str, title: str
) -> Figure:
    """`rows` has name, estimator, value, lower and upper, with the reported estimator first and no failed fit.

    `rivals` has `analysis` in place of `estimator`. A sensitive effect gets that word in place of one estimate.
    `plain` names the fit to all the data.
    """
    names = rows["name"].unique()[:_MOST_ROWS]
    cut = f" (the first {_MOST_ROWS})" if rows["name"].nunique() > _MOST_ROWS else ""
    figure, (ax,) = panels(1, f"{title}: {measure.lower()}s with 95% intervals{cut}")
    if not len(names):
        figure.set_figheight(2.3)
        ax.text(0.5, 0.5, "No fit succeeded.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return figure

    styles = {}
    for estimator in rows["estimator"].unique():
        styles[plain if estimator == "0" else estimator_label(estimator)] = look(estimator)
    points = rows.assign(analysis=rows["estimator"].map(dict(zip(rows["estimator"].unique(), styles, strict=True))))
    for place, analysis in enumerate(rivals["analysis"].unique()):
        styles[analysis] = {"color": group_colour(place), "marker": "D", "mfc": "white"}
    points = pd.concat([points, rivals], ignore_index=True) if len(rivals) else points
    points = points[points["name"].isin(names)]

    of_effect = points.groupby("name")["name"]
    most = max(of_effect.size().max(), 2)
    offsets = (of_effect.cumcount() - (of_effect.transform("size") - 1) / 2) * 0.6 / most
    points = points.assign(height=pd.Index(names).get_indexer(points["name"]) + offsets)
    figure.set_figheight(1.6 + 0.18 * most * max(len(names), 2))
    low, high = _axis_limits(points, measure)
    handles = []
    for analysis, style in styles.items():
        drawn = points[points["analysis"] == analysis]
        bars = np.abs(drawn[["lower", "upper"]].clip(low / 2, high * 2).to_numpy().T - drawn["value"].to_numpy())
        handles.append(
            ax.errorbar(drawn["value"], drawn["height"], xerr=np.nan_to_num(bars), linestyle="", markersize=5, **style)
        )
    if measure == "Rate ratio":
        ax.axvline(1, color="0.4", linewidth=0.8)
    ax.set(xscale="log", xlim=(low, high), ylim=(len(names) - 0.5, -0.5), xlabel=measure)
    plain_log_ticks(ax.xaxis)
    ax.set_yticks(range(len(names)), [wrapped(name, 30) for name in names])
    ax.grid(visible=False, axis="y")

    first = points.drop_duplicates("name").itertuples()
    texts = ["sensitive" if row.name in sensitive else with_interval(row.value, row.lower, row.upper) for row in first]
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(range(len(names)), texts)
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    legend_below(figure, handles, list(styles))
    return figure


def _axis_limits(points: pd.DataFrame, measure: str) -> tuple[float, float]:
    """An interval that is open, or nearly so, runs off the axis."""
    centres = points["value"].to_numpy().clip(1e-9, 1e12)
    if measure == "Rate ratio":
        centres = np.append(centres, 1)
    low = max(points["lower"].min(), centres.min() / 20)
    high = min(points["upper"].max(), centres.max() * 20)
    return np.fmin(low, centres.min()) / 1.1, np.fmax(high, centres.max()) * 1.1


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
            handles["Down-weighted"] = ax.scatter(
                aside["value"], aside["residual"], 12, "0.3", marker="x", linewidths=0.7
            )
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
