from paneldpd.drawing.style import house_style, save
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_description, read_frame
from paneldpd.reports.figures.answer import curves_figure, forest_figure, residuals_figure
from paneldpd.reports.figures.estimators import fitted_figure, path_figure

with current_job() as job, house_style():
    title = job.params.title
    about = read_description(job.input.description)
    estimates = read_frame(job.input.estimates)
    gamma = None if about["screened"] else about["gamma"]

    forest = forest_figure(
        about["forest"],
        about["rivals"],
        about["sensitive"],
        measure=about["measure"],
        plain=about["plain"],
        title=title,
    )
    save(forest, job.output.forest)
    curves_title = f"{title}: fitted curves ({about['drawn']}) over nonparametric ones"
    save(curves_figure(read_frame(job.input.curves), curves_title), job.output.curves)
    residuals_title = f"{title}: residuals ({about['drawn']})"
    save(residuals_figure(about["residuals"], about["bins"], residuals_title), job.output.residuals)
    gammas = [*job.params.gammas, gamma]
    fitted = fitted_figure(read_frame(job.input.means), estimates, gammas, f"{title}: observed and fitted mean counts")
    save(fitted, job.output.fitted)
    save(path_figure(estimates, gamma, f"{title}: estimates against γ"), job.output.path)
