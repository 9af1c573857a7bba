from pathlib import Path

from paneldpd.paper.nhanes.files import download
from paneldpd.pipeline.jobs import current_job

with current_job() as job:
    if not Path(
        job.output.file
    ).exists():  # The survey's files are fixed, so new code is no reason to fetch them again.
        download(job.params.url, job.output.file, job.params.advice)
