from paneldpd.paper.scenarios import Design, counts_from_frame
from paneldpd.paper.simulation import Batch
from paneldpd.pipeline.jobs import current_job, is_stale, listed, read_item, write_item

with current_job() as job:
    design, kind = Design.from_config(job.wildcards.design, job.params.design), job.wildcards.contamination
    due = []
    for data in listed([job.input.data]):
        if data["contamination"] == kind:
            path = f"{design.cache(data['epsilon'])}/{kind}/tuned/{job.wildcards.batch}.parquet"
            item = job.item(
                path, [data, job.params.tuning], design=design.name, epsilon=data["epsilon"], simulated=True
            )
            if is_stale(item):
                due.append((item, counts_from_frame(read_item(data))))
    tables = Batch(design, [scenario for _, scenario in due]).tuned(**job.params.tuning) if due else []
    for (item, _), table in zip(due, tables, strict=True):
        write_item(item, table.assign(contamination=kind, design=design.name, epsilon=float(item["epsilon"])))
    job.list_items()
