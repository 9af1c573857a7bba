"""Show what confining the search around the true value does, and run the paper's algorithm as printed."""

from paneldpd.files import write_csv
from paneldpd.paper.experiments.box import algorithm_experiment, box_experiment
from paneldpd.pipeline.jobs import current_job

with current_job() as job:
    table = box_experiment(seed=job.params.seed, replicates=job.params.replicates)
    write_csv(table, job.output.table)
    table = algorithm_experiment(seed=job.params.seed, replicates=job.params.replicates, **job.params.scp)
    write_csv(table, job.output.algorithm)
