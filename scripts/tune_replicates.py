from functools import partial

import pandas as pd

from paneldpd.paper.scenarios import Design, counts_from_frame
from paneldpd.paper.simulation import tune_replicates
from paneldpd.pipeline.jobs import Item, current_job, listed, read_item

with current_job() as job:
    design, kind = Design.from_config(job.wildcards.design, job.params.design), job.wildcards.contamination

    def fits(item: Item) -> pd.DataFrame:
        found = tune_replicates(design, *counts_from_frame(read_item(item)), **job.params.tuning)
        return found.assign(contamination=kind, design=design.name, epsilon=float(item["epsilon"]))

    for item in listed([job.input.data]):
        if item["contamination"] == kind:
            path = f"{design.cache(item['epsilon'])}/{kind}/tuned/{job.wildcards.batch}.parquet"
            about = {"design": design.name, "epsilon": item["epsilon"], "simulated": True}
            job.cached(path, [item, job.params.tuning], partial(fits, item), **about)
    job.list_items()
