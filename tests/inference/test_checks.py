"""The checks name the fault that was planted, and the curve with no model finds the true one."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from misfits import irregular, study
from support import ROOT, outside_data

from paneldpd import InputError, compare_groups, fit, mean_curve
from paneldpd.cli import main

EPILEPSY = ROOT / "data/epilepsy.csv"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "setting", "also"),
    [
        ("trend", 'baseline: "spline"', {"within"}),
        ("form of dose", 'formula: "log(dose)"', {"between"}),
        ("within", "dispersion: true", {"between"}),
        ("types", "shared_frailty: false", {"between"}),
        ("visits", "", {"trend", "between", "within"}),
    ],
)
def test_each_fault_is_named(fault, setting, also):
    table = fit(study(fault), covariates=["dose"]).check()
    assert {fault} <= set(table.index[table["verdict"] == "fails"]) <= {fault, *also}
    assert table.loc[fault, "setting"] == setting


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"gamma": 0.2}, {"gamma": "auto"}, {"unit": "count"}])
@pytest.mark.parametrize("fault", ["within", "types"])
def test_the_cure_for_a_dpd_fit_can_be_fitted(fault, options):
    data = study(fault)
    setting = fit(data, covariates=["dose"], **options).check().loc[fault, "setting"]
    cured = fit(data, covariates=["dose"], **options | yaml.safe_load(f"{{{setting}}}"))
    assert cured.aic < fit(data, covariates=["dose"]).aic - 10


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "gamma"), [(None, None), ("typos", None), ("typos", 0.2)])
def test_sound_data_and_outliers_that_were_set_aside_pass(fault, gamma):
    assert "fails" not in set(fit(study(fault), gamma, covariates=["dose"]).check()["verdict"])


def test_the_skin_trial_is_led_to_the_log_and_to_separate_frailties():
    skin = outside_data("skin_tumor.csv")
    settings = fit(skin, covariates=["dfmo", "priorTumor", "age", "male"]).check()["setting"]
    assert settings["form of priorTumor"] == 'formula: "dfmo + log(priorTumor) + age + male"'
    assert settings["types"] == "shared_frailty: false"


def test_on_one_schedule_the_curve_is_the_cumulative_mean():
    data = pd.read_csv(EPILEPSY)
    totals = data.assign(total=data.groupby("subject")["count"].cumsum()).groupby(["progabide", "end"])["total"]
    curve = mean_curve(EPILEPSY, by="progabide").query("time > 0")
    assert curve[["mean", "se"]].to_numpy() == pytest.approx(totals.agg(["mean", "sem"]).to_numpy())


@pytest.mark.parametrize("difference", [{"ratio": 0.6}, {"crossing": True}])
def test_groups_that_differ_are_told_apart(difference):
    assert compare_groups(irregular(np.random.default_rng(0), 300, **difference), by="arm")["p_value"].iloc[0] < 0.01


def test_curves_without_events_or_without_anyone_observed():
    data = pd.read_csv(EPILEPSY)
    curve = mean_curve(data.assign(count=data["count"] * data["progabide"]), "progabide").query("progabide == 0")
    assert (curve["mean"].max(), curve["upper"].iloc[-1]) == (0, pytest.approx(3.689 / 28, rel=1e-3))
    with pytest.warns(UserWarning, match="observed from 2 to 4"):
        mean_curve(data[data["end"] != 4])
    with pytest.raises(InputError, match="Band it"):
        compare_groups(data, "lbase")


def test_the_plot_draws_each_group_over_its_observed_curve():
    ax = fit(EPILEPSY, 0, covariates=["progabide"], frailty="none").plot(by="progabide", observed=True)
    ends = mean_curve(EPILEPSY, "progabide").query("time == 8")["mean"].tolist()
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx(ends, rel=1e-5)
    assert [points.get_offsets()[-1, 1] for points in ax.collections[1::2]] == pytest.approx(ends)


def test_the_command_line(tmp_path, capsys):
    (tmp_path / "new.csv").write_text("Progabide;lbase;TIME\n1;−0,5;4\n", encoding="utf-8")
    model = ["--formula", "progabide * lbase", "--dispersion", "--predict", str(tmp_path / "new.csv")]
    assert (
        main(["fit", str(EPILEPSY), *model, "--test", "b[seizure] == 1", "--bootstrap", "9", "--format", "json"]) == 0
    )
    found, result = json.loads(capsys.readouterr().out), fit(EPILEPSY, formula="progabide * lbase", dispersion=True)
    assert found["aic"] == result.aic
    assert found["wald_tests"][0]["p_value"] == result.test("b[seizure] == 1")["p_value"].iloc[0]
    assert found["predictions"][0]["mean"] == result.predict([4], {"progabide": 1, "lbase": -0.5})["mean"][0]
    assert found["bootstrap"][0]["se"] == result.bootstrap(9, 0).std().iloc[0]
    assert main(["fit", str(EPILEPSY), "--check"]) == 0
    assert "Try dispersion: true" in capsys.readouterr().out
    assert main(["curve", str(EPILEPSY), "--by", "progabide", "--format", "json"]) == 0
    tests = json.loads(capsys.readouterr().out)["tests_of_equal_curves"]
    assert tests[0]["p_value"] == compare_groups(EPILEPSY, "progabide")["p_value"].iloc[0]


@pytest.mark.parametrize("seed", range(5))
def test_with_rare_events_the_curve_accounts_for_those_that_were_seen(seed):
    rng = np.random.default_rng(seed)
    data = study(seed=seed).query("event == 0")
    data = data.assign(count=rng.poisson(0.04 * rng.gamma(0.3, 1 / 0.3, len(data))))
    curve = mean_curve(data)
    fitted = np.diff(np.interp(data[["start", "end"]], curve["time"], curve["mean"])).sum()
    assert fitted == pytest.approx(data["count"].sum(), rel=0.1)
