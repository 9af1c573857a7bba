"""What was written against version 0.1.0 still runs, and gives that version's numbers."""

import json
import pickle
import runpy
import shutil
import sys

import pandas as pd
import pytest
from support import ROOT, snakemake

from paneldpd import fit, fit_many
from paneldpd.pipeline.storage import read_stored_panel

RELEASE, EPILEPSY = ROOT / "tests" / "release", ROOT / "data" / "epilepsy.csv"


def test_a_program(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["program.py", str(EPILEPSY)])
    runpy.run_path(RELEASE / "program.py")
    found = json.loads(capsys.readouterr().out)
    for name, expected in json.loads((RELEASE / "program.json").read_text()).items():
        assert found[name] == pytest.approx(expected, rel=1e-4, abs=1e-9), name


@pytest.mark.slow
def test_a_configuration(tmp_path):
    shutil.copy(EPILEPSY, tmp_path)
    names = {name: f"results/analyses/epilepsy/{name}.csv" for name in ("estimates", "bootstrap")}
    snakemake(tmp_path, *names.values(), "--configfile", RELEASE / "config.yaml")
    for name, path in names.items():
        found, expected = pd.read_csv(tmp_path / path), pd.read_csv(RELEASE / f"{name}.csv")
        assert list(found) == list(expected)
        limits = ["lower", "upper"] * (name == "estimates")  # They now allow for each parameter's own leverage.
        pd.testing.assert_frame_equal(found.drop(columns=limits), expected.drop(columns=limits), rtol=1e-3, atol=1e-6)
        assert found[limits].to_numpy() == pytest.approx(expected[limits].to_numpy(), abs=0.07)


@pytest.mark.parametrize("gamma", [None, 0.2])
def test_a_fit_can_pass_between_processes(gamma):
    result = fit(EPILEPSY, gamma, covariates=["lbase"], constraints="b[seizure] >= 1")
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result) == repr(pickle.loads(pickle.dumps(result)))


def test_a_stored_panel():
    assert fit(read_stored_panel(RELEASE / "panel.parquet"), 0).params.equals(fit(EPILEPSY, 0).params)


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
