"""A user's program, written against version 0.2.0. It prints what it finds, through the API and the command line.

Each result is a table, as {"keys": the columns that label a row, "columns": all of them, "rows": the values}.
"""

import contextlib
import io
import json
import sys

import pandas as pd

import paneldpd
from paneldpd.cli import main

path = sys.argv[1]
found = {}


def keep(name, table, keys=None, unstable=()):
    """Rows are labelled by the columns `keys`, or else by the index. `unstable` columns keep only their place."""
    if keys is None:
        keys = [table.index.name or "index"]
        table = table.reset_index()
    table = table.assign(**dict.fromkeys(unstable))
    rows = json.loads(table.to_json(orient="values", double_precision=10))
    found[name] = {"keys": keys, "columns": list(table.columns), "rows": rows}


def keep_numbers(name, **numbers):
    keep(name, pd.Series(numbers, name="value", dtype=float).to_frame())


def keep_tests(name, table):
    """With several degrees of freedom, the p-value depends on an approximation that may be improved."""
    keep(name, table.assign(p_value=table["p_value"].where(table["df"] == 1)))


def command(name, *options):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([name, path, "--counts", "cold", "flu", *options]) == 0
    return printed.getvalue()


panel = paneldpd.read_panel(path, counts=["cold", "flu"])
keep_numbers("panel", subjects=len(panel.subjects), visits=panel.visits, **panel.totals)

# The default estimator. One count in the file is mistyped.
result = paneldpd.fit(panel, covariates=["treated", "site"], reference={"site": "B"})
keep("default", result.summary())
keep_numbers("default: numbers", gamma=result.gamma, converged=result.converged, aic=result.aic)
keep("default: set aside", result.set_aside, keys=["subject", "event", "end"], unstable=["reason"])
keep("default: rate ratios", result.rate_ratios(level=0.9))
keep_tests("default: terms", result.test())
keep_tests("default: hypothesis", result.test("treated[cold] == treated[flu]"))
checks = result.check(rng=1)
checks["p_value"] = checks["p_value"].loc[["between", "within", "types"]]  # The rest have several degrees of freedom.
keep("default: checks", checks, unstable=["verdict", "advice", "setting"])
keep("default: resampled subjects", result.bootstrap(samples=3, rng=1))
keep("default: parametric bootstrap", result.bootstrap(samples=3, rng=1, scheme="parametric"))
keep("default: prediction", result.predict([6, 12], {"treated": 1, "site": "A"}), keys=["event", "time"])
keep("default: next interval", result.predict_next(2, 15))
keep("default: fitted", result.fitted().head(4), keys=["subject", "event", "end"])

result = paneldpd.fit(panel, formula="treated * log(age) + I(age > 60)")
keep("formula", result.summary())
keep_tests("formula: terms", result.test())
new_rows = pd.DataFrame({"treated": [0, 1], "age": [40, 65], "time": [6, 12]})
keep("formula: prediction", result.predict(new_rows), keys=["event", "time"])

models = {
    "dispersion": {"dispersion": True},
    "separate frailties": {"shared_frailty": False},
    "clusters": {"cluster": "clinic"},
    "weights": {"weights": "sampling_weight"},
    "count-wise DPD": {"gamma": 0.3, "unit": "count"},
    "subject-wise DPD": {"gamma": 0.2, "constraints": ["b[cold] >= b[flu]"]},
    "spline": {"baseline": "spline", "knots": []},
    "maximum likelihood": {"gamma": 0},
}
for name, options in models.items():
    keep(name, paneldpd.fit(panel, covariates=["treated"], **options).summary())

incomplete = pd.read_csv(path)
incomplete["age"] = incomplete["age"].where(incomplete["id"] != 3)
result = paneldpd.fit(paneldpd.read_panel(incomplete, counts=["cold", "flu"]), covariates=["age"], missing="drop")
keep("complete cases", result.summary())

keep("mean curve", paneldpd.mean_curve(panel, by="treated"), keys=["event", "treated", "time"])
curve = paneldpd.mean_curve(panel, cluster="clinic", weights="sampling_weight", level=0.9)
keep("mean curve: survey", curve, keys=["event", "time"])
keep_tests("two groups", paneldpd.compare_groups(panel, "treated"))
keep_tests("three groups", paneldpd.compare_groups(panel, "site"))

printed = json.loads(command("fit", "--formula", "treated + log(age)", "--cluster", "clinic", "--format", "json"))
for part in ("estimates", "mle"):
    keep(f"command line: {part}", pd.DataFrame(printed[part]), keys=["parameter"])
keep_numbers("command line: numbers", aic=printed["aic"], set_aside=len(printed["set_aside"]))
printed = command("fit", "--covariates", "treated", "--dispersion", "--format", "csv")
keep("command line: CSV", pd.read_csv(io.StringIO(printed)), keys=["parameter"])
command("curve", "--by", "treated")
command("check")

print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(table)}" for name, table in found.items()) + "\n}")
