"""Whether the highest values are errors. Nothing in the counts can say, so the rival is always fitted.

A harmed minority and a batch of mistyped records give the same counts. Only the source can tell them apart.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import join_words, plural
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.hypotheses import joint_tests
from paneldpd.inference.order_tests import constraint_tests
from paneldpd.labels import SIGNIFICANCE, p_text, with_interval
from paneldpd.prediction.means import window_totals
from paneldpd.sensitivity.by_level import by_level
from paneldpd.sensitivity.rivals import LIMITS, MATERIAL_MOVE, Analysis, Assumption, direction, moves

_ROBUST = "with outliers down-weighted"
_PLAIN = "on all the data"
# No test speaks first here, and true heavy tails give small moves. So a move must be larger than another rival's.
LARGE_MOVE = 0.75
_CHANCE_MOVE = 2.5  # Standard deviations of the difference between DPD and the MLE on uncontaminated data.


class Outliers(Assumption):
    question = "the outlying values are errors"

    def __init__(self, main: Estimate) -> None:
        super().__init__(main)
        self._robust = main.default_fit if main.is_mle else main

    @property
    def main_where(self) -> str:
        return _PLAIN if self.main.is_mle else _ROBUST

    @property
    def applies(self) -> bool:
        return not self._robust.is_mle

    def make_rivals(self) -> list[Analysis]:
        if self.main.is_mle:
            return [Analysis("outliers down-weighted", "The outlying values are errors", _ROBUST, lambda: self._robust)]
        return [Analysis("all the data", "Every count is true", _PLAIN, lambda: self.main.mle)]

    def in_question(self) -> Array:
        return np.array([[True]])

    def disagrees(self, main: pd.DataFrame, rival: pd.DataFrame, level: float) -> pd.Series:
        """By the less precise fit's error, so that the answer is the same whichever of the two is the main one."""
        errors = main["se"] if self.main.estimator.is_dpd else np.fmax(main["se"], rival["se"])
        return self._moves(main.assign(se=errors), rival, Estimate.summary, LARGE_MOVE)

    def cautions(self, main: pd.DataFrame, level: float) -> dict[str, list[str]]:
        rival = self.rivals[0].table(self.main, level)
        return self.borderline(main[~self.disagrees(main, rival, level)], rival, level)

    def borderline(self, main: pd.DataFrame, rival: pd.DataFrame, level: float) -> dict[Any, list[str]]:
        """By row of `main`, a sentence wherever the two fall on different sides of significance."""
        other = rival.loc[main.index].dropna(subset="p_value")
        differs = direction(main, level)[other.index] != direction(other, level)
        where = self.rivals[0].where
        return {
            name: [
                f"It is borderline: {p_text(main.loc[name, 'p_value'])} {self.main_where}, but {where} the rate "
                f"ratio is {with_interval(*row[LIMITS])}, {p_text(row['p_value'])}."
            ]
            for name, row in other[differs].iterrows()
        }

    def advice(self, column: int) -> str:
        return self._what_to_do

    def other_warnings(self) -> list[str]:
        """Of the expected counts and the tests that depend on it."""
        if not (self.applies and self._robust.converged and self.main.mle.converged):
            return []
        findings = [*self._moved_means(), *self._moved_tests()]
        if not findings:
            return []
        return [f"Other results depend on whether {self.question}. {' '.join(findings)} {self._what_to_do}"]

    @property
    def _what_to_do(self) -> str:
        if self.main.is_mle:
            return (
                "Leave gamma out to list the outlying values, and check them against the source. If they are true, "
                "this fit with gamma=0 stands."
            )
        return "Check the down-weighted values against the source, and use gamma=0 if they are true."

    def evidence(self, column: int) -> str:
        """Where the outlying values lie among the levels of the column's factor."""
        inputs = self.main.spec.terms.columns[column].inputs
        levels = self._levels[self._levels["covariate"].isin(inputs)]
        levels = levels[(levels["covariate"] == levels["covariate"].min()) & (levels["down_weighted_subjects"] > 0)]
        counts = levels["down_weighted_subjects"].tolist()
        names = [f"{row.covariate} = {row.level}" for row in levels.itertuples()]
        if not counts:
            return ""
        if len(counts) == 1:
            return f"The outlying values are in {plural(counts[0], 'subject')}, and only where {names[0]}."
        parts = [f"{plural(count, 'subject')} with {name}" for count, name in zip(counts, names, strict=True)]
        return f"The outlying values are in {join_words(parts)}."

    @cached_property
    def _levels(self) -> pd.DataFrame:
        return by_level(self._robust)

    def _moves(
        self, main: pd.DataFrame, rival: pd.DataFrame, table_of: Callable[[Estimate], pd.DataFrame], share: float
    ) -> pd.Series:
        """DPD differs from the MLE even without outliers, by about the root of the gap in variance (Hausman, 1978)."""
        if not self.main.estimator.is_dpd:
            return moves(main, rival, margin=share * main["se"])
        efficient = table_of(self.main.default_fit)["se"].reindex(main.index)
        by_chance = np.sqrt((main["se"] ** 2 - efficient**2).abs())
        return moves(main, rival, margin=np.fmax(_CHANCE_MOVE * by_chance, main["se"]))

    def _moved_means(self) -> list[str]:
        def totals(estimate: Estimate) -> pd.DataFrame:
            return window_totals(estimate).rename(columns={"mean": "estimate"})

        robust = totals(self._robust)
        plain = totals(self.main.mle)
        moved = self._moves(robust, plain, totals, MATERIAL_MOVE)
        who = "at the average covariates " if self.main.spec.terms.columns else ""
        limits = ["estimate", "lower", "upper"]
        return [
            f"The expected count of {event} {who}is {with_interval(*robust.loc[event, limits])} {_ROBUST}, and "
            f"{with_interval(*plain.loc[event, limits])} {_PLAIN}."
            for event in robust.index[moved]
        ]

    def _moved_tests(self) -> list[str]:
        robust = _joint_p_values(self._robust)
        plain = _joint_p_values(self.main.mle).reindex(robust.index)
        differ = ((robust <= SIGNIFICANCE) & (plain > SIGNIFICANCE)) | (
            (robust > SIGNIFICANCE) & (plain <= SIGNIFICANCE)
        )
        return [
            f"The test of {name} has {p_text(robust[name])} {_ROBUST}, and {p_text(plain[name])} {_PLAIN}."
            for name in robust.index[differ]
        ]


def _joint_p_values(estimate: Estimate) -> pd.Series:
    """Of the tests that a printed fit shows: of terms with several columns, and of the constraints."""
    p_values = joint_tests(estimate)["p_value"]
    if estimate.spec.constraints is None:
        return p_values
    return pd.concat([p_values, constraint_tests(estimate)["p_value"]])
