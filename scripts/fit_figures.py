from paneldpd.drawing.style import house_style, save
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame
from paneldpd.reports.figures import curves_figure, fitted_figure, path_figure

with current_job() as job, house_style():
    title, curves = job.params.title, read_frame(job.input.curves)
    estimates = read_frame(job.input.estimates)
    estimates = estimates[estimates["restricted"] == estimates["restricted"].any()]
    gamma, where = curves.attrs["gamma"], ", at average covariates" * curves.attrs["covariates"]
    means = read_frame(job.input.means)
    means = means[means["gamma"].isin([*job.params.gammas, gamma])]
    save(fitted_figure(means, f"{title}: observed and fitted mean counts"), job.output.fitted)
    save(path_figure(estimates, gamma, f"{title}: estimates against γ"), job.output.path)
    save(curves_figure(curves, f"{title}: mean curves and 95% bands, γ = {gamma:g}{where}"), job.output.curves)
