from paneldpd.inference.bootstrap import bootstrap
from paneldpd.options import Options
from paneldpd.pipeline.jobs import current_job, gamma_of, numbers
from paneldpd.pipeline.storage import read_stored_panel, write_frame

with current_job() as job:
    panel, options = read_stored_panel(job.input.panel), Options(**job.params.model)
    draws = bootstrap(panel, options, gamma_of(job.wildcards.gamma), job.params.seed, numbers(job.wildcards.batch))
    write_frame(draws, job.output[0])
