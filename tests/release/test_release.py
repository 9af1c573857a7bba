"""What was written against each release still runs, and gives that version's numbers."""

import json
import pickle
import runpy
import shutil
import sys

import pandas as pd
import pytest
from support import ROOT, snakemake

from paneldpd import fit, fit_many, read_panel
from paneldpd.pipeline.jobs import is_stale, read_item
from paneldpd.pipeline.receipts import Receipt
from paneldpd.pipeline.storage import read_stored_panel

V0_1 = ROOT / "tests" / "release" / "0.1.0"
V0_2 = ROOT / "tests" / "release" / "0.2.0"
V0_3 = ROOT / "tests" / "release" / "0.3.0"
PROGRAM_OF_0_3 = runpy.run_path(V0_3 / "program.py")
EPILEPSY = ROOT / "data" / "epilepsy.csv"

# The stored tables of 0.2.0's analysis, and the columns that label their rows.
TABLE_KEYS = {
    "estimates": ["gamma", "restricted", "parameter"],
    "effects": ["parameter"],
    "tests": ["test"],
    "checks": ["check"],
    "groups": ["event", "group"],
    "set_aside": ["subject", "event", "end"],
    "predictions": ["treated", "age", "event", "time"],
    "goodness_of_fit": ["gamma", "restricted", "statistic"],
    "bootstrap": ["gamma", "restricted", "scheme", "parameter"],
}
TABLE_KEYS_OF_0_3 = {
    **{name: TABLE_KEYS[name] for name in ("estimates", "effects", "bootstrap")},
    "contrasts": ["level"],
    "marginal_means": ["treated"],
    "subgroups": ["subgroup"],
    "table_09": ["block", "estimator"],
    "table_11": ["block", "estimator"],
}


def test_a_program(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["program.py", str(EPILEPSY)])
    runpy.run_path(V0_1 / "program.py")
    found = json.loads(capsys.readouterr().out)
    for name, expected in json.loads((V0_1 / "program.json").read_text()).items():
        assert found[name] == pytest.approx(expected, rel=1e-4, abs=1e-9), name


@pytest.mark.slow
def test_a_configuration(tmp_path):
    shutil.copy(EPILEPSY, tmp_path)
    names = {name: f"results/analyses/epilepsy/{name}.csv" for name in ("estimates", "bootstrap")}
    snakemake(tmp_path, *names.values(), "--configfile", V0_1 / "config.yaml")
    for name, path in names.items():
        found, expected = pd.read_csv(tmp_path / path), pd.read_csv(V0_1 / f"{name}.csv")
        assert list(found) == list(expected)
        limits = ["lower", "upper"] * (name == "estimates")  # They now allow for each parameter's own leverage.
        pd.testing.assert_frame_equal(found.drop(columns=limits), expected.drop(columns=limits), rtol=1e-3, atol=1e-6)
        assert found[limits].to_numpy() == pytest.approx(expected[limits].to_numpy(), abs=0.07)


@pytest.mark.parametrize("gamma", [None, 0.2])
def test_a_fit_can_pass_between_processes(gamma):
    result = fit(EPILEPSY, gamma, covariates=["lbase"], constraints="b[seizure] >= 1")
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result) == repr(pickle.loads(pickle.dumps(result)))


def test_a_stored_panel():
    assert fit(read_stored_panel(V0_1 / "panel.parquet"), 0).params.equals(fit(EPILEPSY, 0).params)


def test_the_default_has_every_member_and_column():
    data = pd.read_csv(EPILEPSY)
    data.loc[5, "count"] = 900
    result = fit(data, covariates=["progabide"], constraints="b[seizure] >= 1")
    assert len(result.set_aside)
    assert (result.tuning.idxmin(), result.tuning.index.name) == (result.gamma, "gamma")
    assert (result.status, result.knots, result.active_constraints) == ("converged", [], ["b[seizure] >= 1"])
    assert result.kkt_residual < 1e-5
    assert len(result.fitted()) == len(result.simulate(1).data) == len(data)
    tables = [result.summary(covariance="model"), result.covariance(restricted=True), result.rate_ratios()]
    tables += [result.test_constraints(), result.predict(), result.predict_next(2, 10), result.unusual_subjects()]
    assert all(len(table) and table.notna().all(axis=None) for table in tables)
    counts, times = data["count"].to_numpy().reshape(1, 59, 1, 4), [0, 2, 4, 6, 8]
    assert list(fit_many(counts, times)) == list(fit_many(counts, times, "auto"))


def rows_by_label(table, keys):
    # The default estimator's γ is empty, and NaN would not equal itself.
    labels = table[keys].astype(object).fillna("").itertuples(index=False, name=None)
    rows = dict(zip(labels, table.to_dict("records"), strict=True))
    assert len(rows) == len(table), "The labels do not tell the rows apart"
    return rows


def require_stored_values(name, found, stored, keys):
    """New columns may follow the old ones, and so may new checks. A cell that was stored empty is not compared."""
    assert list(found.columns[: len(stored.columns)]) == list(stored.columns), name
    found_rows = rows_by_label(found, keys)
    stored_rows = rows_by_label(stored, keys)
    labels = list(found_rows)
    if keys == ["check"]:
        labels = labels[: len(stored_rows)]
    assert labels == list(stored_rows), name
    for label, row in stored_rows.items():
        for column, expected in row.items():
            if isinstance(expected, str | bool):
                assert found_rows[label][column] == expected, (name, label, column)
            elif column == "mle_p_value":  # A test of one effect now has a safeguard, which can only raise it.
                assert 0.999 * expected <= found_rows[label][column] <= 1.1 * expected, (name, label, column)
            elif pd.notna(expected):
                assert found_rows[label][column] == pytest.approx(expected, rel=1e-3, abs=1e-5), (name, label, column)


def test_a_program_of_0_2(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["program.py", str(V0_2 / "visits.csv")])
    runpy.run_path(V0_2 / "program.py")
    printed = json.loads(capsys.readouterr().out)
    for name, table in json.loads((V0_2 / "program.json").read_text()).items():
        found = pd.DataFrame(printed[name]["rows"], columns=printed[name]["columns"])
        stored = pd.DataFrame(table["rows"], columns=table["columns"])
        require_stored_values(name, found, stored, table["keys"])


@pytest.mark.slow
def test_a_configuration_of_0_2(tmp_path):
    for name in ("visits.csv", "new_rows.csv"):
        shutil.copy(V0_2 / name, tmp_path)
    paths = {name: f"results/analyses/visits/{name}.csv" for name in TABLE_KEYS}
    snakemake(tmp_path, *paths.values(), "--configfile", V0_2 / "config.yaml")
    for name, keys in TABLE_KEYS.items():
        require_stored_values(name, pd.read_csv(tmp_path / paths[name]), pd.read_csv(V0_2 / f"{name}.csv"), keys)


def test_a_stored_panel_of_0_2():
    stored = read_stored_panel(V0_2 / "panel.parquet")
    fresh = read_panel(V0_2 / "visits.csv", counts=["cold", "flu"])
    options = {"formula": "treated + log(age)", "cluster": "clinic"}
    pd.testing.assert_frame_equal(fit(stored, **options).summary(), fit(fresh, **options).summary())


def test_a_cached_item_of_0_2():
    item = {"path": V0_2 / "item.parquet", "key": "45f4ce72325d1907"}
    assert not is_stale(item)
    assert is_stale({**item, "key": "that of other code"})
    estimates = pd.read_csv(V0_2 / "estimates.csv")
    of_the_default = estimates[estimates["gamma"].isna()]
    assert read_item(item)["estimate"].tolist() == pytest.approx(of_the_default["estimate"].tolist())


def but_for_corrections(found, stored):
    found = found.copy()
    if "verdict" in stored:
        found["verdict"] = found["verdict"].mask(stored["verdict"].to_numpy() == "sensitive", "sensitive")
    if "p_value" in stored and "verdict" not in stored.columns[:3]:
        before = stored["p_value"].to_numpy(float)
        is_guarded = (before < 0.1) & found["p_value"].astype(float).between(before, 50 * before)
        found["p_value"] = found["p_value"].mask(is_guarded, before)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("case", PROGRAM_OF_0_3["CASES"])
def test_every_model_of_0_3(case):
    """Estimates, errors and tests are the same. `tests/release/README.md` lists what has been corrected."""
    printed = PROGRAM_OF_0_3["tables"](case)
    for name, table in json.loads((V0_3 / "program.json").read_text())[case].items():
        assert (printed[name] is None) == (table is None), name
        if table is not None:
            stored = pd.DataFrame(**table).drop(columns="setting", errors="ignore")
            found = pd.DataFrame(**printed[name])[stored.columns]
            if name == "sensitivity":
                found = found[found["analysis"].isin(stored["analysis"])]
            if name in ("means", "contrasts", "subgroups") and "exposure" in PROGRAM_OF_0_3["CASES"][case][1]:
                continue
            found = but_for_corrections(found, stored)
            if (case, name) == ("linear", "check"):  # The refits for `types` did not converge then.
                found, stored = (each.drop("types") for each in (found, stored))
            tolerance = 100 if case == "linear" else 1  # That search stops further from the minimum.
            pd.testing.assert_frame_equal(
                found, stored, rtol=1e-4 * tolerance, atol=1e-6 * tolerance, check_dtype=False, obj=name
            )


@pytest.mark.slow
def test_a_configuration_of_0_3_in_the_folder_that_it_left(tmp_path):
    shutil.copy(V0_3 / "trial.csv", tmp_path)
    Receipt.load(V0_3 / "receipt.json").store(tmp_path)
    (tmp_path / "results/.paneldpd-version").write_text('"0.3.0"')
    (tmp_path / "results/analyses/trial").mkdir(parents=True)
    shutil.copy(V0_3 / "estimates.csv", tmp_path / "results/analyses/trial")

    snakemake(tmp_path, "--configfile", V0_3 / "config.yaml")
    for name, keys in TABLE_KEYS_OF_0_3.items():
        found = pd.read_csv(tmp_path / f"results/analyses/trial/{name}.csv")
        require_stored_values(name, found, pd.read_csv(V0_3 / f"{name}.csv"), keys)


def test_a_stored_panel_and_item_of_0_3():
    stored = read_stored_panel(V0_3 / "panel.parquet")
    fresh = read_panel(V0_3 / "trial.csv", terminal="died")
    options = {"covariates": ["treated"], "estimand": "marginal"}
    pd.testing.assert_frame_equal(fit(stored, **options).summary(), fit(fresh, **options).summary())

    item = read_item({"path": V0_3 / "item.parquet", "key": "104711a3854700e0"})
    estimates = pd.read_csv(V0_3 / "estimates.csv")
    assert item["estimate"].tolist() == pytest.approx(estimates.loc[estimates["gamma"].isna(), "estimate"].tolist())
