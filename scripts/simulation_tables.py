from paneldpd.paper.scenarios import Design
from paneldpd.paper.tables import simulation_tables
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame

with current_job() as job:
    design = Design.from_config(job.wildcards.design, job.params.design)
    tables = simulation_tables(
        design, job.params.contamination, read_frame(job.input.measures), read_frame(job.input.losses)
    )
    for table, csv, tex in zip(tables, job.output.csv, job.output.tex, strict=True):
        table.write(csv, tex)
