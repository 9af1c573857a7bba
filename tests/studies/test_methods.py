"""Options of `fit` and a user's functions as methods, and what a study refuses. All data are simulated."""

import pandas as pd
import pytest
from in_process import checked, measure, run

from paneldpd import InputError, fit
from paneldpd.studies.population import Population
from paneldpd.studies.tasks import jobs

DATA = {"times": [0, 1, 2, 3], "a": [3, 1.5], "b": 1, "frailty_variance": 0.5, "rate_ratio": 0.7, "subjects": 50}
STUDY = {"data": DATA, "methods": {"mle": {"gamma": 0}}, "replicates": 6}
VALUES = ["estimate", "se", "lower", "upper"]


def with_code(folder, code, **settings):
    (folder / "mine.py").write_text(f"import pandas as pd\n{code}\n")
    study = STUDY | settings
    if "generator" in study:
        del study["data"]
    return run(study, folder)


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": ["treated"]},
        {"gamma": 0.3, "constraints": ["b[1] >= b[2]"]},
        {"gamma": 0.3, "subproblem": "linear", "frailty": "exponential"},
        {"gamma": "gsm", "grid": [0.2, 0.4]},
        {"gamma": "iwj", "grid": [0.2, 0.4], "pilots": [0.3]},
        {"gamma": "auto"},
        {"frailty": "unspecified", "covariates": ["treated"]},
        {"unit": "count", "baseline": "piecewise"},
        {"dispersion": True, "formula": "treated + treated:I(time > 1)"},
        {"frailty": "lognormal"},
        {"frailty": "correlated"},
        {"zero_inflation": "treated", "covariates": ["treated"]},
    ],
    ids=str,
)
def test_a_batch_gives_what_fit_gives(options):
    data = DATA | {"zero:intercept": -1, "contamination": "gross", "epsilon": 0.04}
    settings = {"data": data, "methods": {"method": options}, "replicates": 3}
    assert jobs(checked(settings), "auto")[0][0].batched
    estimates = run(settings).estimates.set_index(["replicate", "parameter"])
    for replicate, (table, _) in enumerate(Population(data, seed=1).tables([1, 2, 3]), start=1):
        summary = fit(table, **options).summary()
        assert list(estimates.loc[replicate].index) == list(summary.index)
        expected = pytest.approx(summary[VALUES].to_numpy(), rel=1e-6, nan_ok=True)
        assert estimates.loc[replicate, VALUES].to_numpy() == expected


def test_numbers_do_not_depend_on_the_blocks():
    settings = STUDY | {"vary": {"dropout": [0, 0.2]}}
    pd.testing.assert_frame_equal(run(settings, batch_size=4).estimates, run(settings).estimates, check_exact=True)


def test_levels_keep_their_types_and_the_realised_share_is_given():
    data = DATA | {"contamination": "cell", "epsilon": 0.085}
    vary = {"subjects": [50, "400"], "shape": {"flat": {"b": 1}, "falling": {"b": 0.5}}}
    cells = run(STUDY | {"data": data, "vary": vary}).performance[["subjects", "shape", "contaminated"]]
    expected = [[50, "flat", 0.1], [50, "falling", 0.1], [400, "flat", 0.085], [400, "falling", 0.085]]
    assert cells.drop_duplicates().to_numpy().tolist() == expected


def test_a_function_sees_the_same_data_as_a_batch_and_cannot_spoil_them(tmp_path):
    code = """from paneldpd import fit
def estimate(table):
    summary = fit(table, 0).summary()
    table["count"] = 0
    return summary
def again(table):
    return estimate(table)"""
    methods = {"mle": {"gamma": 0}, "first": "mine.py:estimate", "second": "mine.py:again"}
    estimates = with_code(tmp_path, code, methods=methods).estimates.set_index("method")[VALUES]
    for name in ("first", "second"):
        assert estimates.loc[name].to_numpy() == pytest.approx(estimates.loc["mle"].to_numpy(), rel=1e-6)


def test_an_exception_is_a_counted_failure_with_its_message(tmp_path):
    code = """def estimate(table):
    if table["count"].sum() % 2:
        raise ValueError("odd")
    return pd.DataFrame({"estimate": [2.0], "se": [1.0]}, index=["a[1]"])"""
    results = with_code(tmp_path, code, methods={"mine": "mine.py:estimate"}, replicates=20)
    is_odd = Population(DATA, seed=1).counts(range(1, 21)).sum(axis=(1, 2, 3)) % 2 == 1
    assert results.estimates["estimate"].isna().tolist() == is_odd.tolist()
    assert results.failures[["failure", "replicates"]].to_numpy().tolist() == [
        ["ValueError: odd (mine.py, line 4)", is_odd.sum()]
    ]
    assert measure(results, "failures", "parameter").item() == is_odd.mean()
    assert measure(results, "bias", "parameter").item() == -1
    assert results.estimates["upper"].max() == pytest.approx(3.96, abs=1e-3)


def test_data_sets_too_thin_to_fit_are_counted_and_not_drawn_again():
    data = DATA | {"a": [0.05], "subjects": 10}
    results = run({"data": data, "methods": {"mle": {"gamma": 0, "covariates": ["treated"]}}, "replicates": 30})
    effects = results.estimates.query("parameter == 'treated[1]'")
    counts = Population(data, seed=1).counts(range(1, 31)).sum(axis=(2, 3))
    has_empty_arm = (counts[:, ::2].sum(axis=1) == 0) | (counts[:, 1::2].sum(axis=1) == 0)
    assert effects["replicate"].tolist() == list(range(1, 31))
    assert has_empty_arm.any()
    assert effects["failure"].notna()[has_empty_arm].all()


@pytest.mark.parametrize(
    ("role", "returned", "message"),
    [
        ("method", "1.5", "returned a value of the type float"),
        ("method", "pd.DataFrame({'value': [1]})", "one column 'estimate'"),
        ("method", "pd.DataFrame({'estimate': [1]})", "indexed by parameter"),
        ("method", "pd.DataFrame({'estimate': ['high']}, ['x'])", "not a number"),
        ("method", "pd.DataFrame({'estimate': [1], 'lower': [0]}, ['x'])", "both 'lower' and 'upper'"),
        ("generator", "pd.DataFrame()", "a DataFrame and a dict"),
        ("generator", "pd.DataFrame({'count': [1]}), {}", "must include"),
        ("generator", "1 / 0", r"ZeroDivisionError.*line 3"),
        ("contamination", "given[1][0]", "the shape of its counts"),
        ("contamination", "given[1] + 0.5", "whole numbers"),
    ],
)
def test_a_function_that_breaks_its_contract_is_named(tmp_path, role, returned, message):
    settings = {
        "method": {"methods": {"mine": "mine.py:wrong"}},
        "generator": {"generator": "mine.py:wrong"},
        "contamination": {"data": DATA | {"contamination": "mine.py:wrong", "epsilon": 0.1}},
    }
    with pytest.raises(InputError, match=f"mine.py:wrong .*{message}"):
        with_code(tmp_path, f"def wrong(*given):\n    return {returned}", **settings[role])


THREE_TYPES = {"times": [0, 1, 2], "a": [1, 1, 1], "b": 1, "frailty": "correlated", "log_frailty_sd": 0.5}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replicates": 1}, "trial.replicates"),
        ({"generator": "mine.py:estimate"}, "trial: Give either"),
        ({"vary": {"subjects": [50, -1]}}, "trial.vary.subjects"),
        ({"vary": {"subject": [50, 60]}}, "trial.vary: 'subject'.*Did you mean 'subjects'"),
        ({"vary": {"method": [1, 2]}}, "trial.vary: 'method' names a column"),
        ({"data": DATA | {"times": [0, 2, 1]}}, "trial.data: `times` must rise"),
        ({"data": DATA | {"b": [1, 1, 1]}}, "trial.data: `b` has 3 values"),
        ({"data": DATA | {"epsilon": 0.1}}, "trial.data: 'epsilon' has no effect"),
        ({"data": DATA | {"frailty": "lognormal"}}, "trial.data: `log_frailty_sd` is missing"),
        ({"data": DATA | {"contamination": "gros"}}, "trial.data.contamination"),
        ({"data": DATA | {"a[death]": 0.1, "frailty_powr": 1}}, "Did you mean 'frailty_power'"),
        ({"data": THREE_TYPES | {"frailty_correlation": -0.9}}, "trial.data: .*correlation"),
        ({"methods": {"m": {"gama": 0}}}, "trial.methods.m: .*Did you mean 'gamma'"),
        ({"methods": {"m": {"covariates": ["age"]}}}, "trial.methods.m: .*'age'"),
        ({"methods": {"m": {"constraints": ["a[3] >= 1"]}}}, r"trial.methods.m: .*a\[3\]"),
        ({"methods": {"m": {"joint": True}}}, "trial.methods.m: .*joint"),
        ({"methods": {"m": {"frailty": "lognormal", "gamma": 0.3}}}, "trial.methods.m: .*DPD"),
        ({"methods": {"m": "mine.py:estimat"}}, "trial.methods.m: .*Did you mean 'estimate'"),
        ({"methods": {"m": "absent.py:estimate"}}, "trial.methods.m: absent.py cannot be read"),
    ],
)
def test_bad_settings_are_refused_by_key_without_running_the_user_s_file(tmp_path, changes, message):
    (tmp_path / "mine.py").write_text("raise SystemExit\ndef estimate(table): ...\n")
    with pytest.raises(InputError, match=message):
        checked(STUDY | changes, tmp_path)


def test_a_large_study_has_few_jobs_that_cover_each_replicate_once():
    methods = {"batched": {"gamma": 0}, "single": {"missing": "drop"}}
    packed = jobs(checked(STUDY | {"methods": methods, "replicates": 2_000_001}), "auto")
    assert 100 < len(packed) <= 200
    for name in methods:
        spans = [range(task.first, task.last + 1) for job in packed for task in job if name in task.methods]
        assert [number for span in spans for number in span] == list(range(1, 2_000_002))
