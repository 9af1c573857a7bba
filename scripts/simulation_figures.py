"""Draw the paper's Figures 1 and 2 for one design, and its MSE under each contamination."""

from paneldpd.drawing.style import house_style, save
from paneldpd.paper.comparison import printed_bias, read_printed
from paneldpd.paper.figures import bias_figure, mse_figure
from paneldpd.paper.performance import in_paper_scale, is_fixed, select_restricted
from paneldpd.paper.scenarios import PAPER_DESIGNS, Design
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame

with current_job() as job, house_style():
    design = Design.from_config(job.wildcards.design, job.params.design)
    rows = in_paper_scale(read_frame(job.input.measures), design)
    rows = rows[is_fixed(rows)]
    setting = f"Simulated data, design {design.name}, ζ fixed at {design.zeta:g}"

    contamination = job.params.contamination
    bias_rows = rows[rows["contamination"] == contamination]
    in_paper = design.name in PAPER_DESIGNS and contamination == "paper"
    for restricted, paths in ((False, job.output.unrestricted), (True, job.output.restricted)):
        selected, case = select_restricted(bias_rows, restricted)
        printed = printed_bias(read_printed(job.outside.printed), restricted) if in_paper else None
        figure = bias_figure(selected, printed, title=f"Bias, {case}. {setting}, contamination {contamination}")
        save(figure, paths)

    selected, case = select_restricted(rows, restricted=True)
    figure = mse_figure(selected, title=f"MSE, {case}. {setting}")
    save(figure, job.output.mse)
