"""One contract for every family. A new one gets a line in FAMILIES."""

import inspect
import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import frail_trial

from paneldpd import Fit, InputError, fit, read_panel
from paneldpd.core.families.choice import family_class, with_changes
from paneldpd.core.families.family import Family, Need
from paneldpd.core.families.negative_multinomial import NegativeMultinomial
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.design.preparation import prepare
from paneldpd.options import Options

FAMILIES = {
    "gamma": {},
    "exponential": {"frailty": "exponential"},
    "no frailty": {"frailty": "none"},
    "separate gammas with dispersion": {"shared_frailty": False, "dispersion": True},
    "margins": {"unit": "count"},
    "unspecified": {"frailty": "unspecified"},
    "marginal": {"estimand": "marginal"},
    "lognormal": {"frailty": "lognormal"},
    "separate lognormals with dispersion": {"frailty": "lognormal", "shared_frailty": False, "dispersion": True},
    "correlated": {"frailty": "correlated"},
    "zero inflation": {"zero_inflation": True},
    "zero-inflated lognormal": {"zero_inflation": "treated + x", "frailty": "lognormal"},
    "joint": {"joint": True},
    "joint with dispersion": {"joint": True, "dispersion": True},
}
every_family = pytest.mark.parametrize("name", FAMILIES)
FIRST = np.zeros(1, int)


@cache
def panel_for(name, subjects):
    """Data in which each of the family's own parameters is inside its range."""
    options = FAMILIES[name]
    has_deaths = "joint" in options or "estimand" in options
    data = frail_trial(
        subjects,
        never=0.3 * ("zero_inflation" in options),
        power=1.0 if has_deaths else None,
        correlation=0.5 if name == "correlated" else 1.0,
        phi=0.4 * ("dispersion" in options or "unit" in options),
    )
    return read_panel(data, terminal="died" if has_deaths else None)


@cache
def fitted(name):
    return fit(panel_for(name, 150), formula="treated + x", **FAMILIES[name])


def test_no_family_is_left_out():
    def descendants(family):
        return {each for child in family.__subclasses__() for each in (child, *descendants(child))}

    listed = {family_class(Options(**options)) for options in FAMILIES.values()}
    assert listed == descendants(Family) - {NegativeMultinomial}  # The gamma family extends that one.


@pytest.mark.parametrize(
    ("name", "gamma"),
    [
        *((name, 0) for name in FAMILIES if name != "unspecified"),
        ("gamma", 0.3),
        ("margins", 0.3),
        ("zero inflation", 0.3),
    ],
)
def test_derivatives_against_finite_differences(name, gamma):
    """The two-step estimator solves equations, and has no one objective. Its own tests hold its Jacobian."""
    spec, solver = prepare(panel_for(name, 40), Options(formula="treated + x", **FAMILIES[name]))
    layout, rng = spec.model.layout, np.random.default_rng(1)
    if gamma == 0 and name != "margins":
        of_counts = np.array([1, 0.3, 1, 0])[spec.counts % 4]  # Equal counts get equal weights, as from the screen.
        of_subjects = np.where(layout.subject_sums(of_counts * spec.counts) > 3, 0.3, 1)
        solver = spec.solver(spec.counts, robustness=RobustnessWeights(of_counts, of_subjects, of_counts, of_subjects))
    x = solver.crude_start + rng.uniform(0, 0.2, spec.model.size)
    steps = 1e-5 * np.eye(x.shape[1])
    here, up, down = (solver.objective.evaluate(at, np.zeros(len(at), int), gamma) for at in (x, x + steps, x - steps))
    assert (up.value - down.value) / 2e-5 == pytest.approx(here.gradient[0], abs=2e-5 * np.abs(here.gradient).max())
    assert (up.gradient - down.gradient) / 2e-5 == pytest.approx(here.hessian[0], abs=2e-5 * np.abs(here.hessian).max())
    if name != "marginal":  # Its scores also allow for the estimated weights.
        assert solver.objective.scores(x, FIRST, gamma)[1].mean(axis=1) == pytest.approx(here.gradient, abs=1e-9)


@every_family
def test_draws_against_its_own_probabilities(name):
    estimate = fitted(name)._estimate
    spec = estimate.spec
    if not spec.family.has(Need.DISTRIBUTION):
        with pytest.raises(InputError, match="simulate needs a distribution"):
            fitted(name).simulate(1)
        return
    rng = np.random.default_rng(2)
    means = spec.model.cell_means(estimate.x)[0]
    drawn = np.stack([spec.family.draw(rng, estimate.spread, spec.model.layout, means) for _ in range(200)])
    assert drawn.mean() == pytest.approx(estimate.means.mean(), rel=0.025)

    # With a dispersion, the margins have only the right variance.
    margins = spec.family.margins(estimate.spread, spec.model.layout, means)
    for count in (1, 3, 6):
        expected = margins.chance_below(np.full(len(means), count)).mean()
        assert (drawn < count).mean() == pytest.approx(expected, abs=0.03 if "dispersion" in name else 0.007)

    if spec.family.has(Need.PARAMETRIC_BOOTSTRAP) and name != "margins":  # A likelihood's scores have mean 0.
        solver = spec.solver(drawn)
        gradients = solver.objective.evaluate(estimate.x.repeat(200, axis=0), solver.all_rows, 0.0).gradient
        assert stats.ttest_1samp(gradients, 0).pvalue.min() > 1e-4


@pytest.mark.parametrize("name", [name for name in FAMILIES if "joint" not in name and name[-9:] != "lognormal"])
def test_coordinates_from_reported_values(name):
    estimate = fitted(name)._estimate
    family = estimate.spec.family
    reported = family.reported(estimate.spread)
    values = {head: reported[places] for head, places in family.places.items()}
    assert family.reported(family.spread_of(values)) == pytest.approx(reported)


def is_finite(table):
    return len(table) > 0 and np.isfinite(table.select_dtypes("number").to_numpy(float)).all()


def holds(table, column="estimate"):
    return is_finite(table) and (table["lower"] <= table[column]).all() and (table[column] <= table["upper"]).all()


def near_the_truth(ratios):
    return np.abs(np.log(ratios) + 0.4).max() < 0.45


def is_a_covariance(matrix):
    return np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix).min() > 0


def average_prediction(result):
    cases = result.panel.data.groupby("subject")[["treated", "x"]].first().assign(treated=0)
    return result.predict([2], cases).groupby("event")["mean"].mean().to_numpy()


def bootstraps(result, scheme):
    table = result.bootstrap(12, 1, scheme)["treated[cold]"]
    return 0.4 < table.std() / result.summary().loc["treated[cold]", "se"] < 2.2


def has_no_constraints_to_test(result):
    with pytest.raises(InputError, match="no constraints"):
        result.test_constraints()
    return True


# What each public member must give, unless the family refuses it for lacking the need beside it.
MEMBERS = {
    "panel": lambda result: len(result.panel.subjects) == 150,
    "gamma": lambda result: result.gamma in (0, 0.3),
    "params": lambda result: result.params.equals(result.summary()["estimate"]),
    "status": lambda result: result.status in ("converged", "at_bound"),
    "converged": lambda result: result.converged,
    "objective": lambda result: np.isfinite(result.objective),
    "log_likelihood": lambda result: result.log_likelihood < 0,
    "aic": lambda result: result.aic == pytest.approx(2 * len(result.params) - 2 * result.log_likelihood),
    "knots": lambda result: all(0 < knot < 2 for knot in result.knots),
    "constraints": lambda result: result.constraints.empty,
    "active_constraints": lambda result: result.active_constraints == [],
    "kkt_residual": lambda result: result.kkt_residual < 1e-4,
    "tuning": lambda result: (result.tuning is None) == (result.gamma > 0),
    "warnings": lambda result: all(text in repr(result) for text in result.warnings),
    "set_aside": lambda result: len(result.set_aside) < 40,
    "covariance": lambda result: is_a_covariance(result.covariance()) and is_a_covariance(result.covariance("model")),
    "summary": lambda result: holds(result.summary()),
    "rate_ratios": lambda result: near_the_truth(result.rate_ratios()["rate_ratio"].iloc[::2]),
    "effects": lambda result: holds(result.effects(), "rate_ratio"),
    "sensitivity": lambda result: holds(result.sensitivity(), "rate_ratio"),
    "marginal_means": lambda result: np.allclose(
        result.marginal_means("treated")["mean"][::2], average_prediction(result)
    ),
    "contrasts": lambda result: near_the_truth(result.contrasts("treated")["rate_ratio"]),
    "test": lambda result: is_finite(result.test()) and result.test("x[cold] == 2")["p_value"].item() < 1e-3,
    "test_constraints": has_no_constraints_to_test,
    "predict": lambda result: holds(result.predict([1, 2]), "mean"),
    "predict_next": lambda result: is_finite(result.predict_next(3, 4)),
    "unusual_subjects": lambda result: result.unusual_subjects()["tail_probability"].between(0, 1).sum() == 150,
    "check": lambda result: result.check()["p_value"].min() > 1e-3,
    "bootstrap": lambda result: bootstraps(result, "subjects") and bootstraps(result, "parametric"),
    "fitted": lambda result: result.fitted()["expected"].sum() == pytest.approx(result.panel.totals.sum(), rel=0.2),
    "simulate": lambda result: result.simulate(1).totals.sum() == pytest.approx(result.panel.totals.sum(), rel=0.3),
    "plot": lambda result: len(result.plot(by="treated", observed=True).lines) >= 4,
}
NEEDS = {
    "log_likelihood": Need.LIKELIHOOD,
    "aic": Need.LIKELIHOOD,
    "covariance": Need.MODEL_ERRORS,
    "predict_next": Need.DISTRIBUTION,
    "unusual_subjects": Need.DISTRIBUTION,
    "simulate": Need.DISTRIBUTION,
    "bootstrap": Need.PARAMETRIC_BOOTSTRAP,
}


# A family may refuse these for reasons of its own, but must then say what to do.
FOR_TRIALS = {
    "impute": lambda result: near_the_truth(result.impute("treated", "mar", imputations=5, rng=1)["rate_ratio"]),
    "tipping_point": lambda result: is_finite(
        result.tipping_point("treated", deltas=[1], imputations=5, rng=1)[["upper"]]
    ),
    "sample_size": lambda result: result.sample_size(rate=2, rate_ratio=0.7)["subjects"].between(50, 2000).all(),
}


def test_no_member_is_left_out():
    assert {*MEMBERS, *FOR_TRIALS, "report"} == {
        name for name, _ in inspect.getmembers(Fit) if not name.startswith("_")
    }


@every_family
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_member_of_a_fit_is_right_or_refused(name, monkeypatch):
    monkeypatch.setattr("paneldpd.inference.checks.SAMPLES", 9)
    monkeypatch.setattr("paneldpd.inference.unusual._CELL_BUDGET", 0)
    result = fitted(name)
    family = result._estimate.spec.family
    for member, is_right in MEMBERS.items():
        need = NEEDS.get(member)
        if need in family.lacks or (need is Need.LIKELIHOOD and result.gamma > 0):
            with pytest.raises(InputError, match=r"Use |Leave |Fit with|Compare|use the scheme"):
                is_right(result)
        else:
            assert is_right(result), member
    for member, is_right in FOR_TRIALS.items():
        try:
            assert is_right(result), member
        except InputError as error:
            assert re.search(r"Leave |Fit (with|it|the)", str(error)), member
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(result)).params, result.params)


@every_family
def test_each_neighbour_is_another_model(name):
    spec = fitted(name)._estimate.spec
    for neighbour in spec.family.neighbours(spec.model.layout):
        assert with_changes(spec.options, **neighbour.changes) != spec.options
