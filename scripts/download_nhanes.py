from paneldpd.paper.nhanes.files import download
from paneldpd.pipeline.jobs import current_job

with current_job() as job:
    download(job.params.url, job.output.file, job.params.advice)
