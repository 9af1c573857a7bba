import pandas as pd

from paneldpd.paper.page import run_report
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame, write_text
from paneldpd.reports.pages import config_text, read_description

with current_job() as job:
    files = zip(job.params.titles.items(), job.input.descriptions, job.input.fitted, job.input.paths, strict=True)
    analyses = [
        {**read_description(description), "name": name, "title": title, "fitted": fitted, "path": path}
        for (name, title), description, fitted, path in files
    ]
    tables = {
        name: pd.read_csv(job.input[name], dtype={"estimator": "str", "design": "str"})
        for name in ("claims", "comparison", "box")
    }
    page = run_report(
        job.params.config, analyses, {**tables, "losses": read_frame(job.input.losses)}, job.input.figures
    )
    write_text(page, job.output.page)
    write_text(config_text(job.params.config), job.output.config)
