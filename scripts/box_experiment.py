"""Show what confining the search around the true value does to the MSE."""

from paneldpd.files import write_csv
from paneldpd.paper.box_experiment import box_experiment
from paneldpd.pipeline.jobs import current_job

with current_job() as job:
    table = box_experiment(seed=job.params.seed, replicates=job.params.replicates)
    write_csv(table, job.output.table)
