"""Draw and fit one share of a study's replicates. What is already cached is skipped."""

from paneldpd.pipeline.jobs import current_job
from paneldpd.studies.running import run_task
from paneldpd.studies.tasks import Task

with current_job() as job:
    for task in job.steps(job.params.tasks):
        run_task(job, Task(**task), folder=f"results/cache/studies/{job.wildcards.study}")
    job.list_items()
