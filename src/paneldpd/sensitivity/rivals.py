"""What an assumption and its rival analyses have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.hypotheses import effect_tests

MATERIAL_MOVE = 0.5  # Standard errors. A bias of this size leaves a 95% interval covering 92% of the time.
_COLUMNS = ["rate_ratio", "lower", "upper", "p_value", "estimate", "se"]


@dataclass(frozen=True)
class Analysis:
    """One fit of the effects. It is made only when it is needed."""

    name: str
    assumes: str
    where: str  # Follows an estimate in a sentence, as in "0.8 on all the data".
    fit: Callable[[], Estimate]
    # For each of the main fit's columns, this fit's own, or −1 if it has none. By default they are the same.
    columns: Array | None = None
    _tables: dict[float, pd.DataFrame] = field(default_factory=dict, init=False, repr=False)

    @property
    def failure(self) -> str | None:
        outcome = self._outcome
        if isinstance(outcome, str):
            return outcome
        return None if outcome.converged else outcome.status_name

    def table(self, effects: pd.Index, level: float) -> pd.DataFrame:
        """For the main fit's `effects`: rate ratios, p-values, and log ratios with their errors. Empty if it failed."""
        if level not in self._tables:
            values = np.full((len(effects), len(_COLUMNS)), np.nan)
            if isinstance(self._outcome, Estimate) and self._outcome.converged:
                values = self._values(self._outcome, level)
            self._tables[level] = pd.DataFrame(values, effects, _COLUMNS)
        return self._tables[level]

    @cached_property
    def _outcome(self) -> Estimate | str:
        try:
            return self.fit()
        except InputError:
            return "not estimable"

    def _values(self, estimate: Estimate, level: float) -> Array:
        logs, errors, lower, upper = estimate.summary(level).to_numpy()[estimate.spec.effect_places.ravel()].T
        p_values = [test.p_value for test in effect_tests(estimate)]
        with np.errstate(over="ignore"):
            values = np.column_stack([*np.exp([logs, lower, upper]), p_values, logs, errors])
        if self.columns is None:
            return values
        by_event = values.reshape(len(estimate.spec.events), -1, len(_COLUMNS))
        return np.where(self.columns[:, None] < 0, np.nan, by_event[:, self.columns]).reshape(-1, len(_COLUMNS))


class Assumption(ABC):
    """Something that the main fit takes as true, and that its data may not be able to confirm.

    An effect is sensitive to it if the data put it in question and a rival analysis then disagrees.
    """

    question: str  # Completes "It depends on whether …".
    main_where: str = "in the main fit"

    def __init__(self, main: Estimate) -> None:
        self.main = main

    @property
    @abstractmethod
    def applies(self) -> bool:
        """Whether it can matter in this design."""

    @abstractmethod
    def make_rivals(self) -> list[Analysis]:
        """The analyses that do without it."""

    @cached_property
    def rivals(self) -> list[Analysis]:
        return self.make_rivals()

    @abstractmethod
    def in_question(self) -> Array:
        """Flags the effects (events, columns) for which the data speak against it. It should need no other fit."""

    @abstractmethod
    def advice(self, column: int) -> str:
        """What to do about a sensitive effect."""

    def disagrees(self, main: pd.DataFrame, rival: pd.DataFrame, level: float) -> pd.Series:
        """Flags the effects that the rival moves by enough to matter."""
        return moves(main, rival)

    def remarks(self, main: pd.DataFrame, level: float) -> dict[str, str]:
        """For effects that are not sensitive, by name: anything that a reader should still be told."""
        return {}


def moves(main: pd.DataFrame, rival: pd.DataFrame, margin: pd.Series | None = None) -> pd.Series:
    """Whether an estimate moves by over `margin`, which by default is a material share of its standard error."""
    if margin is None:
        margin = MATERIAL_MOVE * main["se"]
    return (rival["estimate"] - main["estimate"]).abs() > margin + 1e-5 * main["estimate"].abs() + 1e-9


def direction(effects: pd.DataFrame, level: float) -> pd.Series:
    """+1 or −1 where an effect is significantly above or below none, and otherwise 0."""
    by_interval = (effects["lower"] > 1).astype(int) - (effects["upper"] < 1).astype(int)
    return by_interval.where(effects["p_value"] < 1 - level, 0)
