"""Refit one share of an analysis's bootstrap samples. Batches that are already cached are skipped."""

from functools import partial

from paneldpd.estimators import choose_estimator, compared_estimators
from paneldpd.inference.bootstrap import bootstrap
from paneldpd.options import Options
from paneldpd.pipeline.configuration import batches
from paneldpd.pipeline.jobs import current_job, numbers
from paneldpd.pipeline.storage import read_json, read_stored_panel

with current_job() as job:
    params = job.params
    panel = read_stored_panel(job.input.panel)
    tuning = read_json(job.input.tuning)
    options = Options(**params.model)
    reported = choose_estimator(params.gamma, options).tuned(tuning["chosen"])

    work = []
    for estimator in compared_estimators(reported, params.gammas, tuning["chosen"], options):
        usual = tuning["bootstrap"]["reported" if estimator.name == reported.name else "compared"]
        samples = usual if params.size == "auto" else params.size
        work += [(estimator, batch) for batch in batches(samples, params.batch_size, usual)]
    for estimator, batch in job.steps(work[int(job.wildcards.share) - 1 :: params.shares]):
        job.cached(
            f"{params.cache}/gamma={estimator.name}/bootstrap/{batch}.parquet",
            [job.digests[job.input.panel], params.model, params.seed, estimator.name],
            partial(bootstrap, panel, options, estimator, params.seed, numbers(batch)),
        )
    job.list_items()
