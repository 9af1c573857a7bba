from paneldpd.paper.scenarios import stand_in_sample
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import write_csv

with current_job() as job:
    write_csv(stand_in_sample(job.params.seed), job.output.data)
