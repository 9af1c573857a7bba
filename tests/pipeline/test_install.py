"""The package as a user gets it: in a new environment, outside the checkout, and not activated."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pandas as pd
import pytest
from support import ROOT

pytestmark = pytest.mark.slow

UV = [sys.executable, "-m", "uv", "--quiet"]
ENVIRONMENT = {key: value for key, value in os.environ.items() if key not in ("PYTHONPATH", "VIRTUAL_ENV")} | {
    "PATH": os.defpath,
}
FEW = ["gammas=[0]", "tuning={grid: [0], pilots: [0]}"]


def run(*command, cwd, env=None):
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def install(source, folder):
    run(*UV, "venv", "--python", sys.executable, "env", cwd=folder)
    run(
        *UV,
        "pip",
        "install",
        "--python",
        "env/bin/python",
        "--constraints",
        ROOT / "envs/requirements.txt",
        source,
        cwd=folder,
    )
    return folder / "env/bin/paneldpd"


def test_the_wheel(tmp_path):
    run(*UV, "build", "--wheel", "--out-dir", tmp_path, cwd=ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    assert "paneldpd/py.typed" in zipfile.ZipFile(wheel).namelist()
    command, here = install(wheel, tmp_path), {"cwd": tmp_path, "env": ENVIRONMENT}
    shutil.copy(ROOT / "data/epilepsy.csv", tmp_path / "trial.csv")
    printed = json.loads(run(command, "fit", "trial.csv", "--gamma", "0.2", "--format", "json", **here))
    assert printed["estimates"][0]["estimate"] == pytest.approx(3.0775, rel=1e-4)

    run(command, "run", "results/analyses/rand_hie/estimates.csv", "-c1", "--config", *FEW, **here)
    assert pd.read_csv(tmp_path / "results/analyses/rand_hie/estimates.csv")["estimate"][0] == pytest.approx(
        0.103588, rel=1e-4
    )
    run(command, "init", "trial.csv", **here)
    run(command, "run", "--config", "bootstrap=10", *FEW, **here)
    assert "seizure events" in (tmp_path / "results/analyses/trial/report.html").read_text(encoding="utf-8")


def test_a_git_url(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    command = install(f"git+{ROOT.as_uri()}", tmp_path)
    assert "fit_replicates" in run(command, "run", "--list-rules", cwd=tmp_path, env=ENVIRONMENT)
    program = "from paneldpd.software import source_revision; print(source_revision()['commit'])"
    commit = run(command.with_name("python"), "-c", program, cwd=tmp_path, env=ENVIRONMENT)
    assert commit == run("git", "rev-parse", "HEAD", cwd=ROOT)
