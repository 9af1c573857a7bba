"""Work out a trial's sample size or power, before there are any data."""

from paneldpd.drawing.style import house_style, save
from paneldpd.files import write_csv
from paneldpd.pipeline.jobs import current_job
from paneldpd.trials.figures import power_figure
from paneldpd.trials.sample_size import sample_size

with current_job() as job, house_style():
    table = sample_size(**job.params.design)
    write_csv(table, job.output.table)
    save(power_figure(table, "Power"), job.output.figures)
