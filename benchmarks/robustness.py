"""The estimators on simulated counts that do not follow the model: `python benchmarks/robustness.py [DATA SETS]`.

Each data set has two event types, three to eight visits of each subject's own, a treatment and a numeric covariate.
The fits know that the first type is the commoner. Errors fall on the treated alone, so that they move its effect.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
from itertools import product
from multiprocessing import Pool

import numpy as np
import pandas as pd

from paneldpd import fit, read_panel

EFFECT, NAME = -0.5, "treated[often]"
MODEL = {"covariates": ["treated", "age"], "constraints": "total[often] >= total[seldom]"}
ESTIMATORS = {"default": {}, "MLE": {"gamma": 0}, "count-wise": {"unit": "count"}}
LAWS = ("gamma", "lognormal", "power tail", "immune", "spells", "batches", "rare")
ERRORS = ("none", "typos", "odd subjects")


def trial(law: str, subjects: int, rng: np.random.Generator) -> pd.DataFrame:
    subject = np.repeat(np.arange(subjects), rng.integers(3, 9, subjects))
    end = pd.Series(rng.uniform(0.6, 1.4, len(subject))).groupby(subject).cumsum()
    visits = pd.DataFrame({"subject": subject, "start": end.groupby(subject).shift(fill_value=0), "end": end})
    visits = visits.assign(treated=subject % 2, age=rng.normal(size=subjects)[subject])
    frailty = {
        "lognormal": rng.lognormal(-0.32, 0.8, subjects),
        "power tail": 3 / rng.gamma(4, 1, subjects),  # Inverse gamma: no fourth moment.
        "immune": rng.gamma(3, 1 / 3, subjects) * (rng.random(subjects) < 0.7) / 0.7,
    }.get(law, rng.gamma(2.5, 0.4, subjects))[subject]
    if law == "spells":  # Good and bad times, each of which lasts into the next interval.
        shocks = rng.normal(0, 0.5, len(subject) + 1)
        frailty = frailty * np.exp(shocks[1:] + shocks[:-1] - 0.25)
    level = (
        frailty
        * (visits["end"] ** 0.8 - visits["start"] ** 0.8)
        * np.exp(EFFECT * visits["treated"] + 0.3 * visits["age"])
    )
    kinds = []
    for event, rate in {"often": 4.0, "seldom": 1.0}.items():
        means = level.to_numpy() * rate / (12 if law == "rare" else 1)
        counts = rng.poisson(2 * rng.poisson(means / 2)) if law == "batches" else rng.poisson(means)
        kinds.append(visits.assign(event=event, count=counts))
    return pd.concat(kinds, ignore_index=True)


def with_errors(data: pd.DataFrame, errors: str, rng: np.random.Generator) -> pd.DataFrame:
    counts, treated = data["count"], data["treated"] == 1
    if errors == "typos":  # In 2% of the counts, a digit from 2 to 9 slips in before the number.
        wrong = treated & (rng.random(len(data)) < 0.02)
        return data.assign(count=counts + wrong * rng.integers(2, 10, len(data)) * np.where(counts < 10, 10, 100))
    if errors == "odd subjects":  # 6% report twelve times the events.
        odd = treated & (rng.random(len(data)) < 0.06)[data["subject"]]
        return data.assign(count=np.where(odd, rng.poisson(12 * counts), counts))
    return data


def scenario(
    law: str, errors: str, subjects: int, sets: int, estimators: tuple[str, ...] = ("default", "MLE")
) -> dict[str, float]:
    """Each estimator's root mean squared error in the effect, over that of the MLE before the errors. Then, for the
    default: its interval's coverage, its fitted events over that MLE's, and how often it failed."""
    rows = []
    for seed in range(sets):
        rng = np.random.default_rng([seed, subjects])
        data = trial(law, subjects, rng)
        best, panel = fit(data, 0, **MODEL), read_panel(with_errors(data, errors, rng))
        fits = {name: fit(panel, **ESTIMATORS[name], **MODEL) for name in estimators}
        default, limits = fits["default"], fits["default"].summary().loc[NAME]
        rows.append(
            {
                **{name: (result.params[NAME] - EFFECT) ** 2 for name, result in {"best": best, **fits}.items()},
                "coverage": limits["lower"] <= EFFECT <= limits["upper"],
                "events": default.fitted()["expected"].sum() / best.fitted()["expected"].sum(),
                "failed": not default.converged,
            }
        )
    means = pd.DataFrame(rows).mean()
    means[list(estimators)] = np.sqrt(means[list(estimators)] / means["best"])
    return means.drop("best").to_dict()


if __name__ == "__main__":
    cases = [(law, errors, 150) for errors, law in product(ERRORS, LAWS)]
    cases += [("spells", errors, subjects) for subjects, errors in product((30, 800), ERRORS)]
    with Pool(2) as pool:
        sets = int(sys.argv[1]) if sys.argv[1:] else 200
        jobs = [(*case, sets, tuple(ESTIMATORS)) for case in cases]
        table = pd.DataFrame(pool.starmap(scenario, jobs, 1), pd.MultiIndex.from_tuples(cases))
    print(table.round(2).to_string())
