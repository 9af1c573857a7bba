"""The default estimator: the MLE on honest data, and nearly the MLE of the unspoilt data otherwise."""

import numpy as np
import pandas as pd
import pytest
import robustness
from scipy import stats
from support import INPUTS, ORDER, TIMES, draw, long_form, outside_data, own_visits

from paneldpd import fit, fit_many, read_panel
from paneldpd.core.screening.negative_binomial import tail_and_mass
from paneldpd.core.screening.screen import screen
from paneldpd.design.preparation import prepare
from paneldpd.estimators import SCREENED
from paneldpd.options import Options

MODEL = {"covariates": ["treated", "dose", "site"], "exposure": "size"}


def test_on_the_model_s_data_it_is_mostly_the_very_mle():
    counts = draw(300, 100)
    default, mle = (fit_many(counts, TIMES, gamma, constraints=ORDER) for gamma in (None, 0))
    assert np.isclose(default["a[1]"], mle["a[1]"], rtol=1e-9).mean() > 0.8
    assert ((default["b[1]"] - 0.5) ** 2).mean() < 1.05 * ((mle["b[1]"] - 0.5) ** 2).mean()


def test_counts_that_vary_between_visits():
    result = fit(INPUTS / "visit_overdispersion.csv", covariates=["treated"])
    assert result.params[["a[count]", "treated[count]"]].tolist() == pytest.approx([780, -0.391], rel=2e-3)
    assert result.set_aside.empty
    assert "Nothing was down-weighted" in repr(result)


@pytest.mark.parametrize("typo", [60, 999, 10**9])
def test_a_count_that_is_set_aside_is_as_if_unobserved(typo):
    data, rows = own_visits(), [10, 11, 300]
    spoilt = data.assign(count=data["count"].mask(data.index.isin(rows), typo))
    result, without = fit(spoilt, **MODEL), fit(data.drop(rows), 0, **MODEL)
    listed = result.set_aside.query("count >= 60")
    assert len(result.set_aside) <= 4
    assert sorted(listed["subject"]) == sorted(data.loc[rows, "subject"])
    assert (listed[["what", "count", "say"]] == ["count", typo, 0]).all(axis=None)
    assert ((result.params - without.params).abs() < 0.3 * without.summary()["se"]).all()
    assert (result.summary()["se"] / without.summary()["se"]).between(0.9, 1.2).all()
    assert result.fitted()["count"].sum() == spoilt["count"].sum()
    assert result.predict_next(listed["subject"][0], 9)["mean"].tolist() == pytest.approx(
        without.predict_next(listed["subject"][0], 9)["mean"].tolist(), rel=0.06
    )


def test_odd_subjects_are_named_and_the_mle_is_shown_beside():
    data = own_visits()
    odd = data["subject"].isin(["s1", "s3", "s5", "s7", "s9", "s11"])
    result = fit(data.assign(count=data["count"].mask(odd, 40)), **MODEL)
    assert set(result.set_aside["subject"]) >= set(data.loc[odd, "subject"])
    assert result.set_aside["subject"].nunique() <= 7
    without = fit(data[~odd], 0, **MODEL).summary()
    assert ((result.params - without["estimate"]).abs() < 0.5 * without["se"]).all()
    for text in (repr(result), result._repr_html_()):
        assert "MLE lower" in text
        assert "The conclusions differ: the effect of treated[x]" in text
        assert "not the whole population" in text


def test_row_order_labels_and_unit_of_time_change_nothing():
    data = own_visits()
    data.loc[::40, "count"] += 25
    other = data.sample(frac=1, random_state=0).assign(
        subject=lambda d: d["subject"].str[::-1], start=lambda d: d["start"] * 365, end=lambda d: d["end"] * 365
    )
    first, second = fit(data, **MODEL), fit(other, **MODEL)
    assert 0 < len(first.set_aside) == len(second.set_aside)
    assert second.rate_ratios().to_numpy() == pytest.approx(first.rate_ratios().to_numpy(), rel=1e-5)


def test_the_tail_against_scipy():
    rng = np.random.default_rng(0)
    means, odds = 10 ** rng.uniform(-3, 7, (1, 3000)), 10 ** rng.uniform(-2, 5, (1, 3000))
    counts = np.maximum(means + rng.uniform(-2, 9, 3000) * np.sqrt(means * (1 + odds)), 1).round()
    distribution, (tail, mass) = stats.nbinom(means / odds, 1 / (1 + odds)), tail_and_mass(counts, means, odds)
    assert tail == pytest.approx(distribution.sf(counts - 1), rel=1e-3, abs=0)
    assert mass == pytest.approx(distribution.pmf(counts), rel=1e-3)


def test_a_batch_changes_nothing():
    counts = draw(9, 100)
    counts[::2, :7, 1, 2] += 12
    counts[4, :, 1] = 0
    whole = fit_many(counts, TIMES, constraints=ORDER)
    pieces = [fit_many(part, TIMES, constraints=ORDER) for part in (counts[:1], counts[1:4], counts[4:])]
    pd.testing.assert_frame_equal(pd.concat(pieces, ignore_index=True), whole, check_exact=True)
    assert whole["status"][4] == "no_events"
    assert whole["a[2]"][2] == pytest.approx(fit(long_form(counts[2]), constraints=ORDER).params["a[2]"], rel=1e-12)


def test_a_resample_as_weights_is_the_resampled_data():
    counts, picks = draw(1, 120)[0], np.random.default_rng(0).integers(120, size=120)
    counts[:6, 0, 1] += 60
    spec, solver = prepare(read_panel(long_form(counts)), Options())
    refit = spec.solver_for(SCREENED, solver.samples.counts, np.bincount(picks, minlength=120)[None]).fit(0.0)
    assert spec.model.reported(refit.x)[0] == pytest.approx(fit(long_form(counts[picks])).params.to_numpy(), rel=1e-4)


def test_screening_one_of_equal_subjects_is_screening_them_all():
    counts = draw(1, 300, a=(1.5, 1), seed=3)[0]
    counts[:4], counts[4:7] = [[0, 25, 0], [0, 0, 1]], 30
    data = long_form(counts).query("subject % 5 != 0 or start > 0.1").assign(arm=lambda own: own["subject"] % 2)
    spec, solver = prepare(read_panel(data, covariates=["arm"]), Options(covariates=["arm"]))
    each, once = (screen(spec.model.layout, solver.samples.counts, own) for own in (None, np.ones((1, 300))))
    assert each.robustness.counts.min() == each.robustness.subjects.min() == 0
    for ours, theirs in zip(sum(once, ()), sum(each, ()), strict=True):
        assert ours == pytest.approx(theirs, rel=1e-8, abs=1e-12)


def test_a_peak_that_everyone_has_is_no_outlier():
    times = np.arange(9)
    counts = np.random.default_rng(0).poisson(
        np.random.default_rng(1).gamma(2, 1, (20, 1, 1)) * np.where(times[1:] == 4, 30, 1)
    )
    assert fit(long_form(counts, times)).set_aside.empty


def test_a_second_population_is_kept_and_named():
    counts = np.random.default_rng(0).poisson(np.where(np.arange(200) % 4, 2, 30)[:, None, None] * np.ones(3))
    result = fit(long_form(counts, [0, 1, 2, 3]))
    assert result.set_aside.empty
    assert "two populations" in " ".join(result.warnings)


@pytest.mark.parametrize("seed", range(30))
def test_awkward_small_panels_get_finite_says(seed):
    rng = np.random.default_rng(seed)
    data = own_visits(int(rng.integers(3, 15)), seed)
    data["count"] = rng.poisson(10 ** rng.uniform(-1, 7) * rng.gamma(0.2, 1, len(data))) + (data.index < 4)
    spec, solver = prepare(read_panel(data), Options())
    robustness = screen(spec.model.layout, solver.samples.counts).robustness
    assert all(np.isfinite(part).all() and part.min() >= 0 for part in robustness)
    assert robustness.counts.max() == robustness.subjects.max() == 1


@pytest.mark.parametrize(
    ("name", "reading", "covariates"),
    [
        ("skin_tumor.csv", {}, ["dfmo", "priorTumor", "age", "male"]),
        ("patents_rd.csv", {"subject": "fi", "count": "patent"}, ["rdexp", "spil"]),
    ],
)
def test_real_files(name, reading, covariates):
    panel = read_panel(outside_data(name), covariates=covariates, **reading)
    result = fit(panel, covariates=covariates)
    assert result.converged
    assert result.fitted()["expected"].sum() == pytest.approx(panel.totals.sum(), rel=0.3)
    assert fit(panel, "gsm", covariates=covariates, grid=[0.2, 0.3]).status == "misfit"


def test_a_crowd_of_just_the_limit_is_kept_in_any_order():
    """Four of one arm's 15 honest subjects are high: a fifth and one more."""
    data, rng = robustness.trial("spells", 30, np.random.default_rng([54, 30])), np.random.default_rng(0)
    mle = fit(data, 0, **robustness.MODEL).params[robustness.NAME]
    for _ in range(8):
        shuffled = data.assign(subject=rng.permutation(30)[data["subject"]]).sort_values("subject", kind="stable")
        result = fit(shuffled, **robustness.MODEL)
        assert result.params[robustness.NAME] == pytest.approx(mle, rel=1e-5)
        assert "too many to be outliers" in repr(result)
