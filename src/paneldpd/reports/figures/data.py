"""The paper's Figures 3 and 4, for any panel."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib.figure import Figure

from paneldpd.core.arrays import Array
from paneldpd.drawing.style import group_colour, legend_below, panels, plain_log_ticks, shortened
from paneldpd.panel import Panel

_NAMED_SUBJECTS = 60


def _subject_totals(panel: Panel) -> pd.DataFrame:
    """(subjects, event types), with the most frequent type first."""
    totals = panel.data.groupby(["subject", "event"], observed=False)["count"].sum().unstack()
    return totals[panel.totals.sort_values(ascending=False, kind="stable").index.tolist()]


def stacked_figure(panel: Panel, title: str) -> Figure:
    """Figure 3. Many subjects are ranked by their totals, and drawn as one outline."""
    totals = _subject_totals(panel)
    figure, (ax,) = panels(1, title)
    named = len(totals) <= _NAMED_SUBJECTS
    if named:
        ax.set_xticks(
            np.arange(len(totals)) + 0.5, [shortened(name, 12) for name in totals.index], rotation=90, fontsize=6
        )
        ax.set_xlabel("Subject")
    else:
        totals = totals.iloc[np.lexsort((*-totals.to_numpy().T[::-1], -totals.sum(axis=1)))]
        active = totals[totals.sum(axis=1) > 0]
        ax.set_xlabel(
            f"Subjects, ranked by their totals ({len(totals) - len(active):,} of {len(totals):,} had no "
            "events and are not drawn)"
        )
        totals = active
    # Bars thinner than a pixel would vanish, so neighbours in rank are averaged.
    group = np.arange(len(totals)) // -(-len(totals) // 500)
    heights, edges = (totals.groupby(group).mean(), np.append(np.flatnonzero(np.diff(group, prepend=-1)), len(totals)))
    if edges[1] > 1:
        ax.set_title(f"Each step is the mean of {edges[1]} subjects", fontsize=8, loc="right")
    handles, floor = [], np.zeros(len(heights))
    for place, event in enumerate(heights.columns):
        own, colour = heights[event].to_numpy(), group_colour(place)
        handles.append(
            ax.bar(edges[:-1] + 0.5, own, 0.8, floor, color=colour, linewidth=0)
            if named
            else ax.stairs(floor + own, edges, baseline=floor, fill=True, color=colour, linewidth=0, antialiased=False)
        )
        floor = floor + own
    ceiling = 6 * np.quantile(floor[floor > 0], 0.9)
    if floor.max() > ceiling:
        ax.set_ylim(0, ceiling)
        ax.set_title(f"Cut off at the top: the largest total is {totals.sum(axis=1).max():,}", fontsize=8, loc="left")
    ax.set(ylabel="Events", xlim=(0, len(totals)))
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.grid(visible=False, axis="x")
    legend_below(figure, handles, list(heights.columns))
    return figure


def bubble_figure(panel: Panel, sizes: pd.Series | None, title: str) -> Figure:
    """Figure 4. Subjects with like counts share a bubble, whose area is their mean of `sizes`, or their number."""
    totals = _subject_totals(panel)
    if totals.shape[1] > 1:
        up, up_label = totals.iloc[:, 1], f"Total of {shortened(totals.columns[1])}"
    else:
        up, up_label = panel.data.groupby("subject")["count"].max(), "Largest count in one interval"
    (columns, column_labels), (rows, row_labels) = (_classes(totals.iloc[:, 0].to_numpy()), _classes(up.to_numpy()))
    values = np.ones(len(totals)) if sizes is None else sizes.groupby(panel.data["subject"].array).mean().to_numpy()
    bubbles = pd.Series(values).groupby([columns, rows]).agg(["size", "mean"])
    measure = bubbles["size" if sizes is None else "mean"]
    known = measure.dropna()
    zero = min(known.min(), 0)
    largest, span = (
        min(600, (190 / max(len(row_labels), len(column_labels) * 0.6)) ** 2 * 0.8),
        (known.max() - zero) or 1,
    )

    def area(value: Any) -> Any:
        return 6 + largest * (value - zero) / span

    figure, (ax,) = panels(1, title)
    figure.set_figheight(4.3)
    across, upward = (bubbles.index.get_level_values(level) for level in (0, 1))
    norm = colors.LogNorm(1, max(bubbles["size"].max(), 2))
    points = ax.scatter(
        across, upward, area(measure.fillna(zero)), bubbles["size"], norm=norm, edgecolors="0.2", linewidths=0.4
    )
    plain_log_ticks(figure.colorbar(points, label="Subjects in the bubble").ax.yaxis)
    ax.set_xticks(range(len(column_labels)), column_labels, rotation=45 if len(column_labels) > 10 else 0)
    ax.set_yticks(range(len(row_labels)), row_labels)
    ax.set(
        xlabel=f"Total of {shortened(totals.columns[0])}",
        ylabel=up_label,
        xlim=(-0.7, len(column_labels) - 0.3),
        ylim=(-0.7, len(row_labels) - 0.3),
    )
    keys = [key for key in ticker.MaxNLocator(4).tick_values(zero, known.max()) if zero < key <= known.max()] or [
        known.max()
    ]
    handles = [ax.scatter([], [], area(key), "white", edgecolors="0.2", linewidths=0.6) for key in keys]
    heading = "Area: number of subjects" if sizes is None else f"Area: mean of {shortened(sizes.name)}"
    figure.legend(
        handles,
        [f"{key:g}" for key in keys],
        title=heading,
        loc="outside lower center",
        ncols=len(keys),
        handleheight=3,
        handletextpad=1.2,
        labelspacing=1.2,
    )
    return figure


def _classes(counts: Array) -> tuple[Array, list[str]]:
    """Small counts stand alone, and large ones share classes that double in width."""
    edges = np.arange(counts.max() + 2) if counts.max() < 13 else np.concatenate([np.arange(5), 5 * 2 ** np.arange(40)])
    classes = np.searchsorted(edges, counts, side="right") - 1
    spans = zip(edges[: classes.max() + 1], edges[1:] - 1, strict=False)
    return classes, [f"{low}" if low == high else f"{low}–{high}" for low, high in spans]
