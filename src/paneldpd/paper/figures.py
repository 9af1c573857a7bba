"""Figures of the simulation study. Error bars are 95% Monte Carlo intervals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paneldpd.drawing.style import legend_below, look, panels, plain_log_ticks
from paneldpd.errors import join_words
from paneldpd.labels import estimator_label, symbol
from paneldpd.paper.performance import bound_note, ruled_by_bounds

_EPSILON = "Contaminated share ε"


def _series(ax: Axes, rows: pd.DataFrame, measure: str) -> dict[str, Any]:
    """A line over ε for each estimator, side by side so that their bars do not hide each other."""
    estimators, handles = sorted(rows["estimator"].unique()), {}
    gap = 0.009 * max(rows["epsilon"].max(), 0.01)
    for place, estimator in enumerate(estimators):
        own = rows[rows["estimator"] == estimator].sort_values("epsilon")
        shifted = own["epsilon"] + gap * (place - (len(estimators) - 1) / 2)
        bars = 1.96 * own[f"{measure}_mcse"].fillna(0)
        handles[estimator_label(estimator)] = ax.errorbar(
            shifted, own[measure], bars, elinewidth=0.7, **look(estimator)
        )
    return handles


def _sound(rows: pd.DataFrame, measure: str) -> pd.Series:
    """Only these set an axis: the rows that fits which missed their data do not rule."""
    return (rows["misfit"] == 0) | (rows[f"{measure}_mcse"] < 0.25 * rows[measure].abs())


def _note_off_scale(ax: Axes, values: pd.Series) -> None:
    if beyond := int((values > ax.get_ylim()[1]).sum()):
        ax.text(0.02, 0.98, f"{beyond} off the scale, from failed fits", va="top", fontsize=7, transform=ax.transAxes)


def _parameters(rows: pd.DataFrame) -> list[str]:
    return [name for name in rows["parameter"].unique() if not name.startswith("total")]


def bias_figure(rows: pd.DataFrame, title: str) -> Figure:
    """Figures 1 and 2: one scenario's bias against ε."""
    names, ruled = _parameters(rows), ruled_by_bounds(rows)
    figure, axes = panels(len(names), f"{title}. {bound_note(ruled)}".strip(" ."))
    for ax, name in zip(axes, names, strict=True):
        ax.axhline(0, color="0.6", linewidth=0.8)
        handles = _series(ax, own := rows[rows["parameter"] == name], "bias")
        for estimator, each in own.sort_values("epsilon").groupby("estimator") if name in ruled else ():
            ax.plot(each["epsilon"], each["median_bias"], linestyle="--", linewidth=0.8, color=look(estimator)["color"])
        sound = own[_sound(own, "bias")]
        spread = 1.96 * sound["bias_mcse"].fillna(0)
        low, high = (
            pick([0, *(sound["bias"] + sign * spread), *own["median_bias"]])
            for pick, sign in ((np.nanmin, -1), (np.nanmax, 1))
        )
        ax.set(
            title=symbol(name),
            xlabel=_EPSILON,
            ylabel="Bias",
            ylim=(low - (high - low) / 12, high + (high - low) / 12 + 1e-9),
        )
        _note_off_scale(ax, own["bias"])
    if ruled:
        handles["Median"] = axes[0].plot([], [], linestyle="--", linewidth=0.8, color="0.3")[0]
    legend_below(figure, list(handles.values()), list(handles))
    return figure


def mse_figure(rows: pd.DataFrame, title: str) -> Figure:
    """What robustness buys and costs: a column for each contamination, and a row for each parameter."""
    names, kinds = _parameters(rows), sorted(rows["contamination"].unique(), reverse=True)
    ruled = join_words([symbol(name) for name in ruled_by_bounds(rows)])
    title += f". Fits at a bound rule the MSE of {ruled}" * bool(ruled)
    figure, axes = panels(len(names) * len(kinds), title, len(kinds), 1.6, sharex=True, sharey="row")
    for place, ax in enumerate(axes):
        name, kind = names[place // len(kinds)], kinds[place % len(kinds)]
        handles = _series(ax, rows[(rows["parameter"] == name) & (rows["contamination"] == kind)], "mse")
        shown = rows.loc[(rows["parameter"] == name) & _sound(rows, "mse"), "mse"].dropna()
        ax.set(yscale="log", ylim=(shown.min() / 1.6, shown.max() * 1.8) if len(shown) else None)
        plain_log_ticks(ax.yaxis)
        _note_off_scale(ax, rows.loc[(rows["parameter"] == name) & (rows["contamination"] == kind), "mse"])
        ax.set_title(f"Contamination: {kind}" if place < len(kinds) else "")
        ax.set_ylabel("" if place % len(kinds) else f"MSE of {symbol(name)}")
        ax.set_xlabel(_EPSILON if name == names[-1] else "")
    legend_below(figure, list(handles.values()), list(handles))
    return figure


def chosen_gamma_figure(chosen: pd.DataFrame, title: str) -> Figure:
    """How often each rule chose each γ: a bubble's area is the share of replicates."""
    scenarios = list(chosen.groupby(["design", "contamination"]))
    figure, axes = panels(len(scenarios), title, 3 if len(scenarios) % 3 == 0 else 2, 2.6, sharey=True)
    rules, handles = sorted(chosen["estimator"].unique()), {}
    for ax, ((design, contamination), rows) in zip(axes, scenarios, strict=True):
        levels = np.unique(rows["epsilon"])
        for place, rule in enumerate(rules):
            own = rows[rows["estimator"] == rule]
            share = own["replicates"] / own.groupby("epsilon")["replicates"].transform("sum")
            across, colour = (np.searchsorted(levels, own["epsilon"]) + 0.26 * (place - 1), look(rule)["color"])
            ax.scatter(across, own["gamma"], 110 * share, colour, alpha=0.75, linewidths=0)
            handles[estimator_label(rule)] = ax.scatter([], [], 40, colour)
        ax.set_xticks(range(len(levels)), [f"{level:g}" for level in levels], fontsize=8)
        ax.set(title=f"{design}, {contamination}", xlabel=_EPSILON, ylabel="Chosen γ")
        ax.label_outer()
    legend_below(figure, list(handles.values()), list(handles))
    return figure
