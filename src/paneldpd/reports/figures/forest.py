"""Forest plots: a line for each estimate, under headings."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from paneldpd.drawing.style import legend_below, panels, plain_log_ticks, wrapped
from paneldpd.reports.content.cells import intervals, limits_of

_MOST_LINES = 70
_LINE_HEIGHT = 0.21  # Inches.
_WRAPPED_LINE = 0.7  # What each further line of a label adds, as a share of that.
_LABEL_WIDTH = 40
_STYLES: dict[str, dict[str, Any]] = {
    "main": {"color": "#000000", "marker": "s"},
    "rival": {"color": "#6B7280", "marker": "o", "markerfacecolor": "white"},
    "disagrees": {"color": "#D55E00", "marker": "D"},
    "range": {"color": "#F2B98A", "marker": "", "elinewidth": 5, "capsize": 0},
}


def forest_figure(rows: pd.DataFrame, title: str, measure: str, interval: str, margin: float | None) -> Figure:
    """`rows` has `heading`, `label`, `kind`, `value`, `lower` and `upper`. One with no label stands on its heading."""
    lines = _with_headings(rows)
    if len(lines) > _MOST_LINES:
        title += f" (the first {_MOST_LINES} lines)"
        lines = lines.head(_MOST_LINES)
    labels = [wrapped(label, _LABEL_WIDTH, lines=8) for label in lines["label"]]
    heights = np.array([1 + _WRAPPED_LINE * label.count("\n") for label in labels])
    lines.index = pd.Index(np.cumsum(heights) - heights / 2)
    figure, (ax,) = panels(1, title)
    figure.set_figheight(1.2 + _LINE_HEIGHT * max(heights.sum(), 3))
    points = lines.dropna(subset="value")
    if points.empty:
        ax.text(0.5, 0.5, "No fit succeeded.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return figure

    marks = [1, margin or 1] if measure == "Rate ratio" else []
    low, high = _axis_limits(points, marks)
    for kind, drawn in points.groupby("kind"):
        limits = drawn[["lower", "upper"]].clip(low / 2, high * 2).to_numpy().T
        bars = np.nan_to_num(np.abs(limits - drawn["value"].to_numpy()))
        ax.errorbar(drawn["value"], drawn.index, xerr=bars, linestyle="", markersize=4.5, **_STYLES[kind])
    if marks:
        ax.axvline(1, color="0.4", linewidth=0.8)
    if marks and margin is not None:
        line = ax.axvline(margin, color="#0072B2", linewidth=0.9, linestyle="--")
        legend_below(figure, [line], [f"Non-inferiority margin, {margin:g}"])
    ax.set(xscale="log", xlim=(low, high), ylim=(heights.sum() + 0.1, -0.1), xlabel=f"{measure} ({interval})")
    plain_log_ticks(ax.xaxis)
    ax.grid(visible=False, axis="y")
    ax.tick_params(axis="y", length=0)
    ax.set_yticks(lines.index, labels)
    for tick, is_heading in zip(ax.get_yticklabels(), lines["is_heading"], strict=True):
        tick.set_fontweight("bold" if is_heading else "normal")
    # Plain texts cost a fraction of a second axis's ticks.
    for height, text in lines["text"].items():
        ax.text(1.03, height, text, transform=ax.get_yaxis_transform(), va="center")
    return figure


def _with_headings(rows: pd.DataFrame) -> pd.DataFrame:
    """A line for each row, and one before each heading's rows. A `note` of the first goes beside the heading."""
    lines = []
    rows = rows.assign(text=intervals(rows[["value", "lower", "upper"]]))
    for heading, section in rows.groupby("heading", sort=False):
        first = section.iloc[0]
        if first["label"]:
            lines.append({"label": heading, "is_heading": True, "text": first.get("note", "")})
        for row in section.to_dict("records"):
            text = row["text"]
            if row["kind"] == "range":
                text = limits_of(text)
            elif np.isnan(row["value"]):
                text = row.get("verdict", "not available")
            lines.append({**row, "label": row["label"] or heading, "is_heading": not row["label"], "text": text})
    return pd.DataFrame(lines, columns=["label", "is_heading", "text", "kind", "value", "lower", "upper"])


def _axis_limits(points: pd.DataFrame, marks: list[float]) -> tuple[float, float]:
    """An interval that is open, or nearly so, runs off the axis."""
    centres = np.append(points["value"].to_numpy().clip(1e-9, 1e12), marks)
    low = max(points["lower"].min(), centres.min() / 20)
    high = min(points["upper"].max(), centres.max() * 20)
    return np.fmin(low, centres.min()) / 1.1, np.fmax(high, centres.max()) * 1.1
