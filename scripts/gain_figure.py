"""Draw when DPD has a lower loss than the MLE in the simulation."""

from paneldpd.drawing.style import house_style, save
from paneldpd.paper.comparison import read_table
from paneldpd.paper.figures import gain_figure
from paneldpd.pipeline.jobs import current_job

with current_job() as job, house_style():
    figure = gain_figure(read_table(job.input.ratios))
    save(figure, job.output.figure)
