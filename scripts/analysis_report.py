from os.path import relpath
from pathlib import Path

from paneldpd.files import write_text
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_description
from paneldpd.reports.pages import analysis_report, config_text, read_paper_tables

with current_job() as job:
    folder = relpath(Path(job.input.stacked).parent, Path(job.output.page).parent)
    content = read_description(job.input.description) | {
        "paper_tables": read_paper_tables(job.input.tables),
        "folder": folder,
    }
    write_text(analysis_report(job.params.config, job.params.title, content, vars(job.input)), job.output.page)
    write_text(config_text(job.params.config), job.output.config)
