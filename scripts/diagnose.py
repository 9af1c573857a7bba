from paneldpd.design.specification import prepare
from paneldpd.estimation.result import Fit
from paneldpd.options import Options
from paneldpd.pipeline.jobs import current_job, gamma_of
from paneldpd.pipeline.storage import read_frame, read_json, read_stored_panel, write_csv, write_frame, write_json
from paneldpd.reports.description import describe_analysis

with current_job() as job:
    panel, tuning = read_stored_panel(job.input.panel), read_json(job.input.tuning)
    rule = job.params.gamma if job.params.gamma in tuning["chosen"] else None
    gamma = gamma_of(tuning["chosen"].get(rule, job.params.gamma))
    result = Fit._of(*prepare(panel, Options(**job.params.model)), gamma)
    shown = result if result.converged else result._mle  # A failed fit says nothing of subjects or curves.
    unusual = shown.unusual_subjects(abs(job.params.seed))
    estimates, bootstrap, goodness = (read_frame(job.input[name]) for name in ("estimates", "bootstrap", "goodness"))
    write_json(describe_analysis(result, unusual, estimates, bootstrap, goodness, tuning, rule), job.output.description)
    about = {"gamma": gamma, "failed": not result.converged, "covariates": bool(len(result.rate_ratios()))}
    write_frame(shown.predict(), job.output.curves, **about)
    write_csv(unusual.reset_index(), job.output.unusual)
    write_csv(shown.set_aside, job.output.set_aside)
