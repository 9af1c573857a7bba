"""Figures that set the estimators side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from paneldpd.drawing.style import MOST_PANELS, legend_below, look, panels, wrapped
from paneldpd.labels import USABLE, estimator_label


def fitted_figure(means: pd.DataFrame, estimates: pd.DataFrame, gammas: Sequence[float | None], title: str) -> Figure:
    """Observed against fitted mean counts. Dashed lines are unrestricted fits, where there are both.

    A fit that failed is not drawn.
    """
    sound = estimates.loc[estimates["status"].isin(USABLE), ["gamma", "restricted"]].drop_duplicates()
    means = means[means["gamma"].isin(gammas) | means["gamma"].isna()].merge(sound.assign(sound=True), "left")
    means = means.assign(fitted=means["fitted"].where(means["sound"].notna()))
    events = list(means.groupby("event"))[:MOST_PANELS]
    figure, axes = panels(len(events), title, height=2.5)
    both, handles = means["restricted"].nunique() > 1, dict[str, Any]()
    for ax, (event, rows) in zip(axes, events, strict=True):
        seen = rows.drop_duplicates("time")
        bars = 1.96 * seen["observed_se"].fillna(0)
        handles["Observed, 95% interval"] = ax.errorbar(
            seen["time"], seen["observed"], bars, color="0.45", marker="o", markersize=7, mfc="white", linestyle=""
        )
        for gamma, fits in rows.groupby("gamma", dropna=False):
            for restricted, own in fits.dropna(subset="fitted").groupby("restricted"):
                dashed = both and not restricted
                style: dict[str, Any] = look(gamma) | (
                    {"linestyle": "--", "marker": "", "linewidth": 0.8} if dashed else {}
                )
                handles[estimator_label(gamma)] = ax.plot(own["time"], own["fitted"], zorder=3, **style)[0]
        ax.set(title=wrapped(event, 40), xlabel="Time of visit", ylabel="Mean count in the interval")
        ax.set_ylim(0, 1.06 * ax.get_ylim()[1])
    if both:
        handles["Unrestricted"] = axes[0].plot([], [], color="0.3", linestyle="--", marker="", linewidth=0.8)[0]
    legend_below(figure, list(handles.values()), list(handles))
    return figure


def path_figure(estimates: pd.DataFrame, chosen: float | None, title: str) -> Figure:
    """Each estimate and its interval against γ. A `chosen` of None is the default estimator, drawn as a band."""
    estimates = estimates[estimates["restricted"] == estimates["restricted"].any()]
    parameters = list(estimates.groupby("parameter", sort=False))[:MOST_PANELS]
    figure, axes = panels(len(parameters), title, 2 if len(parameters) == 4 else 3, 1.7)
    handles: dict[str, Any] = {}
    for ax, (name, every) in zip(axes, parameters, strict=True):
        sound = every["status"].isin(USABLE)
        shown, failed = every[sound], every.loc[~sound, "gamma"].dropna()
        rows = shown.dropna(subset="gamma")
        ax.plot(rows["gamma"], rows["estimate"], color="0.75", linewidth=0.8)
        for row in rows.itertuples():
            bar = np.nan_to_num(np.abs([[row.lower - row.estimate], [row.upper - row.estimate]]).clip(max=1e30))
            handles[estimator_label(row.gamma)] = ax.errorbar(
                row.gamma, row.estimate, bar, elinewidth=0.9, linestyle="", **look(row.gamma)
            )
        if chosen is not None:
            handles["The reported γ"] = ax.axvline(chosen, color="0.4", linestyle=":")
        for row in shown[shown["gamma"].isna()].itertuples():
            band = ax.axhspan(
                *np.nan_to_num([row.lower, row.upper]).clip(-1e30, 1e30),
                color=look(None)["color"],
                alpha=0.15,
                linewidth=0,
                zorder=0,
            )
            handles["Default estimator"] = (band, ax.axhline(row.estimate, color=look(None)["color"], linewidth=0.8))
        if len(failed):
            handles["Failed fit"] = ax.scatter(
                failed, [0.07] * len(failed), 22, "0.2", marker="x", transform=ax.get_xaxis_transform()
            )
        # One hopeless interval at a large γ must not flatten the rest.
        reach = 2.5 * (shown["upper"] - shown["lower"]).clip(upper=1e30).quantile(0.3)
        low, high = (
            max(shown["lower"].min(), shown["estimate"].min() - reach),
            min(shown["upper"].max(), shown["estimate"].max() + reach),
        )
        if np.isfinite(high - low) and high > low:
            ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        ax.set(title=wrapped(name, 24), xlabel="γ", xlim=(every["gamma"].min() - 0.05, every["gamma"].max() + 0.05))
    legend_below(figure, list(handles.values()), list(handles))
    return figure
