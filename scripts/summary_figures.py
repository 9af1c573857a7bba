"""Draw the figures that span the simulation's designs: when DPD wins, and which γ each rule chose."""

from paneldpd.drawing.style import house_style, save
from paneldpd.paper.comparison import read_table
from paneldpd.paper.figures import chosen_gamma_figure, gain_figure
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame

with current_job() as job, house_style():
    save(gain_figure(read_table(job.input.ratios)), job.output.gain)
    save(chosen_gamma_figure(read_frame(job.input.chosen)), job.output.chosen_gamma)
