"""Gather a study's estimates in one file, and work out its performance measures."""

import json
from collections import defaultdict
from contextlib import ExitStack

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from paneldpd.files import atomically, write_csv
from paneldpd.pipeline.fingerprints import digest
from paneldpd.pipeline.jobs import current_job, listed, read_items
from paneldpd.pipeline.storage import write_frame
from paneldpd.studies.design import Study
from paneldpd.studies.summary import summarise

TEXTS = ["method", "parameter", "failure", "status"]  # A dictionary of the numbers would only cost time.

with current_job() as job:
    study = Study(job.wildcards.study, json.loads(job.params.study))
    items = defaultdict(list)
    for item in listed(job.input.fits):
        items[item["cell"], item["method"]].append(item)

    summaries = defaultdict(list)
    with atomically(job.output.estimates) as scratch, ExitStack() as open_files:
        writer = None  # It takes one part at a time, so that the estimates are never all in memory.
        for part in summarise(study, lambda cell, method: read_items(items[digest(cell.settings), method])):
            table = pa.Table.from_pandas(part.estimates.assign(simulated=True), preserve_index=False, nthreads=1)
            if writer is None:
                writer = open_files.enter_context(parquet.ParquetWriter(scratch, table.schema, use_dictionary=TEXTS))
            writer.write_table(table)
            for name in ("performance", "failures", "intervals"):
                summaries[name].append(getattr(part, name))

    tables = {name: pd.concat(parts, ignore_index=True) for name, parts in summaries.items()}
    for name, summary in tables.items():
        write_frame(summary, getattr(job.output, name), simulated=True)
    write_csv(tables["performance"].assign(simulated=True), job.output.performance_csv)
