from paneldpd.design.specification import Options
from paneldpd.inference.bootstrap import bootstrap
from paneldpd.pipeline.jobs import current_job, numbers
from paneldpd.pipeline.storage import read_stored_panel, write_frame

with current_job() as job:
    panel, options = read_stored_panel(job.input.panel), Options(**job.params.model)
    draws = bootstrap(panel, options, float(job.wildcards.gamma), job.params.seed, numbers(job.wildcards.batch))
    write_frame(draws, job.output[0])
