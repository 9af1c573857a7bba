"""How often a wrong effect is stated as settled, on simulated trials: `python benchmarks/fragility.py [TRIALS]`.

Each trial has two event types, visits of each subject's own, lognormal frailty, extra variation between visits, and
two more covariates. A reader is misled if the interval misses the true ratio and the verdict is not "sensitive".
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd import fit

EFFECT = -0.35
VISITS = 6
COVARIATES = ["treated", "age", "site"]
ESTIMATORS = {"default": {}, "MLE": {"gamma": 0}}


class Scenario(NamedTuple):
    benign: bool
    truth: float = EFFECT  # The log ratio of the arms' means over the whole window.


SCENARIOS = {
    "clean": Scenario(True),
    "leaving at random": Scenario(True),
    "a drug by chance": Scenario(True),
    "a harmed minority": Scenario(False, np.log(0.07 * 10 + 0.93 * 0.6)),
    "the frail leave": Scenario(False),
    "leaving after events": Scenario(False),
    "a drug for the frail": Scenario(False),
    "a drug after a bad spell": Scenario(False, 0.0),
    "a waning effect": Scenario(False, np.log((1 - np.exp(-1.2)) / 1.2) + 0.2),
    "a season, and one arm leaves": Scenario(False),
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
    ratio = np.exp(SCENARIOS[scenario].truth)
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


def misled_rates(scenario: str, trials: int, **options: object) -> pd.Series:
    rows = []
    for seed in range(trials):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            effects = fit(trial(scenario, np.random.default_rng(seed)), covariates=COVARIATES, **options).effects()
        sensitive = effects["verdict"] == "sensitive"
        lower, upper = np.log(effects.loc["treated[first]", ["lower", "upper"]].astype(float))
        misses = not lower <= SCENARIOS[scenario].truth <= upper
        rows.append((misses, misses and not sensitive.iloc[0], sensitive.iloc[0], sensitive.mean()))
    return pd.DataFrame(rows, columns=["misses", "misled", "sensitive", "of all effects"]).mean()


def null_trial(sizes: list[int], rng: np.random.Generator, log_variance: float = 1.0) -> pd.DataFrame:
    """No group differs, and the frailty is lognormal. Each subject has three counts with a mean of 2."""
    group = np.repeat([f"g{number}" for number in range(len(sizes))], sizes)
    counts = rng.poisson(2 * rng.lognormal(-log_variance / 2, np.sqrt(log_variance), (len(group), 1)), (len(group), 3))
    subject, visit = np.indices(counts.shape).reshape(2, -1)
    columns = {"subject": subject, "start": visit, "end": visit + 1, "count": counts.ravel(), "group": group[subject]}
    return pd.DataFrame(columns)


def rejection_rate(sizes: list[int], trials: int, **options: object) -> float:
    fits = (
        fit(null_trial(sizes, np.random.default_rng(seed)), covariates=["group"], **options) for seed in range(trials)
    )
    return float(np.mean([result.test()["p_value"].iloc[0] < 0.05 for result in fits]))


def share_of_the_mean(log_variance: float, trials: int, **options: object) -> float:
    """The fitted mean over the population's, for 200 subjects with lognormal frailty and no errors."""
    shares = []
    for seed in range(trials):
        result = fit(null_trial([200], np.random.default_rng(seed), log_variance), **options)
        shares.append(result.predict([3])["mean"].item() / 6)
    return float(np.mean(shares))


def main(trials: int) -> None:
    for scenario in SCENARIOS:
        rates = pd.concat({name: misled_rates(scenario, trials, **options) for name, options in ESTIMATORS.items()})
        print(
            f"{scenario:30}", *(f"{name} {measure} {rate:.2f};" for (name, measure), rate in rates.items()), flush=True
        )
    designs = {"20 and 20": [20, 20], "30 and 150": [30, 150], "15, 30 and 150": [15, 30, 150], "20 of 20": [20] * 20}
    for design, sizes in designs.items():
        rates = {name: rejection_rate(sizes, 5 * trials, **options) for name, options in ESTIMATORS.items()}
        print(f"Groups of {design:20}", *(f"{name} rejects {rate:.3f};" for name, rate in rates.items()), flush=True)
    for log_variance in (0.5, 1, 2, 3):
        shares = {name: share_of_the_mean(log_variance, trials, **options) for name, options in ESTIMATORS.items()}
        print(f"Log variance {log_variance:<17}", *(f"{name}'s mean {share:.2f};" for name, share in shares.items()))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
