"""A real run on SLURM, wherever there is one. Set SLURM_TEST_RESOURCES if it needs a partition or an account."""

import os
import shutil
import subprocess
import time

import pytest
from support import ROOT, snakemake, snakemake_command, tables

pytestmark = pytest.mark.slow

SMALL = ["--configfile", ROOT / "workflow" / "small.yaml"]


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def test_slurm_gives_the_local_tables_and_retries_a_cancelled_job(tmp_path):
    if not shutil.which("sbatch"):
        pytest.skip("sbatch is not installed")
    if slurm("scontrol", "ping").returncode:
        pytest.skip("no SLURM controller answers")
    local, cluster = tmp_path / "local", tmp_path / "cluster"
    local.mkdir(), cluster.mkdir()
    snakemake(local, *SMALL)

    shutil.copy(SMALL[1], settings := cluster / "settings.yaml")
    options = [
        "--profile",
        ROOT / "workflow/profiles/slurm",
        "--slurm-init-seconds-before-status-checks=2",
        "--seconds-between-status-checks=2",
    ]
    if resources := os.environ.get("SLURM_TEST_RESOURCES", "").split():
        options += ["--default-resources", "mem_mb=1000*attempt", "runtime=10*attempt", *resources]
    cancelled = None
    with (
        (tmp_path / "log").open("w") as log,
        subprocess.Popen(
            snakemake_command(cluster, "--configfile", settings, *options), cwd=cluster, stderr=log
        ) as process,
    ):
        while process.poll() is None and cancelled is None:
            # Only this run's jobs have this working folder.
            jobs = [
                line.split("|")
                for line in slurm(
                    "squeue", "--me", "--noheader", "--states=RUNNING", "--format=%i|%Z|%k|%m"
                ).stdout.splitlines()
            ]
            if cancelled := next((job for job in jobs if job[1] == str(cluster) and "tune_replicates" in job[2]), None):
                slurm("scancel", cancelled[0])
                settings.write_text("seed: 5")  # The jobs that follow must keep to the plan.
            time.sleep(0.1)
        try:
            process.wait(3600)
        finally:
            process.terminate()
    assert process.returncode == 0, (tmp_path / "log").read_text()[-4000:]
    history = slurm("sacct", "--allocations", "--noheader", "--parsable2", "--format=WorkDir,State,ReqMem").stdout
    own = [line.split("|")[1:] for line in history.splitlines() if line.startswith(f"{cluster}|")]
    assert {memory for state, memory in own if state.startswith("CANCELLED")} == {"1500M"}
    assert ["COMPLETED", "3000M"] in own
    assert all("allowed 1 threads" in path.read_text() for path in (cluster / "results/logs").rglob("*.log"))
    assert tables(cluster) == tables(local)
