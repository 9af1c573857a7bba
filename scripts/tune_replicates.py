from paneldpd.paper.scenarios import Design, counts_from_frame
from paneldpd.paper.simulation import TOGETHER, Batch
from paneldpd.pipeline.jobs import current_job, is_stale, listed, numbers, read_item, write_item

with current_job() as job:
    design, kind = Design.from_config(job.wildcards.design, job.params.design), job.wildcards.contamination
    due, size = [], max(1, TOGETHER // len(numbers(job.wildcards.batch)))
    for data in listed([job.input.data]):
        if data["contamination"] == kind:
            path = f"{design.cache(data['epsilon'])}/{kind}/tuned/{job.wildcards.batch}.parquet"
            about = {"design": design.name, "epsilon": data["epsilon"], "simulated": True}
            if is_stale(item := job.item(path, [data, job.params.tuning], **about)):
                due.append((item, data))
    for some in (due[first : first + size] for first in range(0, len(due), size)):
        tables = Batch(design, [counts_from_frame(read_item(data)) for _, data in some]).tuned(**job.params.tuning)
        for (item, _), table in zip(some, tables, strict=True):
            write_item(item, table.assign(contamination=kind, design=design.name, epsilon=float(item["epsilon"])))
    job.list_items()
