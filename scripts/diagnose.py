from paneldpd.estimation.estimate import estimate_panel
from paneldpd.estimators import choose_estimator
from paneldpd.files import write_csv, write_text
from paneldpd.options import Options
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame, read_json, read_stored_panel, storable, write_frame, write_json
from paneldpd.reports.content.description import Findings

with current_job() as job:
    params = job.params
    tuning = read_json(job.input.tuning)
    options = Options(**params.model)
    estimator = choose_estimator(params.gamma, options).tuned(tuning["chosen"])
    estimate = estimate_panel(read_stored_panel(job.input.panel), options, estimator)

    findings = Findings(estimate, by=params.by, hypotheses=params.tests, seed=abs(params.seed))
    description = findings.description(
        tuning, params.simulated, estimates=read_frame(job.input.estimates), bootstrap=read_frame(job.input.bootstrap)
    )
    write_json(storable(description), job.output.description)
    write_frame(findings.curves, job.output.curves)
    write_text(description["methods"], job.output.methods)
    write_text(findings.effects_table(params.title).latex(), job.output.effects_tex)
    for name, table in findings.tables.items():
        labelled = params.simulated and name not in ("unusual_subjects", "set_aside")
        write_csv(table.assign(data="simulated") if labelled else table, getattr(job.output, name))
