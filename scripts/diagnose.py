"""Write the tables and figures of the fit that the report is about, and keep its description for the page."""

from pathlib import Path

from paneldpd.estimation.estimate import estimate_panel
from paneldpd.estimators import choose_estimator, possible_gammas
from paneldpd.options import Options
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame, read_json, read_stored_panel, storable, write_frame, write_json
from paneldpd.reports.folder import OtherFits, write_results
from paneldpd.reports.settings import ReportSettings

with current_job() as job:
    params = job.params
    options = Options(**params.model)
    others = OtherFits(
        gammas=possible_gammas(params.gammas, options) if params.gammas else [],
        tuning=read_json(job.input.tuning),
        estimates=read_frame(job.input.estimates),
        means=read_frame(job.input.means),
    )
    estimator = choose_estimator(params.gamma, options).tuned(others.tuning["chosen"])
    estimate = estimate_panel(read_stored_panel(job.input.panel), options, estimator)

    settings = ReportSettings.from_config(params.settings | vars(job.outside))
    description = write_results(estimate, Path("results/analyses", job.wildcards.name), settings, others)
    write_frame(description.pop("curves"), job.output.curves)
    write_json(storable(description), job.output.findings)
