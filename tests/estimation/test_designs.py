"""Designs on which a plausible analysis is confidently wrong. R's values are from survey, MASS and emmeans."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.api import families
from support import INPUTS, REFERENCE, frail_trial, long_form

from paneldpd import InputError, compare_groups, fit, mean_curve, read_panel

FILES = INPUTS / "estimates"
ARMS = {"covariates": ["arm"], "reference": {"arm": "placebo"}}
SURVEY = {"covariates": ["treated"], "frailty": "none", "strata": "stratum", "constraints": "b == 1"}


def test_an_order_is_tested_under_the_equality_that_identifies_the_model():
    result = fit(FILES / "contradicted_order.csv", **ARMS, constraints=["b == 1", "high <= low <= placebo"])
    effects = result.effects()
    assert effects["verdict"].tolist() == ["sensitive"] * 2
    assert "2.33 (1.81\xa0to\xa03.01)" in effects["reason"].iloc[0]
    assert result.test_constraints().loc["order against no restriction", "p_value"] < 1e-6
    assert result.contrasts("arm")["range_upper"].tolist() == pytest.approx(effects["range_upper"], rel=1e-3)


def test_a_false_equality_shows_beside_the_one_that_identifies():
    result = fit(FILES / "contradicted_order.csv", **ARMS, constraints=["high == placebo", "b == 1"])
    assert result.effects()["verdict"].iloc[0] == "sensitive"


def test_standardised_means_are_the_population_s_events_for_each_unit_of_exposure():
    data = pd.read_csv(FILES / "unequal_exposure.csv")
    result = fit(data, 0, formula="treated*town", exposure="people", frailty="none", constraints="b == 1")
    model = smf.glm("count ~ treated*town", data, family=families.Poisson(), exposure=data["people"]).fit()
    totals = [model.predict(data.assign(treated=level), exposure=data["people"]).sum() for level in (0, 1)]
    assert result.contrasts("treated")["rate_ratio"].item() == pytest.approx(totals[1] / totals[0], rel=1e-4)
    assert totals[1] > totals[0]


def test_a_lone_early_death_is_named_and_a_later_start_cures_it():
    panel = read_panel(
        FILES / "lone_first_entrant.csv", terminal="died", counts=["count"], covariates=["treated"], origin=0
    )
    with pytest.warns(UserWarning, match="risk set of only 1.*start=45"):
        compare_groups(panel, "treated")
    last = mean_curve(panel, "treated", start=45).groupby("treated").last()
    assert last["mean"].tolist() == pytest.approx([7.99, 9.18], abs=0.01)
    assert last["se"].max() < 1.5
    assert 0 < compare_groups(panel, "treated", start=45)["p_value"].item() < 1
    with pytest.raises(InputError, match="start is '99'"):
        mean_curve(panel, start=99)


@pytest.mark.parametrize("how", ["weights", "missing"])
def test_a_domain_keeps_the_clusters_that_it_has_no_one_in(how):
    data = pd.read_csv(FILES / "survey.csv")
    options = {"weights": "older_weight"}
    if how == "missing":
        data["treated"] = data["treated"].where(data["older"] == 1)
        options = {"weights": "weight", "missing": "drop"}
    result = fit(read_panel(data, counts=["count"]), 0, **SURVEY, cluster="psu", **options)
    effect = result.summary().loc["treated[count]"]
    assert (effect["estimate"], effect["se"]) == pytest.approx((-1.298642, 0.3849183), abs=1e-5)
    with pytest.warns(UserWarning, match="resamples only"):
        assert result.bootstrap(20, 1).shape == (20, 3)


def test_a_domain_of_subjects_in_strata_has_the_variance_of_the_whole_design():
    data = pd.read_csv(FILES / "survey.csv")
    data = data.assign(weight=data["older_weight"], tiny=data["older_weight"].clip(lower=1e-9))
    panel = read_panel(data, counts=["count"])
    dropped, kept = (fit(panel, 0, **SURVEY, weights=name) for name in ("weight", "tiny"))
    assert dropped.covariance().to_numpy() == pytest.approx(kept.covariance().to_numpy(), abs=1e-6)
    assert dropped.bootstrap(5, 1).shape == (5, 3)


def test_a_group_in_one_cluster_has_no_band():
    with pytest.warns(UserWarning, match="One cluster holds all the subjects with region = island"):
        curves = mean_curve(FILES / "survey.csv", "region", weights="weight", cluster="psu", strata="stratum")
    assert curves.query("time > 0").groupby("region")["lower"].count().to_dict() == {"island": 0, "mainland": 2}


def test_a_row_can_stand_for_many_subjects():
    panel = read_panel(FILES / "frequencies.csv", visits={"y1": 1, "y2": 2})
    result = fit(panel, 0, covariates=["treated"], frequency="n")
    assert result.summary().loc["treated[count]"].tolist()[:2] == pytest.approx([-0.443858, 0.050243], abs=1e-5)
    assert fit(result.panel, 0, covariates=["treated"], frequency="n").params.equals(result.params)
    assert mean_curve(panel, frequency="n")["at_risk"].max() == 3000
    assert "`frequency`" in fit(panel, 0, covariates=["treated"], weights="n").warnings[0]
    with pytest.raises(InputError, match="not a whole number"):
        fit(replace(panel, data=panel.data.assign(n=1.5)), frequency="n")


@pytest.mark.parametrize("options", [{}, {"estimand": "marginal"}, {"joint": True}, {"cluster": "site"}])
def test_frequencies_give_what_the_repeated_rows_give(options):
    data = frail_trial(60, power=1).assign(n=lambda d: d["subject"] % 4, site=lambda d: d["subject"] // 5)
    repeated = pd.concat([data[data["n"] > k].assign(subject=lambda d, k=k: d["subject"] + 100 * k) for k in range(3)])
    reading = {"terminal": "died", "count": "count"}
    short = fit(read_panel(data, **reading), covariates=["treated"], frequency="n", **options)
    long = fit(read_panel(repeated, **reading), covariates=["treated"], **options)
    assert short.summary().to_numpy() == pytest.approx(long.summary().to_numpy(), rel=1e-4)


@pytest.mark.parametrize("shape", ["resume", "gaps", "no deaths"])
def test_a_mean_credits_no_events_to_time_in_hospital(shape):
    """No one is censored, so the means are the plain ones."""
    data = pd.read_csv(FILES / "marginal_mean_resume.csv")
    if shape == "no deaths":
        data = data[data["died"] == 0].drop(columns="died")
    plain = data.groupby(["arm", "id"])["day"].count().groupby("arm").mean().to_numpy()
    terminal = None if shape == "no deaths" else "died"
    panel = read_panel(data, end="day", follow_up="futime", terminal=terminal, resume="discharge")
    if shape == "gaps":
        rows = data.dropna(subset="day").assign(
            start=lambda d: d.groupby("id")["discharge"].shift().fillna(0), status=1
        )
        last = data.groupby("id").last().reset_index().assign(start=lambda d: d["discharge"].fillna(0), status=0)
        last = last.assign(day=last["futime"], start=np.minimum(last["start"], last["futime"] - 1e-6))
        rows = pd.concat([rows, last[last["day"] > last["id"].map(rows.groupby("id")["day"].max()).fillna(0)]])
        panel = read_panel(
            rows.drop(columns="discharge"), end="day", count="status", follow_up="futime", terminal="died"
        )
    assert mean_curve(panel, "arm").groupby("arm")["mean"].last().tolist() == pytest.approx(plain, rel=2e-3)
    if terminal:
        result = fit(panel, 0, covariates=["arm"], estimand="marginal")
        assert result.rate_ratios()["rate_ratio"].item() == pytest.approx(plain[1] / plain[0], rel=2e-3)
        assert len(result.fitted()) == len(panel.data)
        assert not result.sensitivity()["analysis"].str.contains("not available").any()


@pytest.fixture(scope="module")
def totals():
    panel = read_panel(FILES / "totals_false_sensitive.csv", count="n", end="years", covariates=["active"])
    return fit(panel, 0, covariates=["active"], constraints="b == 1")


def test_totals_with_a_time_at_risk_get_no_rival_that_their_design_biases(totals):
    effect = totals.effects().iloc[0]
    assert (effect["rate_ratio"], effect["verdict"], effect["reason"]) == (pytest.approx(0.635, abs=1e-3), "lower", "")
    assert totals.sensitivity()["analysis"].tolist() == ["main"]


def test_a_margin_is_echoed_as_a_ratio_and_questioned_if_it_looks_like_one(totals):
    with pytest.warns(UserWarning, match=r"rate ratio of 2\.23.*write log\(0\.8\)"):
        assert totals.test("active >= 0.8")["as_ratio"].item() == "rate ratio >= 2.23"
    with warnings.catch_warnings(action="error"):
        assert totals.test("active >= log(0.8)")["p_value"].item() == pytest.approx(0.022, abs=1e-3)
        totals.test("active >= -0.2")
    constrained = fit(totals.panel, 0, covariates=["active"], constraints=["b == 1", "active <= 1"])
    assert "write log(1)" in constrained.warnings[0]


def test_the_test_of_a_margin_agrees_with_the_upper_limit():
    result = fit(REFERENCE / "three_arms.csv", 0, covariates=["arm", "x", "prior"], constraints="b == 1")
    for adjust in ("none", "dunnett"):
        upper = result.contrasts("arm", adjust=adjust)["upper"].iloc[1]
        assert result.contrasts("arm", adjust=adjust, margin=upper)["margin_p_value"].iloc[1] == pytest.approx(
            0.025, 1e-3
        )
    with pytest.raises(InputError, match="rate ratio above 0"):
        result.contrasts("arm", margin=-0.2)


def test_model_based_errors_reach_every_table():
    model = {"covariates": ["arm", "x", "prior"], "constraints": "b == 1"}
    result = fit(REFERENCE / "three_arms.csv", 0, **model, covariance="model")
    assert result.summary().equals(fit(result.panel, 0, **model).summary(covariance="model"))
    assert result.contrasts("arm")["p_value"].tolist() == pytest.approx([0.000273, 0.2410], rel=0.03, abs=1e-4)
    assert result.contrasts("arm")["lower"].tolist() == pytest.approx(result.effects()["lower"].head(2), rel=1e-4)
    assert "unspecified frailty" in result.sensitivity()["analysis"].tolist()
    assert "model-based standard errors" in repr(result)
    with pytest.raises(InputError, match="Use 'sandwich'"):
        fit(result.panel, **model, frailty="unspecified", covariance="model")


def test_one_more_death_is_given_without_a_conclusion():
    result = fit(
        read_panel(FILES / "one_more_death.csv", terminal="died", covariates=["active"]), covariates=["active"]
    )
    for table in (result.effects(), result.contrasts("active")):
        assert table["reason"].item().startswith("The deaths are 2 of 100 with active = 0 and 3 of 100")
    assert result.warnings == []


def test_follow_up_that_ends_at_the_first_event_has_a_test_that_agrees_with_its_interval():
    result = fit(FILES / "first_event.csv", 0, covariates=["active"], frailty="none")
    effect = result.effects().iloc[0]
    assert (effect["verdict"], effect["reason"]) == ("lower", "")
    assert effect["p_value"] < 0.001


def by_region(data, **model):
    model = {"covariates": ["arm", "region"]} | model
    table = fit(data, 0, **model, reference={"arm": "placebo"}).contrasts("arm", within="region")
    return table.set_index(["event", "subgroup", "level"]).sort_index()


def test_an_empty_cell_is_marked_and_the_rest_are_given():
    table = by_region(FILES / "empty_cell.csv").loc["count"]
    assert table["rate_ratio"].tolist() == pytest.approx(
        [1.093, 1.014, 0.887, 0.792, np.nan, 0.652], abs=1e-3, nan_ok=True
    )
    assert table.loc[("south", "high"), "verdict"] == "not estimable"
    assert 0 < table["interaction_p_value"].min() < 1


@pytest.mark.parametrize(("region", "arm", "lost"), [("east", "placebo", 3), ("north", "low", 2), ("east", None, 3)])
def test_a_cell_without_events_of_one_type_is_marked_for_that_type(region, arm, lost):
    data = pd.read_csv(FILES / "empty_cell.csv")
    silent = (data["region"] == region) & ((data["arm"] == arm) | (arm is None))
    data = pd.concat([data.assign(event="x"), data.assign(event="y", count=data["count"].mask(silent, 0))])
    table = by_region(data, covariates=["arm"], frailty="none")
    assert table["rate_ratio"].isna().groupby("event").sum().tolist() == [1, lost]
    given = table.loc["y", "rate_ratio"].dropna()
    assert given.tolist() == pytest.approx(table.loc["x", "rate_ratio"][given.index], rel=1e-4)


def test_subgroups_that_hold_a_nested_factor():
    data = pd.read_csv(FILES / "empty_cell.csv")
    data["site"] = data["region"] + (data.groupby("subject").ngroup() // 7 % 2).astype(str)
    table = by_region(data, covariates=["arm", "site"], frailty="none")
    north = smf.glm(
        "count ~ C(arm, Treatment('placebo')) + site", data[data["region"] == "north"], family=families.Poisson()
    ).fit()
    assert table.loc[("count", "north"), "rate_ratio"].tolist() == pytest.approx(
        np.exp(north.params.iloc[1:3]), rel=1e-4
    )


@pytest.mark.parametrize("silent", ["treated == 1 and male == 1", "male == 1"])
def test_a_subgroup_without_events_where_follow_up_varies(silent):
    data = frail_trial(120, power=1).drop(columns="died").assign(male=lambda d: d["subject"] // 2 % 2)
    data.loc[data.eval(silent), "count"] = 0
    table = fit(data, covariates=["treated", "x"]).contrasts("treated", within="male")
    assert (table["verdict"] == "not estimable").tolist() == [False, True] * 2


def test_a_treatment_that_acts_on_the_share_at_risk_is_not_erased():
    rng = np.random.default_rng(0)
    treated = np.arange(300) % 2
    frailty = rng.gamma(4, 0.25, 300) * (rng.random(300) > 0.2 + 0.4 * treated)
    data = long_form(rng.poisson(3 * frailty[:, None, None], (300, 1, 4)), range(5)).assign(treated=treated.repeat(4))
    assert fit(data, covariates=["treated"]).check().loc["between", "setting"] == 'zero_inflation: "treated"'
    contrast = fit(data, covariates=["treated"], zero_inflation=True).contrasts("treated").iloc[0]
    assert (contrast["verdict"], contrast["range_lower"] < 0.5) == ("sensitive", True)
    assert "Put treated in the formula" in contrast["reason"]
    cured = fit(data, covariates=["treated"], zero_inflation="treated").contrasts("treated").iloc[0]
    assert (cured["verdict"], cured["lower"] < 0.5 < cured["upper"]) == ("lower", True)


def test_a_margin_that_is_no_ratio_is_questioned_and_adjustment_never_helps_one():
    result = fit(REFERENCE / "three_arms.csv", 0, covariates=["arm"], constraints="b == 1")
    with pytest.warns(UserWarning, match="margin of 15"):
        result.contrasts("arm", margin=15)
    plain, adjusted = (result.contrasts("arm", adjust=each, margin=0.7) for each in ("none", "dunnett"))
    assert (adjusted["margin_p_value"] >= plain["margin_p_value"] - 1e-12).all()


def test_the_tipping_point_does_not_depend_on_the_grid():
    result = fit(REFERENCE / "three_arms.csv", 0, covariates=["arm"], constraints="b == 1")
    coarse, fine = (
        result.tipping_point("arm", until=1, deltas=deltas, imputations=40, rng=1) for deltas in ([40], [1, 2, 3, 4, 5])
    )
    assert coarse["delta"].tolist() == [40, 40]
    assert coarse["tipping_delta"].iloc[0] == pytest.approx(fine["tipping_delta"].iloc[0], rel=0.15)
    ordered = fit(result.panel, 0, covariates=["arm"], constraints=["b == 1", "high <= low <= control"])
    with pytest.warns(UserWarning, match="can hide a tipping point"):
        ordered.tipping_point("arm", until=1, deltas=[1], imputations=5, rng=1)
    with pytest.warns(UserWarning, match="unit of time"):
        result.impute("arm", "mar", until=12, imputations=5, rng=1)


def test_a_pilot_s_rate_is_that_of_the_planned_follow_up():
    result = fit(frail_trial(100).query("event == 'cold'"), 0, covariates=["treated"])
    plan = result.sample_size("treated", rate_ratio=0.7, follow_up=0.5)
    assert plan["rate"].item() == pytest.approx(result.marginal_means("treated", time=0.5)["rate"].iloc[0])
