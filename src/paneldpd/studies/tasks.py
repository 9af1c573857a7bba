"""A study's work, cut into tasks that are cached apart, and packed into jobs. Nothing numerical is imported here."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from paneldpd.options import RULES
from paneldpd.studies.design import OWN_SCHEDULE, SUBJECTS, Method, Settings, Study

# The options of `fit` under which data sets on one schedule can be fitted together.
_BATCHED_OPTIONS = {
    *("gamma", "grid", "pilots", "unit", "subproblem", "constraints", "baseline", "knots"),
    *("frailty", "dispersion", "shared_frailty", "zero_inflation", "covariates", "formula", "reference"),
}
_BATCHED_BLOCK = 10_000
_SINGLE_BLOCK = 250
_JOB_SECONDS = 30  # A job takes a second or two to start, and six on a cluster.
_MOST_JOBS = 200

# Rough costs, which decide only how tasks are packed.
_SECONDS_PER_SINGLE_FIT = 0.03
_SECONDS_PER_BATCHED_SUBJECT = 1e-6
_SLOWER_BY = 15  # Where γ is chosen, or subjects share no design, or the model is not the paper's.
_SLOWER_BY_QUADRATURE = 100


class Task(NamedTuple):
    """Some methods, on one block of one cell's replicates."""

    settings: Settings
    generator: str | None
    methods: dict[str, Method]
    batched: bool
    first: int
    last: int
    block: int  # The replicates that the cached table has room for, so that a larger study can add to it.

    @property
    def seconds(self) -> float:
        each = sum(self._seconds_per_fit(method) for method in self.methods.values())
        return each * (self.last - self.first + 1)

    def _seconds_per_fit(self, method: Any) -> float:
        if not self.batched:
            return _SECONDS_PER_SINGLE_FIT
        seconds = _SECONDS_PER_BATCHED_SUBJECT * self.settings.get("subjects", SUBJECTS)
        if method.get("dispersion") or method.get("frailty") in ("lognormal", "correlated"):
            return seconds * _SLOWER_BY_QUADRATURE
        is_slow = method.get("gamma") in (None, *RULES) or {"grid", "unit", "zero_inflation"} & method.keys()
        if is_slow or "covariates" in self.settings:
            return seconds * _SLOWER_BY
        return seconds


def jobs(study: Study, batch_size: int | str) -> list[list[Task]]:
    """Neither the cores nor the executor has a part in this, and no number depends on it."""
    tasks = list(_tasks(study, batch_size))
    enough = max(_JOB_SECONDS, sum(task.seconds for task in tasks) / _MOST_JOBS)
    packed: list[list[Task]] = []
    seconds = enough
    for task in tasks:
        if seconds >= enough:
            packed.append([])
            seconds = 0
        packed[-1].append(task)
        seconds += task.seconds
    return packed


def _tasks(study: Study, batch_size: int | str) -> Iterator[Task]:
    for cell in study.cells:
        has_one_schedule = not study.generator and not any(cell.settings.get(key) for key in OWN_SCHEDULE)
        routes: dict[bool, dict[str, Method]] = {}
        for name, method in study.methods.items():
            batched = has_one_schedule and isinstance(method, dict) and method.keys() <= _BATCHED_OPTIONS
            routes.setdefault(batched, {})[name] = method

        for batched, methods in routes.items():
            block = _BATCHED_BLOCK if batched else _SINGLE_BLOCK
            if isinstance(batch_size, int):
                block = batch_size
            for done in range(0, study.replicates, block):
                last = min(done + block, study.replicates)
                yield Task(cell.settings, study.generator, methods, batched, done + 1, last, block)
