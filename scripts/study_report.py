"""Write a study's page and figures, its settings and its provenance."""

import json
from pathlib import Path

from paneldpd.files import write_text
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.provenance import provenance, software_of
from paneldpd.pipeline.storage import read_frame, write_json
from paneldpd.reports.pages import config_text
from paneldpd.studies.design import Study
from paneldpd.studies.page import StudyPage

with current_job() as job:
    study = Study(job.wildcards.study, json.loads(job.params.study))
    config = {"studies": {study.name: study.config}, "seed": job.params.seed}
    record = provenance(job, config)
    page = StudyPage(
        study,
        performance=read_frame(job.input.performance),
        failures=read_frame(job.input.failures),
        intervals=read_frame(job.input.intervals),
        folder=Path(job.output.page).parent,
    )
    write_text(page.html(config, software_of(record)), job.output.page)
    write_text(config_text(config), job.output.config)
    write_json(record, job.output.provenance)
