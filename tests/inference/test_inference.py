"""Covariances and tests under constraints. Their levels are in tests/studies/test_validation.py."""

import numpy as np
import pytest
from scipy import stats
from support import ORDER, draw, long_form

from paneldpd import fit
from paneldpd.inference import order_tests


def test_the_paper_s_covariance_is_flat_across_an_active_constraint():
    result = fit(long_form(draw(1, 150, b=(0.3, 0.7))[0]), 0.2, constraints=ORDER[1])
    across = np.array([0, 1, 0, -1, 0])
    for kind in ("model", "sandwich"):
        assert across @ result.covariance(kind, restricted=True).to_numpy() @ across == pytest.approx(0, abs=1e-10)
        assert across @ result.covariance(kind).to_numpy() @ across > 1e-3


def test_one_inequality_gives_the_one_sided_test():
    data = long_form(draw(1, 400, b=(0.4, 0.5), seed=2)[0])
    free, across = fit(data, 0.2), np.array([0, 1, 0, -1, 0])
    z = across @ free.params / np.sqrt(across @ free.covariance().to_numpy() @ across)
    tests = fit(data, 0.2, constraints=ORDER[1]).test_constraints()
    assert z < 0
    assert tests["statistic"].tolist() == pytest.approx([0, z**2], abs=1e-6)
    assert tests["p_value"].tolist() == pytest.approx([1, stats.t.cdf(z * np.sqrt(399 / 400), 399)], rel=1e-3)


@pytest.mark.parametrize(("groups", "stirling"), [(3, [2, 3, 1]), (4, [6, 11, 6, 1]), (5, [24, 50, 35, 10, 1])])
def test_weights_of_a_simple_order(groups, stirling):
    """With equal variances, the chance of k distinct levels is |s(groups, k)|/groups!. Five groups need simulation."""
    normals = np.linalg.cholesky(2 * np.eye(groups - 1) - np.eye(groups - 1, k=1) - np.eye(groups - 1, k=-1))
    weights = order_tests.binding_weights(normals, np.zeros(groups - 1, bool))
    assert weights[::-1] == pytest.approx(np.array(stirling) / sum(stirling), abs=1e-12 if groups < 5 else 0.01)
