"""Whether deaths change what an effect means. An arm with more deaths has less time for events, and looks better."""

from functools import cached_property

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.design.deaths import changing_columns
from paneldpd.errors import join_words
from paneldpd.inference.mortality import deaths_by_level, effects_on_death
from paneldpd.labels import p_text
from paneldpd.sensitivity.rivals import Analysis, Assumption, direction, moves

_DEATHS_DIFFER = 0.05
_MARGINAL = "for the mean number of events with none after death"
_SURVIVORS = "for the rate among those alive"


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
        deaths_differ = np.tile(self._on_death["p_value"] < _DEATHS_DIFFER, len(self.main.spec.events))
        changes_verdict = direction(main, level) != direction(rival, level)
        return moves(main, rival) & (changes_verdict | deaths_differ)

    def advice(self, column: int) -> str:
        return f"{self._deaths(column)} Report both estimands, with the deaths beside them.".strip()

    def remarks(self, main: pd.DataFrame, level: float) -> dict[str, str]:
        """Fewer events beside more deaths is always said, whichever of the two levels has them."""
        remarks = {}
        for place, (name, sign) in enumerate(direction(main, level).items()):
            column = place % len(self._on_death)
            on_death = self._on_death.iloc[column]
            is_clear = on_death["p_value"] < _DEATHS_DIFFER
            if sign * on_death["log_hazard_ratio"] < 0 and (is_clear or len(self._levels(column))):
                remarks[name] = (
                    f"Fewer events went with more deaths ({p_text(on_death['p_value'])}), so they "
                    f"need not be a benefit. {self._deaths(column)}"
                ).strip()
        return remarks

    @cached_property
    def _on_death(self) -> pd.DataFrame:
        return effects_on_death(self.main.spec)

    def _levels(self, column: int) -> pd.DataFrame:
        table = deaths_by_level(self.main.spec)
        table = table[table["covariate"].isin(self.main.spec.terms.columns[column].inputs)]
        return table[table["covariate"] == table["covariate"].min()]

    def _deaths(self, column: int) -> str:
        levels = self._levels(column)
        parts = [
            f"{row.deaths:,} of {row.subjects:,} with {row.covariate} = {row.level}" for row in levels.itertuples()
        ]
        return f"The deaths are {join_words(parts)}." if parts else ""
