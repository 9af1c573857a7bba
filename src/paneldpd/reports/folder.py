"""An analysis's folder: every table and figure that a fit gives. A new one needs a line here, and none in the rules."""

import hashlib
import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from shutil import copy2
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from paneldpd.drawing.style import house_style, save
from paneldpd.errors import collected_warnings
from paneldpd.estimation.estimate import Estimate
from paneldpd.files import write_csv, write_text
from paneldpd.options import DEFAULT, described
from paneldpd.pipeline.fingerprints import file_digest, read_whole, write_whole
from paneldpd.reports.analysis_page import write_page
from paneldpd.reports.content.cells import with_column
from paneldpd.reports.content.description import Findings
from paneldpd.reports.content.effects import forest_rows, measure_of
from paneldpd.reports.content.groups import in_order, numbers_at_risk
from paneldpd.reports.content.residuals import residual_tables
from paneldpd.reports.figures.curves import curves_figure, first_event_figure
from paneldpd.reports.figures.data import bubble_figure, stacked_figure
from paneldpd.reports.figures.estimators import fitted_figure, path_figure
from paneldpd.reports.figures.forest import forest_figure
from paneldpd.reports.figures.residuals import residuals_figure
from paneldpd.reports.predictions import predictions
from paneldpd.reports.settings import ReportSettings
from paneldpd.software import installed_versions, source_revision
from paneldpd.trials.figures import power_figure, tipping_figure

_DIGESTS = ".paneldpd-report.json"  # The SHA-256 of each file that the last report wrote.
_UNLABELLED = ("unusual_subjects", "set_aside")  # These tables get no column that says "simulated".


class OtherFits(NamedTuple):
    """The paper's analysis of the same data: fits at the fixed `gammas`, and at those that the rules chose."""

    gammas: Sequence[float]
    tuning: Mapping[str, Any]
    estimates: pd.DataFrame
    means: pd.DataFrame


def write_report(
    estimate: Estimate, folder: Path, settings: ReportSettings, show: Callable[[str], object] = str
) -> Path:
    """The tables, figures and page. The workflow takes these two steps in two jobs, to bootstrap during the first."""
    config = _as_config(estimate, settings)
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".partial-", dir=folder) as name:
        scratch = Path(name)
        description = write_results(estimate, scratch, settings, show=show)
        show("the page")
        write_page(description, scratch, settings, bootstrap=None, config=config, versions=installed_versions())
        _write_provenance(estimate, scratch, config)
        _replace_report(folder, scratch)
    return folder / "report.html"


def write_results(
    estimate: Estimate,
    folder: Path,
    settings: ReportSettings,
    others: OtherFits | None = None,
    show: Callable[[str], object] = str,
) -> dict[str, Any]:
    """Write all that needs no bootstrap, and return what the page says of it, as plain values and tables.

    `show` is told each step's name.
    """
    show("the checks")
    findings = Findings(estimate, settings)
    show("other models and unusual subjects")
    tables = findings.tables
    description = findings.description()
    if others is not None:
        description |= findings.of_other_fits(others.gammas, others.tuning, others.estimates)

    for name, table in tables.items():
        if settings.simulated and name not in _UNLABELLED:
            table = with_column(table, "data", "simulated")
        write_csv(table, folder / f"{name}.csv")
    if settings.predict:
        write_csv(_predictions(estimate, settings.predict), folder / "predictions.csv")
    write_text(findings.effects_table().latex(), folder / "effects.tex")
    write_text(findings.methods.markdown(), folder / "methods.md")

    show("the figures")
    with house_style():
        figures = _main_figures(findings) | _trial_figures(findings)
        description["figures"] = list(figures)
        if others is not None and others.gammas:
            figures |= _paper_figures(estimate, others, settings)
        for name, figure in figures.items():
            save(figure, [folder / f"{name}.pdf", folder / f"{name}.png"])
    return description


def _as_config(estimate: Estimate, settings: ReportSettings) -> dict[str, Any]:
    """The settings that differ from their defaults. A constraint that is a function appears by its name."""
    estimator = estimate.estimator
    config: dict[str, Any] = {"gamma": DEFAULT if estimator.screens else estimator.rule or estimator.gamma}
    for options in (estimate.spec.options, settings.groups):
        for name, (default, _) in described(type(options)).items():
            config[name] = None if np.array_equal(getattr(options, name), default) else getattr(options, name)
    config |= {"labels": settings.labels or None, "sample_size": settings.sample_size, "seed": settings.seed}
    given = {name: value for name, value in config.items() if value is not None}
    return dict(json.loads(json.dumps(given, default=lambda value: getattr(value, "__name__", str(value)))))


def _replace_report(folder: Path, scratch: Path) -> None:
    """Put the new files in place of the last report's. One that is not as a report wrote it is kept in `earlier/`."""
    new = {path.name: file_digest(path) for path in scratch.iterdir()}
    last = read_whole(folder / _DIGESTS) or {}
    with suppress(KeyError, TypeError):  # Version 0.3.0 kept only the names.
        last = dict.fromkeys(read_whole(folder / "provenance.json")["report_files"]) | last
    for path in sorted(folder.iterdir()):
        if path.name not in new | last:
            continue
        digest = file_digest(path)
        if digest not in (last.get(path.name), new.get(path.name)):
            copy = folder / "earlier" / str(digest)[:8] / path.name
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy2(path, copy)
            warnings.warn(f"{path} is your own, or may have been edited. It is kept as {copy}.", stacklevel=5)
        path.unlink()
    write_whole(new, folder / _DIGESTS)
    for name in new:
        (scratch / name).replace(folder / name)


def _write_provenance(estimate: Estimate, folder: Path, config: Mapping[str, Any]) -> None:
    panel = estimate.spec.observed
    digest = hashlib.sha256(pd.util.hash_pandas_object(panel.data, index=False).to_numpy().tobytes()).hexdigest()
    provenance = {
        "data": {"source": panel.source, "sha256_of_the_panel": digest},
        "settings": config,
        **source_revision(),
        "software": installed_versions(),
        "report_files": sorted(path.name for path in folder.iterdir()),
    }
    write_text(json.dumps(provenance, indent=1, ensure_ascii=False) + "\n", folder / "provenance.json")


def _predictions(estimate: Estimate, path: str) -> pd.DataFrame:
    with collected_warnings() as assumed:
        table = predictions(estimate, path).assign(status=estimate.status_name)
    if assumed:
        return table.assign(note=" ".join(assumed))
    return table


def _main_figures(findings: Findings) -> dict[str, Figure]:
    estimate = findings.estimate
    names = findings.names
    title = findings.settings.title
    measure = measure_of(estimate)
    comparisons = findings.comparisons
    margin = comparisons.options.margin
    time_axis = names.in_time_units("Time")
    at_risk = numbers_at_risk(estimate.spec.observed, findings.by)

    def in_words(table: pd.DataFrame) -> pd.DataFrame:
        table = in_order(table, findings.group_words)
        return table.assign(event=table["event"].map(names.event_type), group=table["group"].map(findings.group_words))

    of_curves = f"{title}: mean cumulative counts"
    if estimate.panel.endings is not None:
        of_curves += ", with none after death" if estimate.spec.is_marginal else " at the rate among those alive"
    if not estimate.converged:
        of_curves += " (by maximum likelihood, since the reported fit failed)"
    residuals = residual_tables(findings.with_distribution, names, abs(findings.settings.seed))
    effects = forest_rows(findings.sensitivity, names, findings.by)
    interval = findings.plain_interval
    if comparisons.adjustment:
        effects = pd.concat([comparisons.forest_rows().drop(columns="verdict"), effects])
        interval += ", unless adjusted"
    figures = {
        "forest": forest_figure(effects, title, measure, interval, margin),
        "mean_curves": curves_figure(in_words(findings.curves), in_words(at_risk), of_curves, time_axis),
        "residuals": residuals_figure(*residuals, f"{title}: residuals"),
    }
    if len(findings.marginal_curves):
        curves = in_words(findings.marginal_curves.assign(kind="nonparametric"))
        if curves["group"].nunique() == 1:
            at_risk = numbers_at_risk(estimate.spec.observed, None)
        of_marginal = f"{title}: nonparametric marginal means, with no events after death"
        figures["marginal_means"] = curves_figure(curves, in_words(at_risk), of_marginal, time_axis)
    if len(comparisons.subgroups):
        of_subgroups = f"{title}: subgroups (events/{names.subjects} in each group)"
        figures["subgroups"] = forest_figure(
            comparisons.subgroup_forest(), of_subgroups, measure, comparisons.interval, margin
        )
    return figures


def _trial_figures(findings: Findings) -> dict[str, Figure]:
    trial = findings.trial
    title = findings.settings.title
    figures = {}
    if "tipping_point" in trial.tables:
        table = trial.tables["tipping_point"]
        titles = [trial.name_of(row) for _, row in table.iterrows()]
        margin = findings.settings.groups.margin
        interval = findings.comparisons.interval
        figures["tipping_point"] = tipping_figure(table, titles, margin, f"{title}: tipping point", interval)
    if "first_event" in trial.tables:
        curves = trial.first_event_curves()
        curves = curves.assign(event=curves["event"].map(findings.names.event_type))
        time_axis = findings.names.in_time_units("Time since entry")
        figures["first_event"] = first_event_figure(curves, f"{title}: time to first event", time_axis)
    if "sample_size" in trial.tables:
        figures["power"] = power_figure(trial.tables["sample_size"], f"{title}: power")
    return figures


def _paper_figures(estimate: Estimate, others: OtherFits, settings: ReportSettings) -> dict[str, Figure]:
    title = settings.title
    panel = estimate.spec.observed
    gamma = None if estimate.estimator.screens else estimate.estimator.gamma
    sizes = panel.numeric_column(settings.bubble_by, "`bubble_by`") if settings.bubble_by else None
    return {
        "observed_vs_fitted": fitted_figure(
            others.means, others.estimates, [*others.gammas, gamma], f"{title}: observed and fitted mean counts"
        ),
        "estimates_vs_gamma": path_figure(others.estimates, gamma, f"{title}: estimates against γ"),
        "figure_3": stacked_figure(panel, f"{title}: events for each subject"),
        "figure_4": bubble_figure(panel, sizes, f"{title}: subjects by their counts"),
    }
