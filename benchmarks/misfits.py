"""The checks, the dispersed law and the curve with no model, on simulated data that break the model."""

import sys
import warnings

import numpy as np
import pandas as pd

from paneldpd import compare_groups, fit, mean_curve


def study(fault: str | None = None, seed: int = 0, subjects: int = 200) -> pd.DataFrame:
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


def check_rates(sets: int) -> pd.DataFrame:
    """How often each check fails."""
    faults = (None, "typos", "trend", "form of dose", "between", "within", "types", "visits")
    tables = {
        str(fault): [fit(study(fault, seed), covariates=["dose"]).check(seed) for seed in range(sets)]
        for fault in faults
    }
    return pd.DataFrame(
        {fault: sum(each["verdict"] == "fails" for each in own) / sets for fault, own in tables.items()}
    ).T


def dispersed_effects(sets: int) -> pd.DataFrame:
    """A log rate ratio of −0.5, under laws that `dispersion` does not have."""
    rng, (subject, visit), rows = np.random.default_rng(0), np.indices((150, 5)).reshape(2, -1), []
    laws = {
        "lognormal": lambda mean: rng.poisson(mean * rng.lognormal(-0.25, 0.5**0.5, 750)),
        "clumps": lambda mean: 3 * rng.poisson(mean / 3),
        "idle visits": lambda mean: rng.poisson(mean * (rng.random(750) < 0.5) * 2),
    }
    for law, draw in laws.items():
        for _ in range(sets):
            mean = 3 * rng.lognormal(-0.3, 0.6**0.5, 150)[subject] * np.exp(-0.5 * (subject % 2))
            data = pd.DataFrame({"subject": subject, "time": visit + 1, "count": draw(mean), "treated": subject % 2})
            for name, options in {"MLE": {"gamma": 0}, "dispersion": {"dispersion": True}}.items():
                estimate, _, lower, upper = fit(data, covariates=["treated"], **options).summary().iloc[2]
                rows.append((law, name, estimate + 0.5, abs(estimate + 0.5) ** 2, lower < -0.5 < upper))
    table = pd.DataFrame(rows, columns=["law", "fit", "bias", "rmse", "coverage"]).groupby(["law", "fit"]).mean()
    return table.assign(rmse=table["rmse"] ** 0.5)


def curve_rates(sets: int) -> pd.Series:
    rng, covered, p_values = np.random.default_rng(0), [], []
    for _ in range(sets):
        curve = mean_curve(data := irregular(rng), by="arm").query("time > 0")
        covered.append((3 * curve["time"] ** 0.5).between(curve["lower"], curve["upper"]).groupby(curve["arm"]).mean())
        p_values.append(compare_groups(data, by="arm")["p_value"].iloc[0])
    return pd.Series(
        [*np.mean(covered, axis=0), np.mean(np.array(p_values) < 0.05)],
        ["covers, 8 visits", "covers, 3 visits", "rejects"],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    size = int(sys.argv[1]) if sys.argv[1:] else 40
    for measure, number in ((curve_rates, 25 * size), (dispersed_effects, 10 * size), (check_rates, size)):
        print(f"{measure.__name__}, {number} data sets\n{measure(number).round(3).to_string()}\n", flush=True)
