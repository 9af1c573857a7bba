"""A terminal event: the marginal mean and its regression, held to slow direct implementations."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from deaths import trial
from statsmodels.duration.survfunc import SurvfuncRight, survdiff
from support import outside_data

from paneldpd import InputError, compare_groups, fit, mean_curve, read_panel

MARGINAL = {"covariates": ["treated"], "estimand": "marginal"}


def simulated(seed=0, **settings):
    return trial(np.random.default_rng(seed), **settings)


def reweighted(panel, weights):
    def column(table):
        return table.assign(w=table["subject"].astype(str).map(weights).astype(float))

    return replace(panel, data=column(panel.data), endings=column(panel.endings))


def direct_marginal_mean(panel, time):
    endings = panel.endings
    survival = SurvfuncRight(endings["time"], endings["died"])
    total = 0
    for row in panel.data[(panel.data["count"] > 0) & (panel.data["end"] <= time + 1e-9)].itertuples():
        middle = (row.start + row.end) / 2
        alive = np.append(1, survival.surv_prob)[np.searchsorted(survival.surv_times, middle)]
        total += alive * row.count / (endings["time"] >= middle).sum()
    return total


def test_hf_action_against_r():
    panel = read_panel(outside_data("hfaction.csv"), terminal=2)
    curve = mean_curve(panel, "trt").query("time in (1, 2, 3)")
    assert curve["mean"].tolist() == pytest.approx([0.8737, 1.5719, 2.1185, 0.7816, 1.4534, 1.9241], rel=0.006)
    assert curve["se"].tolist() == pytest.approx([0.0678, 0.0957, 0.1139, 0.0691, 0.1032, 0.1217], rel=0.01)
    alive = curve.query("time == 2")[["time_alive", "time_alive_se", "rate_while_alive", "rate_while_alive_se"]]
    expected = [[1.8587, 0.0211, 0.8457, 0.0526], [1.9239, 0.0150, 0.7555, 0.0543]]
    assert alive.to_numpy() == pytest.approx(np.array(expected), rel=0.01)
    for options, values in (({"estimand": "marginal"}, [-0.1104, 0.0787]), ({"frailty": "none"}, [-0.1534, 0.0815])):
        effect = fit(panel, covariates=["trt"], **options).summary().loc["trt[status]"]
        assert effect[["estimate", "se"]].tolist() == pytest.approx(values, abs=0.001)


def test_the_curve_against_a_direct_sum():
    panel = simulated(subjects=300)
    curve = mean_curve(panel).set_index("time")
    for time in (0.5, 1.0, 1.5):
        row = curve.loc[time]
        assert row["mean"] == pytest.approx(direct_marginal_mean(panel, time), rel=0.002)
        assert row["at_risk"] == (panel.endings["time"] >= time).sum()
        assert row["deaths"] == (panel.endings["died"] & (panel.endings["time"] <= time)).sum()
    assert curve["rate_while_alive"].iloc[1:].to_numpy() == pytest.approx((curve["mean"] / curve["time_alive"])[1:])


def test_without_censoring_everything_is_a_plain_average():
    panel = simulated(subjects=200, dropout=(0, 0), staggered=False)
    last = mean_curve(panel).iloc[-1]
    totals = panel.data.groupby("subject", observed=True)["count"].sum()
    assert last[["mean", "se"]].tolist() == pytest.approx([totals.mean(), totals.sem()], rel=0.005)
    times = panel.endings["time"]
    assert last[["time_alive", "time_alive_se"]].tolist() == pytest.approx([times.mean(), times.sem()])

    arm = panel.data.groupby("subject", observed=True)["treated"].first()
    poisson = sm.GLM(totals, sm.add_constant(arm), sm.families.Poisson()).fit(cov_type="HC0")
    found = fit(panel, 0, **MARGINAL).summary().loc["treated[event]"]
    assert found[["estimate", "se"]].tolist() == pytest.approx([poisson.params.iloc[1], poisson.bse.iloc[1]], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("visits", [None, 4])
def test_the_errors_are_the_jackknife_of_the_whole_procedure(visits):
    """Each subject's weight is nudged in turn, which also moves the estimated survival and censoring."""
    panel = simulated(subjects=24, visits=visits, seed=2)
    subjects = panel.endings["subject"].astype(str).tolist()

    def estimates(weights):
        weighted = reweighted(panel, weights)
        summary = fit(weighted, 0, weights="w", **MARGINAL).summary()
        curve = mean_curve(weighted, weights="w").iloc[-1]
        values = [*summary["estimate"], *curve[["mean", "time_alive", "rate_while_alive"]]]
        errors = [*summary["se"], *curve[["se", "time_alive_se", "rate_while_alive_se"]] * np.sqrt(23 / 24)]
        return np.array(values, float), errors

    ones = dict.fromkeys(subjects, 1.0)
    values, errors = estimates(ones)
    slopes = np.array([(estimates(ones | {subject: 1.01})[0] - values) / 0.01 for subject in subjects])
    assert errors == pytest.approx(np.sqrt((slopes**2).sum(axis=0)), rel=0.015)


def test_the_regression_against_the_published_equation():
    from scipy.optimize import brentq

    panel = simulated(subjects=300, dropout=(0.2, 0.2))
    endings = panel.endings
    censoring = SurvfuncRight(endings["time"], ~endings["died"])
    events = panel.data[panel.data["count"] > 0]

    def uncensored(times):
        return np.append(1, censoring.surv_prob)[np.searchsorted(censoring.surv_times, times)]

    time = ((events["start"] + events["end"]) / 2).to_numpy()[:, None]
    exit, x = endings["time"].to_numpy(), endings["treated"].to_numpy()
    weights = np.where(exit >= time, 1, endings["died"].to_numpy() * uncensored(time) / uncensored(exit))

    def score(effect):
        risks = weights * np.exp(effect * x)
        return events["count"] @ (events["treated"] - risks @ x / risks.sum(axis=1))

    found = fit(panel, 0, **MARGINAL).params["treated[event]"]
    assert found == pytest.approx(brentq(score, -2, 2), abs=0.003)


def test_censoring_that_differs_by_arm_is_estimated_by_arm():
    settings = {"subjects": 6000, "death": (0.6, 0.6), "dropout": (0.0, 1.2)}
    assert fit(simulated(**settings), 0, **MARGINAL).params["treated[event]"] == pytest.approx(0, abs=0.07)


def test_visits_give_the_mean_that_exact_times_give():
    settings = {"subjects": 4000, "frail_die": 0, "death": (0.5, 0.5)}
    exact = mean_curve(simulated(**settings)).set_index("time").loc[1.5, "mean"]
    by_visits = simulated(visits=4, **settings)
    assert len(by_visits.subjects) < 4000
    assert mean_curve(by_visits).set_index("time").loc[1.5, "mean"] == pytest.approx(exact, rel=0.03)
    predicted = fit(by_visits, 0, estimand="marginal").predict([1.5])
    assert predicted["mean"].item() == pytest.approx(exact, rel=0.03)


def test_the_test_of_deaths_is_the_log_rank_test():
    panel = simulated(subjects=600, death=(0.2, 0.28))
    endings = panel.endings
    _, p_value = survdiff(endings["time"], endings["died"], endings["treated"])
    assert compare_groups(panel, "treated")["deaths_p_value"].item() == pytest.approx(p_value, rel=0.1)


@pytest.mark.parametrize("estimand", ["survivors", "marginal"])
def test_fewer_events_beside_more_deaths_is_never_a_plain_benefit(estimand):
    result = fit(simulated(subjects=800, death=(0.1, 0.7)), covariates=["treated"], estimand=estimand)
    effect = result.effects().iloc[0]
    assert (effect["rate_ratio"] < 1, effect["estimand"]) == (True, estimand)
    assert effect["range_upper"] - effect["range_lower"] > effect["upper"] - effect["lower"]
    assert any("need not be a benefit" in warning for warning in result.warnings)
    assert "The deaths are" in effect["reason"]
    other = "marginal mean" if estimand == "survivors" else "rate among survivors"
    assert {other, "unspecified frailty"} <= set(result.sensitivity()["analysis"])
    assert "Estimand:" in repr(result)


def test_a_few_more_deaths_are_said_beside_a_real_benefit():
    effect = fit(simulated(subjects=400, death=(0.04, 0.07), effect=-0.8), covariates=["treated"]).effects().iloc[0]
    assert effect["verdict"] == "lower"
    assert effect["reason"].startswith("The deaths are 9 of 200 with treated = 0 and 17 of 200 with treated = 1")


def test_the_rows_after_a_death_stay_out_of_sight():
    panel = simulated(visits=4)
    panel = replace(
        panel, data=panel.data.assign(count=np.where(np.arange(len(panel.data)) == 5, 90, panel.data["count"]))
    )
    result = fit(panel, constraints="treated <= 0.5", **MARGINAL)
    assert len(result.fitted()) == len(result.panel.data) == len(panel.data)
    assert result.set_aside["count"].iloc[0] == 90
    assert result.check().index[0] == "trend"
    refits = result.bootstrap(100, 0)
    assert refits["treated[event]"].std() == pytest.approx(result.summary().loc["treated[event]", "se"], rel=0.25)
    with warnings.catch_warnings(action="ignore"):
        assert result.plot(by="treated", observed=True).has_data()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"gamma": 0.2}, "estimand"),
        ({"frailty": "unspecified"}, "Leave out frailty"),
        ({"dispersion": True}, "Leave out dispersion"),
        ({"covariates": ["late"]}, "no value after a death"),
    ],
)
def test_what_has_no_meaning_is_refused(options, words):
    panel = simulated(subjects=60)
    panel = replace(panel, data=panel.data.assign(late=1.0 * (panel.data["end"] > 1)))
    with pytest.raises(InputError, match=words):
        fit(panel, **MARGINAL | options)


def test_the_marginal_mean_needs_deaths_and_gives_no_distribution():
    panel = simulated(subjects=60)
    with pytest.raises(InputError, match="without `terminal`"):
        fit(replace(panel, endings=None), **MARGINAL)
    result = fit(panel, **MARGINAL)
    for call in (result.simulate, result.unusual_subjects, lambda: result.aic, lambda: result.predict_next("1", 3)):
        with pytest.raises(InputError, match="marginal"):
            call()


def visits_until_death(subjects, late_entry=False):
    """Half-yearly counts, whose last ends at death. The rate is 2 and the hazard 0.6, in both arms."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"treated": np.arange(subjects) % 2, "death": rng.exponential(1 / 0.6, subjects)})
    rows = people.rename_axis("subject").reset_index().merge(pd.DataFrame({"start": [0, 0.5, 1, 1.5]}), how="cross")
    rows = rows[rows["start"] < rows["death"]]
    if late_entry:
        rows = rows[(rows["subject"] % 8 == 1) | (rows["treated"] == 0) | (rows["start"] >= 1)]
    rows = rows.assign(end=np.minimum(rows["start"] + 0.5, rows["death"]))
    rows = rows.assign(count=rng.poisson(2 * (rows["end"] - rows["start"])), died=1 * (rows["end"] == rows["death"]))
    return read_panel(rows.drop(columns="death").assign(event="event"), terminal="died")


def test_a_last_row_that_ends_at_death_places_no_knot():
    panel = visits_until_death(3000)
    result = fit(panel, **MARGINAL)
    times = np.array([0.5, 0.75, 1, 2])
    assert result.predict(times)["mean"].to_numpy() == pytest.approx(2 * -np.expm1(-0.6 * times) / 0.6, rel=0.04)
    assert result.effects()["verdict"].item() == "not significant"
    assert "fails" not in result.check()["verdict"].tolist()
    with pytest.raises(InputError, match=r"must be a scheduled visit.*0\.5, 1 and 1\.5"):
        fit(panel, knots=[0.75], **MARGINAL)


def test_late_entry_in_one_arm_gives_no_effect():
    assert fit(visits_until_death(20_000, late_entry=True), 0, **MARGINAL).params["treated[event]"] == pytest.approx(
        0, abs=0.035
    )


def test_a_contrast_gives_the_deaths_of_its_own_subgroup():
    panel = simulated(subjects=400, death=(0.04, 0.07), effect=-0.8)

    def with_sex(table):
        return table.assign(sex=table["subject"].astype(int) // 2 % 2)

    panel = replace(panel, data=with_sex(panel.data), endings=with_sex(panel.endings))
    deaths = panel.endings.groupby(["sex", "treated"])["died"].sum()
    rows = fit(panel, covariates=["treated"]).contrasts("treated", within="sex")
    flagged = rows[rows["reason"].str.contains("The deaths are")]
    assert len(flagged)
    for row in flagged.itertuples():
        assert f"{deaths[row.subgroup, 0]} of 100 with treated = 0 and {deaths[row.subgroup, 1]} of 100" in row.reason
