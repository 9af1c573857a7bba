"""The page of a whole run: what was found, and then the paper's tables and figures, ours beside the printed values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from paneldpd.labels import rounded, symbol
from paneldpd.paper import paired_tables, summary
from paneldpd.paper.claims import deciding_gamma
from paneldpd.paper.comparison import mse_below_squared_bias
from paneldpd.paper.paired_tables import PairedTable
from paneldpd.paper.performance import clean_data_once
from paneldpd.paper.scenarios import PAPER_DESIGNS, Design
from paneldpd.reports.pages import render

STAND_IN = "simulated_colds"


@dataclass(frozen=True)
class Study:
    """The results of a run. The template `run.html` calls the methods that lay out its tables."""

    config: Mapping[str, Any]
    versions: Mapping[str, str]  # Of the software that computed the results.
    tabled: Sequence[str]  # The designs that have Tables 1 to 6.
    analyses: Sequence[Mapping[str, Any]]
    printed: pd.DataFrame
    measures: pd.DataFrame
    losses: pd.DataFrame
    verdicts: pd.DataFrame
    ratios: pd.DataFrame
    comparison: pd.DataFrame
    box: pd.DataFrame
    algorithm: pd.DataFrame

    def page(self) -> str:
        compared = self.comparison.dropna(subset="mcse")
        agrees = (compared["printed"] - compared["ours"]).abs() <= 2 * compared["mcse"]
        is_imprecise = compared["mcse"] > compared["printed"].abs() / 2
        fit_counts = clean_data_once(self.losses)[["replicates", "failed", "at_bound", "misfit"]].sum()
        loss_cells = summary.loss_cells(self.losses)
        coverage_cells = summary.coverage_cells(self.measures)
        return render(
            Path(__file__).with_name("templates") / "run.html",
            self.config,
            versions=self.versions,
            study=self,
            rerun=[name for name in PAPER_DESIGNS if name in self.config["simulation"]["designs"]],
            claims=summary.claim_summaries(self.verdicts, self.ratios),
            gamma=deciding_gamma(self.ratios),
            single_parameters=summary.parameter_sentences(self.verdicts),
            verdicts_by_gamma=summary.verdicts_by_gamma(self.ratios),
            parameter_counts=summary.parameter_table(self.verdicts),
            when_dpd_wins=summary.when_dpd_wins(self.ratios),
            worst_cases=summary.worst_case_table(loss_cells),
            greatest_losses=summary.greatest_losses(self.losses),
            estimator_tables=summary.scenario_tables(loss_cells),
            worst_coverage=summary.worst_case_table(coverage_cells),
            coverage_tables=summary.scenario_tables(coverage_cells),
            grid_edge=summary.grid_edge_sentence(self.losses),
            compared_cells=len(compared),
            agreeing_cells=int(agrees.sum()),
            imprecise_cells=int((agrees & is_imprecise).sum()),
            conflicts=mse_below_squared_bias(self.printed).sum(),
            fits=fit_counts,
            stand_in=self._stand_in(),
            has_bootstrap=self.config["bootstrap"] != 0,
        )

    def design(self, name: str) -> Design:
        return Design.from_config(name, self.config["designs"][name])

    def simulation_table(self, name: str, number: int) -> PairedTable | None:
        design = self.design(name)
        return paired_tables.simulation_table(number, design, comparison=self.comparison, measures=self.measures)

    def data_table(self, number: int) -> PairedTable:
        stand_in = self._stand_in()
        folder = None if stand_in is None or self.config["bootstrap"] == 0 else stand_in["folder"]
        return paired_tables.data_table(number, self.printed, stand_in_folder=folder)

    def box_table(self) -> pd.DataFrame:
        headings = {
            "data": "Data",
            "search": "Search",
            "parameter": "Parameter",
            "mse": "MSE",
            "mse_mcse": "Monte Carlo error",
            "half_width_squared": "Half-width squared",
        }
        table = self.box.assign(parameter=self.box["parameter"].map(symbol))
        return table[list(headings)].rename(columns=headings)

    def algorithm_table(self, column: str) -> pd.DataFrame:
        """A row for each way to search, and `column` for each parameter."""
        rows = self.algorithm.assign(text=self.algorithm[column].map(rounded))
        if column == "mse":
            rows["text"] += " ±\u00a0" + rows["mse_mcse"].map(partial(rounded, digits=1))
        keys = ["algorithm", "start", "radius", "converged"]
        table = rows.groupby([*keys, "parameter"], sort=False)["text"].first().unstack(sort=False)
        return table.rename(columns=symbol).rename_axis([key.capitalize() for key in keys]).reset_index()

    def _stand_in(self) -> Mapping[str, Any] | None:
        for analysis in self.analyses:
            if analysis["name"] == STAND_IN:
                return analysis
        return None
