"""Speed, measured side by side on one thread: `make bench`, or `python benchmarks/speed.py batched counts`.

Every data set here is simulated.
"""

import os

for library in ("OMP", "OPENBLAS", "MKL"):  # Before NumPy starts its threads.
    os.environ[f"{library}_NUM_THREADS"] = "1"

import multiprocessing
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import baseline
import numpy as np
import pandas as pd
import statsmodels.api as sm
import yaml
from numpy_trial import numpy_power_sums

from paneldpd import Panel, fit, fit_many, power_sum, read_panel
from paneldpd.core.model.layout import common_schedule, distinct_rows
from paneldpd.core.model.samples import tally
from paneldpd.paper.scenarios import Design, generate
from paneldpd.studies.running import Source, fit_task
from paneldpd.studies.tasks import Task

ROOT = Path(__file__).parents[1]
CONFIG = yaml.safe_load((ROOT / "config.yaml").read_text(encoding="utf-8"))
DESIGN = Design.from_config("as_coded", CONFIG["designs"]["as_coded"])
TIMES = np.array(DESIGN.times)
COUNTS = generate(DESIGN, "paper", 0, 1, range(1000))


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def side_by_side(first: Callable[[], object], second: Callable[[], object], rounds: int = 5) -> tuple[float, float]:
    """Median times, taken in turns so that a busy spell slows both. An untimed call warms each up."""
    first(), second()
    pairs = [(seconds(first), seconds(second)) for _ in range(rounds)]
    return statistics.median(pair[0] for pair in pairs), statistics.median(pair[1] for pair in pairs)


def restricted_fits(counts: np.ndarray = COUNTS, gamma: float = 0.5) -> pd.DataFrame:
    return fit_many(counts, TIMES, gamma, frailty="exponential", constraints=DESIGN.constraints)


def baseline_objectives(number: int) -> np.ndarray:
    return np.array([baseline.fit_ordered(counts, TIMES, 0.5).fun for counts in COUNTS[:number]])


def own_visits(subjects: int, visits: tuple[int, int], covariates: int, total: float) -> pd.DataFrame:
    """Two event types, and for each subject its own number of visits at its own times."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(subjects), rng.integers(visits[0], visits[1] + 1, subjects))
    gap = rng.uniform(0.5, 1.5, len(subject)) / np.mean(visits)
    end = pd.Series(gap).groupby(subject).cumsum()
    start, x = end.groupby(subject).shift(fill_value=0), rng.normal(size=(subjects, covariates))
    level = total * (rng.gamma(2, 0.5, subjects) * np.exp(0.3 * x.sum(axis=1)))[subject]
    cells = pd.DataFrame(
        {"subject": subject, "start": start, "end": end, **{f"x{k}": x[subject, k] for k in range(covariates)}}
    )
    kinds = (("first", 2 / 3, 0.9), ("second", 1 / 3, 1.1))
    return pd.concat(
        cells.assign(event=event, count=rng.poisson(level * a * (end**b - start**b))) for event, a, b in kinds
    )


def batched() -> str:
    ours, theirs = side_by_side(restricted_fits, lambda: baseline_objectives(50), rounds=9)
    ours, theirs = ours / len(COUNTS), theirs / 50
    excess = (restricted_fits()["objective"] - baseline_objectives(len(COUNTS))).max()
    return (
        f"{ours * 1e6:.0f} µs against {theirs * 1e3:.1f} ms a fit: {theirs / ours:.0f} times; objective at most "
        f"{excess:.0e} above SLSQP's"
    )


def irregular() -> str:
    data = own_visits(290, (1, 17), 4, 2)
    panel = read_panel(data)
    result = fit(panel, 0.2, covariates=panel.covariates)
    ours = statistics.median(seconds(lambda: fit(panel, 0.2, covariates=panel.covariates)) for _ in range(5))
    began = time.perf_counter()
    slow = baseline.fit_own_visits(panel.data, panel.covariates, 0.2)
    theirs = time.perf_counter() - began
    return (
        f"{ours * 1e3:.0f} ms against {theirs:.1f} s: {theirs / ours:.0f} times; objective "
        f"{result.objective - slow.fun:.0e} above SLSQP's"
    )


def regression() -> str:
    rng, subjects = np.random.default_rng(0), 100_000
    x = pd.DataFrame(rng.normal(size=(subjects, 5)), columns=[f"x{k}" for k in range(5)])
    counts = rng.poisson((rng.gamma(2, 0.5, subjects) * np.exp(0.2 * x.sum(axis=1).to_numpy()))[:, None] * np.ones(4))
    panel = read_panel(pd.concat(x.assign(id=x.index, time=k + 1, count=counts[:, k]) for k in range(4)))

    our_fit = partial(fit, panel, 0, covariates=list(x))

    def their_fit(**options: str) -> pd.Series:
        return sm.NegativeBinomial(counts.sum(axis=1), sm.add_constant(x)).fit(disp=0, **options).params

    ours, theirs = side_by_side(our_fit, their_fit, rounds=9)
    robust = side_by_side(lambda: our_fit().summary(), partial(their_fit, cov_type="HC0"), rounds=9)
    gap = np.abs(our_fit().params.to_numpy()[2:] - their_fit().to_numpy()[1:]).max()
    return (
        f"{ours:.2f} s against {theirs:.2f} s: {theirs / ours:.1f} times; with sandwich errors from both, "
        f"{robust[1] / robust[0]:.1f} times; effects and variance within {gap:.0e}"
    )


def peak_gib() -> float:
    if (status := Path("/proc/self/status")).exists():  # Linux's ru_maxrss takes in the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def _scaled_fits() -> tuple[float, float, float]:
    small, large = (read_panel(own_visits(subjects, (5, 5), 1, 5)) for subjects in (10_000, 100_000))
    times = side_by_side(
        lambda: fit(small, 0.2, covariates=["x0"]).summary(), lambda: fit(large, 0.2, covariates=["x0"]).summary(), 3
    )
    return *times, peak_gib()


def scale() -> str:
    with multiprocessing.get_context("spawn").Pool(1) as pool:  # A process of its own, for its peak memory.
        small, large, peak = pool.apply(_scaled_fits)
    return (
        f"{large:.1f} s for 100,000 subjects against {small:.2f} s for 10,000: {large / small:.1f} times the "
        f"time, in {peak:.2f} GiB"
    )


def counts() -> str:
    rng = np.random.default_rng(0)
    large = rng.poisson(100 * rng.exponential(size=(1000, 100, 1, 1)) * DESIGN.means)
    lines = []
    for gamma in (0, 0.2, 0.5):
        usual, hundredfold = side_by_side(
            partial(restricted_fits, COUNTS, gamma), partial(restricted_fits, large, gamma), 9
        )
        lines.append(
            f"γ = {gamma}: {hundredfold * 1e3:.0f} µs against {usual * 1e3:.0f} µs, {hundredfold / usual:.2f} times"
        )
    return "; ".join(lines)


def count_wise() -> str:
    def timed(visits: int, total: float) -> Callable[[], object]:
        panel = read_panel(own_visits(2000, (visits, visits), 1, total))
        return lambda: fit(panel, 0.3, covariates=["x0"], unit="count").summary()

    (few, many), (small, large) = side_by_side(timed(5, 5), timed(50, 50)), side_by_side(timed(5, 5), timed(5, 5000))
    return f"ten times the visits take {many / few:.1f} times as long; counts × 1,000 take {large / small:.1f} times"


def one_type(subjects: int, covariates: int) -> pd.DataFrame:
    return own_visits(subjects, (8, 8), covariates, 12).query("event == 'first'")


def default() -> str:
    panel = read_panel(data := one_type(2000, 3))
    x, length = sm.add_constant(data[panel.covariates].assign(time=np.log(data["end"]))), data["end"] - data["start"]

    def ours(gamma: float | None = None) -> object:
        return fit(panel, gamma, covariates=panel.covariates).summary()

    def gee(working: type) -> object:
        model = sm.GEE(data["count"], x, data["subject"], None, sm.families.Poisson(), working(), exposure=length)
        return model.fit().conf_int()

    others = {name: partial(gee, getattr(sm.cov_struct, name)) for name in ("Independence", "Exchangeable")}
    times = {name: side_by_side(ours, work, 7) for name, work in (others | {"our MLE": partial(ours, 0)}).items()}
    return "; ".join(
        f"{own * 1e3:.0f} ms against {name} {other * 1e3:.0f} ms: {other / own:.1f} times"
        for name, (own, other) in times.items()
    )


def _fit_with_errors(panel: Panel, **options: object) -> Callable[[], object]:
    return lambda: fit(panel, covariates=["x0", "x1", "x2"], **options).summary()


def _family_panels(subjects: int) -> dict[str, tuple[Panel, dict[str, object]]]:
    two_types = own_visits(subjects, (8, 8), 3, 12)
    data = two_types.query("event == 'first'")
    is_last = data["end"] == data.groupby("subject")["end"].transform("max")
    with_deaths = data.assign(died=1 * (is_last & (data["subject"] % 4 == 0)))
    with_zeros = data.assign(count=data["count"] * (data["subject"] % 4 > 0))
    return {
        "lognormal": (read_panel(data), {"frailty": "lognormal"}),
        "zero inflation": (read_panel(with_zeros), {"zero_inflation": True}),
        "correlated": (read_panel(two_types), {"frailty": "correlated"}),
        "joint": (read_panel(with_deaths, terminal="died"), {"joint": True}),
    }


def families() -> str:
    """Each against the gamma frailty on the same data, and against itself on more subjects."""
    lines = []
    larger = _family_panels(10_000)
    largest = _family_panels(100_000)
    for name, (panel, options) in _family_panels(2000).items():
        own, gamma = side_by_side(_fit_with_errors(panel, **options), _fit_with_errors(panel), 7)
        few, many = side_by_side(*(_fit_with_errors(each[name][0], **options) for each in (larger, largest)), rounds=1)
        lines.append(
            f"{name}: {own * 1e3:.0f} ms against {gamma * 1e3:.0f} ms, {own / gamma:.1f} times; 100,000 subjects take "
            f"{many / few:.0f} times as long as 10,000"
        )
    return "\n".join([*lines, f"in {peak_gib():.1f} GiB with all the data"])


def study() -> str:
    """Drawing, fitting and intervals for a study's replicates, against fitting alone."""
    settings = {"times": DESIGN.times, "a": [4.05, 2.7], "b": [0.5, 0.2], "frailty": "exponential", "subjects": 100}
    method = {"gamma": 0.5, "frailty": "exponential", "constraints": DESIGN.constraints}
    task = Task(settings, None, {"DPD": method}, batched=True, first=1, last=5000, block=5000)
    counts = np.tile(COUNTS, (5, 1, 1, 1))
    own, plain = side_by_side(
        lambda: fit_task(task, Source(settings, None, 1, {}), {"DPD": range(1, 5001)}), lambda: restricted_fits(counts)
    )
    return f"{own / 5000 * 1e6:.0f} µs a replicate against {plain / 5000 * 1e6:.0f} µs: {plain / own:.2f} of the rate"


def from_frame() -> str:
    """Reading, fitting and errors together, as a user who has a DataFrame waits for them."""
    data = one_type(100_000, 3)
    covariates = ["x0", "x1", "x2"]

    def ours(gamma: float | None) -> object:
        return fit(data, gamma, covariates=covariates).summary()

    def theirs() -> object:
        design = sm.add_constant(data[covariates].assign(time=np.log(data["end"])))
        model = sm.Poisson(data["count"], design, exposure=data["end"] - data["start"])
        return model.fit(disp=0, cov_type="cluster", cov_kwds={"groups": data["subject"]}).conf_int()

    lines = []
    for name, work in {
        "reading": partial(read_panel, data),
        "γ 0": partial(ours, 0),
        "default": partial(ours, None),
    }.items():
        own, other = side_by_side(work, theirs)
        lines.append(f"{name}: {own:.2f} s against {other:.2f} s, {other / own:.2f} times")
    return "; ".join(lines)


def threads() -> str:
    panel, lines = read_panel(own_visits(100_000, (5, 5), 1, 5)), []
    for gamma in (None, 0, 0.2):
        found: dict[int, pd.DataFrame] = {}

        def on(cores: int, gamma: float | None = gamma, found: dict[int, pd.DataFrame] = found) -> None:
            os.environ["OMP_NUM_THREADS"] = str(cores)
            found[cores] = fit(panel, gamma, covariates=["x0"]).summary()

        two, one = side_by_side(partial(on, 2), partial(on, 1), 3)
        lines.append(
            f"γ {gamma}: {one:.1f} s against {two:.1f} s, {one / two:.2f} times, identical {found[1].equals(found[2])}"
        )
    return "; ".join(lines)


def levels() -> str:
    data, lines = one_type(2000, 0), []
    panels = [read_panel(data.assign(site="s" + (data["subject"] % number).astype(str))) for number in (20, 200)]
    for gamma in (None, 0, 0.2):
        few, many = side_by_side(
            *(lambda own=own, gamma=gamma: fit(own, gamma, covariates=["site"]).summary() for own in panels), rounds=3
        )
        lines.append(f"γ {gamma}: {many:.2f} s against {few:.3f} s, {many / few:.0f} times the time")
    return "; ".join(lines)


def _million() -> tuple[float, float]:
    panel = read_panel(own_visits(1_000_000, (4, 4), 3, 12).query("event == 'first'"))
    fit(one_type(50, 1), covariates=["x0"])
    os.environ["OMP_NUM_THREADS"] = "2"
    return seconds(lambda: fit(panel, covariates=panel.covariates).summary()), peak_gib()


def million() -> str:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return "{:.0f} s on two cores, in {:.1f} GiB with the data".format(*pool.apply(_million))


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


def compiler() -> str:
    means = DESIGN.means.ravel() * np.random.default_rng(0).uniform(0.7, 1.4, (1000, 6))
    assert np.allclose(numpy_power_sums(means, 1.5), power_sum(means, 1.5), rtol=1e-6)
    ours, theirs = side_by_side(lambda: power_sum(means, 1.5), lambda: numpy_power_sums(means, 1.5), rounds=9)

    def start(code: str) -> Callable[[], object]:
        return lambda: subprocess.run([sys.executable, "-c", f"import pandas, scipy.special; {code}"], check=True)

    loaded, bare = side_by_side(start("import paneldpd; paneldpd.power_sum([1], 1.5)"), start(""))
    return (
        f"a power sum takes {ours * 1e3:.1f} µs compiled and {theirs * 1e3:.1f} µs in NumPy; loading the compiled "
        f"code takes {loaded - bare:.2f} s"
    )


if __name__ == "__main__":
    benchmarks = {
        each.__name__: each
        for each in (
            batched,
            irregular,
            regression,
            scale,
            counts,
            count_wise,
            default,
            families,
            study,
            from_frame,
            threads,
            levels,
            million,
            hash_tables,
            compiler,
        )
    }
    for name in sys.argv[1:] or benchmarks:
        print(f"{name}: {benchmarks[name]()}", flush=True)
