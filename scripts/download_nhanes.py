from paneldpd.paper.nhanes.files import download
from paneldpd.pipeline.jobs import current_job

with current_job() as job:
    download(job.params.url, job.output[0], job.params.advice)
