"""Lognormal, zero-inflated, correlated and joint frailties, against independent values and at their boundaries."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp
from support import REFERENCE, frail_trial, long_form

from paneldpd import InputError, fit, power_sum, read_panel
from paneldpd.core.objectives import subject_dpd, zero_inflated

pytestmark = pytest.mark.filterwarnings("ignore:.*No count is 0")
COLD = "event == 'cold'"


@pytest.mark.parametrize(
    ("file", "options", "estimates", "errors", "log_likelihood"),
    [
        (
            "lognormal",
            {"frailty": "lognormal", "formula": "treated + x"},
            {"a[e]": 2.2, "b[e]": 0.83733, "treated[e]": -0.46061, "x[e]": 0.22111, "log_frailty_sd": 1.10293},
            {},
            -1684.415,
        ),
        (
            "zero_inflated",
            {"zero_inflation": True, "formula": "treated + x", "constraints": "b == 1"},
            {"treated[attack]": -0.29774, "zero:intercept": -0.68157, "frailty_variance": 0.26692},
            {"treated[attack]": 0.0833, "zero:intercept": 0.110},
            None,
        ),
        (
            "zero_inflated",
            {"zero_inflation": "treated", "formula": "treated + x", "constraints": "b == 1"},
            {"treated[attack]": -0.25965, "zero:intercept": -1.00583, "zero:treated": 0.65641},
            {"zero:treated": 0.211},
            -1979.618,
        ),
        (
            "two_types",
            {"frailty": "correlated", "formula": "treated", "constraints": "b == 1"},
            {"treated[cold]": -0.65527, "log_frailty_sd[cold]": 0.67484, "frailty_correlation[cold,flu]": 0.66171},
            {"treated[cold]": 0.0987, "treated[flu]": 0.0963, "frailty_correlation[cold,flu]": 0.099},
            -2953.305,
        ),
        (
            "joint_death",
            {"joint": True, "formula": "treated + x"},
            {"a[e]": 2.01066, "treated[e]": -0.33485, "frailty_variance": 0.74042, "frailty_power": 1.05803}
            | {"a[death]": 0.16822, "b[death]": 1.33385, "treated[death]": -0.44865, "x[death]": 0.19657},
            {},
            -1649.298,
        ),
    ],
)
def test_reference_values(file, options, estimates, errors, log_likelihood):
    panel = read_panel(REFERENCE / f"{file}.csv", terminal="died" if "joint" in options else None)
    result = fit(panel, 0, **options)
    assert result.params[list(estimates)].to_dict() == pytest.approx(estimates, abs=2e-4)
    assert result.summary(covariance="model")["se"][list(errors)].to_dict() == pytest.approx(errors, rel=0.01)
    if log_likelihood is not None:
        assert result.log_likelihood == pytest.approx(log_likelihood, abs=2e-3)


@pytest.mark.parametrize(("rate", "sd"), [(3000, 1.0), (3000, 0.02), (2, 0.25), (0.3, 2.0)])
def test_lognormal_against_the_direct_integral(rate, sd):
    rng = np.random.default_rng(3)
    counts = rng.poisson(rate * rng.lognormal(-(sd**2) / 2, sd, (60, 1, 1)), (60, 1, 2))
    result = fit(long_form(counts, [0, 1, 2]), 0, frailty="lognormal", constraints="b == 1")
    normal = np.linspace(-8, 8, 8001)

    def loss(point):
        level, deviation = np.exp(point)
        means = level * np.exp(deviation * normal - deviation**2 / 2)
        given = counts.sum(axis=2) * np.log(means) - 2 * means + stats.norm.logpdf(normal)
        constant = (stats.poisson.logpmf(counts, 1) + 1).sum()
        return -logsumexp(given, axis=1, b=normal[1] - normal[0]).sum() - constant

    estimates = result.params[["a[1]", "log_frailty_sd"]].to_numpy()
    direct = optimize.minimize(loss, np.log(estimates), method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-5})
    assert estimates == pytest.approx(np.exp(direct.x), rel=1e-3)
    assert result.log_likelihood == pytest.approx(-direct.fun, abs=1e-3)


@pytest.mark.parametrize(("types", "rate", "sd"), [(2, 0.5, 1.5), (3, 2, 0.8), (4, 2, 0.8)])
def test_correlated_against_importance_sampling(types, rate, sd):
    rng = np.random.default_rng(4)
    logs = sd * rng.multivariate_normal(np.zeros(types), 0.4 + 0.6 * np.eye(types), 60)
    counts = rng.poisson(rate * np.exp(logs - sd**2 / 2)[..., None], (60, types, 2))
    result = fit(long_form(counts, [0, 1, 2]), 0, frailty="correlated", constraints="b == 1")

    deviations = result.params.filter(like="log_frailty_sd").to_numpy()
    correlations = np.eye(types)
    correlations[np.triu_indices(types, 1)] = result.params.filter(like="correlation")
    covariance = (correlations + np.triu(correlations, 1).T) * np.outer(deviations, deviations)
    drawn = stats.qmc.MultivariateNormalQMC(-(deviations**2) / 2, covariance, seed=0).random(2**16)
    means = result.params.filter(regex=r"^a\[").to_numpy() * np.exp(drawn)
    given = counts.sum(axis=2) @ np.log(means).T - 2 * means.sum(axis=1)
    expected = logsumexp(given, axis=1, b=2.0**-16).sum() + (stats.poisson.logpmf(counts, 1) + 1).sum()
    assert result.log_likelihood == pytest.approx(expected, abs=0.1)


def test_zero_inflated_dpd_against_its_plain_statement():
    data = frail_trial(80, never=0.3).query(COLD)
    result = fit(data, 0.25, zero_inflation=True)
    a, b, variance, log_odds = result.params
    means = a * np.diff(np.linspace(0, 2, 5) ** b)

    def density(counts):
        return np.exp(subject_dpd.log_density(counts, means, 1 / variance))

    total = power_sum(means, 1.25, 1 / variance)
    share = 1 / (1 + np.exp(-log_odds))
    values = [
        zero_inflated.divergence(density(counts), density(0 * counts), total, counts.any(), share, 0.25)
        for counts in data["count"].to_numpy().reshape(-1, 4)
    ]
    assert result.objective == pytest.approx(np.mean(values), rel=1e-6)


def test_zero_inflation_keeps_the_means_of_everyone():
    data = frail_trial(600, never=0.4).query(COLD)
    data.loc[(data["treated"] == 1) & (data["subject"] % 4 == 1), "count"] = 0
    result = fit(data, 0, formula="treated", zero_inflation="treated")
    plain = 4 * data.groupby("treated")["count"].mean().to_numpy()
    assert result.marginal_means("treated")["mean"].to_numpy() == pytest.approx(plain, rel=1e-3)
    assert result.contrasts("treated")["rate_ratio"].item() == pytest.approx(plain[1] / plain[0], rel=1e-3)
    assert result.rate_ratios()["rate_ratio"].item() > 1.6 * plain[1] / plain[0]
    assert "those of subjects at risk" in repr(result)


@pytest.mark.slow
def test_the_boundary_test_of_zero_inflation_holds_its_level():
    rng = np.random.default_rng(5)
    sets = rng.poisson(rng.gamma(2, 0.5, (300, 300, 1, 1)), (300, 300, 1, 3))
    results = (fit(long_form(counts, [0, 1, 2, 3]), 0, zero_inflation=True) for counts in sets)
    p_values = np.array([result.test().loc["zero_inflation", "p_value"] for result in results])
    assert 0.02 <= (p_values < 0.05).mean() <= 0.08
    assert 0.4 < (p_values == 1).mean() < 0.65


def even_counts(types=1):
    """They vary less than Poisson counts, and none is 0."""
    return long_form(np.random.default_rng(6).integers(3, 6, (80, types, 3)), [0, 1, 2, 3])


@pytest.mark.parametrize(
    ("data", "options", "said"),
    [
        (even_counts(), {"frailty": "lognormal"}, "log frailty is estimated as 0"),
        (even_counts(), {"zero_inflation": True}, "the share is estimated as 0"),
        (even_counts(2), {"frailty": "correlated"}, "cannot identify 'frailty_correlation"),
        (
            even_counts(2).eval("count = count * (1 + subject % 5)"),
            {"frailty": "correlated"},
            "on the boundary of its range",
        ),
    ],
)
def test_a_boundary_is_named(data, options, said):
    result = fit(data, 0, **options)
    assert result.status == "at_bound"
    assert said in " ".join(result.warnings)
    summary = result.summary()
    assert ((summary["lower"] <= summary["estimate"]) & (summary["estimate"] <= summary["upper"])).all()


def test_a_group_that_is_always_at_risk_is_named():
    data = frail_trial(200, never=0.4).query(COLD)
    data["count"] += data["treated"]
    assert "Leave that covariate out" in " ".join(fit(data, 0, formula="treated", zero_inflation="treated").warnings)


@pytest.mark.parametrize(
    ("data", "options", "reason"),
    [
        (even_counts(5), {"frailty": "correlated"}, "at most 4 event types"),
        (even_counts(), {"frailty": "correlated"}, "at least two event types"),
        (even_counts(), {"joint": True}, "no deaths"),
        (even_counts(), {"frailty": "lognormal", "gamma": 0.3}, "Leave gamma out"),
        (even_counts(), {"frailty": "unspecified", "zero_inflation": True}, "zero_inflation"),
        (even_counts(), {"zero_inflation": True, "gamma": "auto"}, "give gamma a number"),
        (even_counts(), {"zero_inflation": "age"}, "no column 'age'"),
        (even_counts().eval("dose = subject * end"), {"zero_inflation": "dose"}, "changes within subjects"),
    ],
)
def test_refusals(data, options, reason):
    with pytest.raises(InputError, match=reason):
        fit(data, **options)


def mean_count(data, gamma=None):
    return fit(data, gamma, frailty="lognormal").predict([2])["mean"].item()


@pytest.mark.parametrize("rate", [0.6, 8])
def test_the_screen_spares_a_lognormal_tail_but_not_typing_errors(rate):
    clean = []
    mistyped = []
    for seed in range(6):
        data = frail_trial(400, seed, sd=2.5**0.5, rate=rate).query(COLD)
        is_wrong = np.random.default_rng(seed).random(len(data)) < 0.02
        wrong = data.assign(count=data["count"] + is_wrong * (9 * data["count"] + 30))
        plain = mean_count(data, 0)
        clean.append(mean_count(data) / plain)
        mistyped.append([mean_count(wrong) / plain, mean_count(wrong, 0) / plain])
    assert np.mean(clean) > 0.95
    screened, unscreened = np.mean(mistyped, axis=0)
    assert abs(screened - 1) < 0.15 < unscreened - 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "check", "cure"),
    [
        (frail_trial(1500, sd=1.3).query(COLD), "between", {"frailty": "lognormal"}),
        (frail_trial(600, sd=0.3, never=0.3).query(COLD), "between", {"zero_inflation": True}),
        (frail_trial(600, correlation=0.6), "types", {"frailty": "correlated"}),
    ],
)
def test_a_check_names_the_family_that_cures_it(data, check, cure):
    assert next(iter(cure)) in fit(data, formula="treated + x").check().loc[check, "setting"]
    cured = fit(data, formula="treated + x", **cure).check()
    assert not cured["setting"].str.contains(next(iter(cure))).any()


def test_weights_act_as_copies_in_every_family():
    data = frail_trial(120, never=0.2, power=1.0).eval("weight = 1 + (subject % 3 == 0)")
    copied = pd.concat([data, data.query("weight == 2").eval("subject = subject + 1000")])
    for options in ({"frailty": "correlated"}, {"zero_inflation": "treated"}, {"joint": True}):
        settings = {"formula": "treated", "baseline": "piecewise", "knots": [1], **options}
        weighted = fit(read_panel(data, terminal="died"), 0, weights="weight", **settings)
        expected = fit(read_panel(copied, terminal="died"), 0, **settings).params
        assert weighted.params.to_numpy() == pytest.approx(expected.to_numpy(), abs=2e-3)


def test_the_joint_model_counts_those_who_died_before_any_visit():
    data = frail_trial(300, power=1.0).query(COLD)
    early = data.groupby("subject")["end"].transform("max") < 0.5
    everyone = fit(read_panel(data, terminal="died"), 0, joint=True).params
    uncounted = data.assign(count=data["count"].mask(early))
    kept = fit(read_panel(uncounted, terminal="died"), 0, joint=True)
    without = fit(read_panel(data[~early], terminal="died"), 0, joint=True).params
    assert kept.params["b[death]"] == pytest.approx(everyone["b[death]"], abs=0.05)
    assert without["b[death]"] > everyone["b[death]"] + 0.3
    assert len(kept.fitted()) == (~early).sum()
