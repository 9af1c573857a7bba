"""Effects that change with time: in a formula, in the checks, and summed along time in predictions and curves."""

import warnings

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import yaml
from support import long_form

from paneldpd import InputError, fit

mpl.use("Agg")

BY_PERIOD = {"baseline": "piecewise", "knots": [1, 2, 3]}


def waning(subjects=300, seed=0):
    rng = np.random.default_rng(seed)
    treated = np.arange(subjects) % 2
    means = 2 * rng.gamma(2, 0.5, (subjects, 1)) * np.array([0.4, 0.4, 1.3, 1.3]) ** treated[:, None]
    data = long_form(rng.poisson(means)[:, None], range(5))
    age = rng.normal(size=subjects)
    return data.assign(treated=treated[data["subject"] - 1], age=age[data["subject"] - 1], late=1 * (data["end"] > 2))


def irregular(subjects=4000):
    """The rate is 1, and under treatment 0.5 up to time 2 and 1.2 after it. Everyone has an interval across 2."""
    rng = np.random.default_rng(0)
    times = np.hstack([np.zeros((subjects, 1)), np.sort(rng.uniform(0, 4, (subjects, 4))), np.full((subjects, 1), 4)])
    treated = np.arange(subjects)[:, None] % 2
    cumulative = np.where(treated, 0.5 * np.minimum(times, 2) + 1.2 * np.maximum(times - 2, 0), times)
    counts = rng.poisson(3 * rng.gamma(4, 0.25, (subjects, 1)) * np.diff(cumulative))
    subject = np.arange(subjects).repeat(5)
    columns = {"start": times[:, :-1].ravel(), "end": times[:, 1:].ravel(), "count": counts.ravel()}
    return pd.DataFrame({"subject": subject, **columns, "treated": subject % 2})


DATA = waning()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("treated + treated:time", "treated + treated:I(end - 0.5)"),
        ("treated * time + age", "treated + age + treated:I(end - 0.5)"),
        ("treated + treated:I(time > 2)", "treated + treated:late"),
        ("C(treated) + C(treated):I(time > 2)", "treated + treated:late"),
        ("treated + treated:late", "treated + treated:late"),
        ("treated + treated:bs(time, df=3)", "treated:C(end)"),
    ],
)
def test_means_and_their_sums_are_those_of_a_poisson_regression(ours, theirs):
    result = fit(DATA, 0, formula=ours, frailty="none", missing="drop", **BY_PERIOD)
    model = smf.glm(f"count ~ C(end) + {theirs}", DATA, family=sm.families.Poisson()).fit()
    assert result.fitted()["expected"].to_numpy() == pytest.approx(model.fittedvalues.to_numpy(), rel=1e-5)
    path = DATA.query("subject == 2").assign(age=DATA["age"].mean())
    with warnings.catch_warnings(action="error"):
        predicted = result.predict([1, 2, 3, 4], {"treated": 1})
    assert predicted["mean"].tolist() == pytest.approx(model.predict(path).cumsum().tolist(), rel=1e-5)
    curve = result.plot(by="treated").lines[1].get_ydata()[[25, 50, 75, 100]]
    by_period = model.fittedvalues[DATA["treated"] == 1].groupby(DATA["end"]).mean()
    assert curve == pytest.approx(by_period.cumsum().to_numpy(), rel=1e-5)


def test_a_band_is_that_of_the_sum():
    result = fit(DATA, 0, formula="treated + treated:late", frailty="none", **BY_PERIOD)
    totals = DATA.query("treated == 1").groupby("subject")["count"].sum()
    row = result.predict([4], {"treated": 1}).iloc[0]
    assert [row["mean"], row["se"]] == pytest.approx([totals.mean(), totals.sem(ddof=0)], rel=1e-4)


def test_intervals_that_straddle_the_change():
    result = fit(irregular(), 0, formula="treated + treated:I(time > 2)")
    assert np.exp(result.params.iloc[2:4].cumsum()).tolist() == pytest.approx([0.5, 1.2], rel=0.07)
    assert result.predict([2, 4], {"treated": 1})["mean"].tolist() == pytest.approx([3, 10.2], rel=0.07)
    curve = result.plot(by="treated").lines[1].get_ydata()[[50, 100]]
    assert curve == pytest.approx(result.predict([2, 4], {"treated": 1})["mean"].to_numpy(), rel=1e-6)


def test_a_period_column_on_irregular_visits_follows_the_time():
    result = fit(irregular(400).assign(late=lambda d: 1 * (d["end"] > 2)), 0, formula="treated + treated:late")
    a, b, early, change, _ = result.params
    expected = a * np.exp(early) * (2**b + np.exp(change) * (4**b - 2**b))
    assert result.predict([4], {"treated": 1})["mean"][0] == pytest.approx(expected, rel=0.01)


def test_a_covariate_named_time_comes_first():
    named = fit(DATA.assign(time=DATA["age"]), formula="treated:time")
    assert named.params.tolist() == fit(DATA, formula="treated:age").params.tolist()


@pytest.mark.parametrize("numbered", [False, True])
def test_a_file_whose_visit_times_are_called_time(numbered):
    data = DATA.drop(columns=["start", "event", "age", "late"]).rename(columns={"end": "time"})
    data = data.assign(visit=data["time"], time=7 * data["time"]) if numbered else data.assign(time=7 * data["time"])
    found = fit(data, formula="treated + treated:I(time > 14)").rate_ratios().to_numpy()
    assert found == pytest.approx(fit(DATA, formula="treated + treated:late").rate_ratios(), rel=1e-5)


def test_the_check_names_the_covariate_and_not_the_baseline():
    checks = fit(DATA, covariates=["treated", "age"]).check()
    assert checks.loc[["treated over time", "age over time", "trend"], "verdict"].tolist() == ["fails", *["passes"] * 2]
    cure = yaml.safe_load(checks.loc["treated over time", "setting"])
    assert cure == {"formula": "treated + age + treated:time"}
    assert "treated over time" not in fit(DATA, **cure).check().index


def test_what_is_assumed_of_an_unknown_path_is_said():
    data = DATA.assign(drug=np.random.default_rng(0).integers(2, size=len(DATA)))
    result = fit(data, formula="drug + treated + treated:late")
    for times, given, words in (
        ([4], {}, "'drug' changes within subjects, and its path is unknown.*stays at its average"),
        ([4], {"drug": 1}, "'drug' changes.*all the way from time 0"),
        (pd.DataFrame({"start": [4], "time": 6, "drug": 1}), None, "Beyond it, the terms of 'late'"),
    ):
        with pytest.warns(UserWarning, match=words):
            result.predict(times, given)
    with warnings.catch_warnings(action="error"):
        result.predict(pd.DataFrame({"start": [0, 2], "time": [2, 4], "drug": [0, 1]}))


def test_a_group_s_curve_follows_a_drug_that_more_and_more_take():
    rng = np.random.default_rng(0)
    drug = 1 * (rng.random(len(DATA)) < DATA["start"] / 3)
    data = DATA.assign(drug=drug, count=rng.poisson(4 * 0.3**drug))
    result = fit(data, 0, covariates=["drug"], frailty="none", **BY_PERIOD)
    curve = result.plot(observed=True).lines[0].get_ydata()[[25, 50, 75, 100]]
    assert curve == pytest.approx(data.groupby("end")["count"].mean().cumsum().to_numpy(), rel=1e-5)


def test_the_next_interval_has_the_effect_of_its_own_time():
    data = DATA.query("subject != 2 or end <= 2")
    results = [fit(data, 0, formula=f"treated + treated:{late}") for late in ("late", "I(time > 2)")]
    a, b, early, change, _ = results[0].params
    for result in results:
        row = result.predict_next(2, 4).iloc[0]
        assert row["mean"] / row["frailty"] == pytest.approx(a * (4**b - 2**b) * np.exp(early + change), rel=1e-5)


def test_time_has_no_levels():
    with pytest.raises(InputError, match="For periods"):
        fit(DATA, formula="treated:C(time)")
