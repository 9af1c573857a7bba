from paneldpd.jobs import current_job
from paneldpd.storage import write_csv
from paneldpd.studies.box_experiment import box_experiment

with current_job() as job:
    write_csv(box_experiment(job.params.seed, job.params.replicates), job.output[0])
