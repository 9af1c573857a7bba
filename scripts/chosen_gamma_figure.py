"""Draw how often each rule chose each γ in the simulation."""

from paneldpd.drawing.style import house_style, save
from paneldpd.paper.figures import chosen_gamma_figure
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame

with current_job() as job, house_style():
    title = "The γ that each rule chooses on simulated data. A bubble's area is the share of replicates"
    figure = chosen_gamma_figure(read_frame(job.input.chosen), title)
    save(figure, job.output.figure)
