from paneldpd.estimation.warming import warm
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import write_text

with current_job() as job:
    warm(job.wildcards.part)
    write_text("The compiled code lies beside the package, or in NUMBA_CACHE_DIR.\n", job.output.marker)
