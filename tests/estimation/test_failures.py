"""No wild fit passes as sound, and intervals stay honest where the data are thin."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import INPUTS, TIMES, draw, long_form, outside_data, own_visits

from paneldpd import InputError, fit, fit_many
from paneldpd.cli import main

VARYING = INPUTS / "visit_overdispersion.csv"


@pytest.mark.parametrize("gamma", [0.2, 0.5, "gsm", "iwj"])
def test_a_fit_that_runs_away_fails(gamma):
    result = fit(VARYING, gamma, covariates=["treated"], grid=[0.2, 0.3], pilots=[0.2])
    assert (result.status, result.converged) == ("misfit", False)
    assert "152,272 were seen. Leave gamma out" in result.warnings[0]
    assert len(result.unusual_subjects()) == 60


def test_it_fails_in_a_batch_and_on_the_command_line_and_auto_avoids_it(capsys):
    data = pd.read_csv(VARYING)
    counts = data["count"].to_numpy().reshape(1, 60, 1, -1)
    assert fit_many(counts, np.arange(counts.shape[3] + 1), 0.2)["status"][0] == "misfit"
    assert main(["fit", str(VARYING), "--gamma", "0.2"]) == 1
    chosen = fit(VARYING, "auto", covariates=["treated"])
    assert chosen.converged
    assert 0.5 < chosen.fitted()["expected"].sum() / data["count"].sum() < 2


def test_a_group_that_is_missed_is_named():
    rng, dose = np.random.default_rng(0), np.repeat(np.arange(5), 40)
    counts = rng.poisson(np.array([20, 20, 1, 20, 20])[dose, None, None] * np.ones(3))
    result = fit(long_form(counts, [0, 1, 2, 3]).assign(dose=np.repeat(dose, 3)), 0, covariates=["dose"])
    assert result.status == "misfit"
    assert "dose above 1, up to 2" in result.warnings[0]


def test_a_fit_that_shrinks_onto_the_zeros_fails():
    counts = draw(1, 200, a=(40, 30), variance=0.3)[0]
    counts[:80] = 0
    assert fit(long_form(counts), 0.8, frailty="none").status == "misfit"


@pytest.mark.parametrize(("gamma", "unit"), [(None, "subject"), (0.2, "subject"), (0.3, "count")])
@pytest.mark.parametrize("odd", [1, 15])
def test_outliers_that_are_rightly_ignored_are_no_failure(gamma, unit, odd):
    counts = draw(10, 100)
    counts[:, :odd] = 5000
    table = fit_many(counts, TIMES, gamma, unit=unit)
    assert table["status"].isin(["converged", "at_bound"]).all()
    assert table["a[1]"].median() == pytest.approx(4.05, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [0.5, 3])
def test_the_mle_on_a_few_honest_subjects_is_no_misfit(variance):
    for counts in draw(40, 20, a=(20, 2), variance=variance):
        data = long_form(counts).assign(age=lambda d: np.sin(d["subject"]))
        assert fit(data, 0, covariates=["age"]).converged


def test_huge_counts_converge():
    result = fit(INPUTS / "stall_large_counts.csv")
    assert (result.status, result.params["a[x]"]) == ("at_bound", pytest.approx(22_038, rel=1e-3))
    assert result.kkt_residual < 1e-4
    for gamma, unit in ((0, "subject"), (0.3, "count")):
        table = fit_many(draw(10, 30, a=(3e7, 1e7), variance=0.3), TIMES, gamma, unit=unit)
        assert table["status"].isin(["converged", "at_bound"]).all()


def test_a_fit_at_a_bound_is_a_minimum():
    result = fit(outside_data("contagious_diseases.csv.gz"), 0, exposure="population")
    assert result.status == "at_bound"
    assert result.objective < 346_188.9  # Where SciPy stops.
    assert result.kkt_residual < 1e-4


def test_separation_is_named():
    with pytest.raises(InputError, match=r"'dose'.*separation"):
        fit(INPUTS / "separation_dose.csv", 0, covariates=["dose"])
    data = own_visits().assign(other=lambda d: d["dose"] + (d["count"] == 0) * np.abs(d["size"]))
    with pytest.raises(InputError, match=r"'dose', 'other' together.*separation"):
        fit(data, covariates=["treated", "dose", "other"])
    both_sides = data.assign(other=(data["count"] == 0) * data["dose"])
    assert abs(fit(both_sides, 0, covariates=["other"]).params["other[x]"]) < 1


@pytest.mark.parametrize(("gamma", "unit"), [(None, "subject"), (0.2, "subject"), (0.3, "count")])
def test_a_rate_of_zero_gets_the_rule_of_three(gamma, unit):
    result = fit(INPUTS / "empty_period.csv", gamma, covariates=["treated"], baseline="piecewise", unit=unit)
    lower, upper = result.summary().loc["rate3[count]", ["lower", "upper"]]
    assert lower == 0
    assert 0.085 < upper < (0.095 if gamma is None else 0.25)


@pytest.mark.parametrize(
    ("constraint", "name", "value"),
    [
        ("treated[y]^2 >= 0.25", "treated[y]", 0.5),
        ("frailty_variance == 0", "frailty_variance", 0),
        ("log(treated[x]) >= -1", "treated[x]", np.exp(-1)),
        (["treated[x]^2 >= 0.64", "treated[x] >= 0"], "treated[x]", 0.8),
    ],
)
def test_constraints_that_can_be_met_are(constraint, name, value):
    result = fit(own_visits(), covariates=["treated"], constraints=constraint)
    assert result.converged
    assert result.params[name] == pytest.approx(value, abs=1e-6)
    assert "Status" in repr(result)


def test_a_variance_held_at_zero_is_the_fit_without_frailty():
    held, plain = fit(own_visits(), 0, constraints="frailty_variance == 0"), fit(own_visits(), 0, frailty="none")
    assert held.params.iloc[:-1].tolist() == pytest.approx(plain.params.tolist(), rel=1e-6)


def test_a_group_s_mean_gets_student_s_interval():
    counts = np.random.default_rng(0).poisson(6, (5, 1, 1))
    row = fit(long_form(counts, [0, 1]), 0, frailty="none", baseline="piecewise").summary().iloc[0]
    assert np.log(row["upper"] / row["estimate"]) == pytest.approx(
        stats.t.ppf(0.975, 4) * stats.sem(counts.ravel()) / counts.mean(), rel=5e-3
    )


def test_a_level_with_one_subject_is_not_taken_as_known():
    result = fit(INPUTS / "one_subject_level.csv", covariates=["treated", "site"])
    row = result.summary().loc["site:C[count]"]
    assert row["lower"] < -2.5 < 0.4 < row["upper"]
    assert row["se"] == pytest.approx(0.88, rel=0.2)  # What the model's own covariance gives.
    assert "'site:C[count]'" in result.warnings[-1]


def test_many_event_types_do_not_widen_each_other_s_intervals():
    row = fit(INPUTS / "seven_event_types.csv", covariates=["treated"]).summary().loc["treated[A]"]
    assert row.tolist() == pytest.approx([-1.43, 0.358, -2.26, -0.61], abs=0.05)
