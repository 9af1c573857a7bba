"""Figures of the simulation study. Error bars are 95% Monte Carlo intervals, and every axis holds them whole."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paneldpd.core.arrays import Array
from paneldpd.drawing.style import group_colour, legend_below, look, panels, plain_log_ticks
from paneldpd.errors import join_words
from paneldpd.labels import estimator_label, symbol
from paneldpd.paper.claims import DPD_BEST_WHEN_CONTAMINATED, MLE_BEST_WHEN_CLEAN
from paneldpd.paper.performance import bound_note, dominated_by_bounds
from paneldpd.paper.scenarios import CONTAMINATIONS

_EPSILON = "Contaminated share ε"
_HEADINGS = {
    "paper": "paper\n(the usual rate)",
    "gross": "gross\n(10 times the rate)",
    "cell": "cell\n(one high count)",
}
_MEDIAN_LOOK: dict[str, Any] = {"linestyle": "--", "linewidth": 0.8, "marker": ""}


def gain_figure(ratios: pd.DataFrame) -> Figure:
    """When DPD wins: the MLE's loss over DPD's against ε, from the ratios that decide the claims."""
    rows = _mle_over_dpd(ratios)
    if rows.empty:
        figure, (ax,) = panels(1, "This simulation does not fit both the MLE and DPD")
        ax.set_axis_off()
        return figure

    contaminations = _contaminations(rows) or ["paper"]  # A run may have clean data only.
    title = f"The MLE against DPD at γ = {rows['gamma'].iloc[0]}, on simulated data"
    figure, axes = panels(len(contaminations), title, columns=len(contaminations), sharex=True, sharey=True)
    figure.set_size_inches(5, 3.7)  # Narrow, so that its text can be read on a phone.
    handles = {}
    for ax, contamination in zip(axes, contaminations, strict=True):
        panel_rows = rows[(rows["contamination"] == contamination) | (rows["epsilon"] == 0)]
        for place, (design, line) in enumerate(panel_rows.sort_values("epsilon").groupby("design")):
            bars = _log_scale_bars(line["ratio"], line["ratio_mcse"])
            marker = "os^Dv"[place % 5]
            handles[design] = ax.errorbar(
                line["epsilon"], line["ratio"], yerr=bars, color=group_colour(place), marker=marker, elinewidth=0.7
            )
        ax.axhline(1, color="0.2", linewidth=0.8)
        ax.set_title(_HEADINGS[contamination], fontsize=9)
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes[len(axes) // 2].set_xlabel(_EPSILON)
    _mark_who_wins(axes)
    legend_below(figure, list(handles.values()), list(handles))
    return figure


def _mle_over_dpd(ratios: pd.DataFrame) -> pd.DataFrame:
    """The claim about clean data has the ratio the other way up."""
    ratios = ratios[ratios["decides"]]
    contaminated = ratios[ratios["claim"] == DPD_BEST_WHEN_CONTAMINATED]
    clean = ratios[ratios["claim"] == MLE_BEST_WHEN_CLEAN]
    inverted = clean.assign(ratio=1 / clean["ratio"], ratio_mcse=clean["ratio_mcse"] / clean["ratio"] ** 2)
    return pd.concat([inverted.assign(gamma=clean["worse"]), contaminated.assign(gamma=contaminated["better"])])


def _mark_who_wins(axes: list[Axes]) -> None:
    """Shade the ratios above 1, and name both sides. The axes share their scale."""
    first = axes[0]
    first.set(yscale="log", ylabel="The MLE's loss over DPD's")
    bottom, top = first.get_ylim()
    bottom = bottom / 1.3  # Room for the words.
    top = max(top, 1.5)
    first.set_ylim(bottom, top)
    plain_log_ticks(first.yaxis)
    for ax in axes:
        ax.axhspan(1, top, color="#0072B2", alpha=0.07, linewidth=0)
    first.text(0.05, 0.98, "DPD is better", va="top", transform=first.transAxes)
    first.text(0.05, 0.02, "MLE is better", va="bottom", transform=first.transAxes)


def bias_figure(rows: pd.DataFrame, printed: pd.DataFrame | None, title: str) -> Figure:
    """Figures 1 and 2: bias against ε. Any printed values stand beside ours, on the same scale."""
    parameters = _parameters(rows)
    with_medians = dominated_by_bounds(rows)
    title = f"{title}. {bound_note(with_medians)}".strip(" .")
    if printed is None:
        figure, our_axes = panels(len(parameters), title)
    else:
        figure, axes = panels(2 * len(parameters), title, columns=2, height=1.6, sharex=True, sharey="row")
        our_axes = axes[::2]

    handles: dict[str, Any] = {}
    for ax, parameter in zip(our_axes, parameters, strict=True):
        panel_rows = rows[rows["parameter"] == parameter]
        ax.axhline(0, color="0.6", linewidth=0.8)
        handles |= _draw_estimators(ax, panel_rows, measure="bias")
        if parameter in with_medians:
            _draw_lines(ax, panel_rows, measure="median_bias", **_MEDIAN_LOOK)
        ax.set(title=f"{symbol(parameter)}, ours", ylabel="Bias")
        ax.locator_params(axis="x", nbins=4)
    if printed is not None:
        for ax, parameter in zip(axes[1::2], parameters, strict=True):
            ax.axhline(0, color="0.6", linewidth=0.8)
            handles |= _draw_lines(ax, printed[printed["parameter"] == parameter], measure="bias")
            ax.set_title(f"{symbol(parameter)}, printed")
    for ax in figure.axes[-2:]:
        ax.set_xlabel(_EPSILON)
    if with_medians:
        handles["Median"] = our_axes[0].plot([], [], color="0.3", **_MEDIAN_LOOK)[0]
    legend_below(figure, list(handles.values()), list(handles))
    return figure


def mse_figure(rows: pd.DataFrame, title: str) -> Figure:
    """What robustness buys and costs: a column for each contamination, and a row for each parameter."""
    parameters = _parameters(rows)
    contaminations = _contaminations(rows)
    dominated = [symbol(name) for name in dominated_by_bounds(rows)]
    if dominated:
        title += f". Fits at a bound dominate the MSE of {join_words(dominated)}"

    grid = list(product(parameters, contaminations))
    figure, axes = panels(len(grid), title, columns=len(contaminations), height=1.6, sharex=True, sharey="row")
    for ax, (parameter, contamination) in zip(axes, grid, strict=True):
        panel_rows = rows[(rows["parameter"] == parameter) & (rows["contamination"] == contamination)]
        ax.set_yscale("log")
        handles = _draw_estimators(ax, panel_rows, measure="mse")
        if parameter == parameters[0]:
            ax.set_title(_HEADINGS[contamination])
        if parameter == parameters[-1]:
            ax.set_xlabel(_EPSILON)
        if contamination == contaminations[0]:
            ax.set_ylabel(f"MSE of {symbol(parameter)}")
    for ax in axes:  # The ticks depend on the limits, which a whole row sets.
        plain_log_ticks(ax.yaxis)
    legend_below(figure, list(handles.values()), list(handles))
    return figure


def chosen_gamma_figure(chosen: pd.DataFrame) -> Figure:
    """How often each rule chose each γ."""
    title = "The γ that each rule chooses on simulated data. Areas are shares of replicates"
    contaminations = _contaminations(chosen)
    grid = list(product(chosen["design"].unique(), contaminations))
    figure, axes = panels(len(grid), title, columns=len(contaminations), height=2.2, sharey=True)
    rules = sorted(chosen["estimator"].unique())
    handles = {}
    for ax, (design, contamination) in zip(axes, grid, strict=True):
        rows = chosen[(chosen["design"] == design) & (chosen["contamination"] == contamination)]
        epsilons = np.unique(rows["epsilon"])
        for place, rule in enumerate(rules):
            choices = rows[rows["estimator"] == rule]
            shares = choices["replicates"] / choices.groupby("epsilon")["replicates"].transform("sum")
            positions = np.searchsorted(epsilons, choices["epsilon"]) + 0.26 * (place - 1)  # Rules stand side by side.
            colour = look(rule)["color"]
            ax.scatter(positions, choices["gamma"], s=70 * shares, c=colour, alpha=0.75, linewidths=0)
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
        mcse = line[f"{measure}_mcse"].fillna(0)
        bars = _log_scale_bars(line[measure], mcse) if ax.get_yscale() == "log" else 1.96 * mcse
        handle = ax.errorbar(positions, line[measure], yerr=bars, elinewidth=0.7, **look(estimator))
        handles[estimator_label(estimator)] = handle
    return handles


def _draw_lines(ax: Axes, rows: pd.DataFrame, measure: str, **style: Any) -> dict[str, Any]:
    """As `_draw_estimators`, for values that have no Monte Carlo error."""
    handles = {}
    for estimator, line in rows.sort_values("epsilon").groupby("estimator"):
        (handle,) = ax.plot(line["epsilon"], line[measure], **(look(estimator) | style))
        handles[estimator_label(estimator)] = handle
    return handles


def _log_scale_bars(values: pd.Series, mcse: pd.Series) -> Array:
    """The distances down and up to a normal interval for the log of each value, which never reaches 0."""
    factor = np.exp(1.96 * mcse / values)
    return np.array([values - values / factor, values * factor - values])


def _contaminations(rows: pd.DataFrame) -> list[str]:
    present = set(rows["contamination"])
    return [name for name in CONTAMINATIONS if name in present]


def _parameters(rows: pd.DataFrame) -> list[str]:
    return [name for name in rows["parameter"].unique() if not name.startswith("total")]
