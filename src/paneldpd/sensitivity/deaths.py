"""Whether deaths change what an effect means. An arm with more deaths has less time for events, and looks better."""

from functools import cached_property

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.design.deaths import changing_columns
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.mortality import Deaths, deaths_by_effect
from paneldpd.labels import SIGNIFICANCE
from paneldpd.sensitivity.rivals import Analysis, Assumption, direction, moves

_MARGINAL = "for the mean number of events with none after death"
_SURVIVORS = "for the rate among those alive"
_CAVEATS = {
    -1: "Fewer events went with more deaths, so they need not be a benefit.",
    1: "More events went with fewer deaths, so they need not be a harm.",
}


class DeathsAlike(Assumption):
    """The two estimands agree if a covariate has no effect on death. Test: the log-rank test, given the others."""

    question = "the estimand is the rate among those alive, or the mean number of events up to death"

    def __init__(self, main: Estimate) -> None:
        super().__init__(main)
        if main.spec.observed.pauses:  # The two then differ even if no one dies.
            self.question = (
                "the estimand is the rate in time at risk, or the mean number of events, with none during an episode "
                "or after death"
            )

    @property
    def applies(self) -> bool:
        endings = self.main.panel.endings
        return endings is not None and bool(endings["died"].any())

    @property
    def main_where(self) -> str:
        return _MARGINAL if self.main.spec.is_marginal else _SURVIVORS

    def make_rivals(self) -> list[Analysis]:
        spec = self.main.spec
        if spec.is_marginal:
            name = "rate among survivors"
            return [Analysis(name, "Death only ends observation", _SURVIVORS, lambda: self.main.other_estimand)]
        if changing_columns(spec.panel, list(spec.terms.covariates)):  # The marginal mean then has no meaning.
            return []
        return [Analysis("marginal mean", "The dead have no more events", _MARGINAL, lambda: self.main.other_estimand)]

    def in_question(self) -> Array:
        return np.array([[True]])

    def disagrees(self, main: pd.DataFrame, rival: pd.DataFrame, level: float) -> pd.Series:
        deaths_differ = np.tile([each.p_value < SIGNIFICANCE for each in self._deaths], len(self.main.spec.events))
        changes_verdict = direction(main, level) != direction(rival, level)
        return moves(main, rival) & (changes_verdict | deaths_differ)

    def advice(self, column: int) -> str:
        return "Report both estimands, with the deaths beside them."

    def evidence(self, column: int) -> str:
        return self._deaths[column].sentence

    def cautions(self, main: pd.DataFrame, level: float) -> dict[str, list[str]]:
        return {name: texts for name, texts in self.remarks(main, level).items() if set(texts) & {*_CAVEATS.values()}}

    def remarks(self, main: pd.DataFrame, level: float) -> dict[str, list[str]]:
        signs = enumerate(direction(main, level).items())
        return {name: beside_deaths(self._deaths[place % len(self._deaths)], sign) for place, (name, sign) in signs}

    @cached_property
    def _deaths(self) -> list[Deaths]:
        return deaths_by_effect(self.main.spec)


def beside_deaths(deaths: Deaths, sign: int) -> list[str]:
    """For an effect whose direction is `sign`: the deaths if they go the other way, and a caution if clearly so."""
    if not sign * deaths.log_hazard_ratio < 0:
        return []
    if deaths.p_value < SIGNIFICANCE:
        return [_CAVEATS[sign], deaths.sentence]
    return [deaths.sentence] if deaths.tallies else []
