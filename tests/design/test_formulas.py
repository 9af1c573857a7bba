"""Formulas, complete cases and prediction for new rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import own_visits

from paneldpd import InputError, fit, read_panel
from paneldpd.design.formula import terms_of
from paneldpd.design.terms import build_terms
from paneldpd.options import Options

DATA = own_visits(120).assign(**{"body weight": lambda d: d["size"] * 40, "x.y": lambda d: d["dose"]})
ONE = DATA[DATA["event"] == "x"]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("treated * log(size) + site", "treated * np.log(size) + site"),
        ("~ C(treated) + center(`body weight`) + I(x.y^2)", "treated + size + I(dose**2)"),
        ("site / dose", "site + site:dose"),
        ("bs(size, df=4) + treated:site", "bs(size, df=4) + C(treated):site - C(treated):site + treated:site"),
        ("poly(dose, 2) + I(site == 'B') + I(size > 1)", "dose + I(dose**2) + I(site == 'B') + I(size > 1)"),
        ("cr(size, df=3)", "cr(size, df=3, constraints='center')"),
    ],
)
def test_fitted_means_are_those_of_a_poisson_regression(ours, theirs):
    result = fit(ONE, 0, formula=ours, frailty="none", constraints="b[x] == 1")
    rows = result.panel.data.rename(columns={"count": "n"})
    model = smf.glm(f"n ~ {theirs}", rows, family=sm.families.Poisson(), exposure=rows["end"] - rows["start"]).fit()
    assert result.fitted()["expected"].to_numpy() == pytest.approx(model.fittedvalues.to_numpy(), rel=1e-5)
    assert result.log_likelihood == pytest.approx(model.llf)
    assert result.aic == pytest.approx(model.aic)
    again = pickle.loads(pickle.dumps(result)).predict(rows.drop(columns="n").iloc[:9])
    assert again["mean"].to_numpy() == pytest.approx(model.fittedvalues.to_numpy()[:9], rel=1e-5)


def test_names():
    plain = fit(DATA, covariates=["treated", "site"], reference={"site": "B"})
    assert plain.params.equals(fit(DATA, formula="treated + site", reference={"site": "B"}).params)
    result = fit(ONE, formula="treated * site + log(`body weight`)", constraints="treated:site:B[x] >= 1")
    assert result.params["treated:site:B[x]"] == pytest.approx(1)
    assert result.test().index.tolist() == ["treated[x]", "site[x]", "log(body weight)[x]", "treated:site[x]"]


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("__import__('os').system('touch ran')", "cannot be used"),
        ("log(open('ran', 'w').write('x'))", "not allowed"),
        ("I([open('ran', 'w') for dose in 'a'])", "not allowed"),
        ("{dose.to_csv('ran')}", "not allowed"),
        ("bs(dose, df=open('ran', 'w'))", "whole number"),
        ("I(dose.__class__)", "no column"),
        ("I(dose + 9**9**9**9)", "power|worked out"),
        ("(dose + size + site)**40", "power"),
        ("treated + (1 | site)", "`cluster`"),
        ("dose - 1", "intercept"),
        ("body weight", "backticks"),
        ("offset(size)", "`exposure`"),
        ("log(dose)", r"row \d+.*leaves log\(dose\) undefined"),
        ("log(site)", "needs a number"),
        ("I(site == 'Z')", "no level 'Z'"),
        ("dose + I(2 * dose)", "collinear"),
        ("dose ~ size", "response"),
        ("treated * end", "copy it"),
    ],
)
def test_refusals(formula, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=words):
        fit(DATA, formula=formula)
    assert not list(tmp_path.iterdir())


def test_an_interaction_among_the_covariates_points_to_the_formula():
    with pytest.raises(InputError, match="use `formula`"):
        fit(DATA, covariates=["treated", "treated:dose"])


def test_complete_cases_are_named():
    gone = (DATA["subject"] == "s3") | (DATA.index == 0)
    holed = DATA.assign(dose=DATA["dose"].mask(gone))
    with pytest.raises(InputError, match="`missing`"):
        fit(holed, formula="dose")
    result = fit(holed, formula="dose", missing="drop")
    assert result.params.equals(fit(DATA[~gone], formula="dose").params)
    assert "1 subject ('s3') and some visits of 1 subject ('s0')" in result.warnings[0]


@pytest.mark.filterwarnings("ignore:.dose. changes within subjects")
def test_prediction_on_a_table():
    result = fit(ONE, formula="treated * dose + site", exposure="size")
    p, new = result.params, pd.DataFrame({"time": [2, 3], "treated": [0, 1], "dose": 0.5, "site": "A", "size": [1, 10]})
    curve = p["a[x]"] * (new["time"] ** p["b[x]"] - ONE["start"].min() ** p["b[x]"]) * new["size"]
    effects = 0.5 * p["dose[x]"] + new["treated"] * (p["treated[x]"] + 0.5 * p["treated:dose[x]"])
    assert result.predict(new)["mean"].tolist() == pytest.approx((curve * np.exp(effects)).tolist())
    crossed = result.predict([2, 3], new.drop(columns="time"))
    assert crossed.iloc[[0, 3]].reset_index(drop=True).equals(result.predict(new)[crossed.columns])
    assert result.predict([3], new.drop(columns="time").iloc[1].to_dict())["upper"][0] == pytest.approx(
        crossed["upper"][3]
    )
    assert len(result.predict(new[["time", "treated"]])) == 2
    for wrong, words in ((new.rename(columns={"dose": "dosis"}), "lacks 'dose'"), (new.assign(size=0), "New row 1")):
        with pytest.raises(InputError, match=words):
            result.predict(wrong)


def test_constraints_at_typical_covariates():
    result = fit(DATA, covariates=["body weight"], constraints="typical_total[y] >= typical_total[x]")
    means = result.predict([DATA["end"].max()])["mean"]
    assert means[0] == pytest.approx(means[1], rel=1e-6)
    assert not any("covariates 0" in words for words in result.warnings)


@pytest.mark.parametrize("gamma", [None, 0, 0.2])
def test_one_interval_with_b_fixed(gamma):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"subject": range(300), "start": 0, "end": 2, "x": rng.normal(size=300)})
    data["count"] = rng.poisson(rng.gamma(2, 0.5, 300) * 6 * np.exp(0.4 * data["x"]))
    result = fit(data, gamma, covariates=["x"], constraints="b[count] == 1")
    theirs = sm.NegativeBinomial(data["count"], sm.add_constant(data["x"])).fit(disp=0, cov_type="HC0")
    assert result.status == "converged"
    assert result.summary().loc["x[count]", ["estimate", "se"]].tolist() == pytest.approx(
        [theirs.params["x"], theirs.bse["x"]], rel=1e-3 if gamma == 0 else 0.15
    )
    with pytest.raises(InputError, match=r"fix b, as in 'b\[count\] == 1'"):
        fit(data, gamma)


def random_expression(rng, depth):
    """As a user would type it, with brackets only here and there. Every value stays positive under a power or a log."""
    if depth == 0:
        return rng.choice(["size", "size", "`body weight`", "2", "0.5"])
    left, right = random_expression(rng, depth - 1), random_expression(rng, rng.integers(depth))
    return rng.choice(
        [
            f"{left} + {right}",
            f"{left} - {right}",
            f"{left} * ({right})",
            f"({left}) / (1 + abs({right}))",
            f"({left} - 1.5)^2",
            f"-({left})^2",
            f"(-({left}))^3",
            f"abs({left})^(1/2)",
            f"2^(size - 1) * {right}",
            f"size^-2 + {left}**1",
            f"log(({left})^2 + 1)",
            f"({left}) * (size > 1)",
        ]
    )


@pytest.mark.parametrize("seed", range(40))
def test_random_expressions_are_what_numpy_makes_of_them(seed):
    text = f"size + {random_expression(np.random.default_rng(seed), 3)}"
    panel = read_panel(ONE)
    names = {"size": panel.data["size"], "weight": panel.data["body weight"], "log": np.log}
    expected = eval(text.replace("^", "**").replace("`body weight`", "weight"), names)
    matrix = build_terms(panel, terms_of(Options(formula=f"I({text})")).terms, {})[1]
    assert matrix[:, 0] == pytest.approx(expected.to_numpy(float))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("treated + size + size^2", r"Write I\(size\^2\)"),
        ("size**2", r"Write I\(size\^2\)"),
        ("treated * size * size", r"Write I\(size\^2\)"),
        ("size:size", r"Write I\(size\^2\)"),
        ("log(size)^2", r"Write I\(log\(size\)\^2\)"),
        ("`body weight`^2", r"Write I\(`body weight`\^2\)"),
        ("(size - 50)^2", "ignore the - 50"),
        ("I(treated & size > 1)", "in brackets"),
        ("I(size * (-8)^0.5)", "undefined"),
    ],
)
def test_arithmetic_is_never_dropped_in_silence(formula, words):
    with pytest.raises(InputError, match=words):
        fit(DATA, formula=formula)


def test_subtracting_what_is_not_there_is_a_warning():
    assert "subtracts dose" in fit(ONE, formula="size - dose").warnings[0]
    assert not any("subtracts" in text for text in fit(ONE, formula="size * dose - size:dose").warnings)


def test_a_covariate_that_is_not_given_stands_at_its_own_average():
    result = fit(ONE, formula="treated + size + I(size^2) + site")
    at_mean = result.predict([2], {"treated": 1, "size": ONE["size"].mean()})
    assert result.predict([2], {"treated": 1})["mean"][0] == pytest.approx(at_mean["mean"][0])


@pytest.mark.parametrize(("name", "warns"), [("log_pop", True), ("lnPY", True), ("pop.log", True), ("logins", False)])
def test_an_exposure_named_like_a_log(name, warns):
    warnings = fit(ONE.rename(columns={"size": name}), exposure=name).warnings
    assert any("named like a log" in text for text in warnings) == warns
