"""The page of a whole run: what was found, and then the paper's tables and figures, ours beside the printed values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.labels import estimator_label, symbol
from paneldpd.paper import summary
from paneldpd.paper.comparison import mse_below_squared_bias
from paneldpd.paper.performance import bound_note, in_paper_scale, is_fixed, ruled_by_bounds
from paneldpd.paper.scenarios import Design
from paneldpd.reports.pages import render

STAND_IN = "simulated_colds"
_CELL = ["measure", "restricted", "estimator", "parameter"]  # What identifies a printed value in its table.
# The paper numbers the event types, and the stand-in names them.
_STAND_IN_NAMES = {"a[1]": "a[cold]", "a[2]": "a[pneumonia]", "b[1]": "b[cold]", "b[2]": "b[pneumonia]"}

Cells = dict[tuple[str, bool, str, str], float]  # Values by `_CELL`.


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
    ratios: pd.DataFrame
    comparison: pd.DataFrame
    box: pd.DataFrame

    def page(self) -> str:
        compared = self.comparison.dropna(subset="mcse")
        agrees = (compared["printed"] - compared["ours"]).abs() <= 2 * compared["mcse"]
        claims = summary.claim_sentences(self.ratios, self.losses)
        loss_ratios = self.losses[~is_fixed(self.losses)].groupby("estimator")["loss_ratio"]
        stand_in = self._stand_in()
        return render(
            Path(__file__).with_name("templates") / "run.html",
            self.config,
            versions=self.versions,
            study=self,
            claims=claims,
            ratio_tables={claim: summary.ratio_table(self.ratios, claim) for claim in claims},
            edge=summary.edge_sentence(self.losses),
            cells=len(compared),
            close=int(agrees.sum()),
            impossible=mse_below_squared_bias(self.printed).sum(),
            fits=self.losses[["replicates", "failed", "at_bound", "misfit"]].sum(),
            rules={estimator_label(rule): summary.span(ratios) for rule, ratios in loss_ratios},
            shown=stand_in or next(iter(self.analyses), None),
            stand_in=stand_in is not None,
        )

    def simulation_table(self, name: str, number: int) -> dict[str, Any] | None:
        """One of Tables 1 to 6, for a design that the paper has."""
        rows = self.comparison[(self.comparison["design"] == name) & (self.comparison["table"] == number)]
        if rows["ours"].isna().all():
            return None
        design = Design.from_config(name, self.config["designs"][name])
        measures = in_paper_scale(self.measures[self.measures["contamination"] == "paper"], design)
        measures = measures.merge(rows.loc[rows["parameter"] != "gamma", [*_CELL, "epsilon"]])
        with_medians = ruled_by_bounds(measures)
        medians = _median_rows(measures[measures["parameter"].isin(with_medians)])

        rows = pd.concat([rows, medians]).sort_values("estimator", kind="stable")
        rows["row"] = [
            f"{estimator_label(estimator)}: {_symbol(parameter)}"
            for estimator, parameter in zip(rows["estimator"], rows["parameter"], strict=True)
        ]
        rows["column"] = [f"ε = {epsilon:g}" for epsilon in rows["epsilon"]]
        return _paired_table(rows, note=bound_note(with_medians))

    def data_table(self, number: int) -> dict[str, Any]:
        """One of Tables 7 to 11: as printed, and for the stand-in if this run has it."""
        rows = self.printed[self.printed["table"] == number]
        ours = self._stand_in_cells(number)
        rows = rows.assign(ours=[ours.get(tuple(key), np.nan) for key in rows[_CELL].to_numpy()])
        estimator = rows["estimator"].map(estimator_label)
        if number == 7:
            column = rows["measure"].map({"statistic": "T", "p_value": "p"})
            return _paired_table(rows.assign(row=estimator, column=column))
        if number == 8:
            block = rows["restricted"].map({False: "Unrestricted", True: "Restricted"})
        else:
            block = rows["measure"].replace("mse", "MSE")
        return _paired_table(rows.assign(row=estimator + ", " + block, column=rows["parameter"].map(_symbol)))

    def _stand_in(self) -> Mapping[str, Any] | None:
        for analysis in self.analyses:
            if analysis["name"] == STAND_IN:
                return analysis
        return None

    def _stand_in_cells(self, number: int) -> Cells:
        """Our table's values, under the keys of the printed ones."""
        stand_in = self._stand_in()
        if stand_in is None:
            return {}
        table = pd.read_csv(f"{stand_in['folder']}/table_{number:02}.csv")
        cells: Cells = {}
        for row in table.to_dict("records"):
            if number == 7:
                cells |= _goodness_of_fit_cells(row)
            elif number == 11:
                cells |= _chosen_gamma_cells(row)
            else:
                cells |= _fixed_gamma_cells(row, number)
        return cells


def _goodness_of_fit_cells(row: Mapping[str, Any]) -> Cells:
    """A row of Table 7."""
    gamma = f"{row['gamma']:g}"
    return {("statistic", True, gamma, "T"): row["T"], ("p_value", True, gamma, "T"): row["p_value"]}


def _fixed_gamma_cells(row: Mapping[str, Any], number: int) -> Cells:
    """A row of Table 8, whose blocks are without and with constraints, or of 9 or 10, whose blocks are measures."""
    gamma = row["estimator"].removeprefix("γ = ").replace("MLE", "0")
    if number == 8:
        return _parameter_cells(row, measure="estimate", restricted=row["block"] == "Restricted", estimator=gamma)
    return _parameter_cells(row, measure=row["block"].lower(), restricted=number == 10, estimator=gamma)


def _chosen_gamma_cells(row: Mapping[str, Any]) -> Cells:
    """A row of Table 11. Its block reads "GSM, γ = 0.2", and its column `estimator` names the measure."""
    rule, _, gamma = row["block"].lower().partition(", γ = ")
    cells = _parameter_cells(row, measure=row["estimator"].lower(), restricted=True, estimator=rule)
    cells["estimate", True, rule, "gamma"] = float(gamma)
    return cells


def _parameter_cells(row: Mapping[str, Any], measure: str, restricted: bool, estimator: str) -> Cells:
    return {
        (measure, restricted, estimator, printed_name): row.get(our_name, np.nan)
        for printed_name, our_name in _STAND_IN_NAMES.items()
    }


def _median_rows(measures: pd.DataFrame) -> pd.DataFrame:
    """The median estimate in place of the mean, and the median squared error in place of the MSE."""
    return measures.assign(
        ours=np.where(measures["measure"] == "mean", measures["median"], measures["median_absolute_error"] ** 2),
        printed=np.nan,
        parameter=measures["parameter"].astype(str) + ", median",
    )


def _symbol(parameter: str) -> str:
    return {"zeta": "ζ", "gamma": "γ"}.get(parameter, symbol(parameter))


def _paired_table(rows: pd.DataFrame, note: str = "") -> dict[str, Any]:
    """Cells of (ours, printed), in the order in which the labels in `row` and `column` first appear."""
    cells = {}
    for cell in rows.itertuples():
        ours = "fixed" if cell.parameter == "zeta" else cell.ours
        cells[cell.row, cell.column] = (ours, cell.printed)
    columns = rows["column"].unique().tolist()
    lines = {}
    for line in rows["row"].unique():
        lines[line] = [cells.get((line, column), (np.nan, np.nan)) for column in columns]
    return {"columns": columns, "lines": lines, "note": note}
