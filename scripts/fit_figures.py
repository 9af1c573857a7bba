from paneldpd.drawing.style import house_style, save
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_description, read_frame
from paneldpd.reports.figures.answer import curves_figure, forest_figure, residuals_figure
from paneldpd.reports.figures.estimators import fitted_figure, path_figure

with current_job() as job, house_style():
    title, about = job.params.title, read_description(job.input.description)
    estimates, means = read_frame(job.input.estimates), read_frame(job.input.means)
    gamma, which = None if about["screened"] else about["gamma"], about["drawn"]
    save(forest_figure(about["forest"], about["measure"], title), job.output.forest)
    save(
        curves_figure(read_frame(job.input.curves), f"{title}: fitted curves ({which}) over those with no model"),
        job.output.curves,
    )
    save(residuals_figure(about["residuals"], about["bins"], f"{title}: residuals ({which})"), job.output.residuals)
    save(
        fitted_figure(means, estimates, [*job.params.gammas, gamma], f"{title}: observed and fitted mean counts"),
        job.output.fitted,
    )
    save(path_figure(estimates, gamma, f"{title}: estimates against γ"), job.output.path)
