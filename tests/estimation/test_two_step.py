"""frailty="unspecified", against Poisson regressions and a slow direct implementation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import approx_fprime
from support import ROOT, TIMES, draw, long_form, own_visits

from paneldpd import InputError, fit, fit_many
from paneldpd.core.objectives.two_step import first_step_loss, second_step_loss

DATA = own_visits(90).assign(
    clinic=lambda d: d["subject"].str[1:].astype(int) // 3, w=lambda d: 1 + d["subject"].str[1:].astype(int) % 4
)
ONE = DATA[DATA["event"] == "x"]
MODEL = {"frailty": "unspecified", "covariates": ["dose", "treated"], "exposure": "size"}


def with_a_level_for_each_subject(rows, columns, offset, weights=None, cluster="subject"):
    rows = rows[rows.groupby("subject")["count"].transform("sum") > 0]
    x = pd.concat([columns.loc[rows.index], pd.get_dummies(rows["subject"].astype(str), dtype=float)], axis=1)
    model = sm.GLM(rows["count"], x, sm.families.Poisson(), offset[rows.index], var_weights=rows.get(weights))
    return model.fit(cov_type="cluster", cov_kwds={"groups": pd.factorize(rows[cluster])[0], "use_correction": False})


@pytest.mark.filterwarnings("ignore:cov_type not fully")
@pytest.mark.parametrize("design", [{}, {"cluster": "clinic"}, {"weights": "w"}])
def test_it_is_the_fixed_effects_poisson_fit(design):
    result = fit(ONE, 0, **MODEL, constraints="b[x] == 1", **design)
    offset = np.log(ONE["size"] * (ONE["end"] - ONE["start"]))
    theirs = with_a_level_for_each_subject(ONE, ONE[["dose"]], offset, **design)
    ours = result.summary().loc["dose[x]"]
    assert [ours["estimate"], ours["se"]] == pytest.approx([theirs.params["dose"], theirs.bse["dose"]], rel=1e-4)
    assert result.kkt_residual < 1e-5


def test_a_piecewise_baseline_is_a_level_for_each_period():
    rng = np.random.default_rng(0)
    data = long_form(draw(1, 80, a=[3], b=[0.7], times=[0, 1, 2, 3])[0], [0, 1, 2, 3])
    data = data.assign(drug=rng.integers(2, size=len(data)))[rng.random(len(data)) < 0.85]
    result = fit(data, 0, frailty="unspecified", covariates=["drug"], baseline="piecewise", knots=[1, 2])
    columns = pd.get_dummies(data["end"], drop_first=True, dtype=float).assign(drug=data["drug"])
    theirs = with_a_level_for_each_subject(data, columns, 0 * data["end"])
    rates = result.params.iloc[:3].to_numpy()
    assert [*np.log(rates[1:] / rates[0]), result.params["drug[1]"]] == pytest.approx(theirs.params.iloc[:3], abs=1e-5)
    assert result.summary().loc["drug[1]", "se"] == pytest.approx(theirs.bse["drug"], rel=1e-4)


def stacked_equations(parameters, rows):
    """For each subject, the slopes of the two plain losses: in b and dose, and then in log a and treated."""
    log_a, b, dose, treated = parameters
    equations = []
    for _, own in rows.groupby("subject"):
        start, end, counts, doses, size = own[["start", "end", "count", "dose", "size"]].to_numpy(float).T

        def means(within, start=start, end=end, doses=doses, size=size):
            return (end ** within[0] - start ** within[0]) * np.exp(within[1] * doses) * size

        def first(within, counts=counts, means=means):
            return first_step_loss(counts, means(within))

        steps = 1e-4 * np.eye(2)
        slopes = [(first(step + parameters[1:3]) - first(parameters[1:3] - step)) / 2e-4 for step in steps]
        z = np.array([1, own["treated"].iloc[0]])
        losses = [
            second_step_loss(counts.sum(), means([b, dose]).sum(), z @ [log_a, treated] + h) for h in (1e-4, -1e-4)
        ]
        equations.append([*slopes, *(z * (losses[0] - losses[1]) / 2e-4)])
    return np.array(equations)


def test_one_sandwich_covers_both_steps():
    result = fit(ONE, 0, **MODEL)
    a, b, dose, treated = result.params
    point = np.array([np.log(a), b, dose, treated])
    equations = stacked_equations(point, ONE)
    assert equations.mean(axis=0) == pytest.approx(0, abs=1e-5)
    bread = np.linalg.inv(approx_fprime(point, lambda at: stacked_equations(at, ONE).sum(axis=0), 1e-5))
    errors = np.sqrt(np.diag(bread @ equations.T @ equations @ bread.T)) * [a, 1, 1, 1]
    # Ours has the first step's expected information, where this has the observed.
    assert np.sqrt(np.diag(result.covariance())) == pytest.approx(errors, rel=0.03)


@pytest.mark.parametrize("baseline", ["power", "piecewise", "spline"])
def test_event_types_are_fitted_apart_under_every_baseline(baseline):
    knots = None if baseline == "power" else [1.5]
    both = fit(DATA.query("end < 3.5"), 0, **MODEL, baseline=baseline, knots=knots)
    alone = fit(ONE.query("end < 3.5"), 0, **MODEL, baseline=baseline, knots=knots)
    assert both.converged
    assert both.kkt_residual < 1e-4
    assert both.summary().loc[["dose[x]", "treated[x]"]].to_numpy()[:, :2] == pytest.approx(
        alone.summary().loc[["dose[x]", "treated[x]"]].to_numpy()[:, :2], rel=2e-3
    )


def test_a_mix_of_covariates_that_never_changes_belongs_to_the_second_step():
    data = ONE.assign(on=ONE["treated"] * (ONE["dose"] > 0), off=ONE["treated"] * (ONE["dose"] <= 0))
    split = fit(data, 0, frailty="unspecified", covariates=["on", "off"]).params
    nested = fit(data, 0, frailty="unspecified", covariates=["on", "treated"]).params
    assert split["on[x]"] - split["off[x]"] == pytest.approx(nested["on[x]"], abs=1e-5)
    assert split["off[x]"] == pytest.approx(nested["treated[x]"], abs=1e-4)


@pytest.mark.parametrize(
    ("constraint", "options"),
    [
        ("treated[x] == treated[y]", {}),
        ("dose[x] >= 0.5", {}),
        ("total[y] >= total[x]", {}),
        ("treated[x] >= dose[x]", {}),
        ("rate2[x] >= 2 * rate1[x]", {"baseline": "piecewise", "knots": [1]}),
    ],
)
def test_each_constraint_binds_in_its_own_step(constraint, options):
    free = fit(DATA, 0, **MODEL, **options)
    held = fit(DATA, 0, **MODEL, **options, constraints=constraint)
    assert (held.status, held.active_constraints) == ("converged", [constraint])
    assert held.constraints["slack"].iloc[0] == pytest.approx(0, abs=1e-5)
    assert held.kkt_residual < 1e-4
    first_step_moves = abs(held.objective - free.objective) > 1e-7
    assert first_step_moves == constraint.startswith(("dose", "rate"))


@pytest.mark.parametrize("constraints", [None, "treated[x] == treated[y]"])
def test_the_bootstrap_spreads_like_the_sandwich(constraints):
    result = fit(own_visits(300), 0, **MODEL, constraints=constraints)
    assert result.bootstrap(150, rng=0).std().tolist() == pytest.approx(result.summary()["se"].tolist(), rel=0.2)


def test_it_holds_when_the_frail_leave():
    rng = np.random.default_rng(0)
    treated = np.arange(6000) % 2
    frailty = rng.gamma(1.25, 0.8, 6000)
    data = long_form(rng.poisson((frailty * np.exp(-0.4 * treated))[:, None, None] * np.ones(6)), range(7))
    stays = 1 + rng.exponential(1 / (frailty * np.where(treated, 0.6, 0.05)))
    data = data.assign(treated=treated[data["subject"] - 1])[data["end"] <= stays[data["subject"] - 1]]
    two_step = fit(data, 0, covariates=["treated"], frailty="unspecified").params
    assert two_step.tolist() == pytest.approx([1, 1, -0.4], abs=0.07)
    assert fit(data, 0, covariates=["treated"]).params["treated[1]"] < -0.5


def test_a_typo_is_screened_and_a_batch_changes_nothing():
    counts = draw(3, 100)
    counts[1, 0, 0, 0] = 500
    table = fit_many(counts, TIMES, frailty="unspecified")
    result = fit(long_form(counts[1]), frailty="unspecified")
    assert table.iloc[1, :4].tolist() == pytest.approx(result.params.tolist(), rel=1e-6)
    without = fit(long_form(counts[1]).iloc[1:], 0, frailty="unspecified")
    assert result.params.tolist() == pytest.approx(without.params.tolist(), rel=0.05)
    assert "Screened two-step estimator" in repr(result)


def test_one_interval_needs_a_fixed_shape_and_then_averages_the_rates():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"subject": range(50), "start": 0, "end": rng.uniform(1, 3, 50), "count": rng.poisson(4, 50)})
    with pytest.raises(InputError, match="own intervals"):
        fit(data, frailty="unspecified")
    found = fit(data, 0, frailty="unspecified", constraints="b[count] == 1").summary().loc["a[count]"]
    rates = data["count"] / data["end"]
    assert [found["estimate"], found["se"]] == pytest.approx([rates.mean(), rates.sem(ddof=0)], rel=1e-4)


def test_events_in_a_very_short_follow_up_are_named():
    brief = ONE.head(1).assign(subject="brief", start=0.0, end=0.003, count=1)
    assert "'brief'" in " ".join(fit(pd.concat([ONE, brief]), 0, frailty="unspecified").warnings)
    assert not fit(ONE, 0, frailty="unspecified").warnings


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: fit(ONE, 0.2, **MODEL), "Leave gamma out"),
        (lambda r: fit(ONE, "auto", **MODEL), "Leave gamma out"),
        (lambda r: fit(ONE, **MODEL, unit="count"), "Leave out frailty"),
        (lambda r: fit(ONE, **MODEL, dispersion=True), "Leave out frailty, or dispersion"),
        (lambda r: r.aic, "no full distribution"),
        (lambda r: r.summary(covariance="model"), "Use 'sandwich'"),
        (lambda r: r.simulate(), "needs a distribution"),
        (lambda r: r.predict_next("s1", 9), "needs a distribution"),
        (lambda r: r.unusual_subjects(), "needs a distribution"),
        (lambda r: r.bootstrap(5, scheme="parametric"), "needs a distribution"),
    ],
)
def test_what_has_no_meaning_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call(fit(ONE, **MODEL))


def test_its_checks_are_those_of_the_mean():
    checks = fit(ONE, **MODEL).check()
    assert {"trend", "treated over time"} <= set(checks.index)
    assert not {"between", "within"} & set(checks.index)
    assert "fails" not in set(checks["verdict"])


def test_one_crossover_gives_no_finding():
    data = pd.read_csv(ROOT / "data/epilepsy.csv")
    data.loc[(data["subject"] == 3) & (data["end"] == 8), "progabide"] = 1
    result = fit(data, formula="progabide + lbase", frailty="unspecified")
    assert result.effects()["p_value"].iloc[0] > 0.05
    assert "Very few subjects bear on 'progabide[seizure]'" in " ".join(result.warnings)
