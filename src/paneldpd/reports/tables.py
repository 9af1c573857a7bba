"""The paper's Tables 7 to 11, for any panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.labels import estimator_label
from paneldpd.reports.latex import PaperTable, Rows, number

_MOST_ACROSS = 5  # With more parameters than the paper has, they go down the page instead.
_POWERS_OF_UNITS = {"estimate": 1, "bias": 1, "bias_mcse": 1, "mse": 2, "mse_mcse": 2}
_FAILED = " A dash marks an estimator that failed on these data."


class _Line(NamedTuple):
    """One line of Tables 8 to 11."""

    block: str
    name: str
    by_parameter: pd.Series
    mcse: pd.Series | None = None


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
                lines.append(_Line(block, estimator_label(gamma), summary[measure], summary[f"{measure}_mcse"]))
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
                lines.append(_Line(block, name, summary[measure], summary.get(f"{measure}_mcse")))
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
        return rows.assign(**{column: rows[column] * units**power for column, power in _POWERS_OF_UNITS.items()})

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
        errors = pd.DataFrame(
            [{} if line.mcse is None else line.mcse.to_dict() for line in lines], columns=values.columns
        )
        errors = errors.astype(float)
        if len(values.columns) <= _MOST_ACROSS:
            header, rows_by_block = _parameters_across(labels, values, errors, with_zeta=self.zeta is not None)
        else:
            header, rows_by_block = _parameters_down(labels, values, errors)

        if all(line.mcse is None for line in lines):
            errors = errors[[]]
        else:
            caption += " Monte Carlo standard errors are in brackets."
        if values.isna().all(axis=1).any():
            caption += _FAILED
        if self._scheme != "parametric":
            caption += " MLE marks the two-step fit on all the data."
        if self.zeta is not None:
            caption += f" The frailty's rate ζ is fixed at {self.zeta:g}, since the data cannot estimate it."
            labels["zeta (fixed)"] = self.zeta
        return PaperTable(
            caption=f"{self.title}. {caption}",
            values=self._mark_simulated(labels.join(values)).join(errors.add_suffix(" mcse")),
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
    labels: pd.DataFrame, values: pd.DataFrame, errors: pd.DataFrame, with_zeta: bool
) -> tuple[list[str], dict[str, Rows]]:
    """The headings of a column for each parameter, and each block's rows."""
    fixed = ["fixed"] if with_zeta else []
    rows_by_block: dict[str, Rows] = {}
    for line, (block, name) in enumerate(labels.to_numpy()):
        rows_by_block.setdefault(block, []).extend(_rows([name, *fixed], values.loc[line], errors.loc[line]))
    return ["ζ", *values.columns] if with_zeta else list(values.columns), rows_by_block


def _parameters_down(
    labels: pd.DataFrame, values: pd.DataFrame, errors: pd.DataFrame
) -> tuple[list[str], dict[str, Rows]]:
    """The headings of a column for each estimator, and each block's rows."""
    rows_by_block: dict[str, Rows] = {}
    for block, block_values in values.groupby(labels["block"], sort=False):
        for parameter, column in block_values.items():
            rows = _rows([parameter], column, errors.loc[column.index, parameter])
            rows_by_block.setdefault(block, []).extend(rows)
    return list(labels["estimator"].unique()), rows_by_block


def _rows(opening: list[str], values: pd.Series, errors: pd.Series) -> Rows:
    """A row of values and, if any has one, a row of their Monte Carlo errors."""
    rows = [[*opening, *map(number, values)]]
    if errors.notna().any():
        brackets = ["" if np.isnan(error) else f"({number(error)})" for error in errors]
        rows.append([""] * len(opening) + brackets)
    return rows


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
