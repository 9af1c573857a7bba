"""The paper's Tables 7 to 11, for any panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.labels import estimator_label
from paneldpd.reports.latex import PaperTable, Rows, number

_MOST_ACROSS = 5  # With more parameters than the paper has, they go down the page instead.
_FAILED = " A dash marks an estimator that failed on these data."


class _Line(NamedTuple):
    """One line of Tables 8 to 11."""

    block: str
    name: str
    by_parameter: pd.Series


@dataclass(frozen=True)
class AnalysisTables:
    """`zeta` is the rate at which the tables hold the paper's exponential frailty, or None for another model."""

    title: str
    name: str
    bootstrap: pd.DataFrame
    goodness: pd.DataFrame
    gammas: Sequence[float]
    chosen: Mapping[str, float]
    events: Sequence[str]  # In the order in which to show them.
    zeta: float | None
    simulated: bool

    def all(self) -> list[PaperTable]:
        tables = {
            7: self._goodness_table(),
            8: self._estimates_table(),
            9: self._errors_table(restricted=False),
            10: self._errors_table(restricted=True),
            11: self._chosen_gamma_table(),
        }
        return [replace(table, label=f"{self.name}-{place}") for place, table in tables.items()]

    def _goodness_table(self) -> PaperTable:
        tests = self.goodness[self.goodness["restricted"] == self._has_constraints]
        tests = tests[tests["gamma"].isin(self.gammas)].set_index("gamma")
        paper_test = tests[tests["statistic"] == "T"]
        combined_test = tests[tests["statistic"] == "combined"]
        values = pd.DataFrame(
            {
                "T": paper_test["value"],
                "p_value": paper_test["p_value"],
                "combined_p_value": combined_test["p_value"],
                "samples": paper_test["samples"],
                "failed": paper_test["failed"],
            }
        )
        rows = [
            [f"{gamma:g}", number(row["T"]), _p_value_text(row["p_value"]), _p_value_text(row["combined_p_value"])]
            for gamma, row in values.iterrows()
        ]

        summaries = [self._summary(gamma, self._has_constraints) for gamma in self.gammas]
        caption = (
            f"{self.title}. Goodness of fit by the statistic T, and by the combined test, which has more power. "
            f"{self._bootstrap_sentence(summaries)}"
        )
        if values["T"].isna().any():
            caption += _FAILED
        return PaperTable(
            caption=caption,
            values=self._mark_simulated(values.reset_index()),
            header=[["γ", "T", "p-value", "Combined p-value"]],
            blocks=[rows],
            label_columns=1,
            label="",
        )

    def _estimates_table(self) -> PaperTable:
        blocks = {"Unrestricted": False}
        if self._has_constraints:
            blocks["Restricted"] = True
        lines = []
        for block, restricted in blocks.items():
            for gamma in self.gammas:
                lines.append(_Line(block, estimator_label(gamma), self._summary(gamma, restricted)["estimate"]))
        return self._parameter_table("Estimates.", lines)

    def _errors_table(self, restricted: bool) -> PaperTable:
        if not restricted:
            case = "unrestricted"
        elif self._has_constraints:
            case = "restricted"
        else:
            case = "as unrestricted, since there are no constraints"
        summaries = [self._summary(gamma, restricted and self._has_constraints) for gamma in self.gammas]
        lines = []
        for block, measure in {"Bias": "bias", "MSE": "mse"}.items():
            for gamma, summary in zip(self.gammas, summaries, strict=True):
                lines.append(_Line(block, estimator_label(gamma), summary[measure]))
        return self._parameter_table(f"Bootstrap bias and MSE, {case}. {self._bootstrap_sentence(summaries)}", lines)

    def _chosen_gamma_table(self) -> PaperTable:
        summaries = []
        lines = []
        for rule in sorted(self.chosen, key=lambda rule: rule == "auto"):  # The paper's rules come first.
            gamma = self.chosen[rule]
            summary = self._summary(gamma, self._has_constraints)
            summaries.append(summary)
            block = f"{estimator_label(rule)}, γ = {gamma:g}"
            for name, measure in {"Estimate": "estimate", "Bias": "bias", "MSE": "mse"}.items():
                lines.append(_Line(block, name, summary[measure]))
        caption = f"The γ that each rule chooses, held fixed in the bootstrap. {self._bootstrap_sentence(summaries)}"
        return self._parameter_table(caption, lines)

    @property
    def _has_constraints(self) -> bool:
        return bool(self.bootstrap["restricted"].any())

    @property
    def _scheme(self) -> str:
        """An unspecified frailty has no parametric bootstrap."""
        samples = self.bootstrap.groupby("scheme")["samples"].max()
        if samples["subjects"] > 0 and samples["parametric"] == 0:
            return "subjects"
        return "parametric"

    def _summary(self, gamma: float, restricted: bool) -> pd.DataFrame:
        """One estimator's bootstrap on the paper's scale: a row for each parameter, in the order of the event types."""
        rows = self.bootstrap[self.bootstrap["scheme"] == self._scheme]
        rows = rows[(rows["gamma"] == gamma) & (rows["restricted"] == restricted)].set_index("parameter")
        places = [self._place_of_event(parameter) for parameter in rows.index]
        rows = rows.iloc[np.argsort(places, kind="stable")]
        units = np.where(rows.index.str.startswith("a["), self.zeta or 1, 1)
        return rows.assign(estimate=rows["estimate"] * units, bias=rows["bias"] * units, mse=rows["mse"] * units**2)

    def _place_of_event(self, parameter: str) -> int:
        """A parameter that belongs to no event type comes last."""
        for place, event in enumerate(self.events):
            if parameter.endswith(f"[{event}]"):
                return place
        return len(self.events)

    def _bootstrap_sentence(self, summaries: Sequence[pd.DataFrame]) -> str:
        # Each parameter's row repeats its estimator's counts.
        samples = max(summary["samples"].iloc[0] for summary in summaries)
        at_bound = sum(summary["at_bound"].iloc[0] for summary in summaries)
        failed = sum(summary["failed"].iloc[0] for summary in summaries)
        name = "Parametric bootstrap" if self._scheme == "parametric" else "Bootstrap of the subjects"
        return (
            f"{name}, {samples:,} samples for each estimator; in all, "
            f"{at_bound:,} refits stopped at a bound and are included, and {failed:,} failed and are not."
        )

    def _parameter_table(self, caption: str, lines: Sequence[_Line]) -> PaperTable:
        labels = pd.DataFrame({"block": [line.block for line in lines], "estimator": [line.name for line in lines]})
        values = pd.DataFrame([line.by_parameter for line in lines]).reset_index(drop=True)
        if len(values.columns) <= _MOST_ACROSS:
            header, rows_by_block = _parameters_across(labels, values, with_zeta=self.zeta is not None)
        else:
            header, rows_by_block = _parameters_down(labels, values)

        if values.isna().all(axis=1).any():
            caption += _FAILED
        if self._scheme != "parametric":
            caption += " MLE marks the two-step fit on all the data."
        if self.zeta is not None:
            caption += f" The frailty's rate ζ is fixed at {self.zeta:g}, since the data cannot estimate it."
            labels["zeta (fixed)"] = self.zeta
        return PaperTable(
            caption=f"{self.title}. {caption}",
            values=self._mark_simulated(labels.join(values)),
            header=[["", "", *header]],
            blocks=[_named_block(block, rows) for block, rows in rows_by_block.items()],
            label_columns=2,
            label="",
        )

    def _mark_simulated(self, values: pd.DataFrame) -> pd.DataFrame:
        if self.simulated:
            return values.assign(data="simulated")
        return values


def _parameters_across(
    labels: pd.DataFrame, values: pd.DataFrame, with_zeta: bool
) -> tuple[list[str], dict[str, Rows]]:
    """The headings of a column for each parameter, and each block's rows."""
    cells = values.map(number)
    if with_zeta:
        cells.insert(0, "ζ", "fixed")
    named_cells = cells.set_index(labels["estimator"])
    rows_by_block = {}
    for block, block_cells in named_cells.groupby(labels["block"].to_numpy(), sort=False):
        rows_by_block[block] = [[name, *row] for name, row in block_cells.iterrows()]
    return list(cells.columns), rows_by_block


def _parameters_down(labels: pd.DataFrame, values: pd.DataFrame) -> tuple[list[str], dict[str, Rows]]:
    """The headings of a column for each estimator, and each block's rows."""
    rows_by_block = {}
    for block, block_cells in values.map(number).groupby(labels["block"], sort=False):
        rows_by_block[block] = [[parameter, *column] for parameter, column in block_cells.items()]
    return list(labels["estimator"].unique()), rows_by_block


def _named_block(name: str, rows: Rows) -> Rows:
    """With a first column that has the block's name in its first row."""
    block = [["", *row] for row in rows]
    block[0][0] = name
    return block


def _p_value_text(p_value: float) -> str:
    if pd.isna(p_value):
        return "–"
    if p_value < 1e-4:
        return "<0.0001"
    return f"{p_value:.4f}"
