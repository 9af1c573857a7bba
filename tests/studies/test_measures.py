"""The measures against table 6 of Morris, White and Crowther (2019), and their errors against repeated studies."""

from math import sqrt
from statistics import fmean, stdev, variance

import numpy as np
import pandas as pd
import pytest
from in_process import measure, run

from paneldpd.studies.measures import measures, ratio_of_means, scored

TRUTH = 0.3


def sample_means(studies, replicates):
    """Each replicate estimates a normal mean from 8 values."""
    values = np.random.default_rng(0).normal(TRUTH + 0.1, 1, (studies * replicates, 8))
    estimate, se = values.mean(axis=1), values.std(axis=1, ddof=1) / sqrt(8)
    fits = pd.DataFrame({"estimate": estimate, "se": se, "lower": estimate - 2 * se, "upper": estimate + 2 * se})
    return fits.assign(study=fits.index // replicates, truth=TRUTH, status="converged")


def table_6(rows, truth):
    n, estimates = len(rows), list(rows["estimate"])
    squares = [(estimate - truth) ** 2 for estimate in estimates]
    variances = [se**2 for se in rows["se"]]
    mse, model_se = fmean(squares), sqrt(fmean(variances))
    covers = fmean(row.lower <= truth <= row.upper for row in rows.itertuples())
    rejects = fmean(not row.lower <= 0 <= row.upper for row in rows.itertuples())
    return {
        "bias": (fmean(estimates) - truth, stdev(estimates) / sqrt(n)),
        "empirical_se": (stdev(estimates), stdev(estimates) / sqrt(2 * (n - 1))),
        "mse": (mse, sqrt(sum((square - mse) ** 2 for square in squares) / (n * (n - 1)))),
        "model_se": (model_se, sqrt(variance(variances) / (4 * n * model_se**2))),
        "coverage": (covers, sqrt(covers * (1 - covers) / n)),
        "power": (rejects, sqrt(rejects * (1 - rejects) / n)),
    }


def test_a_study_s_performance_follows_from_its_estimates():
    data = {"times": [0, 1, 2], "a": [1.5], "b": [1], "frailty_variance": 0.5, "rate_ratio": 0.7}
    methods = {"mle": {"gamma": 0, "covariates": ["treated"]}, "dpd": {"gamma": 0.5, "covariates": ["treated"]}}
    results = run({"data": data, "vary": {"subjects": [40, 160]}, "methods": methods, "replicates": 100})
    by = ["subjects", "method", "parameter"]
    performance = results.performance.set_index([*by, "measure"]).sort_index()
    truth = {"a[1]": 1.5, "b[1]": 1, "treated[1]": np.log(0.7), "frailty_variance": 0.5}
    groups = results.estimates.dropna(subset="se").groupby(by)
    assert len(groups) == 16
    for key, rows in groups:
        for name, expected in table_6(rows, truth[key[2]]).items():
            if len(rows) == 100 or name == "model_se":  # A variance at its bound has no standard error.
                assert performance.loc[(*key, name), ["value", "mcse"]].tolist() == pytest.approx(expected)
    mse = measure(results, "mse", "method", "subjects", "parameter")
    relative = measure(results, "relative_rmse", "method", "subjects", "parameter")
    assert relative["dpd"].to_numpy() == pytest.approx(np.sqrt(mse["dpd"] / mse["mle"]).to_numpy())


@pytest.mark.parametrize("name", ["mean", "bias", "mse", "empirical_se", "model_se", "coverage", "power"])
def test_a_monte_carlo_error_is_the_spread_of_repeated_studies(name):
    found = measures(scored(sample_means(studies=1000, replicates=200)), ["study"])[name]
    assert found["mcse"].mean() == pytest.approx(found["value"].std(), rel=0.07)


def test_so_is_that_of_a_ratio():
    rng = np.random.default_rng(0)
    first = rng.normal(size=(1000, 400))
    second = first + rng.normal(size=first.shape)
    ratios, errors = np.transpose([ratio_of_means(*pair) for pair in zip(second**2, first**2, strict=True)])
    assert ratios.mean() == pytest.approx(2, rel=0.01)
    assert errors.mean() == pytest.approx(ratios.std(), rel=0.07)


def test_a_failed_fit_is_counted_and_enters_no_other_measure():
    fits = sample_means(studies=1, replicates=50)
    fits.loc[:9, ["status", "estimate"]] = ["not_converged", 1e6]
    fits.loc[10:14, "status"] = "at_bound"
    found = {name: table.iloc[0].tolist() for name, table in measures(scored(fits), ["study"]).items()}
    assert found["failures"] == pytest.approx([0.2, sqrt(0.2 * 0.8 / 50), 50])
    assert found["at_bound"][0] == 0.1
    for name, expected in table_6(fits[10:], TRUTH).items():
        assert found[name] == pytest.approx([*expected, 40])
