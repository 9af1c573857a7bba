import pandas as pd

from paneldpd.files import write_text
from paneldpd.paper.comparison import read_printed
from paneldpd.paper.page import Study
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_description, read_frame
from paneldpd.reports.pages import config_text

with current_job() as job:
    files = zip(job.params.analyses, job.input.descriptions, strict=True)
    text = {"estimator": "str", "design": "str", "better": "str", "worse": "str"}
    study = Study(
        config=job.params.config,
        tabled=job.params.tabled,
        analyses=[read_description(description) | about for about, description in files],
        printed=read_printed(job.outside.printed),
        **{name: read_frame(getattr(job.input, name)) for name in ("measures", "losses")},
        **{name: pd.read_csv(getattr(job.input, name), dtype=text) for name in ("ratios", "comparison", "box")},
    )
    write_text(study.page(), job.output.page)
    write_text(config_text(job.params.config), job.output.config)
