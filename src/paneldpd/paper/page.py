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
_CELL = ["measure", "restricted", "estimator", "parameter"]


@dataclass(frozen=True)
class Study:
    config: Mapping[str, Any]
    tabled: Sequence[str]  # The designs that have Tables 1 to 6.
    analyses: Sequence[Mapping[str, Any]]
    printed: pd.DataFrame
    measures: pd.DataFrame
    losses: pd.DataFrame
    ratios: pd.DataFrame
    comparison: pd.DataFrame
    box: pd.DataFrame

    def page(self) -> str:
        compared, rules = self.comparison.dropna(subset="mcse"), self.losses[~is_fixed(self.losses)]
        claims = summary.claim_sentences(self.ratios, self.losses)
        return render(
            Path(__file__).with_name("templates") / "run.html",
            self.config,
            study=self,
            claims=claims,
            ratio_tables={claim: summary.ratio_table(self.ratios, claim) for claim in claims},
            edge=summary.edge_sentence(self.losses),
            cells=len(compared),
            close=int(((compared["printed"] - compared["ours"]).abs() <= 2 * compared["mcse"]).sum()),
            impossible=mse_below_squared_bias(self.printed).sum(),
            fits=self.losses[["replicates", "failed", "at_bound", "misfit"]].sum(),
            rules={estimator_label(rule): summary.span(own) for rule, own in rules.groupby("estimator")["loss_ratio"]},
            shown=next((each for each in self.analyses if each["name"] == STAND_IN), next(iter(self.analyses), None)),
            stand_in=any(each["name"] == STAND_IN for each in self.analyses),
        )

    def simulation_table(self, name: str, number: int) -> dict[str, Any] | None:
        """One of Tables 1 to 6, for a design that the paper has."""
        rows = self.comparison[(self.comparison["design"] == name) & (self.comparison["table"] == number)]
        if rows["ours"].isna().all():
            return None
        design = Design.from_config(name, self.config["designs"][name])
        ours = in_paper_scale(self.measures[self.measures["contamination"] == "paper"], design)
        ours = ours.merge(rows.loc[rows["parameter"] != "gamma", [*_CELL, "epsilon"]])
        ruled = ruled_by_bounds(ours)
        medians = ours[ours["parameter"].isin(ruled)].assign(
            ours=lambda own: np.where(own["measure"] == "mean", own["median"], own["median_absolute_error"] ** 2),
            printed=np.nan,
            parameter=lambda own: own["parameter"].astype(str) + ", median",
        )
        rows = pd.concat([rows, medians]).sort_values("estimator", kind="stable")
        rows = rows.assign(
            row=[estimator_label(each) for each in rows["estimator"]], column=rows["epsilon"].map("ε = {:g}".format)
        )
        return _paired(rows.assign(row=rows["row"] + ": " + rows["parameter"].map(_symbol))) | {
            "note": bound_note(ruled)
        }

    def data_table(self, number: int) -> dict[str, Any]:
        """One of Tables 7 to 11: as printed, and for the stand-in if this run has it."""
        rows = self.printed[self.printed["table"] == number]
        ours = self._stand_in(number)
        rows = rows.assign(ours=[ours.get(tuple(key), np.nan) for key in rows[_CELL].to_numpy()])
        estimator = rows["estimator"].map(estimator_label)
        if number == 7:
            return _paired(rows.assign(row=estimator, column=rows["measure"].map({"statistic": "T", "p_value": "p"})))
        block = (
            rows["restricted"].map({False: "Unrestricted", True: "Restricted"})
            if number == 8
            else rows["measure"].replace("mse", "MSE")
        )
        return _paired(rows.assign(row=estimator + ", " + block, column=rows["parameter"].map(_symbol)))

    def _stand_in(self, number: int) -> dict[tuple[Any, ...], float]:
        """Our table's values, under the keys of the printed ones."""
        folder = next((each["folder"] for each in self.analyses if each["name"] == STAND_IN), None)
        if folder is None:
            return {}
        table, found = pd.read_csv(f"{folder}/table_{number:02}.csv"), dict[tuple[Any, ...], float]()
        names = {
            f"{head}[{event}]": f"{head}[{place}]" for head in "ab" for place, event in ((1, "cold"), (2, "pneumonia"))
        }
        for row in table.to_dict("records"):
            if number == 7:
                found |= {
                    (measure, True, f"{row['gamma']:g}", "T"): row[column]
                    for measure, column in (("statistic", "T"), ("p_value", "p_value"))
                }
                continue
            gamma = row["estimator"].removeprefix("γ = ").replace("MLE", "0")
            if number == 11:
                rule, _, chosen = row["block"].lower().partition(", γ = ")
                key, found["estimate", True, rule, "gamma"] = (row["estimator"].lower(), True, rule), float(chosen)
            elif number == 8:
                key = ("estimate", row["block"] == "Restricted", gamma)
            else:
                key = (row["block"].lower(), number == 10, gamma)
            found |= {(*key, printed): row.get(ours, np.nan) for ours, printed in names.items()}
        return found


def _symbol(parameter: str) -> str:
    return {"zeta": "ζ", "gamma": "γ"}.get(parameter, symbol(parameter))


def _paired(rows: pd.DataFrame) -> dict[str, Any]:
    """Cells of (ours, printed), in the order in which rows and columns first appear."""
    cells = {
        (row.row, row.column): ("fixed" if row.parameter == "zeta" else row.ours, row.printed)
        for row in rows.itertuples()
    }
    columns = rows["column"].unique().tolist()
    lines = {line: [cells.get((line, column), (np.nan, np.nan)) for column in columns] for line in rows["row"].unique()}
    return {"columns": columns, "lines": lines, "note": ""}
