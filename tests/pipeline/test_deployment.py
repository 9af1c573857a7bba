"""Other ways to run the workflow: as a module, in conda, and with storage plugins."""

import json
import os
import re
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, snakemake, tables

from paneldpd import fit, software

pytestmark = pytest.mark.slow

EPILEPSY = ROOT / "data" / "epilepsy.csv"
FEW = {"gammas": [0], "bootstrap": 6, "tuning": {"grid": [0.2], "pilots": [0.2]}}


def importer(folder, snakefile, *arguments):
    (folder / "Snakefile").write_text(snakefile)
    command = [sys.executable, "-m", "snakemake", "--cores=2", *arguments]
    environment = {**os.environ, "PYTHONPATH": str(ROOT / "src")}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def documented_module():
    section = (ROOT / "docs/cluster.md").read_text(encoding="utf-8").partition("## As a module")[2]
    return re.search(r"```python\n(.*?)```", section, re.DOTALL)[1]


def test_the_docs_module_analyses_a_file_that_its_importer_makes(tmp_path):
    shutil.copy(EPILEPSY, tmp_path / "raw.csv")
    snakefile = documented_module().replace('"covariates"', f'**{FEW}, "covariates"')
    snakefile += (
        '\nrule clean:\n    input: "raw.csv"\n    output: "clean/visits.csv"\n    shell: "cp {input} {output}"\n'
    )
    done = importer(tmp_path, snakefile, "--config", "of_the_importer=1")
    assert done.returncode == 0, done.stderr[-3000:]
    assert {path.name for path in tmp_path.iterdir()} == {"Snakefile", ".snakemake", "raw.csv", "clean", "counts"}
    results = tmp_path / "counts/results/analyses/visits"
    expected = fit(EPILEPSY, covariates=["progabide"]).rate_ratios()["rate_ratio"]
    assert pd.read_csv(results / "effects.csv")["rate_ratio"].tolist() == pytest.approx(expected.tolist())
    assert [entry["file"] for entry in json.loads((results / "provenance.json").read_bytes())["data"]] == ["visits.csv"]

    assert "Nothing to be done" in importer(tmp_path, snakefile).stderr
    (results / "effects.csv").unlink()
    assert "counts_diagnose" in importer(tmp_path, snakefile, "--dry-run").stdout


def test_a_module_s_replace_prefix_is_refused(tmp_path):
    snakefile = documented_module().replace('prefix: "counts"', 'replace_prefix: {"results/": "counts/"}')
    assert "paneldpd cannot use a module's `replace_prefix`" in importer(tmp_path, snakefile).stderr


def test_a_profile_of_the_user_s_called_slurm_comes_before_ours(tmp_path):
    profile = tmp_path / "home/snakemake/slurm"
    profile.mkdir(parents=True)
    (profile / "config.yaml").write_text("cores: 1\ndry-run: true\nforceall: true\n")
    command = [sys.executable, "-c", "from paneldpd.cli import main; main()", "run", "--profile", "slurm"]
    environment = {**os.environ, "XDG_CONFIG_HOME": str(tmp_path / "home")}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert "This was a dry-run" in done.stdout


def test_jobs_need_a_shared_file_system(tmp_path):
    printed = snakemake(tmp_path, "--dry-run", "--shared-fs-usage", "persistence", succeeds=False)
    assert "paneldpd needs a shared file system" in printed


def test_a_storage_plugin_is_refused_by_name(tmp_path):
    pytest.importorskip("snakemake_storage_plugin_fs", reason="Snakemake's storage plugin `fs` is not installed")
    arguments = ["--default-storage-provider", "fs", "--default-storage-prefix", tmp_path / "store"]
    assert "cannot use the storage plugin 'fs'" in snakemake(tmp_path, *arguments, succeeds=False)


def test_conda_gives_the_same_tables(tmp_path):
    if not shutil.which("conda"):
        pytest.skip("conda is not installed")
    settings = tmp_path / "settings.json"
    settings.write_text(json.dumps({"data": str(EPILEPSY), "covariates": ["progabide"], **FEW}))
    plain = tmp_path / "plain"
    in_conda = tmp_path / "conda"
    plain.mkdir()
    in_conda.mkdir()
    snakemake(plain, "--configfile", settings)
    snakemake(in_conda, "--configfile", settings, "--sdm", "conda")

    assert tables(in_conda).keys() == tables(plain).keys()
    for path in plain.glob("results/analyses/*/*.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(in_conda / path.relative_to(plain)), pd.read_csv(path), rtol=1e-5)
    for receipt in in_conda.glob("results/.receipts/*/*.json"):
        search_path = json.loads(receipt.read_bytes())["search_path"]
        for library in software.NUMERICAL:
            found = next(metadata.distributions(name=library, path=search_path))
            assert Path(found.locate_file("")).is_relative_to(in_conda)
    assert "Nothing to be done" in snakemake(in_conda, "--configfile", settings, "--sdm", "conda")
    assert "fit_panel" in snakemake(in_conda, "--configfile", settings, "--dry-run", "--rerun-triggers", "mtime")
