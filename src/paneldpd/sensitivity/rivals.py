"""What an assumption and its rival analyses have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.core.search.scp import Status
from paneldpd.errors import InputError
from paneldpd.estimation.centring import averaging_matrix
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.hypotheses import effect_tests
from paneldpd.options import UNSPECIFIED

MATERIAL_MOVE = 0.5  # Standard errors. A bias of this size leaves a 95% interval covering 92% of the time.
_FAILURES = {Status.NOT_IDENTIFIED: "these data cannot identify it", Status.MISFIT: "its fit misses the data"}
LIMITS = ["rate_ratio", "lower", "upper"]
_COLUMNS = [*LIMITS, "p_value", "estimate", "se"]


@dataclass(frozen=True)
class Analysis:
    """One fit of the effects. It is made only when it is needed."""

    name: str  # Analyses with one name must be one fit, which is shown once.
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
        return None if outcome.converged else _FAILURES.get(outcome.status, "its fit did not converge")

    def table(self, main: Estimate, level: float) -> pd.DataFrame:
        """For the main fit's effects: rate ratios and p-values. Empty if the fit failed.

        `estimate` and `se` are of the log ratios by which moves are judged: those of `estimation.centring`.
        """
        if level not in self._tables:
            effects = main.index[main.spec.effect_places.ravel()]
            values = np.full((len(effects), len(_COLUMNS)), np.nan)
            if isinstance(self._outcome, Estimate) and self._outcome.converged:
                values = self._values(self._outcome, main, level)
            self._tables[level] = pd.DataFrame(values, effects, _COLUMNS)
        return self._tables[level]

    def combined(self, main: Estimate, weights: Array) -> tuple[Array, Array]:
        """Weighted sums (k, effects) of its values for the main fit's effects, and their variances."""
        estimate = self._outcome
        if isinstance(estimate, str) or not estimate.converged:
            return np.full(len(weights), np.nan), np.full(len(weights), np.nan)
        places = estimate.spec.effect_places[:, self._own_columns(main)].ravel()
        covariance = estimate.uncertainty.covariance(estimate.spec.model.reported)[0][np.ix_(places, places)]
        variances = np.einsum("kp,pq,kq->k", weights, covariance, weights)
        return weights @ estimate.params.to_numpy()[places], variances.clip(min=0)

    def _own_columns(self, main: Estimate) -> Array:
        same = np.arange(len(main.spec.terms.columns))
        return same if self.columns is None else np.where(self.columns < 0, same, self.columns)

    @cached_property
    def _outcome(self) -> Estimate | str:
        try:
            return self.fit()
        except InputError:
            return _FAILURES[Status.NOT_IDENTIFIED]

    def _values(self, estimate: Estimate, main: Estimate, level: float) -> Array:
        spec = estimate.spec
        logs, errors, lower, upper = estimate.summary(level).to_numpy()[spec.effect_places.ravel()].T
        p_values = [test.p_value for test in effect_tests(estimate)]
        with np.errstate(over="ignore"):
            values = np.column_stack([*np.exp([logs, lower, upper]), p_values, logs, errors])

        by_event = values.reshape(len(spec.events), -1, len(_COLUMNS))[:, self._own_columns(main)]
        if self.columns is not None:
            by_event[:, self.columns < 0] = np.nan
        values = by_event.reshape(-1, len(_COLUMNS))
        averaging = np.kron(np.eye(len(spec.events)), averaging_matrix(main.spec))
        is_averaged = (np.count_nonzero(averaging, axis=1) > 1) & ~np.isnan(values[:, 0])
        if is_averaged.any():
            averages, variances = self.combined(main, averaging[is_averaged])
            values[is_averaged, -2] = averages
            values[is_averaged, -1] = np.sqrt(variances)
        return values


class Assumption(ABC):
    """Something that the main fit takes as true, and that its data may not be able to confirm.

    If the data put it in question and a rival analysis then moves an effect, the effect's range takes in that rival.
    """

    question: str  # Completes "It depends on whether …".

    def __init__(self, main: Estimate) -> None:
        self.main = main

    @property
    @abstractmethod
    def applies(self) -> bool:
        """Whether it can matter in this design, and its rivals are not biased by construction."""

    @property
    def main_where(self) -> str:
        """Follows the main fit's estimate in a sentence, as an analysis's `where` follows its own."""
        return "in the main fit"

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
        """What to do about an effect that it moves. `column` is its place in `spec.terms.columns`."""

    def evidence(self, column: int) -> str:
        """Any facts about the data that a reader needs beside an effect that it moves."""
        return ""

    def disagrees(self, main: pd.DataFrame, rival: pd.DataFrame, level: float) -> pd.Series:
        """Flags the effects that the rival moves by enough to matter: by default, half a standard error."""
        return moves(main, rival)

    def cautions(self, main: pd.DataFrame, level: float) -> dict[str, list[str]]:
        """By effect: sentences that qualify its verdict, and so stand among the warnings too."""
        return {}

    def remarks(self, main: pd.DataFrame, level: float) -> dict[str, list[str]]:
        """By effect: sentences on anything else that a reader should be told."""
        return {}


def unspecified_frailty(main: Estimate) -> Analysis:
    """A rival for several assumptions."""
    assumes = "Follow-up and changing covariates may depend on the frailty, but not on earlier counts"
    where = "with an unspecified frailty"
    return Analysis("unspecified frailty", assumes, where, partial(main.with_frailty, UNSPECIFIED))


def moves(main: pd.DataFrame, rival: pd.DataFrame, margin: pd.Series | None = None) -> pd.Series:
    """Whether an estimate moves by over `margin`, which by default is a material share of its standard error."""
    if margin is None:
        margin = MATERIAL_MOVE * main["se"]
    return (rival["estimate"] - main["estimate"]).abs() > margin + 1e-5 * main["estimate"].abs() + 1e-9


def direction(effects: pd.DataFrame, level: float) -> pd.Series:
    """+1 or −1 where an effect is significantly above or below none, and otherwise 0."""
    lower, upper, p_values = (effects[name].to_numpy() for name in ("lower", "upper", "p_value"))
    by_interval = 1 * (lower > 1) - 1 * (upper < 1)
    return pd.Series(np.where(p_values < 1 - level, by_interval, 0), effects.index)
