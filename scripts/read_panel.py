import warnings
from dataclasses import replace

from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import write_panel
from paneldpd.reading.reader import read_panel

# The panel keeps its warnings for the report.
with current_job() as job, warnings.catch_warnings(action="ignore", category=UserWarning):
    panel = read_panel(job.input.generated[0] if job.input.generated else job.outside.data, **job.params.reading)
    write_panel(replace(panel, source=job.params.source), job.output.panel)
