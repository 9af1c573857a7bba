"""A survey's strata. R's values are listed in reference/README.md."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import REFERENCE

from paneldpd import InputError, compare_groups, fit, mean_curve
from paneldpd.core.model.strata import centred_in_strata, resample_in_strata

DESIGN = {"weights": "weight", "cluster": "psu", "strata": "stratum"}
MODEL = {"covariates": ["x", "exposed"], "frailty": "none", "constraints": "b == 1", **DESIGN}
EFFECTS = ["x[visit]", "exposed[visit]"]


@pytest.fixture(scope="module")
def survey():
    return pd.read_csv(REFERENCE / "survey.csv")


@pytest.mark.parametrize("numbered_anew", [False, True])
def test_against_r(survey, numbered_anew):
    psu = survey.groupby(["stratum", "psu"]).ngroup()
    summary = fit(survey.assign(psu=psu % 3 if numbered_anew else psu), 0, **MODEL).summary().loc[EFFECTS]
    assert summary["estimate"].tolist() == pytest.approx([0.34277, 0.22856], abs=1e-5)
    assert summary["se"].tolist() == pytest.approx([0.05367, 0.11170], abs=1e-5)
    assert ((summary["upper"] - summary["estimate"]) / summary["se"] >= stats.t.ppf(0.975, 16) - 1e-3).all()


def test_the_bootstrap_stays_within_strata(survey):
    result = fit(survey, 0, **MODEL)
    with pytest.warns(UserWarning, match="16 degrees of freedom"):
        refits = result.bootstrap(600, 0)
    assert np.log(refits["a[visit]"]).std() == pytest.approx(0.10409, rel=0.12)  # Without strata it is 0.144.


def test_resamples_have_the_variance_of_the_design():
    rng = np.random.default_rng(0)
    stratum = rng.permutation(np.repeat(np.arange(6), [1, 2, 2, 3, 5, 30]))
    totals = rng.normal(size=len(stratum)) + stratum
    totals -= totals.mean()
    draws = [resample_in_strata(rng, stratum) @ totals for _ in range(8000)]
    assert np.var(draws) == pytest.approx((centred_in_strata(totals, stratum) ** 2).sum(), rel=0.06)


def test_the_curve_is_a_domain_mean(survey):
    people = survey.groupby("subject").agg({"count": "sum", **dict.fromkeys(["exposed", *DESIGN.values()], "first")})
    weights = people["weight"] * people["exposed"]
    mean = np.average(people["count"], weights=weights)
    totals = (weights * (people["count"] - mean) / weights.sum()).groupby([people["stratum"], people["psu"]]).sum()
    last = mean_curve(survey, "exposed", **DESIGN).iloc[-1]
    assert last[["mean", "se"]].tolist() == pytest.approx([mean, np.sqrt(3 * totals.groupby("stratum").var().sum())])
    assert 0 < compare_groups(survey, "exposed", **DESIGN)["p_value"].item() < 1


def test_one_cluster_in_a_stratum(survey):
    lonely = survey[(survey["stratum"] != 1) | (survey["psu"] == 1)]
    assert "Only one cluster is in the stratum" in fit(lonely, **MODEL).warnings[0]
    with pytest.raises(InputError, match=r"each stratum .* has one cluster"):
        fit(survey.assign(psu=survey["stratum"]), **MODEL)
    with pytest.raises(InputError, match="one stratum"):
        fit(survey.assign(stratum=survey["end"]), **MODEL)
