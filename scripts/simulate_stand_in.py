"""Simulate a stand-in for the paper's unpublished sample."""

from paneldpd.files import write_csv
from paneldpd.paper.scenarios import stand_in_sample
from paneldpd.pipeline.jobs import current_job

with current_job() as job:
    write_csv(stand_in_sample(job.params.seed), job.output.data)
