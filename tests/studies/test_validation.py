"""The studies of benchmarks/validation.yaml, with fewer scenarios and replicates. All data are simulated."""

import pytest
import yaml
from in_process import checked, measure, run
from support import ROOT

STUDIES = yaml.safe_load((ROOT / "benchmarks/validation.yaml").read_text(encoding="utf-8"))["studies"]


def smaller(name, replicates, methods=None, **levels):
    study = STUDIES[name]
    vary = dict(study.get("vary", {}))
    for key, kept in levels.items():
        vary[key] = {label: vary[key][label] for label in kept} if isinstance(vary[key], dict) else kept
    methods = {name: study["methods"][name] for name in methods or study["methods"]}
    return run(study | {"replicates": replicates, "vary": vary, "methods": methods})


@pytest.mark.parametrize("name", STUDIES)
def test_each_study_is_accepted_and_documented(name):
    assert checked(STUDIES[name]).cells
    assert f"`{name}`" in (ROOT / "docs/validation.md").read_text(encoding="utf-8")


def test_standard_errors_match_the_spread():
    results = smaller("standard_errors", 800)
    by = ("window", "parameter")
    ratios = measure(results, "model_se", *by) / measure(results, "empirical_se", *by)
    # Where the window starts after 0, a[2] grows like 1/b[2], and a few replicates rule its spread.
    assert ratios.drop(("from 0.01", "a[2]")).to_numpy() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("name", ["coverage_exponential", "coverage_gamma"])
def test_intervals_cover_inside_near_and_on_the_boundary(name):
    assert measure(smaller(name, 2000, ["0.2"]), "coverage", "place").min() >= 0.93


@pytest.mark.slow
@pytest.mark.parametrize("family", ["lognormal", "correlated", "zero_inflated", "joint"])
def test_each_family_recovers_the_truth_that_it_was_drawn_from(family):
    results = smaller(f"coverage_{family}", 60, ["MLE"], subjects=[300])
    bias = measure(results, "bias", "parameter")
    assert set(bias.index) == set(results.estimates["parameter"])
    assert (bias.abs() < 4 * measure(results, "bias", "parameter", column="mcse")).all()
    assert measure(results, "coverage", "parameter").mean() == pytest.approx(0.95, abs=0.04)
    assert results.failures.empty


@pytest.mark.slow
def test_order_tests_hold_their_level_and_have_power():
    level = measure(smaller("order_tests", 300, types=["equal"]), "mean", "parameter")
    assert level.to_numpy() == pytest.approx(0.05, abs=0.035)
    results = smaller("order_tests", 30, types=["ordered", "swapped"])
    rates = results.estimates.groupby(["types", "parameter"], sort=False)["estimate"].mean()
    assert rates["ordered"].tolist() == pytest.approx([1, 0] * 3, abs=0.04)
    assert rates["swapped"].iloc[1::2].min() > 0.96


@pytest.mark.slow
def test_goodness_of_fit_holds_its_level_and_has_power():
    assert measure(smaller("goodness", 80, fault=["none"]), "mean", "parameter").max() < 0.13
    results = smaller("goodness", 30, fault=["frailty", "dip", "dispersion", "typos"])
    assert measure(results, "mean", "parameter", "fault")["combined"].min() > 0.4


@pytest.mark.slow
def test_auto_is_near_the_best_fixed_gamma():
    results = smaller("auto", 200, outliers=["none", "eightfold"], design=["quarterly", "frequent"])
    mse = measure(results, "mse", "parameter", "outliers", "design", "method")["a[1]"].unstack()
    assert (mse.pop("auto") / mse.min(axis=1)).max() < 1.5


@pytest.mark.slow
def test_a_small_level_seldom_gives_a_false_alarm():
    results = smaller("small_levels", 120, members=[1, 2])
    assert measure(results, "power", "parameter", "members")["site:C[x]"].max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distribution", "errors", "most"),
    [("lognormal", "none", 1.2), ("spells", "typos", 1.4), ("gamma", "outlying subjects", 1.8)],
)
def test_error_and_coverage_away_from_the_model(distribution, errors, most):
    methods = ["before errors", "default", "MLE"]
    results = smaller("robustness", 50, methods, distribution=[distribution], errors=[errors], subjects=[120])
    ratios = measure(results, "relative_rmse", "parameter", "method")["treated[often]"]
    assert ratios["default"] < most
    assert measure(results, "coverage", "parameter", "method")["treated[often]", "default"] >= 0.84
    assert errors == "none" or ratios["MLE"] > 1.5 * ratios["default"]


@pytest.mark.slow
def test_levels_with_skewed_counts():
    results = smaller("factor", 200, groups=["20 of 20", "30 and 150"])
    assert measure(results, "mean", "parameter", "groups")["default"].max() <= 0.1


@pytest.mark.slow
def test_bands_cover_and_the_test_holds_its_level_when_visits_differ():
    rates = measure(smaller("curves", 150), "mean", "parameter")
    assert 0.92 < rates["covers, 8 visits"] < 0.98
    assert 0.88 < rates["covers, 3 visits"] < 0.98
    assert 0.01 <= rates["rejects"] <= 0.09


@pytest.mark.slow
def test_a_reader_is_seldom_misled():
    benign = ["clean", "leaving at random"]
    results = smaller("verdicts", 40, ["default"], scenario=[*benign, "the frail leave", "a drug for the frail"])
    assert measure(results, "coverage", "parameter", "scenario")["as read"].min() >= 0.85
    assert measure(results, "mean", "parameter", "scenario")["sensitive"][benign].max() <= 0.15
