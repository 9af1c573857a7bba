"""Tests that hold their level with many groups, or small ones."""

import numpy as np
import pandas as pd
import pytest
from fragility import null_trial
from scipy import stats

from paneldpd import InputError, fit


@pytest.mark.parametrize("frailty", ["gamma", "none", "unspecified"])
def test_the_score_test_against_a_direct_one(frailty):
    data = null_trial([12] * 10, np.random.default_rng(5))
    totals = data.groupby("subject").agg(count=("count", "sum"), group=("group", "first"))
    levels = pd.get_dummies(totals["group"], drop_first=True, dtype=float)
    scores = (levels - levels.mean()).mul(totals["count"] - totals["count"].mean(), axis=0).to_numpy()
    statistic = scores.sum(axis=0) @ np.linalg.solve(scores.T @ scores, scores.sum(axis=0))
    test = fit(data, 0, covariates=["group"], frailty=frailty).test().iloc[0]
    assert test["p_value"] == pytest.approx(stats.beta.sf(statistic / 120, 9 / 2, 111 / 2), rel=1e-3)
    assert test["p_value"] > 2 * stats.chi2.sf(test["statistic"], 9)


def test_a_joint_hypothesis_is_tested_as_its_term_is():
    result = fit(null_trial([15] * 4, np.random.default_rng(1)), covariates=["group"], constraints="b[count] == 1")
    joint = result.test([f"group:g{level}[count] == 0" for level in (1, 2, 3)])
    assert joint.iloc[0].tolist() == pytest.approx(result.test().iloc[0].tolist(), rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"gamma": 0.2}, {"unit": "count"}, {"dispersion": True}])
def test_a_true_difference_is_still_found(options):
    data = null_trial([40] * 4, np.random.default_rng(0))
    data["count"] = np.random.default_rng(0).binomial(data["count"], np.where(data["group"] == "g2", 0.25, 1))
    assert fit(data, covariates=["group"], **options).test()["p_value"].iloc[0] < 0.01


def test_a_small_group_that_happens_to_lack_high_counts_is_no_finding():
    data = null_trial([12, 150], np.random.default_rng(0))
    small = data["group"] == "g0"
    data.loc[small, "count"] = np.random.default_rng(0).poisson(1.0, small.sum())
    result = fit(data, 0, covariates=["group"])
    effect = result.effects().iloc[0]
    assert effect["lower"] > 1
    assert (effect["verdict"], effect["p_value"] > 0.05) == ("not significant", True)
    assert "leaves out 1, but the test does not reject" in repr(result)
    assert result.test("group:g1[count] == 0")["p_value"].iloc[0] == pytest.approx(effect["p_value"])


@pytest.mark.parametrize("second", ["b[count] == 0.8", "b[count] <= 0.5", "2 * b[count] == 3"])
def test_hypotheses_that_contradict_each_other_are_refused(second):
    result = fit(null_trial([30, 30], np.random.default_rng(0)), covariates=["group"])
    with pytest.raises(InputError, match="contradict each other"):
        result.test(["b[count] == 1", "group:g1[count] == 0", second])
    assert result.test(["b[count] == 1", "2 * b[count] == 2"])["df"].iloc[0] == 1


def test_a_bootstrap_over_few_clusters_is_a_warning():
    result = fit(null_trial([10] * 8, np.random.default_rng(0)), cluster="group")
    with pytest.warns(UserWarning, match="only 8 clusters"):
        result.bootstrap(5, 0)


def test_one_small_level_far_from_the_rest_is_found():
    data = null_trial([10] * 20, np.random.default_rng(0))
    data["count"] = np.random.default_rng(0).poisson(np.where(data["group"] == "g7", 12, 2))
    assert fit(data, 0, covariates=["group"]).test()["p_value"].iloc[0] < 0.01
