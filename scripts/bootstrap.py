from functools import partial
from pathlib import Path

from paneldpd.inference.bootstrap import bootstrap
from paneldpd.options import Options
from paneldpd.pipeline.configuration import batches, estimators
from paneldpd.pipeline.jobs import current_job, gamma_of, numbers
from paneldpd.pipeline.storage import read_json, read_stored_panel

with current_job() as job:
    panel, tuning, params = read_stored_panel(job.input.panel), read_json(job.input.tuning), job.params
    reported, work = gamma_of(tuning["chosen"].get(params.gamma, params.gamma)), []
    for gamma in estimators(params.gammas, tuning["chosen"], params.gamma):
        usual = tuning["bootstrap"]["reported" if gamma_of(gamma) == reported else "compared"]
        work += [
            (gamma, own) for own in batches(usual if params.size == "auto" else params.size, params.batch_size, usual)
        ]
    for gamma, batch in work[int(job.wildcards.share) - 1 :: params.shares]:
        job.cached(
            f"{Path(job.input.panel).parent}/gamma={gamma}/bootstrap/{batch}.parquet",
            [job.digests[job.input.panel], params.model, params.seed, gamma],
            partial(bootstrap, panel, Options(**params.model), gamma_of(gamma), params.seed, numbers(batch)),
        )
    job.list_items()
