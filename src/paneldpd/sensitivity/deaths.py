"""Whether deaths change what an effect means. An arm with more deaths has less time for events, and looks better."""

from functools import cached_property

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.design.deaths import changing_columns
from paneldpd.errors import join_words
from paneldpd.inference.mortality import deaths_by_level, effects_on_death
from paneldpd.labels import SIGNIFICANCE, p_text
from paneldpd.sensitivity.rivals import Analysis, Assumption, direction, moves

_MARGINAL = "for the mean number of events with none after death"
_SURVIVORS = "for the rate among those alive"
_CAVEATS = {
    -1: "Fewer events went with more deaths, so they need not be a benefit.",
    1: "More events went with fewer deaths, so they need not be a harm.",
}


class DeathsAlike(Assumption):
    """The two estimands agree if a covariate has no effect on death. Test: the log-rank test, given the others."""

    question = "you ask about the rate among those alive, or about all events up to death"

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
        deaths_differ = np.tile(self._on_death["p_value"] < SIGNIFICANCE, len(self.main.spec.events))
        changes_verdict = direction(main, level) != direction(rival, level)
        return moves(main, rival) & (changes_verdict | deaths_differ)

    def advice(self, column: int) -> str:
        return "Report both estimands, with the deaths beside them."

    def evidence(self, column: int) -> str:
        test = f"log-rank {p_text(self._on_death['p_value'].iloc[column])}"
        parts = [
            f"{row.deaths:,} of {row.subjects:,} with {row.covariate} = {row.level}"
            for row in self._levels(column).itertuples()
        ]
        return f"The deaths are {join_words(parts)} ({test})." if parts else f"For the deaths, {test}."

    def remarks(self, main: pd.DataFrame, level: float) -> dict[str, str]:
        """Fewer events beside more deaths is always said, whichever of the two levels has them."""
        remarks = {}
        for place, (name, sign) in enumerate(direction(main, level).items()):
            column = place % len(self._on_death)
            on_death = self._on_death.iloc[column]
            is_clear = on_death["p_value"] < SIGNIFICANCE
            if sign * on_death["log_hazard_ratio"] < 0 and (is_clear or len(self._levels(column))):
                remarks[name] = f"{_CAVEATS[sign]} {self.evidence(column)}"
        return remarks

    @cached_property
    def _on_death(self) -> pd.DataFrame:
        return effects_on_death(self.main.spec)

    def _levels(self, column: int) -> pd.DataFrame:
        table = deaths_by_level(self.main.spec)
        table = table[table["covariate"].isin(self.main.spec.terms.columns[column].inputs)]
        return table[table["covariate"] == table["covariate"].min()]


def remark_on_pair(deaths: pd.DataFrame, level: str, reference: str, sign: int) -> str:
    """For a significant contrast, whose direction is `sign`. `deaths` is `deaths_in_levels`."""
    pair = deaths.reindex([level, reference])
    of_level, of_reference = pair["deaths"] / pair["time_alive"]
    if not sign * (of_level - of_reference) < 0:
        return ""
    counts = [f"{row.deaths:,.0f} of {row.subjects:,.0f}" for row in pair.itertuples()]
    return f"{_CAVEATS[sign]} The deaths are {counts[0]} against {counts[1]}."
