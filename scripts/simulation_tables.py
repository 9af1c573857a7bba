"""Write the paper's Tables 1 to 6 for one design."""

from paneldpd.paper.scenarios import Design
from paneldpd.paper.tables import simulation_tables
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame

with current_job() as job:
    design = Design.from_config(job.wildcards.design, job.params.design)
    measures = read_frame(job.input.measures)
    losses = read_frame(job.input.losses)
    tables = simulation_tables(design, contamination=job.params.contamination, measures=measures, losses=losses)
    for table, csv, tex in zip(tables, job.output.csv, job.output.tex, strict=True):
        table.write(csv, tex)
