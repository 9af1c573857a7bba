from paneldpd.drawing.style import house_style, save
from paneldpd.labels import USABLE, estimator_label
from paneldpd.pipeline.jobs import current_job
from paneldpd.pipeline.storage import read_frame
from paneldpd.reports.figures import curves_figure, fitted_figure, path_figure

with current_job() as job, house_style():
    title, curves = job.params.title, read_frame(job.input.curves)
    estimates, means, gamma = read_frame(job.input.estimates), read_frame(job.input.means), curves.attrs["gamma"]
    sound = estimates.loc[estimates["status"].isin(USABLE), ["gamma", "restricted"]].drop_duplicates()
    means = means[means["gamma"].isin([*job.params.gammas, gamma]) | means["gamma"].isna()]
    means = means.assign(
        fitted=means["fitted"].where(means.merge(sound.assign(sound=1), "left")["sound"].eq(1).to_numpy())
    )
    save(fitted_figure(means, f"{title}: observed and fitted mean counts"), job.output.fitted)
    estimates = estimates[estimates["restricted"] == estimates["restricted"].any()]
    save(path_figure(estimates, gamma, f"{title}: estimates against γ"), job.output.path)
    which = (
        "MLE, since the reported fit failed"
        if curves.attrs["failed"]
        else estimator_label(gamma if gamma is not None else "default")
    )
    where = ", at average covariates" * curves.attrs["covariates"]
    save(curves_figure(curves, f"{title}: mean curves and 95% bands ({which}){where}"), job.output.curves)
