"""The workflow and the first fit: `python benchmarks/workflow.py [simulation analysis verdicts first_fit make]`.

The last four are set beside the release's. They need a git checkout, and install each version in a folder of its own.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import pandas as pd
from speed import ROOT, baseline_objectives, one_type, restricted_fits, seconds

RELEASE = "31c0c28"  # Version 0.3.0.
# As a user has it, with bytecode kept, and without the limits that the other benchmarks set.
ENVIRONMENT = {name: value for name, value in os.environ.items() if not name.endswith(("_NUM_THREADS", "BYTECODE"))}


TIMED_CALL = """
import sys, timeit, paneldpd
panel = paneldpd.read_panel(sys.argv[1])
call = lambda: getattr(paneldpd.fit(panel, covariates=sys.argv[3:]), sys.argv[2])()
print(min(timeit.repeat(call, number=1, repeat=20)))
"""


def run(*command: object, folder: Path | str = ROOT) -> bytes:
    return subprocess.run([*map(str, command)], cwd=folder, env=ENVIRONMENT, check=True, capture_output=True).stdout


def simulation() -> str:
    restricted_fits()  # Compiles, if need be.
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as pool:
        # The baseline runs beside the workflow for as long as that takes, so that a busy machine slows both alike.
        children, own, done = sum(os.times()[2:4]), time.thread_time(), 0
        target = "results/simulation/performance.csv"
        workflow = pool.submit(run, sys.executable, "-m", "snakemake", "-d", folder, "-c1", target)
        while not workflow.done():
            done += len(baseline_objectives(100))
        workflow.result()
        spent, theirs = sum(os.times()[2:4]) - children, (time.thread_time() - own) / done
        losses = pd.read_csv(Path(folder) / "results/simulation/loss.csv")
    # Each tuned replicate is fitted on the 41 values of the grid and at 3 further pilots. auto's fits go uncounted.
    fits = losses.loc[~losses["gamma"].str.isalpha(), "replicates"].sum()
    fits += 44 * losses.loc[losses["gamma"] == "gsm", "replicates"].sum()
    return (
        f"{spent:.0f} core-seconds for {fits:,} fits, against {theirs * 1e3:.1f} ms a fit: "
        f"{theirs * fits / spent:.0f} times"
    )


@contextmanager
def both_versions(first: list[str]) -> Iterator[list[Path]]:
    """Checkouts of this version and of the release, in each of which the command `first` has run."""
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, version) for version in ("HEAD", RELEASE)]
        for folder in folders:
            run("git", "clone", "--quiet", ROOT, folder)
            run("git", "checkout", "--quiet", folder.name, folder=folder)
            run(*first, folder=folder)
        yield folders


def against_the_release(timed: list[str], first: list[str], rounds: int, remove: str = "src/**/*.nb[ic]") -> str:
    """The versions take turns, each time without what `remove` matches. By default that is the compiled code."""
    with both_versions(first) as folders:
        waits = []
        core_times = []
        for folder in folders * rounds:
            for path in list(folder.glob(remove)):
                if path.is_file():
                    path.unlink()
            spent = sum(os.times()[2:4])
            waits.append(seconds(partial(run, *timed, folder=folder)))
            core_times.append(sum(os.times()[2:4]) - spent)
    return f"{compared(waits)} of the time, and {compared(core_times)} of the core time"


def compared(times: list[float]) -> str:
    ours = median(times[::2])
    theirs = median(times[1::2])
    return f"{ours:.0f} s against {theirs:.0f} s: {ours / theirs:.2f}"


def analysis() -> str:
    """A user's own file in an empty folder, with the engine compiled."""
    data = Path(os.environ.get("PANELDPD_TEST_DATA", ""), "skin_tumor.csv").resolve()
    if not data.exists():
        return "skipped, since PANELDPD_TEST_DATA does not name a folder that holds skin_tumor.csv"
    command = [".venv/bin/snakemake", "-c2", "--config", f"data={data}", "covariates=[dfmo, priorTumor, age, male]"]
    first = ["sh", "-c", f"make install && {shlex.join(command)}"]
    return against_the_release(command, first, 3, remove="results/**/*")


def verdicts() -> str:
    """A default fit with `summary()`, and with `effects()`, against the release's with `summary()`."""
    with both_versions(["make", "install"]) as (ours, theirs):
        data = one_type(2000, 3)
        path = ours / "simulated.csv"
        data.to_csv(path, index=False)

        def timed(folder: Path, method: str) -> float:
            return float(run(".venv/bin/python", "-c", TIMED_CALL, path, method, "x0", "x1", "x2", folder=folder))

        rounds = [(timed(theirs, "summary"), timed(ours, "summary"), timed(ours, "effects")) for _ in range(3)]
    release, summary, effects = pd.DataFrame(rounds).median() * 1e3
    return f"summary {summary:.0f} ms and effects {effects:.0f} ms, against {release:.0f} ms"


def first_fit() -> str:
    command = [".venv/bin/paneldpd", "fit", "data/epilepsy.csv", "--covariates", "progabide", "lbase"]
    return against_the_release(command, ["make", "install"], 5)


def make() -> str:
    return against_the_release(["make"], ["true"], 1)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["simulation", "analysis", "verdicts", "first_fit", "make"]:
        print(f"{name}: {globals()[name]()}", flush=True)
