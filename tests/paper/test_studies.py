import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import optimize, stats
from support import ORDER, ROOT, TIMES, draw, long_form

from paneldpd import InputError, fit, fit_many, power_sum, read_panel
from paneldpd.design.preparation import prepare
from paneldpd.estimators import subject_wise
from paneldpd.inference import bootstrap
from paneldpd.inference.draws import goodness_of_fit, summarise
from paneldpd.options import Options
from paneldpd.paper import claims, comparison, performance
from paneldpd.paper.experiments.box import algorithm_experiment, box_experiment
from paneldpd.paper.experiments.printed_algorithm import printed_algorithm
from paneldpd.paper.scenarios import Design, generate, stand_in_sample
from paneldpd.paper.simulation import Batch
from paneldpd.paper.tuned import TunedBatch
from paneldpd.pipeline import configuration

CONFIG = yaml.safe_load((ROOT / "config.yaml").read_text())
SCHEMA = yaml.safe_load((ROOT / "workflow/schemas/config.schema.yaml").read_text())
CODED = Design.from_config("as_coded", CONFIG["designs"]["as_coded"])


def study(contamination, epsilon, gammas, replicates=1000, design=CODED):
    numbers = np.arange(1, replicates + 1)
    counts = generate(design, contamination, epsilon, 1, numbers).reshape(replicates, -1)
    fits = pd.concat(Batch(design, [(counts, numbers)]).fits(gamma)[0] for gamma in gammas)
    return performance.with_errors(
        fits.assign(design=design.name, contamination=contamination, epsilon=epsilon), {design.name: design}
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contamination", "epsilon", "parameter", "expected"),
    [
        ("paper", 0, "b[1]", [0.0028, 0.0040, 0.0115, 0.028]),
        ("paper", 0.153, "b[1]", [0.0027, 0.0039, 0.0116, 0.028]),
        ("cell", 0.085, "b[2]", [0.27, 0.011, 0.018, 0.038]),
        ("gross", 0.085, "a[1]", [0.56, 0.056, 0.097]),
    ],
)
def test_mse_agrees_with_an_independent_study(contamination, epsilon, parameter, expected):
    """The expected values come from a separate implementation, with as many replicates."""
    table = performance.in_paper_scale(
        performance.performance(study(contamination, epsilon, [0, 0.2, 0.5, 0.8][: len(expected)])), CODED
    )
    rows = table[(table["parameter"] == parameter) & ~table["restricted"]]
    assert (np.abs(rows["mse"] - expected) < 3 * np.sqrt(2) * rows["mse_mcse"] + 0.02 * rows["mse"]).all()


def test_generated_data():
    assert CODED.means.sum() == pytest.approx(5.57, abs=0.005)
    assert Design.from_config("w", CONFIG["designs"]["as_written"]).means.sum() == pytest.approx(0.275, abs=0.001)
    clean, spoiled = generate(CODED, "cell", 0, 1, range(1, 301)), generate(CODED, "cell", 0.07, 1, range(1, 301))
    assert np.argwhere((spoiled - clean).any(axis=0)).tolist() == [[subject, 1, 2] for subject in range(7)]
    assert (spoiled - clean)[:, :7, 1, 2].mean() == pytest.approx(8, abs=0.2)
    assert (generate(CODED, "cell", 0.07, 1, [17])[0] == spoiled[16]).all()
    assert (generate(CODED, "cell", 0.07, 2, [17])[0] != spoiled[16]).any()


def test_scenarios_fitted_together_get_their_own_fits():
    numbers, kinds = np.arange(11, 17), [("paper", 0), ("cell", 0.05), ("gross", 0), ("gross", 0.05)]
    counts = [generate(CODED, kind, epsilon, 1, numbers) for kind, epsilon in kinds]
    counts[1][:3, 0, 0, 0] = 200
    batch, grid = TunedBatch(CODED, [(own.reshape(6, -1), numbers) for own in counts]), [0.2, 0.21, 0.4]
    for own, fixed, tuned in zip(counts, batch.fits(0.3), batch.tuned(grid, [0.2]), strict=True):
        found = pd.concat([fixed, tuned]).query("restricted and parameter == 'b[2]'").sort_values("replicate")
        for name, gamma in {"0.3": 0.3, "default": None, "auto": "auto", "gsm": "gsm"}.items():
            options = {"frailty": "exponential", "constraints": ORDER, "grid": grid if name == "gsm" else None}
            alone, rows = fit_many(own, CODED.times, gamma, **options), found[found["estimator"] == name]
            assert rows["replicate"].tolist() == numbers.tolist()
            assert rows[["gamma", "estimate"]].to_numpy() == pytest.approx(
                alone[["gamma", "b[2]"]].to_numpy(), abs=1e-6
            )


def test_failed_fits_are_counted_and_left_out():
    design = Design.from_config("rare", {**CONFIG["designs"]["as_written"], "subjects": 20})
    fits = fit_many(generate(design, "paper", 0, 1, range(1, 101)), design.times, 0, frailty="exponential")
    row = (
        performance.performance(study("paper", 0, [0], 100, design))
        .query("parameter == 'b[1]' and not restricted")
        .iloc[0]
    )
    errors = fits["b[1]"].dropna() - 0.5
    assert (row["replicates"], row["failed"], row["at_bound"]) == (
        100,
        (fits["status"] == "no_events").sum(),
        (fits["status"] == "at_bound").sum(),
    )
    assert row["failed"] > 0
    assert row[["bias", "mse", "mse_mcse"]].tolist() == pytest.approx(
        [errors.mean(), (errors**2).mean(), (errors**2).std() / np.sqrt(len(errors))]
    )


def test_verdicts_follow_the_results():
    def verdict(fits):
        verdicts = claims.verdicts(claims.judged(claims.evidence(fits)))
        return verdicts.set_index("claim").loc[claims.DPD_BEST_WHEN_CONTAMINATED, "verdict"]

    fits = study("gross", 0.153, [0, 0.2], 300)
    swapped = fits.assign(estimator=fits["estimator"].astype(str).map({"0": "0.2", "0.2": "0"}))
    assert verdict(fits) == "supported"
    assert verdict(swapped) == "contradicted"


def test_the_printed_tables_conflict_with_each_other():
    printed = comparison.read_printed(ROOT / "data" / "paper_printed.csv")
    assert comparison.mse_below_squared_bias(printed)["mse_below_squared_bias"].tolist() == [72, 12]


def test_a_box_shrinks_the_mse_whatever_the_data():
    table = box_experiment(1, 30)
    boxed, unrelated = table["search"] != "free", table["data"].str.contains("unrelated")
    assert (table["mse"] <= table["half_width_squared"] * 1.0001)[boxed].all()
    assert (table["mse"] > 50 * table["half_width_squared"])[~boxed & unrelated].all()


def test_the_stand_in_has_its_six_outliers():
    data = stand_in_sample(CONFIG["seed"])
    odd = data[data["activity_hours"] >= 18]
    assert (data["subject"].nunique(), sorted(set(data["end"]))) == (50, [3, 6, 9, 12])
    assert odd.groupby("subject")["count"].max().isin([5, 6]).tolist() == [True] * 6
    assert odd.query("event == 'pneumonia'")["count"].sum() == 0


def test_bootstrap_errors_agree_with_the_formulas():
    panel = read_panel(long_form(draw(1, 300, b=(0.8, 0.6))[0]))
    draws = bootstrap.bootstrap(panel, Options(constraints=ORDER), subject_wise(0.2), 1, range(1, 601))
    table, result = summarise(draws).query("not restricted"), fit(panel, 0.2)
    for scheme, covariance in (("parametric", "model"), ("subjects", "sandwich")):
        assert table.loc[table["scheme"] == scheme, "se"].tolist() == pytest.approx(
            result.summary(covariance=covariance)["se"].tolist(), rel=0.2
        )
    restricted = draws[draws["restricted"]]
    assert (restricted["a[1]"] >= restricted["a[2]"] - 1e-6).all()
    cells = result.fitted()
    statistic = ((cells["count"] - cells["expected"]).abs() / cells["expected"]).sum() / (300 * 3)
    assert goodness_of_fit(draws).query("statistic == 'T' and not restricted")["value"].iloc[0] == pytest.approx(
        statistic
    )


def test_a_resample_as_weights_is_the_resampled_data():
    counts, picks = draw(1, 60)[0], np.random.default_rng(0).integers(60, size=60)
    spec, estimator = prepare(read_panel(long_form(counts)), Options())
    solution = spec.solver(estimator.samples.counts, np.bincount(picks, minlength=60)[None]).fit(0.2)
    assert spec.model.reported(solution.x)[0] == pytest.approx(
        fit(long_form(counts[picks]), 0.2).params.to_numpy(), rel=1e-6
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"replicate": 5}, "'replicate' is unknown. Did you mean 'replicates'"),
        ({"simulation": {**CONFIG["simulation"], "epsilon": [0]}}, "'epsilon' in simulation is unknown"),
        ({"data": "x.csv", "cumulative": True}, "belongs under `read`"),
        ({"gammas": [2]}, "gammas.0"),
        ({"bootstrap": "many"}, "bootstrap"),
        ({"constraints": ["a[x] >= 1"]}, "`data` does not name one"),
        ({"analyses": ["epilepsie"]}, "Did you mean 'epilepsy'"),
    ],
)
def test_bad_configuration(change, words):
    with pytest.raises(InputError, match=words):
        configuration.checked(CONFIG | change, SCHEMA)


def test_configuration_from_the_command_line_gets_its_types():
    config = configuration.checked(
        CONFIG | {"data": 2024, "gammas": ["0", "1e-1"], "read": {"cumulative": "false"}}, SCHEMA
    )
    assert (config["data"], config["gammas"], config["read"]) == ("2024", [0, 0.1], {"cumulative": False})
    assert config["tuning"]["grid"] == [step / 100 for step in range(20, 61)]


def test_batches_grow_and_keep_their_names():
    assert configuration.batches(25, 10, 1000) == ["1-10", "11-20", "21-25"]
    assert configuration.batches(5000, "auto", 1000) == ["1-1000", "1001-2000", "2001-4000", "4001-5000"]
    assert len(configuration.batches(100_000, "auto", 1000)) == 11


def test_the_printed_algorithm_takes_the_steps_of_a_plain_one():
    """Against the paper's section 4.1 with SciPy's linear programs, and differences of eq. 5 in a and b."""
    design = Design("mine", 4.5, "mean", (0.9, 0.9), (0.5, 0.5), TIMES, 60, ())
    counts = generate(design, contamination="paper", epsilon=0, seed=3, replicates=[1])
    radius = np.array([0.05, 0.07, 0.06, 0.08])

    def objective(theta):
        means = (4.5 * theta[0::2, None] * np.diff(TIMES ** theta[1::2, None])).ravel()
        cells = counts.reshape(60, -1)
        totals = cells.sum(axis=1)
        shares = stats.multinomial.pmf(cells, totals, means / means.sum())
        density = stats.geom.pmf(totals + 1, 1 / (1 + means.sum())) * np.where(totals > 0, shares, 1)
        return power_sum(means, 1.3) - (1 + 1 / 0.3) * (density**0.3).mean()

    start = np.array([0.5, 0.9, 0.47, 0.1])
    order = np.array([[1, 0, -1, 0], [0, 1, 0, -1]])
    theta = start
    for steps in range(1, 13):
        gradient = [objective(theta + move) - objective(theta - move) for move in 1e-5 * np.eye(4)]
        box = list(zip(np.maximum(theta - radius, 1e-5), theta + radius, strict=True))
        theta = optimize.linprog(gradient / np.abs(gradient).max(), -order, [0, 0], bounds=box).x
        found = printed_algorithm(counts, design, 0.3, start, radius, iterations=steps, constraints=order)
        assert found.estimate[0] == pytest.approx(theta, abs=1e-5)
    assert not found.converged[0]


def test_the_printed_algorithm_nears_our_estimate_as_its_radius_shrinks():
    table = algorithm_experiment(1, 10, start=[0.8, 0.4, 0.5, 0.1], radius=[0.05, 0.07, 0.06, 0.08], iterations=200)
    ours = table["algorithm"] == "ours"
    assert set(table.loc[ours, "converged"]) == {10}
    assert set(table.loc[~ours, "converged"]) == {0}
    distances = table[~ours].groupby(["start", "radius"])["median_distance_from_ours"].sum().unstack()
    assert (distances["a tenth of that"] < distances["as given"] / 2).all()

    counts = generate(CODED, contamination="paper", epsilon=0, seed=1, replicates=[1])
    minimum = fit_many(counts, TIMES, 0.2, frailty="exponential")[["a[1]", "b[1]", "a[2]", "b[2]"]] / [4.5, 1, 4.5, 1]
    found = printed_algorithm(counts, CODED, 0.2, minimum.to_numpy() + 0.02, radius=1e-4, iterations=600)
    assert found.estimate == pytest.approx(minimum.to_numpy(), abs=3e-3)
