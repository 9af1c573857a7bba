"""Settings and arguments reach the workflow as they were meant."""

import os

import pytest
import yaml
from support import ROOT, snakemake

from paneldpd import InputError
from paneldpd.cli import main
from paneldpd.pipeline.config_files import merged
from paneldpd.pipeline.configuration import checked

SCHEMA = yaml.safe_load((ROOT / "workflow/schemas/config.schema.yaml").read_text(encoding="utf-8"))


@pytest.fixture
def settings(tmp_path):
    def read(text="", *typed):
        (tmp_path / "mine.yaml").write_text(text)
        given = {key: yaml.safe_load(value) for key, _, value in (entry.partition("=") for entry in typed)}
        return checked(merged([ROOT / "config.yaml", tmp_path / "mine.yaml"], given, typed, SCHEMA), SCHEMA)

    return read


def test_names_stay_names(settings):
    assert settings("", "data=trial #2.csv", "covariates=2024_01")["data"] == "trial #2.csv"
    assert settings("", "data=2024_01")["data"] == "2024_01"
    found = settings("analyses: [2024_01]\ndatasets: {2024_01: {data: 007, covariates: [1_0]}}\nreplicates: 2_000")
    assert (found["datasets"]["2024_01"], found["replicates"]) == ({"data": "007", "covariates": ["1_0"]}, 2000)


def test_snakemake_s_templates_are_expanded(settings):
    assert settings("__use_yte__: true\nseed: ?6 * 7")["seed"] == 42


def test_null_unsets(settings):
    found = settings("datasets: {epilepsy: {covariates: null, formula: lbase}, rand_hie: {frailty: ~}}\nseed: null")
    assert "covariates" not in found["datasets"]["epilepsy"]
    assert "frailty" not in found["datasets"]["rand_hie"]
    assert found["seed"] == settings()["seed"]
    assert "exposure" not in settings("data: a.csv\nexposure: w", "exposure=null")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (("", "data="), "`data` is empty"),
        (("simulation: {tables: [as_writen]}",), "Did you mean 'as_written'"),
        (("data: a.csv\ndispersion: true\ngamma: 0.2",), "Leave gamma out"),
    ],
)
def test_refusals(settings, given, words):
    with pytest.raises(InputError, match=words):
        settings(*given)


@pytest.mark.slow
def test_the_command_line_reaches_the_plan(tmp_path):
    assert "`data` is empty" in snakemake(tmp_path, "--config", "data=", succeeds=False)
    (tmp_path / "2024_01").write_text("id,time,count\n1,1,2\n")
    assert "analyses/2024_01/" in snakemake(tmp_path, "--dry-run", "--quiet=reason", "--config", "data=2024_01")


def test_run_keeps_the_folder_s_configuration(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", os.environ["PATH"])
    for name in ("config.yaml", "more.yaml"):
        (tmp_path / name).write_text("seed: 1")

    def stop(_, arguments):
        raise SystemExit(arguments[3:])

    monkeypatch.setattr(os, "execv", stop)
    with pytest.raises(SystemExit) as started:
        main(["run", "target", "-d", "out", "--configfile", "more.yaml", "--profile=slurm", "--dry-run"])
    assert started.value.code == [
        *("--configfile", str(tmp_path / "config.yaml"), str(tmp_path / "more.yaml"), "--directory=out"),
        *(f"--profile={ROOT}/workflow/profiles/slurm", f"--snakefile={ROOT}/Snakefile", "target", "--dry-run"),
    ]


def test_yes_and_no_are_words_among_labels(tmp_path):
    (tmp_path / "mine.yaml").write_text("labels: {smoker: {0: No, 1: Yes}, drug: {On: taken}}\nread: {cumulative: yes}")
    found = merged([ROOT / "config.yaml", tmp_path / "mine.yaml"], {}, [], SCHEMA)
    assert found["labels"] == {"smoker": {0: "No", 1: "Yes"}, "drug": {"On": "taken"}}
    assert found["read"]["cumulative"] is True
