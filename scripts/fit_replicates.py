"""Fit one batch of a design's simulated data sets at each fixed γ. Fits that are already cached are skipped."""

from itertools import groupby

import pandas as pd

from paneldpd.paper.scenarios import Design, counts_from_frame
from paneldpd.paper.simulation import Batch
from paneldpd.pipeline.jobs import current_job, is_stale, listed, read_item, write_item

with current_job() as job:
    design = Design.from_config(job.wildcards.design, job.params.design)
    for epsilon, group in groupby(listed([job.input.data]), key=lambda item: item["epsilon"]):
        data_items = list(group)  # One for each contamination.

        stale = {}
        for gamma in job.params.gammas:
            path = f"{design.cache(epsilon)}/fits/gamma={gamma}/{job.wildcards.batch}.parquet"
            item = job.item(path, basis=[data_items, gamma], design=design.name, epsilon=epsilon, simulated=True)
            if is_stale(item):
                stale[gamma] = item
        if not stale:
            continue

        batch = Batch(design, [counts_from_frame(read_item(data)) for data in data_items])
        for gamma, item in stale.items():
            tables = [
                table.assign(contamination=data["contamination"], design=design.name, epsilon=float(epsilon))
                for data, table in zip(data_items, batch.fits(float(gamma)), strict=True)
            ]
            write_item(item, pd.concat(tables))
    job.list_items()
