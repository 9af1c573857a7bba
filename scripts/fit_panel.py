from paneldpd.options import Options
from paneldpd.pipeline.jobs import current_job, gamma_of
from paneldpd.pipeline.storage import read_stored_panel, write_frame
from paneldpd.reports.analysis import estimates_table, fit_panel, observed_and_fitted

with current_job() as job:
    fits = fit_panel(read_stored_panel(job.input.panel), Options(**job.params.model), gamma_of(job.wildcards.gamma))
    write_frame(estimates_table(fits), job.output.estimates)
    write_frame(observed_and_fitted(fits), job.output.means)
