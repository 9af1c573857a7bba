from functools import cache, partial
from itertools import groupby

import pandas as pd

from paneldpd.paper.scenarios import Design, counts_from_frame
from paneldpd.paper.simulation import Batch
from paneldpd.pipeline.jobs import Item, current_job, listed, read_item

with current_job() as job:
    design = Design.from_config(job.wildcards.design, job.params.design)
    for epsilon, group in groupby(listed([job.input.data]), lambda item: item["epsilon"]):
        items = list(group)

        @cache
        def batch(items: list[Item] = items) -> Batch:
            return Batch(design, [counts_from_frame(read_item(item)) for item in items])

        def fits(gamma: str, items: list[Item] = items) -> pd.DataFrame:
            return pd.concat(
                table.assign(contamination=item["contamination"], design=design.name, epsilon=float(item["epsilon"]))
                for item, table in zip(items, batch().fits(float(gamma)), strict=True)
            )

        for gamma in job.params.gammas:
            path = f"{design.cache(epsilon)}/fits/gamma={gamma}/{job.wildcards.batch}.parquet"
            job.cached(path, [items, gamma], partial(fits, gamma), design=design.name, epsilon=epsilon, simulated=True)
    job.list_items()
