from paneldpd.design.specification import Options, prepare
from paneldpd.estimation.fitting import fit_prepared
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame, read_json, read_stored_panel, write_csv, write_frame, write_json
from paneldpd.reports.description import describe_analysis

with current_job() as job:
    panel, tuning = read_stored_panel(job.input.panel), read_json(job.input.tuning)
    rule = job.params.gamma if job.params.gamma in tuning["chosen"] else None
    prepared = prepare(panel, Options(**job.params.model))
    result, mle = (
        fit_prepared(panel, *prepared, float(gamma)) for gamma in (tuning["chosen"].get(rule, job.params.gamma), 0)
    )
    unusual = result.unusual_subjects(abs(job.params.seed))
    estimates, bootstrap, goodness = (read_frame(job.input[name]) for name in ("estimates", "bootstrap", "goodness"))
    write_json(
        describe_analysis(result, mle, unusual, estimates, bootstrap, goodness, tuning, rule), job.output.description
    )
    write_frame(result.predict(), job.output.curves, gamma=result.gamma, covariates=bool(len(result.rate_ratios())))
    write_csv(unusual.reset_index(), job.output.unusual)
