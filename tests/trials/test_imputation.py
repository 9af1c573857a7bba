"""Imputation after dropout against dejaVu 0.3.1, the engine's own posteriors, and trials whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from support import REFERENCE

from paneldpd import InputError, fit, read_panel
from paneldpd.trials.dropout import drawn_rates, rows_of

THREE_ARMS = pd.read_csv(REFERENCE / "three_arms.csv")


@pytest.fixture(scope="module")
def two_arms():
    return fit(THREE_ARMS[THREE_ARMS["arm"] != "low"].assign(planned=1.0), 0, covariates=["arm"], constraints="b == 1")


def trial(subjects=3000, events=("attack",)):
    """The rate is 3 or 1.5 over a planned time of 1. Every other subject leaves at 0.5."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"subject": range(subjects), "treated": np.arange(subjects) // 2 % 2})
    people = people.assign(frailty=rng.gamma(2, 0.5, subjects), left=people["subject"] % 2)
    rows = people.merge(pd.DataFrame({"event": events}), how="cross")
    rows = rows.merge(pd.DataFrame({"start": [0, 0.25, 0.5, 0.75], "end": [0.25, 0.5, 0.75, 1]}), how="cross")
    rows["count"] = rng.poisson(rows.pop("frailty") * 0.75 * 0.5 ** rows["treated"])
    return rows[(rows["left"] == 0) | (rows["end"] <= 0.5)]


@pytest.mark.parametrize(
    ("assumption", "log_ratio", "se"),
    [("mar", -0.476, 0.138), ("jump_to_reference", -0.400, 0.139), ("copy_reference", -0.427, 0.138)],
)
def test_dejavu(two_arms, assumption, log_ratio, se):
    row = two_arms.impute("arm", assumption, until=1, imputations=500).iloc[0]
    assert np.log(row["rate_ratio"]) == pytest.approx(log_ratio, abs=0.012)
    assert row["se"] == pytest.approx(se, abs=0.004)
    assert row["mcse"] == pytest.approx(0.003 / np.sqrt(2), rel=0.25)


def test_a_planned_end_may_be_a_column_and_a_seed_repeats(two_arms):
    by_number = two_arms.impute("arm", until=1, imputations=10, rng=3)
    pd.testing.assert_frame_equal(two_arms.impute("arm", until="planned", imputations=10, rng=3), by_number)
    assert not two_arms.impute("arm", until=1, imputations=10, rng=4).equals(by_number)


def test_the_tipping_point_is_where_the_interval_reaches_one(two_arms, tmp_path):
    table = two_arms.tipping_point("arm", plot=tmp_path / "tipping.png")
    assert table["rate_ratio"].is_monotonic_increasing
    assert table["rate_ratio"][0] == two_arms.impute("arm")["rate_ratio"].item()
    there = two_arms.tipping_point("arm", deltas=[table["tipping_delta"][0]]).iloc[0]
    assert there["upper"] == pytest.approx(1, abs=0.025)
    assert np.isnan(there["tipping_delta"])
    with_margin = two_arms.tipping_point("arm", margin=1.15)
    assert with_margin["tipping_delta"][0] > table["tipping_delta"][0]
    assert ((with_margin["margin_p_value"] < 0.025) == (with_margin["upper"] < 1.15)).all()
    assert (tmp_path / "tipping.png").exists()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"frailty": "none"},
        {"baseline": "piecewise"},
        {"covariance": "model", "formula": "treated + I(time > 0.25)"},
        pytest.param({"dispersion": True}, marks=pytest.mark.slow),
    ],
)
def test_a_known_truth(options):
    """A quarter of the treated arm's time is missing. At the reference's rate, or with δ = 2, the ratio is 0.625."""
    result = fit(trial(), **{"formula": "treated"} | options)
    observed = result.contrasts("treated")["rate_ratio"].item()
    assert result.impute("treated", imputations=20)["rate_ratio"].item() == pytest.approx(observed, abs=0.01)
    expected = 0.75 * observed + 0.25
    jumped = result.impute("treated", "jump_to_reference", imputations=20).iloc[0]
    assert jumped["rate_ratio"] == pytest.approx(expected, abs=0.015)
    assert jumped["imputed_share"] == pytest.approx(0.25)
    doubled = result.tipping_point("treated", deltas=[2], imputations=20)
    assert doubled["rate_ratio"].item() == pytest.approx(1.25 * observed, abs=0.015)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shared_frailty": False},
        pytest.param({"frailty": "lognormal"}, marks=pytest.mark.slow),
        pytest.param({"zero_inflation": True}, marks=pytest.mark.slow),
    ],
)
def test_the_draws_have_the_mean_that_the_family_predicts(options):
    data = trial(120, events=("cold", "flu"))
    data = data.assign(count=data["count"] * (data["subject"] % 5 > 0))
    result = fit(data, 0, covariates=["treated"], **options)
    estimate = result._estimate
    rows = rows_of(estimate, until=1)
    drawn = drawn_rates(estimate, estimate.x.repeat(6000, axis=0), rows, np.random.default_rng(0))
    for subject in ("1", "3", "5", "7"):
        of_subject = drawn[:, rows.missing["subject"] == subject]
        assert of_subject.mean(axis=0) == pytest.approx(result.predict_next(subject, 1)["mean"], rel=0.05, abs=0.015)


def test_a_step_from_significantly_lower_to_significantly_higher_has_a_tipping_point(two_arms):
    table = two_arms.tipping_point("arm", deltas=[1, 20], imputations=20)
    assert table["upper"][0] < 1 < table["lower"][1]
    assert 2 < table["tipping_delta"][0] < 6


def test_a_spline_at_its_bounds_adds_no_noise():
    result = fit(THREE_ARMS, 0, covariates=["arm"], baseline="spline")
    assert result.impute("arm")["upper"].to_numpy() == pytest.approx(result.contrasts("arm")["upper"], rel=0.02)


def test_several_arms_with_covariates():
    result = fit(THREE_ARMS, covariates=["arm", "x", "prior"])
    imputed = result.impute("arm", adjust="dunnett")
    observed = result.contrasts("arm", adjust="dunnett")
    assert imputed["level"].tolist() == observed["level"].tolist()
    for name in ("rate_ratio", "lower", "upper"):
        assert imputed[name].to_numpy() == pytest.approx(observed[name], rel=0.025)


def test_nothing_is_imputed_after_a_death():
    data = trial(400)
    data["died"] = data["left"] * (data["end"] == 0.5)
    result = fit(read_panel(data, terminal="died", covariates=["treated", "left"]), 0, covariates=["treated"])
    with pytest.warns(UserWarning, match="nothing was imputed"):
        row = result.impute("treated", "jump_to_reference", imputations=5).iloc[0]
    assert row["rate_ratio"] == pytest.approx(result.rate_ratios()["rate_ratio"].item(), rel=1e-4)


def test_dpd_says_that_it_mutes_the_imputed_counts():
    result = fit(trial(400), 0.2, covariates=["treated"])
    with pytest.warns(UserWarning, match="DPD down-weights high imputed counts"):
        ratio = result.impute("treated", imputations=20)["rate_ratio"].item()
    assert ratio == pytest.approx(result.rate_ratios()["rate_ratio"].item(), abs=0.03)


def test_an_outlier_stays_down_weighted():
    data = trial(400)
    data.loc[data.index[data["treated"] == 1][0], "count"] = 500
    assert fit(data, covariates=["treated"]).impute("treated", imputations=10)["rate_ratio"].item() < 0.65


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"until": 0.5}, "before the last visit"),
        ({"until": "x"}, "is no time after the visit"),
        ({"until": "arm"}, "does not hold numbers"),
        ({"until": float("inf")}, "must be a time"),
        ({"assumption": "j2r"}, "must be one of"),
        ({"imputations": 1}, "from 2 up"),
        ({"by": "prior"}, "not in the model"),
    ],
)
def test_bad_input(two_arms, arguments, words):
    with pytest.raises(InputError, match=words):
        two_arms.impute(**{"by": "arm"} | arguments)


def test_a_model_with_no_distribution_is_refused():
    with pytest.raises(InputError, match="Imputation"):
        fit(THREE_ARMS, covariates=["arm"], frailty="unspecified").impute("arm")
