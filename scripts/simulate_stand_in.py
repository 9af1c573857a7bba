from paneldpd.jobs import current_job
from paneldpd.storage import write_csv
from paneldpd.studies.scenarios import stand_in_sample

with current_job() as job:
    write_csv(stand_in_sample(job.params.seed), job.output[0])
