"""Compile one part of the engine."""

from paneldpd.api.warming import warm
from paneldpd.files import write_text
from paneldpd.pipeline.jobs import current_job

with current_job() as job:
    warm(job.wildcards.part)
    write_text("The compiled code lies beside the package, or in NUMBA_CACHE_DIR.\n", job.output.marker)
