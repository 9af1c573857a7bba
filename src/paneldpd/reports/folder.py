"""An analysis's folder: every table and figure that a fit gives. A new one needs a line here, and none in the rules."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from paneldpd.drawing.style import house_style, save
from paneldpd.errors import collected_warnings
from paneldpd.estimation.estimate import Estimate
from paneldpd.files import write_csv, write_text
from paneldpd.reports.analysis_page import Bootstrap, write_page
from paneldpd.reports.content.description import Findings
from paneldpd.reports.figures.answer import curves_figure, forest_figure, residuals_figure
from paneldpd.reports.figures.data import bubble_figure, stacked_figure
from paneldpd.reports.figures.estimators import fitted_figure, path_figure
from paneldpd.reports.predictions import predictions
from paneldpd.reports.settings import ReportSettings
from paneldpd.software import installed_versions

_UNLABELLED = ("unusual_subjects", "set_aside")  # These tables get no column that says "simulated".


class OtherFits(NamedTuple):
    """The paper's analysis of the same data: fits at the fixed `gammas`, and at those that the rules chose."""

    gammas: Sequence[float]
    tuning: Mapping[str, Any]
    estimates: pd.DataFrame
    means: pd.DataFrame


def write_report(
    estimate: Estimate,
    folder: Path,
    settings: ReportSettings,
    others: OtherFits | None = None,
    bootstrap: Bootstrap | None = None,
) -> None:
    """The tables, figures and page. The workflow takes these two steps in two jobs, to bootstrap during the first."""
    description = write_results(estimate, folder, settings, others)
    write_page(description, folder, settings, bootstrap=bootstrap, config=vars(settings), versions=installed_versions())


def write_results(
    estimate: Estimate, folder: Path, settings: ReportSettings, others: OtherFits | None = None
) -> dict[str, Any]:
    """Write all that needs no bootstrap, and return what the page says of it, as plain values and tables."""
    findings = Findings(estimate, by=settings.by, hypotheses=settings.tests, seed=abs(settings.seed))
    description = findings.description(settings.simulated)
    if others is not None:
        description |= findings.of_other_fits(others.gammas, others.tuning, others.estimates)

    for name, table in findings.tables.items():
        if settings.simulated and name not in _UNLABELLED:
            table = table.assign(data="simulated")
        write_csv(table, folder / f"{name}.csv")
    if settings.predict:
        write_csv(_predictions(estimate, settings.predict), folder / "predictions.csv")
    write_text(findings.effects_table(settings.title).latex(), folder / "effects.tex")
    write_text(description["methods"], folder / "methods.md")

    with house_style():
        figures = _main_figures(description, settings.title)
        if others is not None:
            figures |= _paper_figures(estimate, others, settings)
        for name, figure in figures.items():
            save(figure, [folder / f"{name}.pdf", folder / f"{name}.png"])
    return description


def _predictions(estimate: Estimate, path: str) -> pd.DataFrame:
    with collected_warnings() as assumed:
        table = predictions(estimate, path).assign(status=estimate.status_name)
    if assumed:
        return table.assign(note=" ".join(assumed))
    return table


def _main_figures(description: Mapping[str, Any], title: str) -> dict[str, Figure]:
    drawn = description["drawn"]
    return {
        "forest": forest_figure(
            description["forest"],
            description["rivals"],
            description["sensitive"],
            measure=description["measure"],
            plain=description["plain"],
            title=title,
        ),
        "mean_curves": curves_figure(
            description["curves"], f"{title}: fitted curves ({drawn}) over nonparametric ones"
        ),
        "residuals": residuals_figure(description["residuals"], description["bins"], f"{title}: residuals ({drawn})"),
    }


def _paper_figures(estimate: Estimate, others: OtherFits, settings: ReportSettings) -> dict[str, Figure]:
    title = settings.title
    panel = estimate.panel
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
