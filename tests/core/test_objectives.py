"""The fast code against each objective's plain statement, and against finite differences."""

import numpy as np
import pytest
from scipy import optimize, stats
from support import TIMES, draw, long_form, own_visits

from paneldpd import InputError, fit, fit_many, read_panel
from paneldpd.core.objectives import count_dpd, integrated, subject_dpd
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.design.preparation import prepare
from paneldpd.options import Options

FIRST = np.zeros(1, int)
LIKELIHOODS = ("weighted", "dispersed", "separate", "both")


def setting(kind, frailty="gamma", shape="power", data=None):
    """An objective, a point, and each subject's cells."""
    panel = read_panel(own_visits(12) if data is None else data)
    options = Options(
        frailty,
        ["dose", "treated"][: 1 + (kind in LIKELIHOODS)] * (data is None),
        baseline=shape,
        unit="count" if kind == "count" else "subject",
        dispersion=kind in ("dispersed", "both"),
        shared_frailty=kind not in ("separate", "both") or frailty == "none",
    )
    spec, solver = prepare(panel, options)
    layout, rng = spec.model.layout, np.random.default_rng(1)
    if kind in LIKELIHOODS:
        weights = (rng.choice([0, 0.3, 1], (1, size)) for size in (layout.cells, layout.subjects) * 2)
        solver = spec.solver(solver.samples.counts, robustness=RobustnessWeights(*weights))
    x = solver.crude_start * rng.uniform(0.8, 1.2, spec.model.size) + 0.05
    return solver.objective, x, np.split(np.arange(layout.cells), layout.first_cell[1:-1])


def plain_values(kind, objective, x, cells, gamma, most=400):
    model, counts = objective.model, objective.samples.counts[0]
    means = np.exp(model.log_cell_means(x)[0])
    delta, kappa, phi = (part[0, model.layout.cell_event] for part in model.variation(x))
    if kind == "count":
        return np.array([count_dpd.divergence(counts[c], means[c], delta[c], kappa[c], gamma, most) for c in cells])
    if kind == "subject":
        return np.array([subject_dpd.divergence(counts[c], means[c], 1 / kappa[0], gamma, 70) for c in cells])
    robustness = objective.robustness
    groups = np.split(np.arange(len(counts)), model.frailty_groups[1:-1])
    grid = np.arange(-60, 10, 0.02)
    priors = {k: stats.loggamma.logpdf(grid, 1 / k, loc=np.log(k)) for k in set(kappa)}
    values = [
        integrated.divergence(counts[c], means[c], robustness.counts[0, c], phi[c], grid, priors[kappa[c[0]]])
        for c in groups
    ]
    return robustness.subjects[0] * np.bincount(
        model.layout.to_cells(np.arange(len(cells)))[model.frailty_groups[:-1]], values
    )


@pytest.mark.parametrize(
    ("kind", "gamma"),
    [
        ("subject", 0),
        ("subject", 0.4),
        ("count", 0),
        ("count", 1e-4),
        ("count", 0.3),
        ("count", 1),
        *((kind, 0) for kind in LIKELIHOODS),
    ],
)
def test_values_and_each_subject_s_score(kind, gamma):
    data = long_form(draw(1, 8, a=[2], b=[1], times=[0, 1, 2.5])[0], [0, 1, 2.5]) if kind == "subject" else None
    objective, x, cells = setting(kind, data=data)
    here, scores = objective.scores(x, FIRST, gamma)
    assert here.value[0] + objective.constant(gamma) == pytest.approx(
        plain_values(kind, objective, x, cells, gamma).mean(), rel=1e-7 if kind in LIKELIHOODS else 1e-8
    )
    slopes = [
        (plain_values(kind, objective, x + step, cells, gamma) - plain_values(kind, objective, x - step, cells, gamma))
        / 2e-4
        for step in 1e-4 * np.eye(x.shape[1])
    ]
    assert scores[0] == pytest.approx(np.transpose(slopes), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(("kind", "gamma"), [("count", 0), ("count", 0.3), *((kind, 0) for kind in LIKELIHOODS)])
@pytest.mark.parametrize("frailty", ["gamma", "exponential", "none"])
@pytest.mark.parametrize("shape", ["power", "piecewise", "spline"])
def test_derivatives(kind, gamma, frailty, shape):
    objective, x, _ = setting(kind, frailty, shape)
    steps = 1e-5 * np.eye(x.shape[1])
    here, up, down = (objective.evaluate(at, np.zeros(len(at), int), gamma) for at in (x, x + steps, x - steps))
    for exact, differences in (
        (here.gradient[0], up.value - down.value),
        (here.hessian[0], up.gradient - down.gradient),
    ):
        assert differences / 2e-5 == pytest.approx(exact, abs=2e-5 * np.abs(exact).max())


@pytest.mark.parametrize("gamma", [0, 0.3])
@pytest.mark.parametrize(("frailty", "shape"), [("gamma", "power"), ("exponential", "piecewise"), ("none", "spline")])
@pytest.mark.parametrize("equal_designs", [False, True])
def test_skipping_a_factor_s_zeros_changes_no_sum(monkeypatch, gamma, frailty, shape, equal_designs):
    data = long_form(draw(1, 90)[0]) if equal_designs else own_visits(90)
    panel = read_panel(data.assign(ward=[f"w{k % 9}" for k in data["subject"].factorize()[0]]))
    options = Options(frailty, ["ward", "dose"][: 2 - equal_designs], baseline=shape, unit="subject")

    def sums(sparse):
        spec, solver = prepare(panel, options)
        assert (spec.model.layout.sparse_designs is not None) == sparse
        x = solver.crude_start + np.random.default_rng(2).uniform(0, 0.2, (2, spec.model.size))
        objective, rows = solver.objective, np.zeros(2, int)
        here, scores = objective.scores(x, rows, gamma)
        return [*here, scores, *objective.evaluate(x, rows, gamma), *objective.moments(x, rows, 1.2 + gamma)]

    sparse = sums(True)
    monkeypatch.setattr("paneldpd.core.model.layout._MANY_INDICATORS", 99)
    for found, dense in zip(sparse, sums(False), strict=True):
        assert found == pytest.approx(dense, abs=1e-11 * np.abs(dense).max())


@pytest.mark.parametrize("level", [-9, 0, 4])
@pytest.mark.parametrize(("delta", "kappa"), [(0, 0), (1e-5, 1e-6), (0.5, 0), (0, 0.7), (3, 2), (50, 0.01)])
def test_count_wise_sums_from_tiny_to_large_means(level, delta, kappa):
    objective, x, cells = setting("count")
    x[0, [0, 3]] += level
    x[0, -4:] = delta, delta, kappa, kappa
    direct = plain_values("count", objective, x, cells, 0.3, 12_000 if level > 0 else 1500).mean()
    assert objective.evaluate(x, FIRST, 0.3).value[0] == pytest.approx(direct, rel=1e-8 if delta + kappa else 2e-6)


def test_count_wise_fit_and_sandwich_against_scipy():
    rng, times = np.random.default_rng(0), np.array([0, 0.3, 1, 3])
    counts = rng.poisson(rng.gamma(rng.gamma(2, 0.5, (150, 1)) * 4 * np.diff(times) / 1.5, 1.5))

    def each(theta):
        mean = theta[0] * np.diff(times ** theta[1])
        odds = theta[2] + theta[3] * mean
        mass = stats.nbinom.pmf(np.arange(400)[:, None], mean / odds, 1 / (1 + odds))
        return ((mass**1.3).sum(axis=0) - (1 + 1 / 0.3) * mass[counts, np.arange(3)] ** 0.3).sum(axis=1)

    def gradients(theta):
        return np.column_stack([(each(theta + step) - each(theta - step)) / 2e-3 for step in 1e-3 * np.eye(4)])

    result = fit(long_form(counts[:, None], times), unit="count")
    best = optimize.minimize(lambda theta: each(theta).mean(), [4, 1, 1, 0.5], method="SLSQP", tol=1e-13)
    assert (result.gamma, result.params.index.tolist()) == (0.3, ["a[1]", "b[1]", "delta[1]", "kappa[1]"])
    assert result.params.tolist() == pytest.approx(best.x, rel=1e-3)
    assert result.objective == pytest.approx(best.fun, rel=1e-8)
    bread = np.linalg.inv(
        [(gradients(best.x + step) - gradients(best.x - step)).mean(axis=0) / 2e-3 for step in 1e-3 * np.eye(4)]
    )
    assert result.covariance().to_numpy() == pytest.approx(
        bread @ np.cov(gradients(best.x).T, bias=True) @ bread / 150, rel=2e-2
    )


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["power", "piecewise", "spline"])
def test_count_wise_dpd_serves_every_call(shape):
    data = own_visits(300)
    spoilt = data.assign(count=data["count"] + 500 * (np.arange(len(data)) % 25 == 0))
    options = {"covariates": ["treated", "dose", "site"], "exposure": "size", "baseline": shape, "unit": "count"}
    clean, result = (fit(each, 0.3, constraints="treated[x] >= -0.2", **options) for each in (data, spoilt))
    assert result.converged
    assert result.kkt_residual < 1e-4
    assert result.rate_ratios()["rate_ratio"].tolist() == pytest.approx(
        clean.rate_ratios()["rate_ratio"].tolist(), rel=0.1
    )
    assert result.test_constraints()["p_value"].iloc[1] < 0.05
    assert (result.set_aside["count"] >= 500).sum() == (spoilt["count"] >= 500).sum()
    assert result.simulate(1).totals.sum() == pytest.approx(data["count"].sum(), rel=0.15)
    assert (result.predict_next("s1", 9)["mean"] > 0).all()
    assert "MLE" in repr(result)


def test_count_wise_batches_and_refusals():
    counts = draw(5, 80)
    table = fit_many(counts, TIMES, 0.2, unit="count")
    single = fit(long_form(counts[3]), 0.2, unit="count")
    assert table.loc[3, single.params.index].tolist() == pytest.approx(single.params.tolist(), rel=1e-12)
    assert len(single.unusual_subjects()) == 80
    for call in (lambda: single.summary(covariance="model"), lambda: fit(single.panel, "auto", unit="count")):
        with pytest.raises(InputError, match=r"(?i)count"):
            call()


@pytest.mark.parametrize("level", [-6, 0, 7])
@pytest.mark.parametrize(("kappa", "phi"), [(0.01, 0.01), (0.02, 30), (4, 0.001), (4, 5)])
def test_the_frailty_s_integral_from_tiny_to_large_means(level, kappa, phi):
    objective, x, cells = setting("dispersed")
    x[0, [0, 4]] += level
    x[0, -3:] = np.log([kappa, phi, phi])
    direct = plain_values("dispersed", objective, x, cells, 0).mean()
    assert objective.evaluate(x, FIRST, 0).value[0] == pytest.approx(direct, rel=2e-6)
