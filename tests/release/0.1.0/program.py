"""A user's program, written against version 0.1.0. It prints what it finds, through the API and the command line."""

import contextlib
import io
import json
import sys

import numpy as np

import paneldpd
from paneldpd.cli import main

path, found = sys.argv[1], {}
panel = paneldpd.read_panel(path, subject="subject", covariates=["progabide", "lbase"], cumulative=False)
found["panel"] = [len(panel.subjects), panel.visits, int(panel.totals["seizure"]), len(panel.covariates)]

for gamma in (0, 0.2, "auto", "gsm", "iwj"):
    result = paneldpd.fit(panel, gamma, covariates=["progabide", "lbase"], constraints=["progabide[seizure] >= -0.35"])
    found[f"fit {gamma}"] = [result.gamma, result.objective, *result.params, *result.summary()["se"]]
found["after the fit"] = [
    *result.predict([4, 8], {"progabide": 1})["mean"],
    *result.predict_next("49", 10).iloc[0],
    *np.diag(result.covariance("model", restricted=True)),
    *result.constraints["multiplier"],
    *result.test_constraints()["statistic"],
    result.fitted()["expected"].sum(),
    int(result.simulate(1).totals.sum()),
    result.unusual_subjects(1)["tail_probability"].sum(),
]
found["a grid alone"] = [paneldpd.fit(panel, grid=[0.1, 0.2], baseline="piecewise", knots=[4]).gamma]

counts = panel.data["count"].to_numpy().reshape(1, 59, 1, 4)
table = paneldpd.fit_many(counts, [0, 2, 4, 6, 8], 0.1, frailty="exponential", subproblem="linear")
found["fit_many"] = table[["a[1]", "b[1]", "gamma", "objective"]].iloc[0].tolist()
found["power_sum"] = [paneldpd.power_sum([1, 2.5], 1.5, shape=2)]

with contextlib.redirect_stdout(io.StringIO()) as printed:
    arguments = ["--gamma", "0.3", "--covariates", "lbase", "--constraint", "b[seizure] >= 1", "--format", "json"]
    code = main(["fit", path, "--no-cumulative", "--time-unit", "weeks", *arguments])
found["command line"] = [code, *(row["estimate"] for row in json.loads(printed.getvalue())["estimates"])]
print(json.dumps(found))
