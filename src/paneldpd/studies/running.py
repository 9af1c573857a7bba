"""One task of a study. Each method's estimates are cached apart, and only the missing replicates are computed."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.core.arrays import chunks
from paneldpd.pipeline.fingerprints import digest, file_digest
from paneldpd.pipeline.jobs import Item, Job, read_item, write_item
from paneldpd.pipeline.receipts import Digests
from paneldpd.pipeline.storage import stored_about
from paneldpd.studies.design import Settings, is_function
from paneldpd.studies.fitting import BatchedMethod, DataSet
from paneldpd.studies.population import Population
from paneldpd.studies.tasks import Task
from paneldpd.studies.user_functions import UserFunction


@dataclass(frozen=True)
class Source:
    """Where one cell's data sets come from: the user's generator, or else its settings."""

    settings: Settings
    generator: str | None
    seed: int
    paths: Mapping[str, str]  # Of the user's files.

    def function(self) -> UserFunction | None:
        """The user's generator or contamination, if there is one."""
        reference = self.generator or self.settings.get("contamination", "")
        return UserFunction(reference, self.paths) if is_function(reference) else None

    def population(self) -> Population:
        function = self.function()
        return Population(self.settings, self.seed, function.contaminate if function else None)

    def data_sets(self, replicates: Sequence[int]) -> Iterator[DataSet]:
        if self.generator:
            drawn = UserFunction(self.generator, self.paths).tables(self.settings, self.seed, replicates)
        else:
            drawn = self.population().tables(replicates)
        for replicate, (table, truth) in zip(replicates, drawn, strict=True):
            yield DataSet(replicate, table, truth)


def run_task(job: Job, task: Task, folder: str) -> None:
    source = Source(task.settings, task.generator, job.params.seed, vars(job.outside))
    items = {name: _item(job, task, name, folder) for name in task.methods}
    wanted = {name: range(item["last"] + 1, task.last + 1) for name, item in items.items() if item["last"] < task.last}
    if wanted:
        records = fit_task(task, source, wanted)
        for name in wanted:
            item = items[name]
            earlier = [read_item(item)] if item["last"] >= task.first else []
            item["last"] = task.last
            item["sources"] |= _sources(source, task.methods[name])
            write_item(item, pd.concat([*earlier, *records[name]], ignore_index=True))
    for item in items.values():
        job.user_code |= item["sources"]


def _item(job: Job, task: Task, name: str, folder: str) -> Item:
    """With the `last` replicate that it holds, and the `sources` of the user's that computed those."""
    cell = digest(task.settings)
    basis = [task.generator, task.settings, task.methods[name], job.params.seed]
    span = f"{task.first}-{task.first + task.block - 1}"
    item = job.item(f"{folder}/{cell}/{digest(task.methods[name])}/{span}.parquet", basis, simulated=True)
    item |= {"cell": cell, "method": name, "last": task.first - 1, "sources": {}}

    stored = stored_about(item["path"])
    if stored.get("key") == item["key"] and all(file_digest(path) == was for path, was in stored["sources"].items()):
        item |= {"last": stored["last"], "sources": stored["sources"]}
    return item


def _sources(source: Source, method: object) -> Digests:
    functions = [source.function(), UserFunction(method, source.paths) if isinstance(method, str) else None]
    return {path: content for function in filter(None, functions) for path, content in function.file.sources.items()}


def fit_task(task: Task, source: Source, wanted: dict[str, range]) -> dict[str, list[pd.DataFrame]]:
    """The records of each method, for the replicates that it wants."""
    fit_all = _fit_in_batches if task.batched else _fit_one_by_one
    with warnings.catch_warnings(action="ignore"):  # What matters of a fit is in its status.
        return fit_all(task, source, wanted)


def _fit_one_by_one(task: Task, source: Source, wanted: dict[str, range]) -> dict[str, list[pd.DataFrame]]:
    methods: dict[str, UserFunction | dict[str, Any]] = {}
    for name in wanted:
        given = task.methods[name]
        methods[name] = UserFunction(given, source.paths) if isinstance(given, str) else given
    records: dict[str, list[pd.DataFrame]] = {name: [] for name in wanted}
    for data_set in source.data_sets(max(wanted.values(), key=len)):
        for name, method in methods.items():
            if data_set.replicate in wanted[name]:
                records[name].append(data_set.records(method))
    return records


def _fit_in_batches(task: Task, source: Source, wanted: dict[str, range]) -> dict[str, list[pd.DataFrame]]:
    population = source.population()
    given = {name: method for name, method in task.methods.items() if not isinstance(method, str)}
    methods = {name: BatchedMethod(population, dict(given[name])) for name in wanted}
    records: dict[str, list[pd.DataFrame]] = {name: [] for name in wanted}
    replicates = max(wanted.values(), key=len)
    for part in chunks(len(replicates), population.times.size * len(population.events) // 4):  # About 30 MB.
        counts = population.counts(replicates[part])
        numbers = np.array(replicates[part])
        for name, method in methods.items():
            rows = slice(np.searchsorted(numbers, wanted[name].start), None)
            records[name].extend(method.records(counts[rows], numbers[rows]))
    return records
