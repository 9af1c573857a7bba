"""The paper's Figures 3 and 4, for any panel."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paneldpd.core.arrays import Array
from paneldpd.drawing.style import group_colour, legend_below, panels, plain_log_ticks, shortened
from paneldpd.panel import Panel

_MOST_NAMED_SUBJECTS = 60
_MOST_STEPS = 500  # Thinner bars than these would vanish.
_MOST_SINGLE_COUNTS = 12  # Up to this count, each has a class of its own.


def stacked_figure(panel: Panel, title: str) -> Figure:
    """Figure 3. Many subjects are ranked by their totals, and drawn as one outline."""
    totals = _subject_totals(panel)
    figure, (ax,) = panels(1, title)
    if len(totals) <= _MOST_NAMED_SUBJECTS:
        handles, heights = _draw_named_subjects(ax, totals)
    else:
        handles, heights = _draw_ranked_subjects(ax, totals)

    ceiling = 6 * np.quantile(heights[heights > 0], 0.9)
    if heights.max() > ceiling:
        ax.set_ylim(0, ceiling)
        ax.set_title(f"Cut off at the top: the largest total is {totals.sum(axis=1).max():,}", fontsize=8, loc="left")
    ax.set_ylabel("Events")
    ax.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.grid(visible=False, axis="x")
    legend_below(figure, handles, list(totals.columns))
    return figure


def _subject_totals(panel: Panel) -> pd.DataFrame:
    """(subjects, event types), with the most frequent type first."""
    totals = panel.data.groupby(["subject", "event"], observed=False)["count"].sum().unstack()
    by_frequency = panel.totals.sort_values(ascending=False, kind="stable").index
    return totals[by_frequency.tolist()]


def _draw_named_subjects(ax: Axes, totals: pd.DataFrame) -> tuple[list[Any], Array]:
    """A bar for each subject. Gives a legend handle for each event type, and the heights of the stacks."""
    positions = np.arange(len(totals)) + 0.5
    handles = []
    bottom = np.zeros(len(totals))
    for place, event in enumerate(totals.columns):
        counts = totals[event].to_numpy()
        handles.append(ax.bar(positions, counts, width=0.8, bottom=bottom, color=group_colour(place), linewidth=0))
        bottom = bottom + counts
    ax.set_xticks(positions, labels=[shortened(name, 12) for name in totals.index], rotation=90, fontsize=6)
    ax.set(xlabel="Subject", xlim=(0, len(totals)))
    return handles, bottom


def _draw_ranked_subjects(ax: Axes, totals: pd.DataFrame) -> tuple[list[Any], Array]:
    """Steps that average neighbours in rank. Gives the same as `_draw_named_subjects`."""
    ranked = _ranked(totals[totals.sum(axis=1) > 0])
    subjects_in_step = math.ceil(len(ranked) / _MOST_STEPS)
    step_means = ranked.groupby(np.arange(len(ranked)) // subjects_in_step).mean()
    edges = np.append(np.arange(0, len(ranked), subjects_in_step), len(ranked))

    handles = []
    bottom = np.zeros(len(step_means))
    for place, event in enumerate(step_means.columns):
        top = bottom + step_means[event].to_numpy()
        colour = group_colour(place)
        handles.append(ax.stairs(top, edges, baseline=bottom, fill=True, color=colour, linewidth=0, antialiased=False))
        bottom = top

    if subjects_in_step > 1:
        ax.set_title(f"Each step is the mean of {subjects_in_step} subjects", fontsize=8, loc="right")
    left_out = f"{len(totals) - len(ranked):,} of {len(totals):,} had no events and are not drawn"
    ax.set(xlabel=f"Subjects, ranked by their totals ({left_out})", xlim=(0, len(ranked)))
    return handles, bottom


def _ranked(totals: pd.DataFrame) -> pd.DataFrame:
    """Downward by the sum over event types, with ties broken by each type in turn."""
    keys = [totals.sum(axis=1), *(totals[event] for event in totals.columns)]
    order = np.lexsort([-key for key in reversed(keys)])  # It sorts by its last key first.
    return totals.iloc[order]


class _AreaScale(NamedTuple):
    """From a value to a bubble's area in square points."""

    least_value: float
    greatest_value: float
    greatest_area: float

    def area(self, value: Any) -> Any:
        value_range = (self.greatest_value - self.least_value) or 1
        return 6 + self.greatest_area * (value - self.least_value) / value_range


def bubble_figure(panel: Panel, sizes: pd.Series | None, title: str) -> Figure:
    """Figure 4. Subjects with like counts share a bubble, whose area is their mean of `sizes`, or their number."""
    totals = _subject_totals(panel)
    x_counts = totals.iloc[:, 0]
    x_label = f"Total of {shortened(totals.columns[0])}"
    if len(totals.columns) > 1:
        y_counts = totals.iloc[:, 1]
        y_label = f"Total of {shortened(totals.columns[1])}"
    else:
        y_counts = panel.data.groupby("subject")["count"].max()
        y_label = "Largest count in one interval"
    x_classes, x_ticks = _classes(x_counts.to_numpy())
    y_classes, y_ticks = _classes(y_counts.to_numpy())

    subjects_in_bubble = x_counts.groupby([x_classes, y_classes]).size()
    if sizes is None:
        values = subjects_in_bubble
        heading = "Area: number of subjects"
    else:
        subject_sizes = sizes.groupby(panel.data["subject"].array).mean()
        values = subject_sizes.groupby([x_classes, y_classes]).mean()
        heading = f"Area: mean of {shortened(sizes.name)}"
    points_between_classes = 190 / max(len(y_ticks), len(x_ticks) * 0.6)
    scale = _AreaScale(
        least_value=min(values.min(), 0),
        greatest_value=values.max(),
        greatest_area=min(600, 0.8 * points_between_classes**2),
    )

    figure, (ax,) = panels(1, title)
    figure.set_figheight(4.3)
    bubbles = ax.scatter(
        x=values.index.get_level_values(0),
        y=values.index.get_level_values(1),
        s=scale.area(values.fillna(scale.least_value)),
        c=subjects_in_bubble,
        norm=colors.LogNorm(1, max(subjects_in_bubble.max(), 2)),
        edgecolors="0.2",
        linewidths=0.4,
    )
    colour_bar = figure.colorbar(bubbles, label="Subjects in the bubble")
    plain_log_ticks(colour_bar.ax.yaxis)
    ax.set_xticks(range(len(x_ticks)), labels=x_ticks, rotation=45 if len(x_ticks) > 10 else 0)
    ax.set_yticks(range(len(y_ticks)), labels=y_ticks)
    ax.set(xlabel=x_label, ylabel=y_label, xlim=(-0.7, len(x_ticks) - 0.3), ylim=(-0.7, len(y_ticks) - 0.3))
    _add_area_legend(figure, ax, scale, heading)
    return figure


def _add_area_legend(figure: Figure, ax: Axes, scale: _AreaScale, heading: str) -> None:
    round_values = ticker.MaxNLocator(4).tick_values(scale.least_value, scale.greatest_value)
    keys = [value for value in round_values if scale.least_value < value <= scale.greatest_value]
    if not keys:
        keys = [scale.greatest_value]
    handles = [ax.scatter([], [], s=scale.area(key), c="white", edgecolors="0.2", linewidths=0.6) for key in keys]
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


def _classes(counts: Array) -> tuple[Array, list[str]]:
    """Each count's class, and the classes' labels. Large counts share classes that double in width."""
    if counts.max() <= _MOST_SINGLE_COUNTS:
        edges = np.arange(counts.max() + 2)
    else:
        edges = np.concatenate([np.arange(5), 5 * 2 ** np.arange(40)])
    classes = np.searchsorted(edges, counts, side="right") - 1

    labels = []
    for place in range(classes.max() + 1):
        lowest = edges[place]
        highest = edges[place + 1] - 1
        labels.append(f"{lowest}" if lowest == highest else f"{lowest}–{highest}")
    return classes, labels
