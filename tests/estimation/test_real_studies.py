"""Dispersion, separate frailties, clusters and weights, Wald tests, and the bootstrap of a fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from support import ROOT, draw, long_form, outside_data, own_visits

from paneldpd import InputError, fit, fit_many, read_panel

EPILEPSY, TIMES = pd.read_csv(ROOT / "data/epilepsy.csv"), [0, 1, 2, 4]
DATA = own_visits(160).assign(
    clinic=lambda d: d["subject"].str[1:].astype(int) // 4, w=lambda d: 1 + d["treated"] * 2.0
)
POISSON = {"frailty": "none", "constraints": "b[x] == 1", "covariates": ["treated", "dose", "site"]}


def test_dispersion_without_frailty_is_nb2_regression():
    result = fit(EPILEPSY, 0, covariates=["lbase"], frailty="none", dispersion=True, constraints="b[seizure] == 1")
    theirs = sm.NegativeBinomial(EPILEPSY["count"], sm.add_constant(EPILEPSY["lbase"])).fit(
        disp=0, gtol=1e-9, cov_type="cluster", cov_kwds={"groups": EPILEPSY["subject"], "use_correction": False}
    )
    assert result.summary().iloc[2:, :2].to_numpy() == pytest.approx(np.c_[theirs.params, theirs.bse][1:], rel=1e-4)
    assert result.log_likelihood == pytest.approx(theirs.llf)


def test_dispersion_fits_the_classic_data():
    assert fit(EPILEPSY, covariates=["progabide", "lbase"]).aic == pytest.approx(1347.7, abs=0.1)
    assert fit(EPILEPSY, covariates=["progabide", "lbase"], dispersion=True).aic < 1270
    covariates = ["number", "size", "pyridoxine", "thiotepa"]
    assert fit(outside_data("bladder_tumor.csv"), covariates=covariates, dispersion=True).aic < 1260


def test_prediction_limits_cover_the_patents_last_year():
    data = pd.read_csv(outside_data("patents_rd.csv"))
    last = data["end"] == data["end"].max()
    result = fit(read_panel(data[~last], subject="fi", count="patent"), covariates=["rdexp", "spil"], dispersion=True)
    limits = pd.concat(result.predict_next(row.fi, row.end) for row in data[last].itertuples())
    assert data.loc[last, "patent"].between(*limits[["lower", "upper"]].to_numpy().T).mean() >= 0.9


@pytest.mark.slow
def test_simulation_and_prediction_follow_the_dispersed_law():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, 0.5, (3000, 2, 1)) * rng.gamma([[4], [1]], [[1], [3]], (3000, 2, 4)))
    data = long_form(counts, [0, 1, 2, 3, 4])
    result = fit(data[data["end"] < 4], 0, dispersion=True, shared_frailty=False)
    again = fit(result.simulate(1), 0, dispersion=True, shared_frailty=False)
    for each in (result, again):
        assert each.params.iloc[4:].tolist() == pytest.approx([0.5, 0.5, 0.25, 1], rel=0.15)
    limits = np.array([result.predict_next(k + 1, 4, level=0.8)[["upper", "mean"]].to_numpy() for k in range(250)])
    assert 0.87 < (counts[:250, :, 3] <= limits[..., 0]).mean() < 0.96
    assert limits[..., 1].mean() == pytest.approx(counts[:250, :, 3].mean(), rel=0.12)


def test_separate_frailties_are_separate_fits_with_errors_by_subject():
    result = fit(DATA, 0, covariates=["treated"], shared_frailty=False)
    alone = [fit(DATA[DATA["event"] == event], 0, covariates=["treated"]) for event in "xy"]
    assert result.log_likelihood == pytest.approx(sum(each.log_likelihood for each in alone))
    for each, event in zip(alone, "xy", strict=True):
        names = [f"treated[{event}]", f"frailty_variance[{event}]"]
        assert result.summary().loc[names].iloc[:, :2].to_numpy() == pytest.approx(
            each.summary().iloc[2:, :2], rel=1e-4
        )
    covariance = result.covariance().loc[["treated[x]", "treated[y]"], ["treated[x]", "treated[y]"]].to_numpy()
    assert covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]) > 0.4  # The data share a frailty.


def test_variances_that_the_data_lack_end_at_zero():
    counts = np.random.default_rng(0).binomial(4, 0.5, (3, 80, 2, 3))
    table = fit_many(counts, [0, 1, 2, 3], dispersion=True, shared_frailty=False)
    assert (table.filter(regex="variance|dispersion") == 0).all(axis=None)
    result = fit(long_form(counts[1], [0, 1, 2, 3]), dispersion=True, shared_frailty=False)
    poisson = fit(result.panel, frailty="none")
    assert result.status == "at_bound"
    assert result.summary().iloc[:4, :2].to_numpy() == pytest.approx(poisson.summary().iloc[:, :2], rel=2e-2)


@pytest.mark.filterwarnings("ignore:cov_type not fully")
@pytest.mark.parametrize("design", [{"cluster": "clinic"}, {"weights": "w"}, {"cluster": "clinic", "weights": "w"}])
def test_clusters_weights_and_wald_tests_against_statsmodels(design):
    result = fit(DATA[DATA["event"] == "x"], 0, **POISSON, **design)
    rows = result.panel.data
    x = sm.add_constant(pd.get_dummies(rows[POISSON["covariates"]], drop_first=True).astype(float))
    groups = {"groups": pd.factorize(rows[design.get("cluster", "subject")])[0], "use_correction": False}
    weights = rows["w"] if "weights" in design else None
    model = sm.GLM(rows["count"], x, sm.families.Poisson(), exposure=rows["end"] - rows["start"], var_weights=weights)
    theirs = model.fit(cov_type="cluster", cov_kwds=groups)
    assert result.summary().iloc[2:, :2].to_numpy() == pytest.approx(np.c_[theirs.params, theirs.bse][1:], rel=1e-4)
    for ours, hypothesis in (
        (result.test().loc["site[x]"], "site_B = 0, site_C = 0"),
        (result.test("treated[x] == 2 * dose[x]").iloc[0], "treated = 2 * dose"),
    ):
        wald = theirs.wald_test(hypothesis, scalar=True)
        assert (ours["statistic"], ours["df"]) == (pytest.approx(wald.statistic, rel=1e-3), wald.df_denom)
        assert ours["p_value"] > wald.pvalue


@pytest.mark.parametrize("options", [{"gamma": 0.3}, {"unit": "count"}, {"gamma": 0, "dispersion": True}])
def test_a_weight_of_three_is_three_copies(options):
    copies = [DATA[DATA["w"] == 3].assign(subject=lambda d, k=k: d["subject"] + k) for k in "ab"]
    weighted = fit(DATA, covariates=["dose"], weights="w", **options)
    assert weighted.params.tolist() == pytest.approx(
        fit(pd.concat([DATA, *copies]), covariates=["dose"], **options).params.tolist(), rel=1e-3, abs=1e-5
    )


@pytest.mark.slow
def test_levels_with_few_clusters():
    rng, p_values = np.random.default_rng(0), []
    for _ in range(300):
        data = long_form(
            rng.poisson(rng.gamma(4, 0.5, 15).repeat(6)[:, None, None] * rng.gamma(3, 1 / 3, (90, 1, 3))), TIMES
        )
        data = data.assign(clinic=(data["subject"] - 1) // 6, arm=lambda d: (d["clinic"] % 3).map("abc".__getitem__))
        p_values.append(
            [fit(data, covariates=["arm"], cluster=by).test()["p_value"].iloc[0] for by in ("clinic", None)]
        )
    clustered, plain = (np.array(p_values) < 0.05).mean(axis=0)
    assert 0.015 < clustered < 0.085
    assert plain > 0.25


def test_p_values_agree_with_intervals_and_constraints():
    result = fit(DATA, covariates=["treated", "dose"], constraints="dose[x] == dose[y]")
    tests = result.test()
    assert result.summary(1 - tests.loc["treated[y]", "p_value"]).loc["treated[y]", "lower"] == pytest.approx(
        0, abs=1e-9
    )
    assert tests["df"].to_dict() == {
        "treated[x]": 1,
        "treated[y]": 1,
        "treated": 2,
        "dose[x]": 1,
        "dose[y]": 1,
        "dose": 1,
    }
    assert result.test("treated[y] <= 0")["p_value"].iloc[0] == pytest.approx(tests.loc["treated[y]", "p_value"] / 2)
    assert result.test("treated[y] >= 0")["p_value"].iloc[0] == 1
    assert np.isnan(result.test("dose[x] == dose[y]")["p_value"].iloc[0])
    assert "<0.001" in repr(result)


def test_the_log_likelihood_has_its_constants_and_all_the_counts():
    counts = draw(1, 60, a=[2], b=[1], times=TIMES, variance=0)[0]
    counts[0, 0, 0] = 400
    result, mle = (fit(long_form(counts, TIMES), gamma, frailty="none") for gamma in (None, 0))
    assert len(result.set_aside)
    assert result.log_likelihood == pytest.approx(stats.poisson.logpmf(counts.ravel(), mle.fitted()["expected"]).sum())


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"dispersion": True}, {"cluster": "clinic", "weights": "w", "gamma": 0.1}])
def test_the_bootstrap_spreads_like_the_sandwich(options):
    result = fit(DATA[DATA["event"] == "x"], covariates=["treated"], constraints="b[x] <= 0.8", **options)
    refits = result.bootstrap(150, rng=1)
    assert list(refits) == result.params.index.tolist()
    assert refits["treated[x]"].std() == pytest.approx(result.summary().loc["treated[x]", "se"], rel=0.25)
    assert refits["b[x]"].max() <= 0.8 + 1e-6
    assert refits.head(3).equals(result.bootstrap(3, rng=1))
    assert result.bootstrap(30, 1, "parametric")["treated[x]"].mean() == pytest.approx(
        result.params["treated[x]"], abs=0.1
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fit(DATA, 0.2, dispersion=True), "Leave gamma out"),
        (lambda: fit(DATA, "gsm", shared_frailty=False), "Leave gamma out"),
        (lambda: fit(DATA, unit="count", dispersion=True), "already has"),
        (lambda: fit(DATA, frailty="none", shared_frailty=False), "no frailty to share"),
        (lambda: fit(DATA, dispersion="no"), "True or False"),
        (lambda: fit(DATA, covariates=["dose"], formula="dose"), "not both"),
        (lambda: fit(DATA, 0.2).aic, "not a likelihood"),
        (lambda: fit(DATA, weights="w").aic, "pseudo-likelihood"),
        (lambda: fit(DATA, weights="w").summary(covariance="model"), "sampling weights"),
        (lambda: fit(DATA.assign(w=DATA["dose"].abs()), weights="w"), "row .*one sampling weight"),
        (lambda: fit(DATA.assign(w=-1), weights="w"), "row .*not above 0"),
        (lambda: fit(DATA, cluster="dose"), "row .*one cluster"),
        (lambda: fit(DATA.assign(clinic=1), cluster="clinic"), "several clusters"),
    ],
)
def test_what_has_no_meaning_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_an_effect_that_is_one_cluster_s_own_has_no_interval():
    result = fit(DATA[DATA["event"] == "x"], covariates=["site", "dose"], cluster="site")
    assert np.isinf(result.rate_ratios()["upper"]).tolist() == [True, True, False]
    assert result.test()["p_value"].isna().tolist() == [True, False]
    assert "Very few clusters" in repr(result)
