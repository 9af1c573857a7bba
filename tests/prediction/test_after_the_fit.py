import baseline
import matplotlib as mpl
import numpy as np
import pytest
from scipy import integrate, stats
from support import ROOT, draw, long_form, own_visits

from paneldpd import InputError, fit
from paneldpd.drawing.style import shortened

mpl.use("Agg")


@pytest.fixture(scope="module")
def epilepsy():
    return fit(ROOT / "data" / "epilepsy.csv", 0.2, covariates=["progabide", "lbase"])


def test_mean_curve_and_its_error(epilepsy):
    a, b, drug, base, _ = epilepsy.params
    mean = a * 5**b * np.exp(drug + 0.5 * base)
    gradient = mean * np.array([1 / a, np.log(5), 1, 0.5, 0])
    zero, five = epilepsy.predict([0, 5], {"progabide": 1, "lbase": 0.5}).itertuples()
    assert (zero.mean, zero.lower, zero.upper) == (0, 0, 0)
    assert (five.mean, five.se) == pytest.approx((mean, np.sqrt(gradient @ epilepsy.covariance() @ gradient)), rel=1e-6)
    assert five.lower < mean < five.upper


def test_piecewise_rates_are_the_slopes_of_the_curve():
    result = fit(own_visits().query("event == 'x'"), 0.1, baseline="piecewise", knots=[1, 2], covariates=["site"])
    means = result.predict([0.5, 1, 2, 3, 50, 51], {"site": "A"})["mean"].to_numpy()
    assert (np.diff(means) / [0.5, 1, 1, 47, 1]).tolist() == pytest.approx(result.params.iloc[[0, 1, 2, 2, 2]].tolist())


def test_next_interval_against_the_posterior_by_integration(epilepsy):
    own, (a, b, drug, base, variance) = epilepsy.panel.data.query("subject == '30'"), epilepsy.params
    factor = a * np.exp(drug * own["progabide"].iloc[0] + base * own["lbase"].iloc[0])
    z = np.linspace(1e-6, 8, 20_000)
    posterior = stats.gamma.pdf(z, 1 / variance, scale=variance) * stats.poisson.pmf(
        own["count"].sum(), z * factor * 8**b
    )
    posterior /= integrate.trapezoid(posterior, z)
    means = z * factor * (10**b - 8**b)
    cdf = integrate.trapezoid(stats.poisson.cdf(np.arange(60)[:, None], means) * posterior, z)
    row = epilepsy.predict_next(30, 10).iloc[0]
    assert row["mean"] == pytest.approx(integrate.trapezoid(means * posterior, z), rel=1e-6)
    assert row[["lower", "upper"]].tolist() == np.searchsorted(cdf, [0.025, 0.975]).tolist()


@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.predict([-1]),
        lambda r: r.predict(covariates={"age": 1}),
        lambda r: r.predict_next("nobody", 9),
        lambda r: r.predict_next(1, 8),
        lambda r: r.summary(95),
        lambda r: r.test_constraints(),
    ],
)
def test_bad_questions(epilepsy, call):
    with pytest.raises(InputError):
        call(epilepsy)


def test_simulated_panels_follow_the_fit_and_say_what_they_are():
    result = fit(own_visits(800), 0, covariates=["treated"])
    panel = result.simulate(1)
    assert panel.source.startswith("Simulated")
    assert panel.data.equals(result.simulate(1).data)
    table = fit(panel, 0, covariates=["treated"]).summary()
    assert ((table["estimate"] - result.params).abs() < 3.3 * table["se"]).all()


def test_tail_probabilities_against_the_lattice():
    times = np.array([0, 1, 2])
    counts = draw(1, 200, a=[3], b=[1], times=times)[0]
    counts[17, 0] = [1, 25]
    result = fit(long_form(counts, times), 0.2, frailty="exponential")
    means, table = baseline.power_law_means(result.params.to_numpy(), times), result.unusual_subjects()
    log_f = baseline.log_density(np.indices((150, 150)).reshape(2, -1).T, means, 1)
    exact = np.array(
        [
            np.exp(log_f[log_f <= baseline.log_density(counts[int(name) - 1, 0], means, 1) + 1e-9]).sum()
            for name in table.index
        ]
    )
    assert (np.abs(table["tail_probability"] - exact) < 0.5 * exact + 1e-4).all()
    assert table["unusual"].tolist() == (stats.false_discovery_control(table["tail_probability"]) <= 0.05).tolist()
    assert (table.index[0], table["unusual"].iloc[0]) == ("18", True)
    assert table.iloc[0][["end", "count"]].tolist() == [2, 25]


def test_many_visits_do_not_make_a_subject_unusual():
    result = fit(own_visits(400), 0.1, covariates=["treated", "dose", "site"], exposure="size")
    tails, visits = result.unusual_subjects()["tail_probability"], result.panel.data["subject"].value_counts()
    assert abs(stats.spearmanr(tails, visits[tails.index]).statistic) < 0.2


def test_plot_draws_the_prediction(epilepsy):
    ax = epilepsy.plot({"progabide": 1}, epilepsy.plot({"progabide": 0}))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "seizure, progabide = 0",
        "seizure, progabide = 1",
    ]
    assert ax.lines[1].get_ydata()[-1] == pytest.approx(epilepsy.predict([8], {"progabide": 1})["mean"].iloc[0])
    assert ax.get_ylim()[1] > ax.lines[0].get_ydata()[-1]


def test_long_names_stay_apart_in_figures():
    site, unit, event = (
        "Recruiting centre at randomisation",
        "Northern University Hospital, unit ",
        "Exacerbation needing ",
    )
    names = [f"{site}:{unit}{level}[{event}{care}]" for level in "AB" for care in ("steroids", "admission")]
    assert len({shortened(name) for name in names}) == 4
    assert {len(shortened(name, width)) <= width for name in (*names, "a:" * 50) for width in (10, 25, 40)} == {True}
    assert shortened("site:B[cold]") == "site:B[cold]"
