"""Standardised means, contrasts and orders across arms. R's values are listed in reference/README.md."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from arms import trial
from scipy import stats
from statsmodels.stats.multitest import multipletests
from support import REFERENCE, ROOT, own_visits

from paneldpd import InputError, fit
from paneldpd.contrasts.multiplicity import LargestT, holm

ARMS = REFERENCE / "three_arms.csv"


@pytest.fixture(scope="module")
def arms():
    return fit(ARMS, 0, covariates=["arm", "x", "prior"], constraints="b == 1")


def test_standardised_rates_against_r(arms):
    means = arms.marginal_means("arm", 1).set_index("arm").loc[["control", "low", "high"]]
    assert means["mean"].tolist() == pytest.approx([2.5994, 2.2435, 1.6086], rel=1e-4)
    assert (means["se"] > [0.2186, 0.2025, 0.1667]).all()  # R holds the covariates fixed.
    assert arms.marginal_means("arm", 0.5)["rate"].tolist() == pytest.approx(
        arms.marginal_means("arm")["rate"].tolist()
    )
    table = arms.contrasts("arm").set_index("level").loc[["low", "high"]]
    assert table["difference"].tolist() == pytest.approx([-0.3558, -0.9908], abs=2e-4)
    assert table["difference_se"].tolist() == pytest.approx([0.2949, 0.2763], rel=0.04)


def test_errors_allow_for_the_covariates_being_a_sample():
    """Against the stacked estimating equations of a Poisson regression on the totals."""
    data = pd.read_csv(ROOT / "data/epilepsy.csv")
    result = fit(data, 0, frailty="none", covariates=["progabide", "lbase"])
    totals = data.groupby("subject").agg({"count": "sum", "progabide": "first", "lbase": "first"})
    design = sm.add_constant(totals[["progabide", "lbase"]]).to_numpy()
    poisson = sm.GLM(totals["count"].to_numpy(), design, sm.families.Poisson()).fit()
    influence = (design * poisson.resid_response[:, None]) @ poisson.cov_params()
    errors = []
    for level in (0, 1):
        design[:, 1] = level
        each = poisson.predict(design)
        errors.append(np.linalg.norm(influence @ (each @ design) / 59 + (each - each.mean()) / 59))
    means = result.marginal_means("progabide")
    assert means["mean"].tolist() == pytest.approx([34.909, 31.419], rel=1e-4)
    assert means["se"].tolist() == pytest.approx(errors, rel=1e-3)


@pytest.mark.slow
def test_means_average_the_predictions_with_time_weights_and_several_events():
    data = own_visits().query("start > 0 or subject != 's0'")
    with pytest.warns(UserWarning, match="rest on the baseline's form alone"):
        fit(data, 0, covariates=["site"]).marginal_means("site", 50)
    result = fit(data, 0, formula="site * treated + treated:time", weights="size")
    people = data.groupby("subject")[["treated", "size"]].first()
    for row in result.marginal_means("site", 2).itertuples():
        predicted = result.predict(people[["treated"]].assign(site=row.site, time=2, event=row.event))
        assert row.mean == pytest.approx(np.average(predicted["mean"], weights=people["size"]))


def test_plain_contrasts_are_the_effects(arms):
    table = arms.contrasts("arm")
    effects = arms.effects().loc[[f"arm:{level}[exacerbation]" for level in table["level"]]]
    columns = ["rate_ratio", "lower", "upper", "p_value"]
    assert table[columns].to_numpy() == pytest.approx(effects[columns].to_numpy(), rel=1e-4)
    assert table["verdict"].tolist() == effects["verdict"].tolist()

    other = fit(ARMS, 0, covariates=["arm", "x", "prior"], constraints="b == 1", reference={"arm": "high"})
    every = arms.contrasts("arm", pairs="all").set_index(["level", "reference"])
    assert every.loc[("low", "high"), columns].tolist() == pytest.approx(
        other.effects().loc["arm:low[exacerbation]", columns].tolist(), rel=1e-3
    )


def test_adjustments(arms):
    plain, by_holm, by_dunnett = (arms.contrasts("arm", "all", adjust) for adjust in ("none", "holm", "dunnett"))
    assert by_holm["p_value"].tolist() == pytest.approx(multipletests(plain["p_value"], method="holm")[1].tolist())
    assert ((by_holm["lower"] < by_dunnett["lower"]) & (by_dunnett["lower"] < plain["lower"])).all()
    at_its_own_level = arms.contrasts("arm", "all", "dunnett", level=1 - by_dunnett["p_value"].iloc[1])
    assert at_its_own_level["upper"].iloc[1] == pytest.approx(1, abs=1e-4)
    p_values = np.random.default_rng(0).random(9) ** 3
    assert holm(p_values) == pytest.approx(multipletests(p_values, method="holm")[1])


@pytest.mark.parametrize("value", [1.2, 2.5, 4.0])
def test_the_largest_t_against_tukey_and_dunnett(value):
    pairs = np.array([np.eye(4)[i] - np.eye(4)[j] for i in range(4) for j in range(i)])
    assert LargestT(pairs @ pairs.T).tail(value, 30) == pytest.approx(
        stats.studentized_range.sf(value * np.sqrt(2), 4, 30), rel=0.02
    )
    shape = np.array([[1, 0.5], [0.5, 1]])
    inside = stats.multivariate_t(shape=shape, df=12).cdf(
        [value] * 2, lower_limit=[-value] * 2, maxpts=50_000, random_state=0
    )
    assert LargestT(shape).tail(value, 12) == pytest.approx(1 - inside, rel=0.03)


def test_subgroups_are_the_model_with_the_interaction(arms):
    table = arms.contrasts("arm", within="prior")
    for subgroup, formula in ((0, "arm * prior + x"), (1, "arm * I(1 - prior) + x")):
        full = fit(ARMS, 0, formula=formula, constraints="b == 1")
        rows = table[table["subgroup"] == subgroup]
        assert rows["rate_ratio"].tolist() == pytest.approx(
            full.rate_ratios()["rate_ratio"].iloc[:2].tolist(), rel=1e-4
        )
    assert table["interaction_p_value"].tolist() == pytest.approx([full.test()["p_value"].iloc[-1]] * 4, rel=1e-3)
    assert table["subjects"].iloc[:2].sum() == len(arms.panel.subjects)


def test_a_contrast_of_a_sensitive_effect_is_sensitive():
    from fragility import trial as fragile

    result = fit(fragile("a harmed minority", np.random.default_rng(0)), covariates=["treated", "age"])
    assert result.contrasts("treated")["verdict"].iloc[0] == "sensitive"
    with pytest.warns(UserWarning, match="outlying values"):
        result.marginal_means("treated")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"by": "x"}, "Band it"),
        ({"by": "arms"}, "no column 'arms'"),
        ({"by": "arm", "within": "x"}, "Band it"),
        ({"by": "arm", "within": "arm"}, "both"),
        ({"by": "arm", "adjust": "tukey"}, "dunnett"),
        ({"by": "arm", "time": 0}, "above 0"),
    ],
)
def test_bad_requests(arms, arguments, words):
    with pytest.raises(InputError, match=words):
        arms.contrasts(**arguments)


def test_an_order_across_arms_in_the_levels_own_names():
    data = trial(np.random.default_rng(3), [0, -0.5, -0.4])
    model = {"covariates": ["arm"], "reference": {"arm": "placebo"}}
    short = fit(data, constraints="high <= low <= placebo", **model)
    full = fit(data, constraints=["arm:high[event] <= arm:low[event]", "arm:low[event] <= 0"], **model)
    assert short.params.tolist() == pytest.approx(full.params.tolist())
    assert short.test_constraints().to_numpy() == pytest.approx(full.test_constraints().to_numpy())

    other_reference = fit(data, constraints="high <= low <= placebo", covariates=["arm"])
    assert other_reference.test_constraints().to_numpy() == pytest.approx(short.test_constraints().to_numpy(), rel=0.01)
    with pytest.warns(UserWarning, match="without the constraint"):
        short.contrasts("arm", within="prior")


def test_a_name_with_no_event_type_means_each():
    result = fit(own_visits(), 0, covariates=["treated", "site"], constraints="B <= A")
    assert result.constraints.index.tolist() == ["B <= A for x", "B <= A for y"]
    assert result.params[["site:B[x]", "site:B[y]"]].max() < 1e-8
    assert result.test("treated = 0").iloc[0].tolist() == pytest.approx(result.test().loc["treated"].tolist(), rel=1e-3)
    for text, words in (("site:A <= 0", "only a reference level"), ("treated[z] = 0", "unknown parameter 'treated")):
        with pytest.raises(InputError, match=words):
            result.test(text)


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        ("10 mg <= 0.8 * c", "no ratio of rates"),
        ("c / arm:a <= 0.8", "no ratio of rates"),
        ("c <= a", "both a level and a parameter. Write arm:a"),
    ],
)
def test_a_constraint_on_levels_that_would_mislead_is_refused(constraint, words):
    data = trial(np.random.default_rng(0), [0, 0, 0], 60)
    data["arm"] = data["arm"].map({"placebo": "a", "low": "10 mg", "high": "c"})
    with pytest.raises(InputError, match=words):
        fit(data, 0, covariates=["arm"], reference={"arm": "a"}, constraints=constraint)


def test_a_margin_between_levels():
    data = trial(np.random.default_rng(0), [0, 0, 0], 60)
    result = fit(data, 0, covariates=["arm"], reference={"arm": "placebo"}, constraints="high - placebo <= log(0.3)")
    assert result.rate_ratios().loc["arm:high[event]", "rate_ratio"] == pytest.approx(0.3)


def test_the_mean_of_a_group_of_one_has_no_limits():
    data = trial(np.random.default_rng(0), [0, 0, 0], 60)
    data.loc[data["subject"] == data.groupby("subject")["count"].sum().idxmax(), "arm"] = "solo"
    result = fit(data, 0, covariates=["arm"])
    means = result.marginal_means("arm").set_index("arm")
    assert means.loc["solo", ["lower", "upper"]].tolist() == [0, np.inf]
    assert np.isfinite(means["upper"].drop("solo")).all()
    assert result.predict([1], covariates={"arm": "solo"})["upper"].item() == np.inf
