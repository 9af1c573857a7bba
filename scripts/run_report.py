"""Write the page of the whole run, the configuration that it followed, and its provenance."""

import pandas as pd

from paneldpd.files import write_text
from paneldpd.paper.comparison import read_printed
from paneldpd.paper.page import Study
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.provenance import software_of
from paneldpd.pipeline.storage import read_description, read_frame, write_json
from paneldpd.reports.pages import config_text

# Without this, a γ such as "0" or a design such as "2024" would be read as a number.
TEXT_COLUMNS = {"estimator": "str", "design": "str", "better": "str", "worse": "str"}

with current_job() as job:
    analyses = []
    for settings, path in zip(job.params.analyses, job.input.descriptions, strict=True):
        analyses.append(read_description(path) | settings)
    provenance = job.provenance(job.params.config)
    study = Study(
        config=job.params.config,
        versions=software_of(provenance),
        tabled=job.params.tabled,
        analyses=analyses,
        printed=read_printed(job.outside.printed),
        measures=read_frame(job.input.measures),
        losses=read_frame(job.input.losses),
        ratios=pd.read_csv(job.input.ratios, dtype=TEXT_COLUMNS),
        comparison=pd.read_csv(job.input.comparison, dtype=TEXT_COLUMNS),
        box=pd.read_csv(job.input.box, dtype=TEXT_COLUMNS),
    )
    write_text(study.page(), job.output.page)
    write_text(config_text(job.params.config), job.output.config)
    write_json(provenance, job.output.provenance)
