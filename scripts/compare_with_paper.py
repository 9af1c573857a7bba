from paneldpd.files import write_csv
from paneldpd.paper.comparison import compare_simulation, mse_below_squared_bias, read_printed
from paneldpd.paper.scenarios import Design
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame

with current_job() as job:
    printed = read_printed(job.outside.printed)
    designs = {name: Design.from_config(name, settings) for name, settings in job.params.designs.items()}
    comparison = compare_simulation(printed, read_frame(job.input.measures), read_frame(job.input.losses), designs)
    write_csv(comparison, job.output.comparison)
    write_csv(mse_below_squared_bias(printed), job.output.check)
