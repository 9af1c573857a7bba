import json
import subprocess
import sys

import baseline
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import ORDER, REFERENCE, ROOT, TIMES, draw, long_form, outside_data, own_visits

from paneldpd import InputError, fit, fit_many, read_panel

EPILEPSY = ROOT / "data" / "epilepsy.csv"


@pytest.mark.parametrize("subproblem", ["quadratic", "linear"])
@pytest.mark.parametrize("case", json.loads((REFERENCE / "fits.json").read_text()))
def test_reference_fits(case, subproblem):
    path = next(folder / case["file"] for folder in (REFERENCE, ROOT / "data") if (folder / case["file"]).exists())
    options = {key: case[key] for key in ("gamma", "frailty", "covariates", "constraints")}
    result = fit(path, subproblem=subproblem, **options)
    assert result.status == "converged"
    assert result.params.to_dict() == pytest.approx(case["estimates"], rel=1e-4)
    assert result.objective == pytest.approx(case["objective"], rel=1e-8)
    assert result.kkt_residual < 1e-4


def test_shipped_data_are_what_the_script_derives(tmp_path):
    subprocess.run([sys.executable, ROOT / "data" / "derive.py", tmp_path], check=True)
    for name in ("epilepsy.csv", "rand_hie.csv"):
        assert (tmp_path / name).read_bytes() == (ROOT / "data" / name).read_bytes()


def test_gamma_frailty_mle_is_negative_binomial_regression():
    totals = pd.read_csv(EPILEPSY).groupby("subject").agg({"count": "sum", "progabide": "first", "lbase": "first"})
    expected = sm.NegativeBinomial(totals["count"], sm.add_constant(totals[["progabide", "lbase"]])).fit(
        disp=0, gtol=1e-9, maxiter=500
    )
    assert fit(EPILEPSY, 0, covariates=["progabide", "lbase"]).params.iloc[2:].tolist() == pytest.approx(
        expected.params.iloc[1:].tolist(), rel=1e-5
    )


def test_without_frailty_the_mle_is_poisson_regression():
    data = own_visits().query("event == 'x'")
    result = fit(
        data,
        0,
        frailty="none",
        baseline="piecewise",
        knots=[],
        covariates=["dose", "site"],
        exposure="size",
        reference={"site": "B"},
    )
    matrix = np.column_stack([np.ones(len(data)), data["dose"], data["site"] == "A", data["site"] == "C"])
    model = sm.GLM(data["count"], matrix, sm.families.Poisson(), exposure=data["size"] * (data["end"] - data["start"]))
    expected = model.fit(
        cov_type="cluster", cov_kwds={"groups": pd.factorize(data["subject"])[0], "use_correction": False}
    )
    assert result.params.index.tolist() == ["rate1[x]", "dose[x]", "site:A[x]", "site:C[x]"]
    assert result.params.tolist() == pytest.approx(
        [np.exp(expected.params.iloc[0]), *expected.params.iloc[1:]], rel=1e-5
    )
    assert result.summary()["se"].iloc[1:].tolist() == pytest.approx(expected.bse.iloc[1:].tolist(), rel=1e-4)
    assert result.rate_ratios()["rate_ratio"].tolist() == pytest.approx(
        np.exp(expected.params.iloc[1:]).tolist(), rel=1e-5
    )


@pytest.mark.parametrize("gamma", [0, 0.2])
def test_recovers_the_truth_from_own_visits(gamma):
    table = fit(own_visits(1500), gamma, covariates=["treated", "dose", "site"], exposure="size").summary()
    truth = [3, 0.8, -0.5, 0.2, 0.4, 0, 1, 1.2, 0.3, 0.2, 0.4, 0, 0.5]
    assert ((table["estimate"] - truth).abs() < 3.3 * table["se"]).all()
    assert table["se"].max() < 0.3


@pytest.mark.parametrize("shape", ["power", "piecewise", "spline"])
def test_row_order_labels_and_unit_of_time_change_nothing(shape):
    data, options = (
        own_visits(),
        {"covariates": ["treated"], "baseline": shape, "constraints": ["total[y] >= total[x]"]},
    )
    other = data.sample(frac=1, random_state=0).assign(
        subject=lambda d: "é" + d["subject"].str[::-1],
        start=lambda d: d["start"] * 365.25,
        end=lambda d: d["end"] * 365.25,
    )
    first, second = fit(data, 0.3, **options), fit(other, 0.3, **options)
    assert first.active_constraints == second.active_constraints == options["constraints"]
    assert second.objective == pytest.approx(first.objective, rel=1e-9)
    assert second.predict([2 * 365.25]).iloc[:, 2:].to_numpy() == pytest.approx(
        first.predict([2]).iloc[:, 2:].to_numpy(), rel=1e-5
    )


@pytest.mark.parametrize("frailty", ["gamma", "exponential"])
@pytest.mark.parametrize("gamma", [0.1, 0.5, "auto"])
def test_one_absurd_subject_does_not_move_a_robust_fit(frailty, gamma):
    counts = draw(1, 200)[0]
    spoiled = fit(long_form(np.concatenate([counts, np.full((1, 2, 3), 99999)])), gamma, frailty=frailty)
    assert spoiled.converged
    assert spoiled.params.tolist() == pytest.approx(
        fit(long_form(counts), spoiled.gamma, frailty=frailty).params.tolist(), rel=0.03
    )


def test_small_gamma_joins_the_mle():
    assert fit(EPILEPSY, 1e-10).params.tolist() == pytest.approx(fit(EPILEPSY, 0).params.tolist(), rel=1e-6)


@pytest.mark.parametrize("gamma", [0, 0.3])
def test_a_variance_of_zero_is_a_result(gamma):
    data = long_form(np.random.default_rng(0).binomial(6, 0.5, (100, 1, 3)), [0, 1, 2, 3])
    result = fit(data, gamma)
    assert result.converged
    assert result.params["frailty_variance"] == 0
    assert "estimated as 0" in result.warnings[0]
    assert result.params.iloc[:2].tolist() == pytest.approx(fit(data, gamma, frailty="none").params.tolist(), rel=1e-6)
    assert 0 < result.summary().loc["frailty_variance", "upper"] < 0.1


@pytest.mark.parametrize(("scale", "variance"), [(1e5, 0.5), (1e5, 1e-4), (3, 20)])
@pytest.mark.parametrize("gamma", [0, 0.05])
def test_huge_counts_and_extreme_variances(scale, variance, gamma):
    result = fit(long_form(draw(1, 2000, a=(scale, scale / 2), variance=variance)[0]), gamma)
    assert result.status == "converged"
    assert result.params[["a[1]", "frailty_variance"]].tolist() == pytest.approx([scale, variance], rel=0.25)


def test_large_data_start_from_a_thinned_copy_and_still_reach_the_mle():
    rng, subjects = np.random.default_rng(0), 12_000
    x = pd.DataFrame({"wide": rng.normal(size=subjects), "rare": np.isin(np.arange(subjects), [1, 3, 6]) * 1.0})
    counts = rng.poisson(rng.gamma(2, 1, (subjects, 1)) * np.exp(x.to_numpy() @ [[0.5, 0.5], [2, 2]]))
    data = pd.concat(x.assign(id=x.index, time=k + 1, count=counts[:, k]) for k in range(2))
    expected = sm.NegativeBinomial(counts.sum(axis=1), sm.add_constant(x)).fit(method="newton", disp=0)
    assert fit(data, 0, covariates=list(x)).params.iloc[2:].tolist() == pytest.approx(
        expected.params.iloc[1:].tolist(), rel=1e-4
    )


def test_a_bound_is_reported():
    counts = draw(1, 100)[0]
    counts[:, 1, 1:] = 0
    result = fit(long_form(counts), 0.2)
    assert (result.status, result.params["b[2]"]) == ("at_bound", 0.01)
    assert "b[2] stopped" in result.warnings[0]


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda d: d.assign(count=d["count"] * (d["event"] == "x")), {}, "'y' never occurs"),
        (
            lambda d: d.drop_duplicates(["subject", "event"]).assign(start=0, end=2),
            {},
            r"cannot identify 'b\[x\]', 'b\[y\]'",
        ),
        (lambda d: d.assign(one=1), {"covariates": ["one"]}, "'one' is constant"),
        (
            lambda d: d.assign(twin=2 - d["treated"]),
            {"covariates": ["treated", "dose", "twin"]},
            r"treated\[x\]', 'twin\[x\]', 'treated.*collinear",
        ),
        (
            lambda d: d.assign(count=d["count"] * (d["site"] != "C")),
            {"covariates": ["site"]},
            "'site', the group 'C' has no 'x' events",
        ),
        (
            lambda d: d.assign(count=d["count"] * d["treated"]),
            {"covariates": ["treated"]},
            "'treated', the group '0' has no",
        ),
        (
            lambda d: d.assign(dose=d["dose"].mask(d.index == 4)),
            {"covariates": ["dose"]},
            "row 5, subject 's0': column 'dose' is empty",
        ),
        (
            lambda d: d.assign(dose=d["dose"].astype(object).mask(d.index == 4, "low")),
            {"covariates": ["dose"]},
            "row 5.*'low', which is not a number",
        ),
        (lambda d: d.assign(size=0), {"exposure": "size"}, "not above 0"),
        (lambda d: d, {"covariates": ["treeted"]}, "Did you mean 'treated'"),
        (lambda d: d, {"baseline": "spline", "knots": [99]}, "strictly between"),
        (lambda d: d, {"frailty": "weibull"}, "must be one of"),
        (lambda d: d, {"gamma": 1.5}, "from 0 to 1"),
    ],
)
def test_errors_name_their_cause(change, options, words):
    with pytest.raises(InputError, match=words):
        fit(change(own_visits()), **{"gamma": 0.2, **options})


def test_fit_many_is_fit_and_is_as_low_as_slsqp():
    counts = draw(12, 100)
    table = fit_many(counts, TIMES, 0.5, frailty="exponential", constraints=ORDER)
    for own, (_, row) in zip(counts, table.iterrows(), strict=True):
        single = fit(long_form(own), 0.5, frailty="exponential", constraints=ORDER)
        assert row[single.params.index].tolist() == pytest.approx(single.params.tolist(), rel=1e-12)
        assert row["objective"] <= baseline.fit_ordered(own, TIMES, 0.5).fun + 1e-8


@pytest.mark.parametrize("gamma", [0.5, "auto", "gsm", "iwj"])
def test_a_fit_does_not_depend_on_its_batch(gamma):
    counts = draw(9, 100, a=(0.4, 0.3))
    pieces = [fit_many(part, TIMES, gamma, constraints=ORDER) for part in (counts[:1], counts[1:4], counts[4:])]
    pd.testing.assert_frame_equal(
        pd.concat(pieces, ignore_index=True), fit_many(counts, TIMES, gamma, constraints=ORDER), check_exact=True
    )


@pytest.mark.parametrize("gamma", [0.2, "auto", "gsm", "iwj"])
def test_fit_many_keeps_a_data_set_that_cannot_be_fitted(gamma):
    counts = draw(3, 100)
    counts[1, :, 1] = 0
    table = fit_many(counts, TIMES, gamma, constraints=ORDER)
    assert table["status"].tolist() == ["converged", "no_events", "converged"]
    assert table["a[1]"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("counts", "times"),
    [(-draw(1, 9), TIMES), (draw(1, 9) / 3, TIMES), (draw(1, 9)[0], TIMES), (draw(1, 9), TIMES[::-1])],
)
def test_fit_many_checks_its_arguments(counts, times):
    with pytest.raises(InputError):
        fit_many(counts, times, 0.2)


@pytest.mark.parametrize("gamma", [0, 0.2])
@pytest.mark.parametrize("shape", ["power", "piecewise", "spline"])
def test_skin_cancer_trial_reaches_a_minimum(shape, gamma):
    panel = read_panel(outside_data("skin_tumor.csv"))
    result = fit(panel, gamma, baseline=shape, covariates=panel.covariates)
    assert result.status == ("misfit" if gamma else "converged")  # DPD runs away here, to a true minimum.
    assert result.kkt_residual < 1e-5
