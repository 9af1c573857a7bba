"""Summarise an analysis's bootstrap, if it has one, and write its page, its settings and its provenance."""

from dataclasses import asdict
from pathlib import Path

from paneldpd.files import write_text
from paneldpd.inference.draws import goodness_of_fit, summarise
from paneldpd.options import Options
from paneldpd.pipeline.jobs import current_job, listed, read_items
from paneldpd.pipeline.provenance import provenance, software_of
from paneldpd.pipeline.storage import read_description, storable, write_frame, write_json
from paneldpd.reports.analysis_page import Bootstrap, write_page
from paneldpd.reports.pages import config_text
from paneldpd.reports.settings import ReportSettings

with current_job() as job:
    bootstrap = None
    if job.input.draws:
        draws = read_items(listed(job.input.draws))
        bootstrap = Bootstrap(summary=summarise(draws), goodness=goodness_of_fit(draws))
        for table, path in zip(bootstrap, job.output.summaries, strict=True):
            write_frame(table, path)

    config = job.params.config
    options = Options(**job.params.model)
    model = {"gamma": job.params.gamma, **asdict(options), "baseline": options.baseline_name}
    record = provenance(job, config) | {"model": model}
    description = write_page(
        read_description(job.input.findings),
        Path(job.output.page).parent,
        ReportSettings.from_config(job.params.settings),
        bootstrap=bootstrap,
        config=config,
        versions=software_of(record),
    )
    write_json(storable(description), job.output.description)
    write_text(config_text(config), job.output.config)
    write_json(record, job.output.provenance)
