"""Simulated trials for validation.yaml: how often a wrong effect is stated as settled, and the tests of a factor.

Each trial has two event types, visits of each subject's own, lognormal frailty, extra variation between visits, and
two more covariates. A reader is misled if the sensitivity range misses the true ratio.
"""

import numpy as np
import pandas as pd

from paneldpd import fit, read_panel

EFFECT = -0.35
VISITS = 6
COVARIATES = ["treated", "age", "site"]
# The log ratio of the arms' means over the whole window, where it is not EFFECT.
OTHER_EFFECTS = {
    "a harmed minority": np.log(0.07 * 10 + 0.93 * 0.6),
    "a drug after a bad spell": 0.0,
    "a waning effect": np.log((1 - np.exp(-1.2)) / 1.2) + 0.2,
}


def trial(scenario: str, rng: np.random.Generator, subjects: int = 300) -> pd.DataFrame:
    shape = (subjects, VISITS)
    ends = np.arange(1, VISITS + 1) + rng.uniform(-0.2, 0.2, shape) * (np.arange(VISITS) < VISITS - 1)
    starts = np.hstack([np.zeros((subjects, 1)), ends[:, :-1]])
    middle = (starts + ends) / 2
    age = rng.normal(60, 10, (subjects, 1))
    site = rng.integers(3, size=(subjects, 1))
    frailty = rng.lognormal(-0.25, np.sqrt(0.5), (subjects, 1))

    treated = np.arange(subjects)[:, None] % 2
    if scenario == "a drug by chance":
        treated = rng.integers(2, size=shape)
    if scenario == "a drug for the frail":
        treated = (rng.random(shape) < frailty**2 / (1 + frailty**2)).astype(int)
    ratio = np.exp(OTHER_EFFECTS.get(scenario, EFFECT))
    if scenario == "a harmed minority":
        ratio = np.where(rng.random((subjects, 1)) < 0.07, 10, 0.6)
    if scenario == "a waning effect":
        ratio = np.exp(-1 + 1.2 * middle / VISITS)
    means = (ends - starts) * frailty * np.exp(0.02 * (age - 60) + 0.2 * (site == 2)) * ratio**treated
    if scenario == "a season, and one arm leaves":
        means = means * np.where((middle < 1) | (middle > 4), 4, 1)
    counts = rng.poisson(np.array([1.2, 0.4])[:, None, None] * means * rng.gamma(4, 0.25, (2, *shape)))
    if scenario == "a drug after a bad spell":
        treated = np.hstack([np.zeros((subjects, 1), int), counts[0, :, :-1] >= 2])

    hazard = _hazard_of_leaving(scenario, frailty, counts[0]) * np.where(treated, 0.25, 0.04)
    stays = rng.random(shape) < np.exp(-hazard)
    seen = np.hstack([np.ones((subjects, 1)), stays[:, :-1]]).cumprod(axis=1) > 0
    columns = {"subject": np.arange(subjects)[:, None], "start": starts, "end": ends, "treated": treated, "age": age}
    rows = pd.DataFrame({name: np.broadcast_to(values, shape)[seen] for name, values in columns.items()})
    rows["site"] = np.array(list("ABC"))[np.broadcast_to(site, shape)[seen]]
    events = [rows.assign(event=event, count=counts[place][seen]) for place, event in enumerate(["first", "second"])]
    return pd.concat(events, ignore_index=True)


def _hazard_of_leaving(scenario: str, frailty: np.ndarray, counts: np.ndarray) -> np.ndarray | float:
    if scenario == "the frail leave":
        return frailty**2
    if scenario == "leaving after events":
        return 0.2 + 3 * (counts > 1)
    return float(scenario in ("leaving at random", "a waning effect", "a season, and one arm leaves"))


def draw(rng: np.random.Generator, scenario: str) -> tuple[pd.DataFrame, dict[str, float]]:
    return trial(scenario, rng), dict.fromkeys(["treated[first]", "as read"], OTHER_EFFECTS.get(scenario, EFFECT))


def verdict(table: pd.DataFrame) -> pd.DataFrame:
    """The effect with its interval, and "as read" with its range, which misses just where a reader is misled."""
    result = fit(table, covariates=COVARIATES)
    effect = result.effects().iloc[0]
    rows = result.summary().loc[["treated[first]"] * 2].set_axis(["treated[first]", "as read"])
    rows.loc["as read", ["lower", "upper"]] = np.log([effect["range_lower"], effect["range_upper"]])
    interval, sensitivity_range = rows["upper"] - rows["lower"]
    rows.loc["width", "estimate"] = sensitivity_range / interval
    rows.loc["sensitive", "estimate"] = float(effect["verdict"] == "sensitive")
    return rows


def null_trial(sizes: list[int], rng: np.random.Generator, log_variance: float = 1.0) -> pd.DataFrame:
    """No group differs, and the frailty is lognormal. Each subject has three counts with a mean of 2."""
    group = np.repeat([f"g{number}" for number in range(len(sizes))], sizes)
    counts = rng.poisson(2 * rng.lognormal(-log_variance / 2, np.sqrt(log_variance), (len(group), 1)), (len(group), 3))
    subject, visit = np.indices(counts.shape).reshape(2, -1)
    columns = {"subject": subject, "start": visit, "end": visit + 1, "count": counts.ravel(), "group": group[subject]}
    return pd.DataFrame(columns)


def draw_groups(rng: np.random.Generator, sizes: list[int], log_variance: float = 1.0) -> tuple[pd.DataFrame, dict]:
    return null_trial(sizes, rng, log_variance).assign(event="count"), {"a[count]": 2}


def factor_test(table: pd.DataFrame) -> pd.DataFrame:
    panel = read_panel(table)
    fits = {"default": fit(panel, covariates=["group"]), "MLE": fit(panel, 0, covariates=["group"])}
    return pd.DataFrame({"estimate": {name: result.test()["p_value"].iloc[0] < 0.05 for name, result in fits.items()}})
