from paneldpd.jobs import current_job
from paneldpd.output.pages import config_text
from paneldpd.output.reports import analysis_report, read_description
from paneldpd.storage import write_text

with current_job() as job:
    page = analysis_report(
        job.params.config, job.params.title, read_description(job.input.description), dict(job.input.items())
    )
    write_text(page, job.output.page)
    write_text(config_text(job.params.config), job.output.config)
