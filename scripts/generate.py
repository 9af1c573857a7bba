from functools import cache, partial
from itertools import product

import pandas as pd

from paneldpd.paper.scenarios import Design, clean_counts, contaminated, counts_to_frame
from paneldpd.pipeline.jobs import current_job, numbers

with current_job() as job:
    design, batch = Design.from_config(job.wildcards.design, job.params.design), job.wildcards.batch
    seed, replicates = job.params.seed, numbers(batch)
    clean = cache(partial(clean_counts, design, seed, replicates))

    def data(kind: str, epsilon: str) -> pd.DataFrame:
        return counts_to_frame(contaminated(design, clean(), kind, float(epsilon), seed, replicates), replicates)

    for epsilon, kind in product(job.params.epsilons, job.params.contaminations):
        path = f"{design.cache(epsilon)}/{kind}/data/{batch}.parquet"
        scenario = {"design": design.name, "epsilon": epsilon, "contamination": kind, "simulated": True}
        job.cached(path, [job.params.design, seed], partial(data, kind, epsilon), **scenario)
    job.list_items()
