"""Fetch one of the survey's files."""

from pathlib import Path

from paneldpd.paper.nhanes.files import download
from paneldpd.pipeline.jobs import current_job

with current_job() as job:
    # The survey's files are fixed, so new code is no reason to fetch them again.
    if not Path(job.output.file).exists():
        download(job.params.url, target=job.output.file, advice=job.params.advice)
