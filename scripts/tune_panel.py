from paneldpd.options import Options
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_stored_panel, write_json
from paneldpd.reports.analysis import tune

with current_job() as job:
    panel = read_stored_panel(job.input.panel)
    write_json(tune(panel, Options(**job.params.model), **job.params.tuning), job.output.tuning)
