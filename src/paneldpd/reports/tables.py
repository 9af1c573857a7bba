"""The paper's Tables 7 to 11, for any panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from paneldpd.labels import estimator_label
from paneldpd.reports.latex import PaperTable, number

_MOST_ACROSS = 5  # With more parameters than the paper has, they go down the page instead.

_FAILED = " A dash marks an estimator that failed on these data."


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
        tables = [self._goodness(), self._estimates(), self._errors(False), self._errors(True), self._tuned()]
        return [replace(table, label=f"{self.name}-{number}") for number, table in enumerate(tables, 7)]

    @property
    def _restricted(self) -> bool:
        return bool(self.bootstrap["restricted"].any())

    @property
    def _scheme(self) -> str:
        """An unspecified frailty has no parametric bootstrap."""
        samples = self.bootstrap.groupby("scheme")["samples"].max()
        return "subjects" if samples["subjects"] and not samples["parametric"] else "parametric"

    def _rows(self, gamma: float, restricted: bool) -> pd.DataFrame:
        table = self.bootstrap
        rows = table[
            (table["scheme"] == self._scheme) & (table["gamma"] == gamma) & (table["restricted"] == restricted)
        ].set_index("parameter")
        rank = [
            next((place for place, event in enumerate(self.events) if name.endswith(f"[{event}]")), len(self.events))
            for name in rows.index
        ]
        rows = rows.iloc[np.argsort(rank, kind="stable")]
        units = np.where(rows.index.str.startswith("a["), self.zeta or 1, 1)
        return rows.assign(estimate=rows["estimate"] * units, bias=rows["bias"] * units, mse=rows["mse"] * units**2)

    def _samples(self, used: Sequence[pd.DataFrame]) -> str:
        failed, bound = (sum(rows[column].iloc[0] for rows in used) for column in ("failed", "at_bound"))
        samples = max(rows["samples"].iloc[0] for rows in used)
        name = "Parametric bootstrap" if self._scheme == "parametric" else "Bootstrap of the subjects"
        return (
            f"{name}, {samples:,} samples for each estimator; in all, "
            f"{bound:,} refits stopped at a bound and are included, and {failed:,} failed and are not."
        )

    def _table(self, caption: str, lines: Sequence[tuple[str, str, pd.Series]]) -> PaperTable:
        """`lines` holds a block's name, a line's name and its value for each parameter."""
        labels = pd.DataFrame([line[:2] for line in lines], columns=["block", "estimator"])
        values = pd.DataFrame([line[2] for line in lines]).reset_index(drop=True)
        if values.shape[1] <= _MOST_ACROSS:
            zeta = ["fixed"] * (self.zeta is not None)
            header = ["", "", *["ζ"] * len(zeta), *values.columns]
            rows = [
                [block, name, *zeta, *map(number, own)]
                for (block, name), own in zip(labels.to_numpy(), values.to_numpy(), strict=True)
            ]
        else:
            header = ["", "", *labels["estimator"].unique()]
            rows = [
                [block, name, *map(number, own[name])]
                for block, own in values.groupby(labels["block"], sort=False)
                for name in values
            ]
        blocks = [
            [[block * (place == 0), *row[1:]] for place, row in enumerate(row for row in rows if row[0] == block)]
            for block in labels["block"].unique()
        ]
        if values.isna().all(axis=1).any():
            caption += _FAILED
        if self._scheme != "parametric":
            caption += " MLE marks the two-step fit on all the data."
        if self.zeta is not None:
            caption += f" The frailty's rate ζ is fixed at {self.zeta:g}, since the data cannot estimate it."
            labels["zeta (fixed)"] = self.zeta
        return PaperTable(
            f"{self.title}. {caption}", self._labelled(labels.join(values)), [header], blocks, label_columns=2, label=""
        )

    def _labelled(self, values: pd.DataFrame) -> pd.DataFrame:
        return values.assign(data="simulated") if self.simulated else values

    def _goodness(self) -> PaperTable:
        table = self.goodness[
            (self.goodness["restricted"] == self._restricted) & self.goodness["gamma"].isin(self.gammas)
        ]
        paper, combined = (table[table["statistic"] == name].set_index("gamma") for name in ("T", "combined"))
        values = pd.DataFrame(
            {
                "T": paper["value"],
                "p_value": paper["p_value"],
                "combined_p_value": combined["p_value"],
                "samples": paper["samples"],
                "failed": paper["failed"],
            }
        )
        used = [self._rows(gamma, self._restricted) for gamma in self.gammas]
        return PaperTable(
            f"{self.title}. Goodness of fit by the statistic T, and by the combined test, which has more "
            f"power. {self._samples(used)}{_FAILED * bool(values['T'].isna().any())}",
            self._labelled(values.reset_index()),
            [["γ", "T", "p-value", "Combined p-value"]],
            [
                [
                    [
                        f"{gamma:g}",
                        number(own["T"]),
                        *(
                            "<0.0001" if p < 1e-4 else f"{p:.4f}".replace("nan", "–")
                            for p in own[["p_value", "combined_p_value"]]
                        ),
                    ]
                    for gamma, own in values.iterrows()
                ]
            ],
            label_columns=1,
            label="",
        )

    def _estimates(self) -> PaperTable:
        blocks = {"Unrestricted": False} | ({"Restricted": True} if self._restricted else {})
        lines = [
            (block, estimator_label(gamma), self._rows(gamma, restricted)["estimate"])
            for block, restricted in blocks.items()
            for gamma in self.gammas
        ]
        return self._table("Estimates.", lines)

    def _errors(self, restricted: bool) -> PaperTable:
        used = [self._rows(gamma, restricted and self._restricted) for gamma in self.gammas]
        case = (
            "unrestricted"
            if not restricted
            else "restricted"
            if self._restricted
            else "as unrestricted, since there are no constraints"
        )
        lines = [
            (block, estimator_label(gamma), rows[measure])
            for block, measure in (("Bias", "bias"), ("MSE", "mse"))
            for gamma, rows in zip(self.gammas, used, strict=True)
        ]
        return self._table(f"Bootstrap bias and MSE, {case}. {self._samples(used)}", lines)

    def _tuned(self) -> PaperTable:
        used = {
            rule: self._rows(self.chosen[rule], self._restricted)
            for rule in sorted(self.chosen, key=lambda rule: rule == "auto")
        }
        measures = {"Estimate": "estimate", "Bias": "bias", "MSE": "mse"}
        lines = [
            (f"{estimator_label(rule)}, γ = {self.chosen[rule]:g}", name, rows[measure])
            for rule, rows in used.items()
            for name, measure in measures.items()
        ]
        return self._table(
            f"The γ that each rule chooses, held fixed in the bootstrap. {self._samples(list(used.values()))}", lines
        )
