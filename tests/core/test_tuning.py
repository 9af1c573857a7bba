from collections import Counter

import baseline
import numpy as np
import pytest
from support import ORDER, TIMES, draw, long_form

from paneldpd import fit, fit_many
from paneldpd.core.tuning.paper_rules import PAPER_GRID, fit_path
from paneldpd.design.specification import specify_schedule
from paneldpd.options import Options

COUNTS = draw(1, 100, seed=5)[0]
COUNTS[:8, 1, 2] += 8
DATA = long_form(COUNTS)


@pytest.mark.parametrize("frailty", ["exponential", "gamma"])
def test_gsm_against_direct_evaluation_of_p(frailty):
    cells, grid = COUNTS.reshape(100, -1), [0, 0.2, 0.21, 0.22, 0.6]

    def direct(gamma):
        params = fit(DATA, gamma, frailty=frailty).params
        means, shape = baseline.power_law_means(params.to_numpy()[:4], TIMES), 1 / params.get("frailty_variance", 1)

        def p(n):
            f = np.exp(baseline.log_density(np.maximum(n, 0), means, shape))
            return np.exp((1 + 1 / gamma) * f**gamma) if gamma else f

        total = 0
        for unit in np.eye(6, dtype=int):
            up, down = 1 / (1 + p(cells + unit) / p(cells)), (cells @ unit > 0) / (1 + p(cells) / p(cells - unit))
            total += (up**2 + down**2 - 2 * up).mean()
        return total

    result, expected = fit(DATA, "gsm", frailty=frailty, grid=grid), [direct(gamma) for gamma in grid]
    assert result.tuning.tolist() == pytest.approx(expected, rel=1e-6)
    assert result.gamma == grid[np.argmin(expected)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_iwj_against_a_plain_loop(seed):
    counts, grid, pilots = draw(1, 100, seed=seed)[0], [0.05, 0.1, 0.2, 0.3, 0.45], [0.01, 0.2, 0.4, 1]
    counts[: 4 * seed] *= 8
    options = {"frailty": "exponential", "constraints": ORDER}
    fits = {gamma: fit(long_form(counts), gamma, **options) for gamma in grid + pilots}
    ends = []
    for pilot in pilots:
        previous = None
        while pilot != previous:
            risks = [
                ((fits[g].params - fits[pilot].params) ** 2).sum()
                + np.trace(fits[g].covariance("model", restricted=True))
                for g in grid
            ]
            previous, pilot = pilot, grid[np.argmin(risks)]
        ends.append(pilot)
    assert (
        fit(long_form(counts), "iwj", grid=grid, pilots=pilots, **options).gamma
        == Counter(sorted(ends)).most_common(1)[0][0]
    )


@pytest.mark.parametrize("rule", ["auto", "gsm", "iwj"])
def test_a_rule_gives_the_fit_at_its_gamma_in_both_functions(rule):
    result, row = fit(DATA, rule, constraints=ORDER), fit_many(COUNTS[None], TIMES, rule, constraints=ORDER).iloc[0]
    assert row["gamma"] == result.gamma
    assert row["a[1]"] == result.params["a[1]"] == fit(DATA, result.gamma, constraints=ORDER).params["a[1]"]
    assert row["gamma_on_edge"] == any("edge" in warning for warning in result.warnings)


@pytest.mark.parametrize("a", [(3, 3), (0.2, 0.13)])
def test_a_path_finds_the_fits_that_fresh_starts_do(a):
    spec = specify_schedule(100, 2, TIMES, Options(frailty="exponential", constraints=ORDER))
    solver = spec.solver(draw(60, 100, a, (0.35, 0.35)).reshape(60, -1))
    path = fit_path(solver, PAPER_GRID)
    first, last = (path[gamma].multipliers.any(axis=1) for gamma in (0.2, 0.6))
    assert (first & ~last).any()
    assert (last & ~first).any()
    for gamma in (0.21, 0.4, 0.6):  # A single step along a binding constraint does not allow for its bend.
        assert path[gamma].x == pytest.approx(solver.fit(gamma).x, abs=5e-4)


def test_a_choice_on_the_edge_is_reported():
    assert "GSM chose γ = 0.2, on the edge" in fit(DATA, "gsm").warnings[0]
