from paneldpd.files import write_csv
from paneldpd.paper.box_experiment import box_experiment
from paneldpd.pipeline.jobs import current_job

with current_job() as job:
    write_csv(box_experiment(job.params.seed, job.params.replicates), job.output.table)
