from paneldpd.jobs import current_job
from paneldpd.nhanes.files import download

with current_job() as job:
    download(job.params.url, job.output[0], job.params.advice)
