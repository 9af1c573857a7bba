from functools import partial
from itertools import product

import pandas as pd

from paneldpd.paper.scenarios import Design, counts_to_frame, generate
from paneldpd.pipeline.jobs import current_job, numbers

with current_job() as job:
    design, batch = Design.from_config(job.wildcards.design, job.params.design), job.wildcards.batch

    def data(contamination: str, epsilon: str) -> pd.DataFrame:
        return counts_to_frame(
            generate(design, contamination, float(epsilon), job.params.seed, numbers(batch)), numbers(batch)
        )

    for epsilon, kind in product(job.params.epsilons, job.params.contaminations):
        path = f"{design.cache(epsilon)}/{kind}/data/{batch}.parquet"
        scenario = {"design": design.name, "epsilon": epsilon, "contamination": kind, "simulated": True}
        job.cached(path, [job.params.design, job.params.seed], partial(data, kind, epsilon), **scenario)
    job.list_items()
