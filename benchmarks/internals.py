"""Whether the engine's two unusual choices pay: hand-written hash tables, and numba's private options."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from speed import COUNTS, ROOT, TIMES, side_by_side

from paneldpd.core.model.layout import common_schedule, distinct_rows
from paneldpd.core.model.samples import tally

TIMED = """
import time, speed
for _ in range(2):
    began = time.perf_counter()
    speed.restricted_fits()
    print(time.perf_counter() - began)
print(min(speed.seconds(speed.restricted_fits) for _ in range(15)))
panel = speed.read_panel(speed.own_visits(2000, (5, 5), 1, 5))
print(min(speed.seconds(lambda: speed.fit(panel, 0.2, covariates=["x0"])) for _ in range(15)))
"""


def hash_tables() -> str:
    def by_pandas(rows: np.ndarray) -> object:
        return pd.DataFrame(rows).groupby(list(range(rows.shape[1])), sort=False).ngroup()

    layout, cells = common_schedule(100, 2, TIMES), COUNTS.reshape(-1, 6)
    rows = np.column_stack([np.arange(len(cells)) // 100, cells])
    subjects = side_by_side(lambda: tally(layout, COUNTS.reshape(1000, -1)), lambda: by_pandas(rows))
    times = np.random.default_rng(0).random((500_000, 2))
    intervals = side_by_side(lambda: distinct_rows(list(times.T)), lambda: by_pandas(times))
    return "; ".join(
        f"{name} {ours * 1e3:.0f} ms against {theirs * 1e3:.0f} ms with pandas"
        for name, (ours, theirs) in {"equal subjects": subjects, "equal intervals": intervals}.items()
    )


def private_options() -> str:
    """Each from a fresh copy of the package, so that it compiles."""
    lines = []
    for name, removed in {
        "as shipped": [],
        "with reference counting": ['"_nrt": False,'],
        "with every wrapper": ['"no_cfunc_wrapper": True,', '"no_cpython_wrapper": True,'],
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(
                ROOT / "src/paneldpd", Path(folder, "paneldpd"), ignore=shutil.ignore_patterns("__pycache__")
            )
            file = Path(folder, "paneldpd/core/compiled.py")
            for option in removed:
                source = file.read_text(encoding="utf-8")
                assert option in source
                file.write_text(source.replace(option, ""), encoding="utf-8")
            environment = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(ROOT / "benchmarks")])}
            first, _, warm, own = map(
                float, subprocess.check_output([sys.executable, "-c", TIMED], env=environment).split()
            )
        lines.append(
            f"{name}: compiles in {first:.0f} s, {warm * 1e3:.0f} µs a batched fit, {own * 1e3:.0f} ms for own visits"
        )
    return "; ".join(lines)


if __name__ == "__main__":
    for benchmark in (hash_tables, private_options):
        print(f"{benchmark.__name__}: {benchmark()}", flush=True)
