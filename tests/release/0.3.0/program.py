"""Written against version 0.3.0: every model, option and table of a fit, on simulated data.

Run it with the name of a case, or with none for all. It prints JSON.
"""

import json
import sys
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd

import paneldpd as pdp


def visits(own_times):
    """90 subjects in 18 clinics, with two event types, dropout, deaths and one mistyped count."""
    rng = np.random.RandomState(4)  # Unlike a Generator's, its stream is the same in every version.
    rows = []
    for subject in range(90):
        frailty = rng.gamma(2, 0.5)
        arm = ["placebo", "low", "high"][subject % 3]
        about = {"arm": arm, "age": rng.randint(40, 80), "male": subject // 3 % 2, "size": 1 + subject % 4 / 4}
        about |= {"clinic": subject // 5, "region": subject // 30, "weight": 1 + subject % 5}
        times = np.cumsum(rng.uniform(0.3, 0.7, 4)).round(2) if own_times else np.arange(1, 5) / 2
        times = np.append(0, times[: rng.choice([2, 3, 4, 4, 4])])
        dies = rng.uniform() < 0.25
        for start, end in pairwise(times):
            drug = int(rng.uniform() < 0.4)
            rate = frailty * about["size"] * np.exp(-0.25 * (subject % 3) + 0.01 * (about["age"] - 60))
            cold = rng.poisson(rng.gamma(5, 0.2) * rate * 4 * (end**0.8 - start**0.8))
            flu = rng.poisson(rate * 1.5 * (end - start))
            died = int(dies and end == times[-1])
            rows.append({"subject": subject, "end": end, "cold": cold, "flu": flu, "drug": drug, "died": died, **about})
    data = pd.DataFrame(rows)
    data.loc[17, "cold"] = 250
    return data


def panel(own_times=False, terminal=None):
    return pdp.read_panel(visits(own_times), counts=["cold", "flu"], terminal=terminal)


ARM = {"covariates": ["arm"], "reference": {"arm": "placebo"}}
TIMED = {"formula": "arm + age + male + male:time + drug", "exposure": "size"}
CASES = {
    "default": ({}, {"formula": "arm * male + age", "exposure": "size"}),
    "mle": ({"own_times": True}, {"gamma": 0, **TIMED}),
    "paper": ({}, {"gamma": 0.3, "frailty": "exponential", "constraints": ["b[cold] >= b[flu]"], **ARM}),
    "linear": ({}, {"gamma": 0.2, "subproblem": "linear", "constraints": ["total[flu] >= 0.6 * total[cold]"], **ARM}),
    "auto": ({}, {"gamma": "auto", **ARM}),
    "gsm": ({}, {"gamma": "gsm", "grid": [0.2, 0.3], **ARM}),
    "iwj": ({}, {"gamma": "iwj", "grid": [0.2, 0.3], "pilots": [0.2], **ARM}),
    "no frailty": ({}, {"frailty": "none", "baseline": "piecewise", "covariates": ["arm", "drug"]}),
    "counts": ({}, {"unit": "count", **ARM}),
    "counts with no frailty": ({}, {"gamma": 0.1, "unit": "count", "frailty": "none", **ARM}),
    "dispersion": ({"own_times": True}, {"dispersion": True, "baseline": "spline", "knots": [1], **ARM}),
    "dispersion with no frailty": ({}, {"gamma": 0, "dispersion": True, "frailty": "none", **ARM}),
    "separate": ({}, {"shared_frailty": False, "constraints": ["high <= low <= placebo"], **ARM}),
    "separate with dispersion": ({}, {"shared_frailty": False, "dispersion": True, "frailty": "exponential", **ARM}),
    "unspecified": ({"own_times": True}, {"frailty": "unspecified", "covariates": ["arm", "drug"]}),
    "survey": ({}, {"cluster": "clinic", "strata": "region", "weights": "weight", **ARM}),
    "survivors": ({"terminal": "died"}, {"constraints": ["b == 1"], **ARM}),
    "marginal": ({"terminal": "died"}, {"estimand": "marginal", **ARM}),
}
CALLS = {
    "summary": lambda fit: fit.summary(),
    "model-based": lambda fit: fit.summary(0.9, "model"),
    "restricted": lambda fit: fit.covariance(restricted=True).iloc[:2],
    "ending": lambda fit: pd.DataFrame({"status": [fit.status], "gamma": fit.gamma, "objective": fit.objective}),
    "aic": lambda fit: pd.DataFrame({"aic": [fit.aic]}),
    "effects": lambda fit: fit.effects().drop(columns="reason"),
    "sensitivity": lambda fit: fit.sensitivity().drop(columns="assumes").groupby("analysis", sort=False).head(1),
    "set_aside": lambda fit: fit.set_aside.drop(columns="reason").head(3),
    "means": lambda fit: fit.marginal_means("arm", time=1.5).head(3),
    "contrasts": lambda fit: fit.contrasts("arm", "all", "dunnett").drop(columns="reason").head(3),
    "subgroups": lambda fit: fit.contrasts("arm", adjust="holm", within="male").drop(columns="reason").head(2),
    "tests": lambda fit: fit.test(),
    "constraints": lambda fit: fit.test_constraints(),
    "predict": lambda fit: fit.predict([0.7, 3], {"arm": "low"}),
    "next": lambda fit: fit.predict_next(4, 3),
    "unusual": lambda fit: fit.unusual_subjects().head(3),
    "check": lambda fit: fit.check().drop(columns="advice"),
    "resampled": lambda fit: fit.bootstrap(2, 1).iloc[:, :4],
    "parametric": lambda fit: fit.bootstrap(2, 1, "parametric").iloc[:, :4],
    "simulate": lambda fit: fit.simulate(1).totals.to_frame(),
    "fitted": lambda fit: fit.fitted().head(2),
}


def tables(case):
    """A call that is refused gives None."""
    reading, options = CASES[case]
    found = {}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = pdp.fit(panel(**reading), **options)
        for name, call in CALLS.items():
            try:
                found[name] = json.loads(call(fit).to_json(orient="split", double_precision=7))
            except pdp.InputError:
                found[name] = None
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(case)}: {json.dumps(tables(case), separators=',:')}" for case in sys.argv[1:] or CASES]
    print("{" + ",\n".join(lines) + "}")
