"""What several test files share."""

import os
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
REFERENCE, INPUTS = ROOT / "tests" / "reference", ROOT / "tests" / "inputs"
TIMES = np.array([0.01, 0.35, 0.69, 1.12])
ORDER = ["a[1] >= a[2]", "b[1] >= b[2]"]


def outside_data(name):
    """Real data that the repository may not hold, from PANELDPD_TEST_DATA."""
    folder = os.environ.get("PANELDPD_TEST_DATA")
    if not folder or not (Path(folder) / name).exists():
        pytest.skip(f"PANELDPD_TEST_DATA does not name a folder that holds {name}")
    return Path(folder).resolve() / name


def draw(sets, subjects, a=(4.05, 2.7), b=(0.5, 0.2), times=TIMES, variance=1.0, seed=0):
    rng = np.random.default_rng(seed)
    means = np.array(a)[:, None] * np.diff(np.array(times, float) ** np.array(b)[:, None])
    frailty = rng.gamma(1 / variance, variance, (sets, subjects, 1, 1)) if variance else np.ones((sets, subjects, 1, 1))
    return rng.poisson(frailty * means)


def long_form(counts, times=TIMES, events=None):
    subject, event, interval = np.indices(counts.shape).reshape(3, -1)
    names, times = np.array(events or [str(k + 1) for k in range(counts.shape[1])]), np.array(times, float)
    return pd.DataFrame(
        {
            "subject": subject + 1,
            "event": names[event],
            "start": times[interval],
            "end": times[interval + 1],
            "count": counts.ravel(),
        }
    )


def own_visits(subjects=150, seed=0, variance=0.5):
    """Late entry, gaps, a numeric, a changing and a categorical covariate, and an exposure."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(subjects):
        times = np.cumsum(rng.uniform(0.2, 1, rng.integers(2, 7))) - (0.2 if subject % 2 else 0)
        frailty, treated, site, size = (
            rng.gamma(1 / variance, variance),
            subject % 2,
            "ABC"[subject % 3],
            rng.uniform(0.5, 2),
        )
        for start, end in pairwise(times):
            dose = rng.normal()
            for event, a, b, effect in (("x", 3, 0.8, -0.5), ("y", 1, 1.2, 0.3)):
                mean = size * a * (end**b - start**b) * np.exp(effect * treated + 0.2 * dose + 0.4 * (site == "B"))
                if rng.random() > 0.1:
                    rows.append(
                        (f"s{subject}", event, start, end, rng.poisson(frailty * mean), treated, dose, site, size)
                    )
    return pd.DataFrame(rows, columns=["subject", "event", "start", "end", "count", "treated", "dose", "site", "size"])


def snakemake_command(folder, *arguments, root=ROOT, cores=2):
    return [
        sys.executable,
        "-m",
        "snakemake",
        "--snakefile",
        str(root / "Snakefile"),
        "--directory",
        str(folder),
        *map(str, arguments),
        f"--cores={cores}",
    ]


def snakemake(folder, *arguments, root=ROOT, cores=2, succeeds=True, libraries=(), **options):
    """Run the workflow, and return all that it printed. `libraries` are folders to search before the installed ones."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, [root / "src", *libraries]))}
    done = subprocess.run(
        snakemake_command(folder, *arguments, root=root, cores=cores),
        capture_output=True,
        text=True,
        env=environment,
        cwd=folder,
        **options,
    )
    assert (done.returncode == 0) == succeeds, (done.stdout + done.stderr)[-4000:]
    return done.stdout + done.stderr


def planned_rules(printed):
    """The rules in the table of jobs that a run printed."""
    table = printed.partition("Job stats:")[2].partition("\ntotal")[0]
    return {line.split()[0] for line in table.splitlines()[3:]}


def stamps(folder):
    """When each result was written."""
    results = Path(folder) / "results"
    files = (path for path in results.rglob("*") if path.is_file() and not {"logs", ".receipts"} & set(path.parts))
    return {str(path.relative_to(results)): path.stat().st_mtime_ns for path in files}


def tables(folder):
    results = Path(folder) / "results"
    found = {
        str(path.relative_to(results)): path.read_bytes()
        for pattern in ("*.csv", "*.tex")
        for path in results.rglob(pattern)
    }
    assert found
    return found


def frail_trial(subjects=200, seed=0, sd=0.7, never=0.0, power=None, correlation=1.0, rate=3.0, visits=4, phi=0.0):
    """Two event types under lognormal frailties or, with a `power` for the hazard of death, one gamma frailty.

    The truth has b = 0.8, a log rate ratio of −0.4 for treated and 0.2 for x, and a = rate and rate/2.
    """
    rng = np.random.default_rng(seed)
    treated, x = np.arange(subjects) % 2, rng.normal(size=subjects).round(2)
    normals = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], subjects)
    frailty = np.exp(sd * normals - sd**2 / 2)
    edges = np.tile(np.linspace(0, 2, visits + 1), (subjects, 1))
    death = np.full(subjects, np.inf)
    if power is not None:
        frailty = rng.gamma(1 / sd**2, sd**2, (subjects, 1)).repeat(2, axis=1)
        death = (rng.exponential(size=subjects) / (0.2 * frailty[:, 0] ** power * np.exp(-0.5 * treated))) ** (1 / 1.2)
        edges = np.minimum(edges, death[:, None])
    frailty *= rng.random((subjects, 1)) >= never
    level = frailty * [rate, rate / 2] * np.exp(-0.4 * treated + 0.2 * x)[:, None]
    means = level[..., None] * np.diff(edges**0.8)[:, None]
    counts = rng.poisson(means * rng.gamma(1 / phi, phi, means.shape) if phi else means)
    subject, event, visit = np.indices(counts.shape).reshape(3, -1)
    start, end = edges[subject, visit], edges[subject, visit + 1]
    data = pd.DataFrame(
        {"subject": subject, "event": np.array(["cold", "flu"])[event], "start": start, "end": end}
        | {"count": counts.ravel(), "treated": treated[subject], "x": x[subject]}
    )
    if power is not None:
        data["died"] = (end == death[subject]).astype(int)
    return data[end > start].reset_index(drop=True)
