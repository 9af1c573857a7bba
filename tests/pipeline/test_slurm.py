"""Real runs on SLURM, wherever there is one.

Set SLURM_TEST_RESOURCES if it needs a partition or an account. On a cluster that is yours to break, set
SLURM_TEST_CRASH to a command that cuts the power of the node that is named after it.
"""

import os
import shlex
import shutil
import subprocess
import time
from contextlib import contextmanager
from typing import NamedTuple

import pytest
from support import ROOT, snakemake, snakemake_command, tables

pytestmark = pytest.mark.slow

SMALL = ROOT / "workflow" / "small.yaml"
PROFILE = [
    f"--profile={ROOT / 'workflow/profiles/slurm'}",
    "--slurm-init-seconds-before-status-checks=2",
    "--seconds-between-status-checks=2",
]


class Submitted(NamedTuple):
    state: str
    memory: str
    cpus: str
    node: str


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


@pytest.fixture(scope="module", autouse=True)
def controller():
    if not shutil.which("sbatch"):
        pytest.skip("sbatch is not installed")
    if slurm("scontrol", "ping").returncode:
        pytest.skip("no SLURM controller answers")


@pytest.fixture(scope="module")
def local_tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    snakemake(folder, "--configfile", SMALL)
    return tables(folder)


def resources(*more):
    of_the_site = os.environ.get("SLURM_TEST_RESOURCES", "").split()
    return ["--default-resources", "mem_mb=1000*attempt", "runtime=10*attempt", *of_the_site, *more]


@contextmanager
def cluster_run(folder):
    """Start the small run, give the number and node of its `tune_replicates` job once that runs, and see it end."""
    shutil.copy(SMALL, folder / "settings.yaml")
    command = snakemake_command(folder, "--configfile", folder / "settings.yaml", *PROFILE, *resources())
    with (folder / "log").open("w") as log, subprocess.Popen(command, cwd=folder, stderr=log) as process:
        try:
            yield running_job(folder, "tune_replicates", process)
            process.wait(3600)
        finally:
            process.terminate()
    assert process.returncode == 0, (folder / "log").read_text()[-4000:]


def running_job(folder, rule, process):
    while process.poll() is None:
        queue = slurm("squeue", "--me", "--noheader", "--states=RUNNING", "--format=%i|%N|%Z|%k").stdout
        for line in queue.splitlines():
            number, node, working_folder, comment = line.split("|")
            if working_folder == str(folder) and rule in comment:
                return number, node
        time.sleep(0.1)
    pytest.fail((folder / "log").read_text()[-4000:])


def history(folder):
    """Only this run's jobs have this working folder."""
    fields = "--format=WorkDir,State,ReqMem,ReqCPUS,NodeList"
    lines = slurm("sacct", "--allocations", "--duplicates", "--noheader", "--parsable2", fields).stdout.splitlines()
    return [Submitted(*line.split("|")[1:]) for line in lines if line.startswith(f"{folder}|")]


def test_a_cancelled_job_is_retried_and_keeps_to_the_plan(tmp_path, local_tables):
    with cluster_run(tmp_path) as (number, _):
        slurm("scancel", number)
        (tmp_path / "settings.yaml").write_text("seed: 5")
    jobs = history(tmp_path)
    assert {job.memory for job in jobs if job.state.startswith("CANCELLED")} == {"1500M"}
    assert "3000M" in {job.memory for job in jobs if job.state == "COMPLETED"}
    assert {job.cpus for job in jobs} == {"1"}
    assert all("allowed 1 threads" in path.read_text() for path in (tmp_path / "results/logs").rglob("*.log"))
    assert tables(tmp_path) == local_tables


def test_a_node_that_crashes_changes_no_table(tmp_path, local_tables):
    crash = shlex.split(os.environ.get("SLURM_TEST_CRASH", ""))
    if not crash:
        pytest.skip("SLURM_TEST_CRASH does not name a command that crashes a node")
    with cluster_run(tmp_path) as (_, node):
        subprocess.run([*crash, node], check=True)
    jobs = history(tmp_path)
    assert {job.node for job in jobs if job.state == "NODE_FAIL"} == {node}
    assert {job.node for job in jobs if job.state == "COMPLETED"} - {node}
    assert tables(tmp_path) == local_tables


def test_a_wrong_partition_is_named(tmp_path):
    arguments = ["results/cache/engine/search.txt", *PROFILE, "--retries=0", *resources("slurm_partition=nowhere")]
    printed = snakemake(tmp_path, *arguments, succeeds=False)
    assert "Error in rule compile_engine" in printed
    assert "invalid partition specified: nowhere" in printed
    assert "results/logs/compile_engine/search.log" in printed
