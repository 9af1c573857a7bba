"""A study run without Snakemake or its cache, so that tests of the numbers are quick."""

from collections import defaultdict

import pandas as pd
import yaml
from support import ROOT

from paneldpd.pipeline import configuration
from paneldpd.pipeline.fingerprints import digest
from paneldpd.studies.checks import check_study
from paneldpd.studies.design import Study
from paneldpd.studies.running import Source, fit_task
from paneldpd.studies.summary import Part, summarise
from paneldpd.studies.tasks import jobs

SCHEMA = yaml.safe_load((ROOT / "workflow/schemas/config.schema.yaml").read_text(encoding="utf-8"))
DEFAULTS = yaml.safe_load((ROOT / "config.yaml").read_text(encoding="utf-8"))


def checked(settings, folder=ROOT):
    """The study, after every check that comes before the jobs."""
    config = configuration.checked(DEFAULTS | {"studies": {"trial": settings}}, SCHEMA)
    study = Study("trial", config["studies"]["trial"])
    paths = {name: folder / name for name in study.files}
    check_study(study, paths, data_keys=list(SCHEMA["$defs"]["study_data"]["properties"]))
    return study


def run(settings, folder=ROOT, batch_size="auto"):
    """The tables of all its cells and methods."""
    study = checked(settings, folder)
    paths = {name: str(folder / name) for name in study.files}
    records = defaultdict(list)
    for job in jobs(study, batch_size):
        for task in job:
            source = Source(task.settings, task.generator, 1, paths)
            wanted = dict.fromkeys(task.methods, range(task.first, task.last + 1))
            for method, tables in fit_task(task, source, wanted).items():
                records[digest(task.settings), method] += tables
    parts = summarise(study, lambda cell, method: pd.concat(records[digest(cell.settings), method], ignore_index=True))
    return Part(*(pd.concat(tables, ignore_index=True) for tables in zip(*parts, strict=True)))


def measure(results, name, *by, column="value"):
    """One measure, indexed by these columns."""
    rows = results.performance[results.performance["measure"] == name]
    return rows.set_index(list(by))[column].sort_index()
