"""The objective, its derivatives and the subproblem, each against something independent."""

import os
import subprocess
import sys
import time

import baseline
import numpy as np
import pytest
from scipy import optimize
from support import TIMES, draw, long_form, own_visits

from paneldpd import fit, read_panel
from paneldpd.core import threads
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.core.search.subproblem import Subproblems, solve_subproblems
from paneldpd.core.uncertainty.covariance import inverse
from paneldpd.core.uncertainty.limits import boundary_limits
from paneldpd.design.preparation import prepare
from paneldpd.design.specification import specify_schedule
from paneldpd.options import Options


@pytest.mark.parametrize("gamma", [0, 1e-5, 0.3, 1])
@pytest.mark.parametrize("frailty", ["gamma", "exponential", "none"])
@pytest.mark.parametrize("shape", ["power", "piecewise", "spline"])
def test_derivatives_against_finite_differences(gamma, frailty, shape):
    data = own_visits(30)
    data.loc[0, "count"] = 400  # Past the table of rising factorials.
    spec, solver = prepare(read_panel(data), Options(frailty, ["treated", "dose"], baseline=shape, exposure="size"))
    x = solver.crude_start * np.random.default_rng(1).uniform(0.8, 1.2, spec.model.size) + 0.05
    steps = 1e-5 * np.eye(spec.model.size)

    def at(points):
        return solver.objective.evaluate(points, np.zeros(len(points), int), gamma)

    here, up, down = at(x), at(x + steps), at(x - steps)
    for exact, differences in (
        (here.gradient[0], up.value - down.value),
        (here.hessian[0], up.gradient - down.gradient),
    ):
        assert differences / 2e-5 == pytest.approx(exact, abs=2e-5 * np.abs(exact).max())


@pytest.mark.parametrize("gamma", [0, 1e-4, 0.4])
def test_objective_against_convolution(gamma):
    counts = draw(1, 60, a=(150, 3), variance=0.3)[0]
    result = fit(long_form(counts), gamma)
    theta = result.params.to_numpy()
    means, shape = baseline.power_law_means(theta[:4], TIMES), 1 / theta[4]
    assert result.objective == pytest.approx(baseline.objective(counts.reshape(60, -1), means, gamma, shape), rel=1e-7)


@pytest.mark.parametrize("gamma", [0, 0.3, 1])
@pytest.mark.parametrize("variance", [0.03, 0.8])
def test_model_covariance_against_the_lattice(gamma, variance):
    """J, K and ξ of the paper's eqs. 17 and 18, by summing numerical scores over all outcomes."""
    times, subjects = np.array([0, 1, 2.5]), 3000
    result = fit(long_form(draw(1, subjects, a=[3], b=[0.8], times=times, variance=variance)[0], times), gamma)
    theta, lattice = result.params.to_numpy(), np.indices((130, 130)).reshape(2, -1).T

    def log_f(point):
        return baseline.log_density(lattice, baseline.power_law_means(point[:2], times), 1 / point[2])

    scores = np.column_stack(
        [(log_f(theta + step) - log_f(theta - step)) / (2 * step.sum()) for step in np.diag(1e-4 * theta)]
    )
    single, double = np.exp((1 + gamma) * log_f(theta)), np.exp((1 + 2 * gamma) * log_f(theta))
    bread = np.linalg.inv(scores.T * single @ scores)
    meat = scores.T * double @ scores - np.outer(single @ scores, single @ scores)
    assert result.covariance("model").to_numpy() == pytest.approx(bread @ meat @ bread / subjects, rel=1e-4, abs=1e-9)


def test_sandwich_against_numerical_derivatives():
    counts = draw(1, 80)[0]
    result, cells = fit(long_form(counts), 0.3, frailty="exponential"), counts.reshape(80, -1)
    theta, steps = result.params.to_numpy(), 1e-3 * np.eye(4)

    def gradients(point):
        def each(at):
            means = baseline.power_law_means(at, TIMES)
            return baseline.power_sum(means, 1.3, tail=1e-14) - (1 + 1 / 0.3) * np.exp(
                0.3 * baseline.log_density(cells, means, 1)
            )

        return np.column_stack([(each(point + step) - each(point - step)) / 2e-3 for step in steps])

    bread = np.linalg.inv([(gradients(theta + step) - gradients(theta - step)).mean(axis=0) / 2e-3 for step in steps])
    expected = bread @ np.cov(gradients(theta).T, bias=True) @ bread / 80
    assert result.covariance().to_numpy() == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("seed", range(40))
def test_subproblem_against_slsqp(seed):
    rng, size = np.random.default_rng(seed), 5
    root, gradient, normals = rng.normal(size=(size, size)), 3 * rng.normal(size=size), rng.normal(size=(6, size))
    hessian, equal = root @ root.T + 0.1 * np.eye(size), np.arange(6) < seed % 3
    normals[5] = normals[3] + normals[4]  # One constraint that the others imply.
    residual = -normals @ rng.uniform(-0.5, 0.5, size) + rng.uniform(0, 0.3, 6) * ~equal * (seed % 2)
    box = np.ones((1, size))
    found = solve_subproblems(
        Subproblems(
            gradient[None], hessian[None], residual[None], normals[None], equal, -box, box, np.zeros((1, 16), bool)
        )
    )
    constraints = [
        {"type": "eq" if equal[i] else "ineq", "fun": lambda d, i=i: residual[i] + normals[i] @ d} for i in range(6)
    ]
    expected = optimize.minimize(
        lambda d: gradient @ d + d @ hessian @ d / 2,
        np.zeros(size),
        bounds=[(-1, 1)] * size,
        constraints=constraints,
        method="SLSQP",
        tol=1e-12,
    )
    assert found.step[0] == pytest.approx(expected.x, abs=1e-4)
    rows = np.vstack([normals, np.eye(size), -np.eye(size)])
    assert found.multipliers[0] @ rows == pytest.approx(gradient + hessian @ found.step[0], abs=1e-8)


@pytest.mark.parametrize("options", [{}, {"gamma": 0.2}, {"shared_frailty": False}])
def test_threads_change_no_result(options, monkeypatch):
    data = own_visits(200)
    panel = read_panel(data.assign(count=data["count"] + 40 * (data.index % 150 == 0)))
    whole, found = fit(panel, covariates=["dose"], **options).summary(), []
    monkeypatch.setattr(threads, "LARGE", 300)
    monkeypatch.setattr(threads, "BLOCK", 110)
    for number in "13":
        monkeypatch.setenv("OMP_NUM_THREADS", number)
        found.append(fit(panel, covariates=["dose"], **options).summary())
    assert found[0].equals(found[1])
    assert found[0].to_numpy() == pytest.approx(whole.to_numpy(), rel=1e-7)


def test_threads_within_threads_keep_to_the_limit(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    running, most = set(), []

    def work(item):
        running.add(item)
        time.sleep(0.01)
        most.append(len(running))
        running.remove(item)
        return item

    nested = [[(outer, inner) for inner in range(4)] for outer in range(3)]
    assert threads.each(lambda items: threads.each(work, items, threads.LARGE), nested, threads.LARGE) == nested
    assert max(most) <= 2


@pytest.mark.parametrize("size", [1, 4, 60])
def test_inverses_against_lapack(size):
    rng = np.random.default_rng(size)
    roots = rng.normal(size=(8, size, 2 * size)) * 10 ** rng.uniform(-6, 6, (8, size, 1))
    roots[1, 0] = roots[1, -1] * (size > 1)
    matrices = roots @ roots.mT
    matrices[2, -1, -1] *= -1
    matrices[3, 0, -1], matrices[4, 0, 0] = np.nan, np.inf
    found, sound = inverse(matrices), [0, 5, 6, 7]
    assert np.isnan(found[1:5]).all()
    scale = np.linalg.norm(roots[sound], axis=2)
    outer = scale[:, None] * scale[..., None]
    assert found[sound] * outer == pytest.approx(np.linalg.inv(matrices[sound] / outer), abs=1e-9)


@pytest.mark.parametrize("shared", [True, False])
def test_equal_subjects_are_pooled_only_where_their_weights_agree(shared):
    rng, data = np.random.default_rng(0), long_form(draw(1, 80, a=(0.6, 0.4))[0])
    spec, plain = prepare(read_panel(data), Options(shared_frailty=shared))
    robustness = RobustnessWeights.full(spec.model.layout)._replace(
        counts=rng.choice([1, 0.3], (1, len(data)), p=[0.9, 0.1]), subjects=rng.choice([1, 0.5], (1, 80))
    )
    objective, x, rows = (
        spec.solver(plain.samples.counts, robustness=robustness).objective,
        plain.crude_start,
        plain.all_rows,
    )
    assert plain.samples.first_row[0, -1] < 40
    assert objective.evaluate(x, rows, 0).gradient == pytest.approx(objective.scores(x, rows, 0)[1].mean(axis=1))


@pytest.mark.parametrize("most", [1, 7, 10_000])
def test_periods_against_a_plain_sort(most):
    data = own_visits(60)
    layout = prepare(read_panel(data.assign(start=data["start"].round(1), end=data["end"].round(1))), Options())[
        0
    ].model.layout
    edges = np.unique(np.quantile(layout.cell_end, np.arange(1, most + 1) / most, method="inverted_cdf"))
    assert layout.periods(most).tolist() == np.searchsorted(edges, layout.cell_end).tolist()


@pytest.mark.parametrize("gamma", [0.0, 0.5])
def test_the_reach_from_a_limit_against_a_root_finder(gamma):
    spec = specify_schedule(100, 2, TIMES, Options(frailty="exponential"))
    solver = spec.solver(draw(30, 100, a=(0.2, 0.13)).reshape(30, -1))
    x, objective = solver.fit(gamma).x, solver.objective

    def excess(value, row, coordinate):
        moved = x[[row]]
        moved[0, coordinate] = value
        here, there = (objective.evaluate(point, np.array([row]), gamma) for point in (x[[row]], moved))
        return (100 * (there.value - here.value) / (1 + gamma) / here.size)[0] + np.log(0.05)

    roots = 0
    for reach in boundary_limits(solver, x, gamma, 0.95):
        for value, row in zip(reach.x[:, reach.coordinate], reach.rows, strict=True):
            if excess(30, row, reach.coordinate) < 0:  # DPD is bounded, and may allow the whole range.
                assert value > 29
            else:
                roots += 1
                assert value == pytest.approx(optimize.brentq(excess, 0.01, 30, (row, reach.coordinate)), rel=1e-3)
    assert roots > 3


@pytest.mark.slow
def test_a_damaged_cache_of_compiled_code_is_made_again(tmp_path):
    def run():
        code = (
            "import numpy; from paneldpd.core.model.layout import *; print(*distinct_rows([numpy.array([4, 5, 4])])[0])"
        )
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True) == "0 1 0\n"

    run()
    damaged = [min(tmp_path.rglob("*.nbi")), max(tmp_path.rglob("*.nbc"))]
    for path in damaged:
        path.write_bytes(path.read_bytes()[:50])
    run()
    assert all(path.stat().st_size > 50 for path in damaged)
