"""Write the page of the whole run, the configuration that it followed, and its provenance."""

from paneldpd.files import write_text
from paneldpd.paper.comparison import read_printed, read_table
from paneldpd.paper.page import Study
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.provenance import provenance, software_of
from paneldpd.pipeline.storage import read_description, read_frame, write_json
from paneldpd.reports.pages import config_text

with current_job() as job:
    analyses = []
    for settings, path in zip(job.params.analyses, job.input.descriptions, strict=True):
        analyses.append(read_description(path) | settings)
    record = provenance(job, job.params.config)
    study = Study(
        config=job.params.config,
        versions=software_of(record),
        tabled=job.params.tabled,
        analyses=analyses,
        printed=read_printed(job.outside.printed),
        measures=read_frame(job.input.measures),
        losses=read_frame(job.input.losses),
        verdicts=read_table(job.input.claims),
        ratios=read_table(job.input.ratios),
        comparison=read_table(job.input.comparison),
        box=read_table(job.input.box),
        algorithm=read_table(job.input.algorithm),
    )
    write_text(study.page(), job.output.page)
    write_text(config_text(job.params.config), job.output.config)
    write_json(record, job.output.provenance)
