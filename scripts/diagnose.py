from paneldpd.files import write_csv, write_text
from paneldpd.options import Options
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame, read_json, read_stored_panel, storable, write_frame, write_json
from paneldpd.reports.analysis import reported_fit
from paneldpd.reports.content.description import Findings

with current_job() as job:
    tuning, params = read_json(job.input.tuning), job.params
    result = reported_fit(read_stored_panel(job.input.panel), Options(**params.model), params.gamma, tuning)
    found = Findings(result, params.by, params.tests, abs(params.seed))
    stored = (read_frame(path) for path in (job.input.estimates, job.input.bootstrap))
    description = found.description(tuning, params.simulated, *stored)
    write_json(storable(description), job.output.description)
    write_frame(found.curves, job.output.curves)
    write_text(description["methods"], job.output.methods)
    write_text(found.effects_table(params.title).latex(), job.output.effects_tex)
    for name, table in found.tables().items():
        labelled = params.simulated and name not in ("unusual_subjects", "set_aside")
        write_csv(table.assign(data="simulated") if labelled else table, getattr(job.output, name))
