from paneldpd.errors import collected_warnings
from paneldpd.estimation.estimate import estimate_panel
from paneldpd.estimators import choose_estimator
from paneldpd.files import write_csv
from paneldpd.options import Options
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_json, read_stored_panel
from paneldpd.reports.analysis import predictions

with current_job() as job:
    options = Options(**job.params.model)
    estimator = choose_estimator(job.params.gamma, options).tuned(read_json(job.input.tuning)["chosen"])
    estimate = estimate_panel(read_stored_panel(job.input.panel), options, estimator)
    with collected_warnings() as assumed:
        table = predictions(estimate, job.outside.rows).assign(status=estimate.status_name)
    write_csv(table.assign(note=" ".join(assumed)) if assumed else table, job.output.table)
