"""Simulated studies with lognormal frailty, for validation.yaml: contrasts, orders and strata."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from paneldpd import fit

ARMS = ["placebo", "low", "high"]
MODEL = {"covariates": ["arm", "x", "prior"], "reference": {"arm": "placebo"}}
SLOPE = 0.6


def visits(rng: np.random.Generator, people: pd.DataFrame, log_rates: np.ndarray) -> pd.DataFrame:
    """Four quarterly counts, with lognormal frailty and extra variation between visits."""
    rates = np.exp(log_rates) * rng.lognormal(-0.25, np.sqrt(0.5), len(people))
    rows = people.rename_axis("subject").reset_index().merge(pd.DataFrame({"end": np.arange(1, 5) / 4}), how="cross")
    counts = rng.poisson(rates[rows["subject"]] / 4 * rng.gamma(4, 0.25, len(rows)))
    return rows.assign(event="event", start=rows["end"] - 0.25, count=counts)


def trial(rng: np.random.Generator, effects: Sequence[float], subjects: int = 300) -> pd.DataFrame:
    arm = np.arange(subjects) % 3
    people = pd.DataFrame({"arm": np.take(ARMS, arm), "x": rng.normal(size=subjects)})
    people["prior"] = rng.integers(2, size=subjects)
    return visits(rng, people, np.log(3) + np.take(effects, arm) + SLOPE * people["x"].to_numpy())


def draw_trial(rng: np.random.Generator, effects: Sequence[float] = (0, 0, 0)) -> tuple[pd.DataFrame, dict]:
    return trial(rng, effects), {}


def draw_survey(rng: np.random.Generator) -> tuple[pd.DataFrame, dict]:
    """Fifteen strata that differ, each with two clusters of 20 subjects. `exposed` has no effect."""
    stratum = np.arange(600) // 40
    cluster = np.arange(600) // 20
    exposed = rng.random(600) < rng.beta(2, 2, 30)[cluster]
    people = pd.DataFrame({"stratum": stratum, "psu": cluster % 2, "exposed": exposed.astype(int)})
    people["weight"] = rng.lognormal(0, 0.5, 600)
    return visits(rng, people, np.linspace(0, 1.5, 15)[stratum] + rng.normal(-0.045, 0.3, 30)[cluster]), {}


def with_no_effect(data: pd.DataFrame) -> pd.DataFrame:
    result = fit(data, **MODEL)
    true_mean = 3 * np.exp(SLOPE**2 / 2)
    means = {
        "default": result.marginal_means("arm").iloc[0],
        "MLE": fit(data, 0, **MODEL).marginal_means("arm").iloc[0],
    }
    every = result.contrasts("arm", "all", "dunnett")
    outcomes = {
        **{f"{name}'s mean covered": row["lower"] <= true_mean <= row["upper"] for name, row in means.items()},
        "any unadjusted": (result.contrasts("arm", "all")["p_value"] < 0.05).any(),
        "any by Holm": (result.contrasts("arm", "all", "holm")["p_value"] < 0.05).any(),
        "any by Dunnett": (every["p_value"] < 0.05).any(),
        "all differences covered": (every["difference_lower"] * every["difference_upper"] < 0).all(),
        "interaction": result.contrasts("arm", within="prior")["interaction_p_value"].iloc[0] < 0.05,
    }
    return pd.DataFrame({"estimate": outcomes})


def order_against_joint(data: pd.DataFrame) -> pd.DataFrame:
    result = fit(data, constraints="high <= low <= placebo", **MODEL)
    order_test = result.test_constraints()["p_value"].iloc[0]
    joint_test = fit(result.panel, **MODEL).test()["p_value"].iloc[0]
    return pd.DataFrame({"estimate": {"order": order_test < 0.05, "joint": joint_test < 0.05}})


def in_strata(data: pd.DataFrame) -> pd.DataFrame:
    true_mean = np.exp(np.linspace(0, 1.5, 15)).mean()
    data["both"] = data["stratum"] * 2 + data["psu"]
    outcomes = {}
    for name, design in {"with": {"cluster": "psu", "strata": "stratum"}, "without": {"cluster": "both"}}.items():
        result = fit(data, 0, covariates=["exposed"], weights="weight", **design)
        mean = result.marginal_means("exposed").iloc[0]
        outcomes[f"{name}: covered"] = mean["lower"] <= true_mean <= mean["upper"]
        outcomes[f"{name}: width"] = mean["upper"] - mean["lower"]
        outcomes[f"{name}: rejects"] = result.test()["p_value"].iloc[0] < 0.05
    return pd.DataFrame({"estimate": outcomes})
