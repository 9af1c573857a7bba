"""Simulated data that break the model, for validation.yaml: the checks, dispersion, and the nonparametric curves."""

import numpy as np
import pandas as pd

from paneldpd import compare_groups, fit, mean_curve


def study(fault: str | None = None, seed: int | np.random.Generator = 0, subjects: int = 200) -> pd.DataFrame:
    """Two event types, five own visits and a dose. Without a fault it follows the model."""
    rng = np.random.default_rng(seed)
    subject, event, visit = np.indices((subjects, 2, 5)).reshape(3, -1)
    frailty, dose = rng.gamma(2, 0.5, (subjects, 2)), rng.lognormal(0, 0.8, subjects)[subject]
    gaps = rng.uniform(0.5, 1.5, (subjects, 5)) / (frailty[:, :1] ** 0.5 if fault == "visits" else 1)
    if fault == "between":
        frailty = rng.lognormal(-0.75, 1.5**0.5, (subjects, 2))
    end, gap = (np.repeat(part, 2, axis=0).ravel() for part in (gaps.cumsum(axis=1).round(6), gaps))
    start = np.where(visit == 0, 0, np.roll(end, 1))
    mean = (
        2 * gap * frailty[subject, event * (fault == "types")] * (dose if fault == "form of dose" else np.exp(dose / 9))
    )
    mean *= rng.gamma(2, 0.5, len(mean)) if fault == "within" else 1 + (abs(end - 2.5) < 0.8) * (fault == "trend")
    counts = rng.poisson(mean) + 300 * (fault == "typos") * ((subject < 6) & (visit == 2))
    return pd.DataFrame({"subject": subject, "event": event, "start": start, "end": end, "count": counts, "dose": dose})


def irregular(
    rng: np.random.Generator, subjects: int = 150, ratio: float = 1.0, crossing: bool = False
) -> pd.DataFrame:
    """The mean is 3·√t. One arm is seen often and early, and the other seldom and late, with late entry and gaps."""
    frames = []
    for arm, visits, last in ((0, 8, 4), (1, 3, 6)):
        times = np.sort(rng.uniform(0, last, (subjects, visits + 1)), axis=1)
        times[::2, 0] = 0
        curve = 3 * ratio**arm * times**0.5 if not (crossing and arm) else 1.5 * times
        counts = rng.poisson(
            rng.lognormal(-0.3, 0.6**0.5, (subjects, 1)) * np.diff(curve) * rng.gamma(2, 0.5, (subjects, visits))
        )
        columns = {"start": times[:, :-1].ravel(), "end": times[:, 1:].ravel(), "count": counts.ravel(), "arm": arm}
        frames.append(pd.DataFrame({"subject": arm * subjects + np.arange(subjects).repeat(visits), **columns}))
    return pd.concat(frames).sample(frac=0.9, random_state=rng)


def draw_fault(rng: np.random.Generator, fault: str) -> tuple[pd.DataFrame, dict]:
    return study(fault, rng), {}


def failed_checks(table: pd.DataFrame) -> pd.DataFrame:
    checks = fit(table, covariates=["dose"]).check(int(table["count"].sum()))
    return pd.DataFrame({"estimate": checks["verdict"] == "fails"})


def draw_dispersed(rng: np.random.Generator, variation: str) -> tuple[pd.DataFrame, dict[str, float]]:
    """Under distributions that `dispersion` does not have."""
    subject, visit = np.indices((150, 5)).reshape(2, -1)
    means = 3 * rng.lognormal(-0.3, 0.6**0.5, 150)[subject] * np.exp(-0.5 * (subject % 2))
    if variation == "clumps":
        counts = 3 * rng.poisson(means / 3)
    elif variation == "idle visits":
        counts = rng.poisson(means * 2 * rng.integers(2, size=750))
    else:
        counts = rng.poisson(means * rng.lognormal(-0.25, 0.5**0.5, 750))
    table = pd.DataFrame({"subject": subject, "event": "x", "start": visit, "end": visit + 1, "count": counts})
    return table.assign(treated=subject % 2), {"treated[x]": -0.5}


def draw_irregular(rng: np.random.Generator) -> tuple[pd.DataFrame, dict]:
    return irregular(rng).assign(event="x"), {}


def curves(table: pd.DataFrame) -> pd.DataFrame:
    """The share of times at which each arm's band covers, and whether the arms are found to differ."""
    curve = mean_curve(table, by="arm").query("time > 0")
    covers = (3 * curve["time"] ** 0.5).between(curve["lower"], curve["upper"]).groupby(curve["arm"]).mean()
    rejects = compare_groups(table, by="arm")["p_value"].iloc[0] < 0.05
    return pd.DataFrame({"estimate": [*covers, rejects]}, ["covers, 8 visits", "covers, 3 visits", "rejects"])
