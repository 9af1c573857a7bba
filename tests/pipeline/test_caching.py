"""What reruns and what does not, in a copy of the project whose files may be edited."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pandas as pd
import pytest
import yaml
from support import ROOT, draw, long_form, planned_rules, snakemake, snakemake_command, stamps, tables

from paneldpd.pipeline.fingerprints import PACKAGE, Code, file_digest

pytestmark = pytest.mark.slow

STUDY, BOOTSTRAP = "results/simulation/performance.csv", "results/analyses/visits/bootstrap.csv"
DRAWS = "results/cache/analyses/visits/bootstrap/1.json"
FIGURE, ESTIMATES = "results/paper/as_coded/figure_1.png", "results/analyses/visits/estimates.csv"
WAIT = """import pathlib, sys, time
if sys.orig_argv[-1].endswith(".{rule}.py"):
    pathlib.Path({hook!r}, "waiting").touch()
    while not pathlib.Path({hook!r}, "go").exists():
        time.sleep(0.05)
"""


class Run:
    def __init__(self, folder, root=ROOT):
        self.folder, self.root = folder, root
        self.simulation = {"designs": ["as_coded"], "contaminations": ["cell"], "epsilons": [0.05]}
        self.settings = {
            "replicates": 6,
            "bootstrap": 6,
            "batch_size": 6,
            "gammas": [0.2],
            "gamma": 0.2,
            "simulation": self.simulation,
        }
        self.settings |= {"tuning": {"grid": [0.2], "pilots": [0.2]}, "data": self.write_data("one", seed=1)}

    def write_data(self, place, seed):
        (self.folder / place).mkdir(parents=True, exist_ok=True)
        long_form(draw(1, 40, seed=seed)[0]).to_csv(self.folder / place / "visits.csv", index=False)
        os.utime(self.folder / place / "visits.csv", (1e9, 1e9))  # An old date must not hide a change.
        return f"{place}/visits.csv"

    def arguments(self, *targets):
        (self.folder / "run.yaml").write_text(yaml.safe_dump(self.settings))
        return [*targets, "--configfile", "run.yaml"]

    def __call__(self, *targets, **options):
        """Run, and return the results that were written."""
        before = stamps(self.folder)
        snakemake(self.folder, *self.arguments(*targets), root=self.root, **options)
        return {path for path, stamp in stamps(self.folder).items() if before.get(path) != stamp}

    def planned(self, *targets):
        printed = snakemake(self.folder, *self.arguments(*targets), "--dry-run", root=self.root)
        return planned_rules(printed)

    def edit(self, file, text="EDITED = True"):
        with (self.root / "src/paneldpd" / file).open("a") as opened:
            opened.write(f"{text}\n")

    @contextmanager
    def waiting(self, rule, *targets):
        """A run whose job of this rule starts only when the block ends. The list then gets what it printed."""
        hook = self.folder / "hook"
        shutil.rmtree(hook, ignore_errors=True)
        hook.mkdir()
        (hook / "sitecustomize.py").write_text(WAIT.format(rule=rule, hook=str(hook)))
        command = snakemake_command(self.folder, *self.arguments(*targets))
        environment = {**os.environ, "PYTHONPATH": str(hook)}
        printed = []
        with subprocess.Popen(command, cwd=self.folder, env=environment, stderr=subprocess.PIPE, text=True) as process:
            while process.poll() is None and not (hook / "waiting").exists():
                time.sleep(0.05)
            try:
                yield printed
            finally:
                (hook / "go").touch()
                printed.append(process.stderr.read())


def simulated(paths):
    return {path.split("/", 3)[3] for path in paths if path.startswith("cache/simulation/as_coded/epsilon")}


def test_only_what_is_new_is_computed(tmp_path):
    run = Run(tmp_path / "grown")
    run(STUDY, DRAWS)
    run.settings["gammas"].append(0.7)
    written = run(STUDY, DRAWS)
    assert simulated(written) == {"epsilon=0.05/fits/gamma=0.7/1-6.parquet"}
    assert [path.split("/", 4)[4] for path in written if "/bootstrap/1-" in path] == ["gamma=0.7/bootstrap/1-6.parquet"]
    run.simulation["epsilons"].append(0.1)
    assert {path.split("/")[0] for path in simulated(run(STUDY))} == {"epsilon=0.1"}
    run.settings |= {"replicates": 8, "bootstrap": 8}
    assert {path.rsplit("/")[-1] for path in run(STUDY, BOOTSTRAP) if "epsilon=" in path or "gamma=" in path} == {
        "7-8.parquet"
    }

    fresh = Run(tmp_path / "fresh")
    fresh.settings = run.settings | {"batch_size": 100}
    fresh(STUDY, BOOTSTRAP, cores=1)
    assert tables(fresh.folder) == tables(run.folder)


def test_edits_rerun_what_depends_on_them(tmp_path):
    root = tmp_path / "my project"
    shutil.copytree(ROOT, root, ignore=shutil.ignore_patterns(".*", "results", "tests", "docs"))
    run = Run(tmp_path / "run", root)
    run(FIGURE, ESTIMATES)
    first = tables(run.folder)

    run.edit("pipeline/storage.py", "# A comment")
    run.root = root.rename(tmp_path / "moved")
    assert not run(FIGURE, ESTIMATES)

    run.edit("drawing/paneldpd.mplstyle", "font.size: 8")
    assert {path.rsplit(".")[-1] for path in run(FIGURE, ESTIMATES)} == {"png", "pdf"}

    key = ESTIMATES.removeprefix("results/")
    run.settings["data"] = run.write_data("two", seed=2)
    run(ESTIMATES)
    assert tables(run.folder)[key] != first[key]
    run.write_data("two", seed=1)
    run(ESTIMATES)
    assert tables(run.folder)[key] == first[key]

    run.settings["seed"] = 5
    run(FIGURE)
    assert tables(run.folder)["simulation/performance.csv"] != first["simulation/performance.csv"]

    run.edit("core/kernels/quadrature.py")
    planned = run.planned(FIGURE, ESTIMATES)
    assert {"fit_replicates", "tune_replicates", "aggregate", "simulation_figures", "fit_panel"} <= planned
    assert "generate" not in planned
    run.edit("pipeline/storage.py")
    assert "generate" in run.planned(FIGURE, ESTIMATES)


def test_each_script_s_code_is_what_it_imports():
    code, scripts = Code(), sorted((ROOT / "scripts").glob("*.py"))

    def users(file):
        return {script.stem for script in scripts if PACKAGE / file in code.files(script)}

    assert users("pipeline/storage.py") == {script.stem for script in scripts}
    assert users("paper/performance.py") >= {
        "aggregate",
        "simulation_tables",
        "simulation_figures",
        "compare_with_paper",
    }
    pages = {"diagnose", "analysis_report", "run_report", "study_report"}
    assert users("reports/templates/base.html") == {*pages, "fit_study"}  # A user's function may import anything.
    assert not users("drawing/style.py") & {"analysis_report", "bootstrap", "fit_panel"}
    assert "fit_panel" in users("reading/formats/r_data.py")  # Imported only when an R file is read.
    assert "analysis_report" not in users("core/compiled.py")


def test_settings_count_without_snakemake_s_records(tmp_path):
    run = Run(tmp_path)
    # As the release left it: a panel and a tuning, with no receipts.
    digest = file_digest(tmp_path / run.settings["data"])[:16]
    (tmp_path / f"results/cache/analyses/visits/{digest}").mkdir(parents=True)
    shutil.copy(ROOT / "tests/release/0.1.0/panel.parquet", tmp_path / f"results/cache/analyses/visits/{digest}")
    (tmp_path / "results/cache/analyses/visits/tuning.json").write_text('{"bootstrap": 10000, "chosen": {}}')
    run(ESTIMATES)
    first = tables(tmp_path)
    assert b"seizure" not in first[ESTIMATES.removeprefix("results/")]

    shutil.rmtree(tmp_path / ".snakemake")
    assert not run(ESTIMATES)
    shutil.rmtree(tmp_path / ".snakemake")
    run.settings["frailty"] = "none"
    run(ESTIMATES)
    assert b"frailty_variance" not in tables(tmp_path)[ESTIMATES.removeprefix("results/")]
    del run.settings["frailty"]
    run(ESTIMATES, "--rerun-triggers", "mtime")
    assert tables(tmp_path) == first

    (item := tmp_path / f"results/cache/analyses/visits/{digest}/gamma=0.2/means.parquet").write_text("damaged")
    run(item.relative_to(tmp_path))
    assert len(pd.read_parquet(item)) == 6


def test_a_waiting_job_keeps_its_settings_and_checks_its_data(tmp_path):
    run = Run(tmp_path)
    with run.waiting("fit_panel", ESTIMATES) as printed:
        run.write_data("one", seed=2)
    assert "visits.csv has changed since this run was planned" in printed[0]
    assert not list(tmp_path.rglob("panel.parquet"))

    with run.waiting("fit_panel", ESTIMATES):
        run.settings["frailty"] = "none"
        run.planned(ESTIMATES)
    assert "frailty_variance" in (tmp_path / ESTIMATES).read_text()


def test_an_interpreter_with_a_space_in_its_path(tmp_path):
    (tmp_path / "my env").symlink_to(sys.prefix)
    command = snakemake_command(tmp_path, "results/data/simulated_colds.csv")
    subprocess.run([tmp_path / "my env/bin/python", *command[1:]], check=True, capture_output=True)
    assert (tmp_path / "results/data/simulated_colds.csv").exists()


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    run = Run(tmp_path_factory.mktemp("undisturbed"))
    run(STUDY, ESTIMATES)
    return tables(run.folder)


def test_a_killed_run_resumes(tmp_path, undisturbed):
    run = Run(tmp_path)
    for rule in ("fit_replicates", "aggregate"):
        with subprocess.Popen(
            snakemake_command(tmp_path, *run.arguments(STUDY, ESTIMATES)),
            cwd=tmp_path,
            start_new_session=True,
            stderr=subprocess.DEVNULL,
        ) as process:
            while process.poll() is None and not list(tmp_path.glob(f"results/logs/{rule}/**/*.log")):
                time.sleep(0.005)
            os.killpg(process.pid, signal.SIGKILL)
        assert not (tmp_path / STUDY).exists()
        snakemake(tmp_path, *run.arguments(STUDY), "--unlock")
    run(STUDY, ESTIMATES)
    assert tables(tmp_path) == undisturbed


def test_a_run_that_could_not_write_resumes(tmp_path, undisturbed):
    def fill_the_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (9_500, 9_500))

    run = Run(tmp_path)
    run(STUDY, ESTIMATES, preexec_fn=fill_the_disk, succeeds=False)
    assert not (tmp_path / STUDY).exists()
    snakemake(tmp_path, *run.arguments(STUDY), "--unlock")
    run(STUDY, ESTIMATES)
    assert tables(tmp_path) == undisturbed
