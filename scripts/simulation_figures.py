from paneldpd.drawing.style import house_style, save
from paneldpd.paper.figures import bias_figure, mse_figure
from paneldpd.paper.performance import in_paper_scale, is_fixed, under
from paneldpd.paper.scenarios import Design
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame

with current_job() as job, house_style():
    design = Design.from_config(job.wildcards.design, job.params.design)
    rows = in_paper_scale(read_frame(job.input.measures), design)
    rows = rows[is_fixed(rows)]
    setting = f"Simulated data, design {design.name}, ζ fixed at {design.zeta:g}"
    for case in ("unrestricted", "restricted"):
        own, words = under(rows[rows["contamination"] == job.params.contamination], case == "restricted")
        save(
            bias_figure(own, f"Bias, {words}. {setting}, contamination {job.params.contamination}"),
            getattr(job.output, case),
        )
    own, words = under(rows, restricted=True)
    save(mse_figure(own, f"MSE, {words}. {setting}"), job.output.mse)
