from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import write_text
from paneldpd.reports.pages import analysis_report, config_text, read_description

with current_job() as job:
    page = analysis_report(
        job.params.config, job.params.title, read_description(job.input.description), dict(job.input.items())
    )
    write_text(page, job.output.page)
    write_text(config_text(job.params.config), job.output.config)
