"""Simulated counts that do not follow the model, for validation.yaml.

Each data set has two event types, three to eight visits of each subject's own, a treatment and a numeric covariate.
The fits know that the first type is the commoner. Errors fall on the treated alone, so that they move its effect.
"""

import numpy as np
import pandas as pd

from paneldpd import fit

EFFECT, NAME = -0.5, "treated[often]"
MODEL = {"covariates": ["treated", "age"], "constraints": "total[often] >= total[seldom]"}


def trial(distribution: str, subjects: int, rng: np.random.Generator) -> pd.DataFrame:
    subject = np.repeat(np.arange(subjects), rng.integers(3, 9, subjects))
    end = pd.Series(rng.uniform(0.6, 1.4, len(subject))).groupby(subject).cumsum()
    visits = pd.DataFrame({"subject": subject, "start": end.groupby(subject).shift(fill_value=0), "end": end})
    visits = visits.assign(treated=subject % 2, age=rng.normal(size=subjects)[subject])
    frailty = {
        "lognormal": rng.lognormal(-0.32, 0.8, subjects),
        "power tail": 3 / rng.gamma(4, 1, subjects),  # Inverse gamma: no fourth moment.
        "immune": rng.gamma(3, 1 / 3, subjects) * (rng.random(subjects) < 0.7) / 0.7,
    }.get(distribution, rng.gamma(2.5, 0.4, subjects))[subject]
    if distribution == "spells":  # Good and bad times, each of which lasts into the next interval.
        shocks = rng.normal(0, 0.5, len(subject) + 1)
        frailty = frailty * np.exp(shocks[1:] + shocks[:-1] - 0.25)
    level = (
        frailty
        * (visits["end"] ** 0.8 - visits["start"] ** 0.8)
        * np.exp(EFFECT * visits["treated"] + 0.3 * visits["age"])
    )
    kinds = []
    for event, rate in {"often": 4.0, "seldom": 1.0}.items():
        means = level.to_numpy() * rate / (12 if distribution == "rare" else 1)
        counts = rng.poisson(2 * rng.poisson(means / 2)) if distribution == "batches" else rng.poisson(means)
        kinds.append(visits.assign(event=event, count=counts))
    return pd.concat(kinds, ignore_index=True)


def with_errors(data: pd.DataFrame, errors: str, rng: np.random.Generator) -> pd.DataFrame:
    counts, treated = data["count"], data["treated"] == 1
    if errors == "typos":  # In 2% of the counts, a digit from 2 to 9 slips in before the number.
        wrong = treated & (rng.random(len(data)) < 0.02)
        return data.assign(count=counts + wrong * rng.integers(2, 10, len(data)) * np.where(counts < 10, 10, 100))
    if errors == "outlying subjects":  # 6% report twelve times the events.
        outlying = treated & (rng.random(len(data)) < 0.06)[data["subject"]]
        return data.assign(count=np.where(outlying, rng.poisson(12 * counts), counts))
    return data


def draw(rng: np.random.Generator, distribution: str, errors: str, subjects: int) -> tuple[pd.DataFrame, dict]:
    data = trial(distribution, subjects, rng)
    return with_errors(data, errors, rng).assign(clean=data["count"]), {NAME: EFFECT}


def before_errors(table: pd.DataFrame) -> pd.DataFrame:
    """The MLE of the counts as they should have been recorded."""
    return fit(table.assign(count=table["clean"]).drop(columns="clean"), 0, **MODEL).summary()
