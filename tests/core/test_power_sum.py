import json

import baseline
import numpy as np
import pytest
from scipy import special, stats
from support import REFERENCE

from paneldpd import InputError, power_sum


@pytest.mark.parametrize("case", json.loads((REFERENCE / "power_sums.json").read_text()))
def test_reference_values(case):
    assert power_sum(case["means"], case["alpha"], case["shape"]) == pytest.approx(case["power_sum"], rel=1e-8, abs=0)


@pytest.mark.parametrize("seed", range(60))
def test_agrees_with_convolution(seed):
    rng = np.random.default_rng(seed)
    shape, alpha = 10 ** rng.uniform(-1.5, 3), rng.uniform(1, 3)
    means = rng.dirichlet(np.ones(rng.integers(1, 30))) * 10 ** rng.uniform(-3, 1.7) * min(1, 3 * shape)
    assert power_sum(means, alpha, shape) == pytest.approx(
        baseline.power_sum(means, alpha, shape, 1e-13), rel=1e-7, abs=0
    )


@pytest.mark.parametrize("mean", [1e-9, 0.3, 1e3, 1e7, 1e12])
@pytest.mark.parametrize("alpha", [1.001, 1.3, 2, 3])
def test_geometric_closed_form(mean, alpha):
    exact = (1 + mean) ** -alpha / -np.expm1(-alpha * np.log1p(1 / mean))
    assert power_sum([mean], alpha) == pytest.approx(exact, rel=1e-7, abs=0)


@pytest.mark.parametrize(("shape", "mean"), [(1e-4, 5), (0.01, 300), (50, 2e5), (1e7, 1e4)])
def test_extreme_shapes_against_the_negative_binomial(shape, mean):
    exact = (stats.nbinom.pmf(np.arange(1_500_000), shape, shape / (shape + mean)) ** 1.5).sum()
    assert power_sum([mean], 1.5, shape) == pytest.approx(exact, rel=1e-7, abs=0)


@pytest.mark.parametrize("shape", [1e-3, 0.2, 1, 40, 1e9])
def test_a_density_sums_to_one(shape):
    assert power_sum([0.1, 7, 4000], 1, shape) == pytest.approx(1, rel=1e-7)


def test_poisson_limit():
    means = np.array([0.2, 3, 800])
    for shape in (np.inf, 1e13):
        assert power_sum(means, 2, shape) == pytest.approx(special.i0e(2 * means).prod(), rel=1e-7)


def test_empty_cells_and_batches():
    assert power_sum([0, 0], 1.5) == 1
    assert power_sum([[1, 2, 0], [3, 0, 4]], 1.5) == pytest.approx([power_sum([1, 2], 1.5), power_sum([3, 4], 1.5)])


@pytest.mark.parametrize("arguments", [([-1], 1.5), ([], 1.5), ([np.nan], 2), ([1], 0.5), ([1], 1.5, 0)])
def test_bad_arguments(arguments):
    with pytest.raises(InputError):
        power_sum(*arguments)
