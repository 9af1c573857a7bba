from paneldpd.paper.box_experiment import box_experiment
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import write_csv

with current_job() as job:
    write_csv(box_experiment(job.params.seed, job.params.replicates), job.output.table)
