"""Fit one batch of simulated data sets by the default estimator, and at the γ that each rule chooses."""

from paneldpd.paper.scenarios import Design, counts_from_frame
from paneldpd.paper.tuned import TOGETHER, TunedBatch
from paneldpd.pipeline.jobs import current_job, is_stale, listed, numbers, read_item, write_item

with current_job() as job:
    design = Design.from_config(job.wildcards.design, job.params.design)
    contamination = job.wildcards.contamination
    tuning = job.params.tuning

    stale = []  # For each ε: the item to write, and that of its data.
    for data in listed([job.input.data]):
        if data["contamination"] != contamination:
            continue
        path = f"{design.cache(data['epsilon'])}/{contamination}/tuned/{job.wildcards.batch}.parquet"
        item = job.item(path, basis=[data, tuning], design=design.name, epsilon=data["epsilon"], simulated=True)
        if is_stale(item):
            stale.append((item, data))

    scenarios_at_once = max(1, TOGETHER // len(numbers(job.wildcards.batch)))
    for first in job.steps(range(0, len(stale), scenarios_at_once)):
        group = stale[first : first + scenarios_at_once]
        batch = TunedBatch(design, [counts_from_frame(read_item(data)) for _, data in group])
        tables = batch.tuned(grid=tuning["grid"], pilots=tuning["pilots"])
        for (item, _), table in zip(group, tables, strict=True):
            table = table.assign(contamination=contamination, design=design.name, epsilon=float(item["epsilon"]))
            write_item(item, table)
    job.list_items()
