"""Set our simulation's results beside those that the paper prints."""

from paneldpd.files import write_csv
from paneldpd.paper.comparison import compare_simulation, mse_below_squared_bias, read_printed
from paneldpd.paper.scenarios import Design
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame

with current_job() as job:
    printed = read_printed(job.outside.printed)
    designs = {name: Design.from_config(name, settings) for name, settings in job.params.designs.items()}
    measures = read_frame(job.input.measures)
    losses = read_frame(job.input.losses)
    comparison = compare_simulation(printed, measures=measures, losses=losses, designs=designs)
    write_csv(comparison, job.output.comparison)
    write_csv(mse_below_squared_bias(printed), job.output.check)
