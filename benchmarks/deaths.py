"""Simulated trials with a terminal event, for validation.yaml.

The frailty is lognormal, and raises the hazard of death too. Entry is staggered, and some drop out.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from paneldpd import Panel, compare_groups, fit, mean_curve, read_panel

YEARS = 2.0
RATE = 1.5


def trial(
    rng: np.random.Generator,
    subjects: int = 400,
    effect: float = 0.0,
    death: tuple[float, float] = (0.3, 0.3),
    dropout: tuple[float, float] = (0.15, 0.15),
    frail_die: float = 1.0,
    staggered: bool = True,
    visits: int | None = None,
) -> Panel:
    """`death` and `dropout` are each arm's hazard. With `visits`, the events after the last one are unknown."""
    treated = np.arange(subjects) % 2
    frailty = rng.lognormal(-0.25, np.sqrt(0.5), subjects)
    death_time = rng.exponential(size=subjects) / (np.take(death, treated) * frailty**frail_die)
    leaving_time = rng.exponential(size=subjects) / np.maximum(np.take(dropout, treated), 1e-9)
    censoring = np.minimum(leaving_time, rng.uniform(0.6, 1.4, subjects).clip(max=1) * YEARS if staggered else YEARS)
    last = np.minimum(death_time, censoring)

    totals = rng.poisson(RATE * frailty * np.exp(effect * treated) * last)
    subject = np.repeat(np.arange(subjects), totals)
    rows = pd.DataFrame({"subject": subject, "end": rng.random(len(subject)) * last[subject], "count": 1})
    if visits is not None:
        step = YEARS / visits
        schedule = pd.MultiIndex.from_product(
            [range(subjects), step * np.arange(1, visits + 1)], names=["subject", "end"]
        )
        rows = rows.assign(end=np.ceil(rows["end"] / step) * step).groupby(["subject", "end"])["count"].sum()
        rows = rows.reindex(schedule, fill_value=0).reset_index()
        rows = rows[rows["end"] <= last[rows["subject"]]]
    rows = rows.sort_values(["subject", "end"], ignore_index=True)

    people = pd.DataFrame({"subject": np.arange(subjects), "last": last, "died": death_time < censoring})
    roles = {"follow_up": "last", "terminal": "died", "event_times": visits is None}
    panel = read_panel(rows.assign(event="event"), subjects=people.assign(treated=treated), **roles)
    return replace(panel, source="A simulated trial")


def true_mean(hazard: float, time: float, frail_die: float = 1.0) -> float:
    """The marginal mean with no effect, by Gauss-Hermite quadrature over the frailty."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    frailty = np.exp(-0.25 + np.sqrt(0.5) * nodes)
    hazards = hazard * frailty**frail_die
    return float(weights @ (RATE * frailty * -np.expm1(-hazards * time) / hazards) / weights.sum())


def draw(rng: np.random.Generator, death: tuple[float, float] = (0.3, 0.3), **settings: Any) -> tuple[Panel, dict]:
    return trial(rng, death=death, **settings), {"treated mean": true_mean(death[1], 1.5)}


def outcomes(panel: Panel) -> pd.DataFrame:
    curve = mean_curve(panel, "treated").set_index(["treated", "time"]).loc[1, 1.5]
    marginal = fit(panel, covariates=["treated"], estimand="marginal").effects().iloc[0]
    survivors = fit(panel, covariates=["treated"]).effects().iloc[0]
    found = {
        "treated mean": curve["mean"],
        "curves differ": compare_groups(panel, "treated")["p_value"].item() < 0.05,
        "marginal significant": marginal["p_value"] < 0.05,
        "survivors significant": survivors["p_value"] < 0.05,
        "survivors sensitive": survivors["verdict"] == "sensitive",
        "a plain benefit": survivors["verdict"] == "lower" and not survivors["reason"],
    }
    band = {limit: {"treated mean": curve[limit]} for limit in ("lower", "upper")}
    return pd.DataFrame({"estimate": found, **band})
