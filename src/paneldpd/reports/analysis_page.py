"""An analysis's page, and the tables that come from its bootstrap. It loads neither the engine nor matplotlib."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from paneldpd.files import write_csv, write_text
from paneldpd.reports.content.resampling import with_bootstrap
from paneldpd.reports.pages import render
from paneldpd.reports.settings import ReportSettings
from paneldpd.reports.tables import AnalysisTables
from paneldpd.reports.word import write_word

_FIGURES = {
    "forest": "Forest plot of the estimates under each analysis.",
    "mean_curves": "Fitted mean curves over the nonparametric ones, with the numbers at risk.",
    "marginal_means": "Marginal mean curves, with 95% bands and the numbers at risk.",
    "subgroups": "Forest plot of the rate ratios within subgroups.",
    "tipping_point": "The rate ratio against the rate that is assumed after dropout.",
    "first_event": "The probability of a first event, with 95% bands and the numbers at risk.",
    "power": "Power against the sample size.",
}


class Bootstrap(NamedTuple):
    """What `inference.draws` makes of the refits of every estimator."""

    summary: pd.DataFrame
    goodness: pd.DataFrame


def write_page(
    description: Mapping[str, Any],
    folder: Path,
    settings: ReportSettings,
    *,
    bootstrap: Bootstrap | None,
    config: Mapping[str, Any],
    versions: Mapping[str, str],
) -> dict[str, Any]:
    """Finish a folder that `write_results` began, and return the description with the bootstrap's part in it."""
    paper_tables = []
    if bootstrap is not None:
        write_csv(bootstrap.summary, folder / "bootstrap.csv")
        write_csv(bootstrap.goodness, folder / "goodness_of_fit.csv")
        if description["gammas"]:
            paper_tables = _write_paper_tables(description, folder, settings, bootstrap)

    complete = with_bootstrap(description, None if bootstrap is None else bootstrap.summary)
    page = render(
        Path(__file__).with_name("templates") / "analysis.html",
        config,
        versions=versions,
        title=settings.title,
        note=settings.note,
        simulated=settings.simulated,
        folder=folder,
        paper_tables=paper_tables,
        figure_captions=_FIGURES,
        **complete,
    )
    write_text(page, folder / "report.html")
    _write_word(complete, folder / "tables.docx", settings)
    return complete


def _write_word(description: Mapping[str, Any], path: Path, settings: ReportSettings) -> None:
    sections = {
        "Results": [*description["findings"], *description["check_findings"]],
        "Before you quote it": description["warnings"],
        "Methods": description["methods"].split("\n\n"),
        "References": description["references"],
    }
    tables = [
        {"caption": caption, "rows": description[key], "note": note}
        for key, (caption, note) in description["captions"].items()
        if len(description[key])
    ]
    drawn = [name for name in _FIGURES if name in description["figures"]]
    write_word(
        settings.title, sections, tables, {path.with_name(f"{name}.png"): _FIGURES[name] for name in drawn}, path
    )


def _write_paper_tables(
    description: Mapping[str, Any], folder: Path, settings: ReportSettings, bootstrap: Bootstrap
) -> list[pd.DataFrame]:
    """Write Tables 7 to 11, and return them as the page shows them."""
    tables = AnalysisTables(
        title=settings.title,
        name=folder.name,
        bootstrap=bootstrap.summary,
        goodness=bootstrap.goodness,
        gammas=description["gammas"],
        chosen=description["chosen"] or {"reported": description["gamma"]},
        events=description["events_by_total"],
        zeta=settings.zeta if description["like_the_paper"] else None,
        simulated=settings.simulated,
    )
    shown = []
    for number, table in enumerate(tables.all(), 7):
        csv = folder / f"table_{number:02}.csv"
        table.write(csv, csv.with_suffix(".tex"))
        shown.append(pd.read_csv(csv).drop(columns=["data", "zeta (fixed)"], errors="ignore"))
    return shown
