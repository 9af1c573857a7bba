"""Figures of the simulation study. Error bars are 95% Monte Carlo intervals."""

from itertools import product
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


def bias_figure(rows: pd.DataFrame, title: str) -> Figure:
    """Figures 1 and 2: one scenario's bias against ε."""
    parameters = _parameters(rows)
    with_medians = ruled_by_bounds(rows)
    figure, axes = panels(len(parameters), title=f"{title}. {bound_note(with_medians)}".strip(" ."))
    for ax, parameter in zip(axes, parameters, strict=True):
        panel_rows = rows[rows["parameter"] == parameter]
        ax.axhline(0, color="0.6", linewidth=0.8)
        handles = _draw_estimators(ax, panel_rows, measure="bias")
        if parameter in with_medians:
            _draw_median_bias(ax, panel_rows)
        ax.set(title=symbol(parameter), xlabel=_EPSILON, ylabel="Bias", ylim=_bias_limits(panel_rows))
        _note_off_scale(ax, panel_rows["bias"])
    if with_medians:
        handles["Median"] = axes[0].plot([], [], linestyle="--", linewidth=0.8, color="0.3")[0]
    legend_below(figure, list(handles.values()), list(handles))
    return figure


def _draw_median_bias(ax: Axes, rows: pd.DataFrame) -> None:
    for estimator, line in rows.sort_values("epsilon").groupby("estimator"):
        ax.plot(line["epsilon"], line["median_bias"], linestyle="--", linewidth=0.8, color=look(estimator)["color"])


def _bias_limits(rows: pd.DataFrame) -> tuple[float, float]:
    """Wide enough for 0, the medians and the reliable intervals."""
    reliable = rows[_is_reliable(rows, "bias")]
    half_widths = 1.96 * reliable["bias_mcse"].fillna(0)
    low = np.nanmin([0, *(reliable["bias"] - half_widths), *rows["median_bias"]])
    high = np.nanmax([0, *(reliable["bias"] + half_widths), *rows["median_bias"]])
    margin = (high - low) / 12
    return low - margin, high + margin + 1e-9


def mse_figure(rows: pd.DataFrame, title: str) -> Figure:
    """What robustness buys and costs: a column for each contamination, and a row for each parameter."""
    parameters = _parameters(rows)
    contaminations = sorted(rows["contamination"].unique(), reverse=True)
    dominated = [symbol(name) for name in ruled_by_bounds(rows)]
    if dominated:
        title += f". Fits at a bound rule the MSE of {join_words(dominated)}"

    grid = list(product(parameters, contaminations))
    figure, axes = panels(len(grid), title, columns=len(contaminations), height=1.6, sharex=True, sharey="row")
    for ax, (parameter, contamination) in zip(axes, grid, strict=True):
        parameter_rows = rows[rows["parameter"] == parameter]
        panel_rows = parameter_rows[parameter_rows["contamination"] == contamination]
        handles = _draw_estimators(ax, panel_rows, measure="mse")
        ax.set(yscale="log", ylim=_mse_limits(parameter_rows))
        plain_log_ticks(ax.yaxis)
        _note_off_scale(ax, panel_rows["mse"])
        if parameter == parameters[0]:
            ax.set_title(f"Contamination: {contamination}")
        if parameter == parameters[-1]:
            ax.set_xlabel(_EPSILON)
        if contamination == contaminations[0]:
            ax.set_ylabel(f"MSE of {symbol(parameter)}")
    legend_below(figure, list(handles.values()), list(handles))
    return figure


def _mse_limits(rows: pd.DataFrame) -> tuple[float, float] | None:
    reliable = rows.loc[_is_reliable(rows, "mse"), "mse"].dropna()
    if reliable.empty:
        return None
    return reliable.min() / 1.6, reliable.max() * 1.8


def chosen_gamma_figure(chosen: pd.DataFrame, title: str) -> Figure:
    """How often each rule chose each γ: a bubble's area is the share of replicates."""
    scenarios = list(chosen.groupby(["design", "contamination"]))
    columns = 3 if len(scenarios) % 3 == 0 else 2
    figure, axes = panels(len(scenarios), title, columns=columns, height=2.6, sharey=True)
    rules = sorted(chosen["estimator"].unique())
    handles = {}
    for ax, ((design, contamination), rows) in zip(axes, scenarios, strict=True):
        epsilons = np.unique(rows["epsilon"])
        for place, rule in enumerate(rules):
            choices = rows[rows["estimator"] == rule]
            shares = choices["replicates"] / choices.groupby("epsilon")["replicates"].transform("sum")
            positions = np.searchsorted(epsilons, choices["epsilon"]) + 0.26 * (place - 1)  # Rules stand side by side.
            colour = look(rule)["color"]
            ax.scatter(positions, choices["gamma"], s=110 * shares, c=colour, alpha=0.75, linewidths=0)
            handles[estimator_label(rule)] = ax.scatter([], [], s=40, c=colour)
        ax.set_xticks(range(len(epsilons)), labels=[f"{epsilon:g}" for epsilon in epsilons], fontsize=8)
        ax.set(title=f"{design}, {contamination}", xlabel=_EPSILON, ylabel="Chosen γ")
        ax.label_outer()
    legend_below(figure, list(handles.values()), list(handles))
    return figure


def _draw_estimators(ax: Axes, rows: pd.DataFrame, measure: str) -> dict[str, Any]:
    """A line over ε for each estimator, side by side so that their bars do not hide each other. Gives the legend."""
    estimators = sorted(rows["estimator"].unique())
    spacing = 0.009 * max(rows["epsilon"].max(), 0.01)
    middle = (len(estimators) - 1) / 2
    handles = {}
    for place, estimator in enumerate(estimators):
        line = rows[rows["estimator"] == estimator].sort_values("epsilon")
        positions = line["epsilon"] + spacing * (place - middle)
        half_widths = 1.96 * line[f"{measure}_mcse"].fillna(0)
        handle = ax.errorbar(positions, line[measure], yerr=half_widths, elinewidth=0.7, **look(estimator))
        handles[estimator_label(estimator)] = handle
    return handles


def _is_reliable(rows: pd.DataFrame, measure: str) -> pd.Series:
    """Only these rows set an axis. In the others, a few fits that missed their data dominate the measure."""
    no_misfits = rows["misfit"] == 0
    precise = rows[f"{measure}_mcse"] < 0.25 * rows[measure].abs()
    return no_misfits | precise


def _note_off_scale(ax: Axes, values: pd.Series) -> None:
    _, top = ax.get_ylim()
    hidden = int((values > top).sum())
    if hidden:
        ax.text(0.02, 0.98, f"{hidden} off the scale, from failed fits", va="top", fontsize=7, transform=ax.transAxes)


def _parameters(rows: pd.DataFrame) -> list[str]:
    return [name for name in rows["parameter"].unique() if not name.startswith("total")]
