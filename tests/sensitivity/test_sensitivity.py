"""A verdict stands only where the rival analyses agree, and every way of showing a fit says so."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from fragility import trial
from support import ROOT, own_visits, snakemake

from paneldpd import InputError, fit
from paneldpd.cli import main
from paneldpd.sensitivity import rivals, verdicts

NAME = "treated[first]"
MODEL = {"covariates": ["treated", "age", "site"]}
VALUES = ["rate_ratio", "lower", "upper"]


def fitted(scenario, gamma=None, seed=0, **options):
    return fit(trial(scenario, np.random.default_rng(seed), 500), gamma, **MODEL | options)


@pytest.fixture(scope="module")
def harmed():
    return fitted("a harmed minority")


def test_the_epilepsy_trial_is_settled():
    result = fit(ROOT / "data/epilepsy.csv", covariates=["progabide", "lbase"])
    effects = result.effects()
    assert list(effects) == [*VALUES, "p_value", "verdict", "reason", "range_lower", "range_upper"]
    assert effects[VALUES].equals(result.rate_ratios())
    assert effects["p_value"].tolist() == result.test()["p_value"].tolist()
    assert effects["verdict"].tolist() == ["not significant", "higher"]
    assert result.effects(0.9)["verdict"].tolist() == ["lower", "higher"]
    assert result.warnings == []
    with pytest.raises(InputError, match="level"):
        result.effects(95)


def test_a_harmed_minority_is_no_benefit(harmed):
    plain = fit(harmed.panel, 0, **MODEL)
    assert harmed.rate_ratios().loc[NAME, "upper"] < 1 < plain.rate_ratios().loc[NAME, "rate_ratio"]
    for result in (harmed, plain):
        effect = result.effects().loc[NAME]
        assert effect["verdict"] == "sensitive"
        for words in ("outlying values are errors", "direction does not hold", "treated = 1", "source", "gamma=0"):
            assert words in effect["reason"]
        for each in (harmed, plain):
            assert f"{each.rate_ratios().loc[NAME, 'rate_ratio']:#.3g}" in effect["reason"]
        assert any(effect["reason"] in warning for warning in result.warnings)
        assert "The expected count of first" in repr(result)


def test_down_weighting_and_time_are_shown_by_level(harmed):
    data = harmed.panel.data
    treated = data[data["treated"] == 1]
    affected = set(harmed.set_aside["subject"]) & set(treated["subject"])
    row = next(line.split() for line in repr(harmed).splitlines() if line.split()[:2] == ["treated", "1"])
    time = (treated["end"] - treated["start"]).sum() / 2 / 250
    assert [float(value) for value in row[2:6]] == pytest.approx(
        [250, time, treated["count"].sum(), len(affected)], 1e-3
    )


@pytest.mark.parametrize(
    ("scenario", "options", "question", "analysis"),
    [
        ("the frail leave", {}, "length of follow-up", "unspecified frailty"),
        ("the frail leave", {"gamma": 0.1}, "length of follow-up", "unspecified frailty"),
        ("the frail leave", {"unit": "count"}, "length of follow-up", "unspecified frailty"),
        ("the frail leave", {"dispersion": True, "shared_frailty": False}, "length of follow-up", "unspecified"),
        ("leaving after events", {"frailty": "unspecified"}, "leave because", "gamma frailty"),
        ("a drug for the frail", {}, "prone to events also differ", "unspecified frailty"),
        ("a drug after a bad spell", {}, "in response to earlier counts", "no frailty"),
        ("a drug after a bad spell", {"frailty": "unspecified"}, "in response to earlier counts", "no frailty"),
        ("a waning effect", {}, "same at all times", "late, after"),
        ("a waning effect", {"frailty": "unspecified"}, "same at all times", "early, up to"),
        ("a season, and one arm leaves", {}, "baseline has the right shape", "free baseline"),
        ("clean", {"constraints": f"{NAME} >= 0"}, "constraints are true", "no constraints"),
    ],
)
def test_each_assumption_is_named_with_its_rival_s_estimate(scenario, options, question, analysis):
    result = fitted(scenario, **options)
    effect = result.effects().loc[NAME]
    rows = result.sensitivity().loc[NAME]
    rival = rows[rows["analysis"].str.startswith(analysis)].iloc[0]
    dissenters = result._sensitivity.dissenters().loc[[NAME]]
    shown = pd.concat([rows.head(1), dissenters])
    conclusions = (np.sign(shown["rate_ratio"] - 1) * (shown["p_value"] < 0.05)).nunique()
    assert rival["analysis"] in dissenters["analysis"].tolist()
    assert (effect["range_lower"], effect["range_upper"]) == (shown["lower"].min(), shown["upper"].max())
    assert (effect["verdict"] == "sensitive") == (conclusions > 1)
    assert question in effect["reason"]
    assert f"{rival['rate_ratio']:#.3g}" in effect["reason"]


@pytest.mark.parametrize("scenario", ["the frail leave", "a drug for the frail"])
def test_the_fit_that_is_advised_settles_it(scenario):
    assert fitted(scenario, frailty="unspecified").effects().loc[NAME, "verdict"] == "lower"


def test_rivals_are_the_fits_that_a_user_would_get():
    data = trial("clean", np.random.default_rng(0), 300)
    data = data.assign(start=data.groupby(["subject", "event"]).cumcount(), end=lambda d: d["start"] + 1)
    data = data[data["end"] <= 3 + data["subject"] % 4].reset_index(drop=True)
    data.loc[0, "count"] = 300
    options = {"baseline": "piecewise", "knots": [1, 2, 3, 4, 5]}
    result = fit(data, covariates=["treated"], **options)
    table = result.sensitivity()
    assert list(table) == ["analysis", "assumes", *VALUES, "p_value"]
    by_name = {name: rows[VALUES].to_numpy() for name, rows in table.groupby("analysis", sort=False)}
    assert list(by_name)[:3] == ["main", "all the data", "unspecified frailty"]
    assert by_name["main"] == pytest.approx(result.rate_ratios())
    assert by_name["all the data"] == pytest.approx(fit(data, 0, covariates=["treated"], **options).rate_ratios())
    two_step = fit(data, covariates=["treated"], frailty="unspecified", **options)
    assert by_name["unspecified frailty"] == pytest.approx(two_step.rate_ratios())

    plain = fit(data.iloc[1:], 0, covariates=["treated"], **options).sensitivity().loc[NAME].set_index("analysis")
    cut = plain.index[-1].split()[-1]
    by_hand = fit(data.iloc[1:], 0, formula=f"treated:I(time < {cut}) + treated:I(time > {cut})", **options)
    assert plain[VALUES].tail(2).to_numpy() == pytest.approx(by_hand.rate_ratios().head(2), rel=1e-4)


def test_a_constraint_does_not_pass_for_evidence():
    data = trial("clean", np.random.default_rng(0), 300)
    free = fit(data, **MODEL).summary().loc["site:B[first]"]
    assert free["lower"] < 0 < free["upper"]
    bound = min(free["estimate"] - free["se"], -2.1 * free["se"])
    assert fit(data, **MODEL, constraints=f"site:B[first] <= {bound}").effects()["verdict"].iloc[2] == "sensitive"
    fixed = fit(data, **MODEL, constraints=f"{NAME} == -0.35").effects().loc[NAME]
    assert (fixed["verdict"], fixed["reason"][:22]) == ("not significant", "The constraints fix it")


def test_a_rival_that_cannot_be_fitted_says_so_and_settles_nothing():
    rng = np.random.default_rng(0)
    frailty = rng.gamma(1, 1, 400)
    data = pd.DataFrame({"subject": range(400), "start": 0, "end": 0.2 + 2 / (1 + frailty), "x": np.arange(400) % 2})
    data = data.assign(
        end=data["end"] * rng.uniform(0.7, 1, 400) ** 4 * (1 + data["x"] * frailty**2),
        count=lambda d: rng.poisson(9 * frailty * d["end"]),
    )
    table = fit(data, 0, covariates=["x"]).sensitivity()
    rival = table[table["analysis"].str.startswith("unspecified frailty (not available")]
    assert rival["rate_ratio"].isna().tolist() == [True]
    effect = fit(data, 0, covariates=["x"]).effects().iloc[0]
    assert effect["verdict"] != "sensitive"
    assert "is not available" in effect["reason"]


def test_a_fit_that_failed_concludes_nothing():
    result = fit(ROOT / "tests/inputs/visit_overdispersion.csv", 0.8, covariates=["treated"])
    assert not result.converged
    assert result.effects()[["verdict", "reason"]].iloc[0].str[:14].tolist() == ["sensitive", "The fit failed"]


def test_a_test_of_the_constraints_that_the_screen_moves_is_a_warning():
    data = own_visits(200).assign(count=lambda d: np.random.default_rng(0).poisson(2 * (d["end"] - d["start"])))
    data.loc[data.query("event == 'y'").index[::25], "count"] += 60
    warnings = " ".join(fit(data, constraints="total[x] >= total[y]").warnings)
    assert "The test of order against no restriction has p" in warnings
    assert "p < 0.001 on all the data" in warnings


def test_without_covariates_the_tables_are_empty():
    result = fit(ROOT / "data/epilepsy.csv")
    assert (result.effects().shape, result.sensitivity().shape) == ((0, 8), (0, 6))


def test_one_class_adds_a_rival_everywhere(monkeypatch):
    class GammaFrailty(rivals.Assumption):
        question = "the frailty is gamma"
        applies = True

        def make_rivals(self):
            return [rivals.Analysis("Poisson", "No frailty", "without it", lambda: self.main.with_frailty("none"))]

        def in_question(self):
            return np.array([[True]])

        def advice(self, column):
            return "Think."

    monkeypatch.setattr(verdicts, "ASSUMPTIONS", [GammaFrailty])
    result = fit(ROOT / "data/epilepsy.csv", covariates=["progabide", "lbase"])
    assert result.sensitivity()["analysis"].unique().tolist() == ["main", "Poisson"]
    assert "whether the frailty is gamma" in repr(result)


def test_units_labels_and_order_change_no_verdict():
    data = trial("the frail leave", np.random.default_rng(1), 300)
    other = data.sample(frac=1, random_state=0).assign(
        subject=lambda d: 999 - d["subject"], start=lambda d: d["start"] * 100, end=lambda d: d["end"] * 100
    )
    first, second = fit(data, **MODEL), pickle.loads(pickle.dumps(fit(other, **MODEL)))
    assert first.effects()["verdict"].equals(second.effects()["verdict"])
    assert first.sensitivity()[VALUES].to_numpy() == pytest.approx(second.sensitivity()[VALUES], rel=1e-3)


@pytest.mark.slow
def test_the_command_line(harmed, tmp_path, capsys):
    harmed.panel.data.to_csv(tmp_path / "trial.csv", index=False)
    arguments = ["fit", str(tmp_path / "trial.csv"), "--covariates", *MODEL["covariates"], "--format"]
    reason = harmed.effects().loc[NAME, "reason"]
    for form in ("text", "csv", "json"):
        assert main([*arguments, form]) == 0
        out, err = capsys.readouterr()
        assert reason in (out if form == "text" else err)
    found = json.loads(out)
    assert found["rate_ratios"][0]["verdict"] == "sensitive"
    assert len(found["sensitivity"]) == len(harmed.sensitivity())


@pytest.mark.slow
@pytest.mark.parametrize("frailty", ["gamma", "unspecified"])
def test_the_report_claims_no_benefit_and_says_why(frailty, tmp_path):
    trial("a harmed minority", np.random.default_rng(0), 300).query("event == 'first'").to_csv(
        tmp_path / "trial.csv", index=False
    )
    settings = ["data=trial.csv", "covariates=treated", f"frailty={frailty}", "bootstrap=10", "gammas=[0]"]
    snakemake(tmp_path, "--config", *settings, "tuning={grid: [0.2], pilots: [0.2]}")
    folder = tmp_path / "results/analyses/trial"
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "These data do not settle the effect of treated = 1 vs 0" in page.replace("\u00a0", " ")
    assert "treated = 1" in page
    assert "significantly lower rate" not in page
    assert "No check of the model fails" not in page
    assert pd.read_csv(folder / "effects.csv")["verdict"].tolist() == ["sensitive"]
    assert pd.read_csv(folder / "sensitivity.csv")["analysis"].tolist()[:2] == ["main", "all the data"]
    assert "a sensitivity range spans their intervals" in (folder / "methods.md").read_text(encoding="utf-8")
    assert "sensitive" in (folder / "effects.tex").read_text(encoding="utf-8")


def test_an_uncentred_interaction_hides_no_verdict():
    data = trial("a waning effect", np.random.default_rng(1), 600)
    for formula in ("treated * center(age)", "treated * age"):
        effect = fit(data, formula=formula).effects().iloc[0]
        assert "the effect is the same at all times" in effect["reason"]
    assert "At the average of what it interacts with" in effect["reason"]
