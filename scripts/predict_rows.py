from paneldpd.files import write_csv
from paneldpd.options import Options
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_json, read_stored_panel
from paneldpd.reports.analysis import predictions, reported_fit

with current_job() as job:
    panel, tuning = read_stored_panel(job.input.panel), read_json(job.input.tuning)
    result = reported_fit(panel, Options(**job.params.model), job.params.gamma, tuning)
    write_csv(predictions(result, job.outside.rows).assign(status=result.status), job.output.table)
