"""A study's own page: what was run, its tables and figures, and its failures."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from paneldpd.drawing.style import MOST_PANELS, house_style, save
from paneldpd.labels import rounded
from paneldpd.pipeline.fingerprints import digest
from paneldpd.reports.pages import render
from paneldpd.studies.design import Study
from paneldpd.studies.figures import facets, measure_figure, zip_plot

_WORDS = {
    "mean": "Mean",
    "bias": "Bias",
    "empirical_se": "Empirical SE",
    "model_se": "Model SE",
    "mse": "MSE",
    "relative_rmse": "Relative RMSE",
    "coverage": "Coverage",
    "power": "Power",
    "failures": "Failures",
    "at_bound": "At a bound",
    "misfit": "Misfit",
}
_FAULTS = ["failures", "at_bound", "misfit"]
_MOST_PARAMETERS = 8  # In the figures.
_MOST_FAILURES = 100


class Drawn(NamedTuple):
    path: Path
    title: str
    panels_left_out: int


@dataclass(frozen=True)
class StudyPage:
    """The template `study.html` calls the methods that lay out its tables."""

    study: Study
    performance: pd.DataFrame
    failures: pd.DataFrame
    intervals: pd.DataFrame
    folder: Path

    def html(self, config: Mapping[str, Any], versions: Mapping[str, str]) -> str:
        with house_style():
            figures = list(self._measure_figures())
            zip_plots = list(self._zip_plots())
        return render(
            Path(__file__).with_name("templates") / "study.html",
            config,
            versions=versions,
            page=self,
            study=self.study,
            figures=figures,
            zip_plots=zip_plots,
            most_failures=_MOST_FAILURES,
        )

    @cached_property
    def parameters(self) -> list[str]:
        """Those that the settings ask for come first."""
        reported = list(self.performance["parameter"].unique())
        asked = [name for name in self.study.config.get("parameters", []) if name in reported]
        return list(dict.fromkeys([*asked, *reported]))

    @cached_property
    def plotted(self) -> list[str]:
        asked = self.study.config.get("parameters")
        if asked:
            return [name for name in self.parameters if name in asked]
        return self.parameters[:_MOST_PARAMETERS]

    @cached_property
    def _informative(self) -> pd.DataFrame:
        """Without a fault that never occurs, or a mean that the bias already gives."""
        table = self.performance
        never_occurs = table.groupby("measure")["value"].transform("max") == 0
        is_idle = table["measure"].isin(_FAULTS) & never_occurs
        return table[~is_idle & ((table["measure"] != "mean") | table["truth"].isna())]

    def table(self, parameter: str) -> pd.DataFrame:
        """A row for each cell and method, and each measure with its Monte Carlo error in brackets."""
        rows = self._informative[self._informative["parameter"] == parameter]
        keys = [*rows.columns[: rows.columns.get_loc("parameter")], "truth"]
        texts = [_with_error(value, mcse) for value, mcse in zip(rows["value"], rows["mcse"], strict=True)]
        table = rows.assign(value=texts).pivot_table(
            "value", index=rows.groupby(keys, sort=False, dropna=False).ngroup(), columns="measure", aggfunc="first"
        )
        measures = table[[name for name in _WORDS if name in table]].rename(columns=_WORDS)
        labels = rows[keys].drop_duplicates().astype(dict.fromkeys(self.study.varied, "str"))
        return pd.concat([labels.dropna(axis=1, how="all").reset_index(drop=True), measures], axis=1)

    def _measure_figures(self) -> Iterator[Drawn]:
        table = self._informative[self._informative["parameter"].isin(self.plotted)]
        for setting in self._crossed:
            others = [name for name in self._crossed if name != setting]
            for measure, words in _WORDS.items():
                rows = table[table["measure"] == measure]
                if rows.empty:
                    continue
                title = f"{words} against {setting}"
                panel_rows = facets(rows, ["parameter", *others])
                figure = measure_figure(panel_rows, setting, list(self.study.methods), words, self._caption(title))
                yield self._saved(figure, f"{measure}_by_{_file_name(setting)}", title, len(panel_rows))

    def _zip_plots(self) -> Iterator[Drawn]:
        for parameter in self.plotted:
            rows = self.intervals[self.intervals["parameter"] == parameter]
            if len(rows):
                title = f"Zip plot of {parameter}"
                panel_rows = facets(rows, ["method", *self._crossed])
                figure = zip_plot(panel_rows, rows["method"].nunique(), self._caption(title))
                yield self._saved(figure, f"zip_{_file_name(parameter)}", title, len(panel_rows))

    @property
    def _crossed(self) -> list[str]:
        return [name for name, levels in self.study.varied.items() if len(levels) > 1]

    def _caption(self, title: str) -> str:
        return f"{title} (simulated data, {self.study.replicates:,} replicates)"

    def _saved(self, figure: Figure, stem: str, title: str, panels: int) -> Drawn:
        path = self.folder / f"{stem}.png"
        save(figure, [path])
        return Drawn(path, title, max(panels - MOST_PANELS, 0))


def _file_name(name: str) -> str:
    """a[1] → a_1. Any less usual name gets a digest, so that it is safe in a path and no two share a file."""
    plain = re.fullmatch(r"([a-z_]{1,40})(?:\[([0-9]+)\])?", name)
    if plain:
        return "_".join(filter(None, plain.groups()))
    return f"{re.sub('[^A-Za-z0-9]+', '_', name)[:40]}-{digest(name)[:6]}"


def _with_error(value: float, mcse: float) -> str:
    return f"{rounded(value)} ({rounded(mcse, digits=2)})"
