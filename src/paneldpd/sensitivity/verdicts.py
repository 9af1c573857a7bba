"""A fit beside its rival analyses. An effect is called lower, higher or not significant only where they agree."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from paneldpd.core.arrays import Array
from paneldpd.estimation.estimate import Estimate
from paneldpd.estimation.intervals import require_level
from paneldpd.inference.hypotheses import effect_table
from paneldpd.labels import with_interval
from paneldpd.sensitivity.assumptions import ASSUMPTIONS
from paneldpd.sensitivity.outliers import Outliers
from paneldpd.sensitivity.rivals import Analysis, Assumption, direction

SENSITIVE = "sensitive"
NOT_SIGNIFICANT = "not significant"
VERDICTS = {-1: "lower", 0: NOT_SIGNIFICANT, 1: "higher"}
_LIMITS = ["rate_ratio", "lower", "upper"]
_SHOWN = [*_LIMITS, "p_value"]


class Sensitivity:
    """A rival is fitted only if a test puts its assumption in question, or the whole table is asked for."""

    def __init__(self, main: Estimate) -> None:
        self.main = main
        self._effects = main.index[main.spec.effect_places.ravel()]
        self._main = Analysis("main", _main_assumes(main), "", lambda: main)
        self._flags: dict[float, dict[Assumption, Array]] = {}

    def __reduce__(self) -> tuple[type, tuple[Estimate]]:
        """Its analyses hold functions that cannot be pickled, and are soon made again."""
        return Sensitivity, (self.main,)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each effect with its verdict, and the reason if it needs one."""
        require_level(level)
        if not self.main.converged:
            reason = f"The fit failed ({self.main.status_name}), so nothing can be concluded from it."
            return effect_table(self.main, level).assign(verdict=SENSITIVE, reason=reason)
        main = self._main.table(self.main, level)
        verdicts = direction(main, level).map(VERDICTS).tolist()
        reasons: list[list[str]] = [[] for _ in self._effects]
        for assumption, flags in self._sensitive(level).items():
            for place in np.flatnonzero(flags).tolist():
                verdicts[place] = SENSITIVE
                reasons[place].append(self._reason(assumption, place, level))

        remarks = [_remarks_on_tests(main, level), *(each.remarks(main, level) for each in self.assumptions)]
        for place, name in enumerate(self._effects):
            if verdicts[place] != SENSITIVE:
                reasons[place] = [by_name[name] for by_name in remarks if name in by_name]
        texts = [" ".join(of_effect) for of_effect in reasons]
        table = main[_SHOWN].assign(verdict=pd.array(verdicts, "str"), reason=pd.array(texts, "str"))
        return self.main.with_estimand(table)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Each effect under each analysis, the main one first. One that failed has empty rows, and says so."""
        require_level(level)
        analyses = {self._main.name: self._main}
        for assumption in self.assumptions:
            for rival in assumption.rivals:
                analyses.setdefault(rival.name, rival)
        return pd.concat([self._rows(analysis, level) for analysis in analyses.values()])

    def dissenters(self, level: float = 0.95) -> pd.DataFrame:
        """The rows of `table` that make an effect sensitive."""
        frames = [self._rows(self._main, level).head(0)]
        for assumption, flags in self._sensitive(level).items():
            for rival in assumption.rivals:
                rows = self._rows(rival, level)
                frames.append(rows[rows.index.isin(self._effects[flags])])
        rows = pd.concat(frames)
        return rows[~rows.reset_index().duplicated(["parameter", "analysis"]).to_numpy()]

    def advice(self, level: float = 0.95) -> list[str]:
        """What the reasons of the sensitive effects say to do, each once."""
        texts = []
        for assumption, flags in self._sensitive(level).items():
            columns = np.flatnonzero(flags) % len(self.main.spec.terms.columns)
            texts += [assumption.advice(column) for column in columns.tolist()]
        return list(dict.fromkeys(texts))

    @cached_property
    def assumptions(self) -> list[Assumption]:
        """Those that can matter here."""
        if not self.main.converged or self._effects.empty:
            return []
        every = (kind(self.main) for kind in ASSUMPTIONS)
        return [assumption for assumption in every if assumption.applies]

    @cached_property
    def effect_warnings(self) -> list[str]:
        if not self.main.converged:
            return []
        effects = self.effects()
        reasons = effects.loc[effects["verdict"] == SENSITIVE, "reason"]
        return [
            f"The conclusions differ: the effect of {name} is sensitive. {reason}" for name, reason in reasons.items()
        ]

    @cached_property
    def other_warnings(self) -> list[str]:
        """Of expected counts and joint tests."""
        return Outliers(self.main).other_warnings() if self.main.converged else []

    def _rows(self, analysis: Analysis, level: float) -> pd.DataFrame:
        rows = analysis.table(self.main, level)[_SHOWN]
        if analysis.failure:
            rows.insert(0, "analysis", f"{analysis.name} (failed: {analysis.failure})")
        else:
            rows = rows.dropna(subset="rate_ratio")
            rows.insert(0, "analysis", analysis.name)
        rows.insert(1, "assumes", analysis.assumes)
        return rows

    def _sensitive(self, level: float) -> dict[Assumption, Array]:
        """The assumptions that some effect is sensitive to, and flags for those effects."""
        if level not in self._flags:
            every = {assumption: self._sensitive_to(assumption, level) for assumption in self.assumptions}
            self._flags[level] = {assumption: flags for assumption, flags in every.items() if flags.any()}
        return self._flags[level]

    def _sensitive_to(self, assumption: Assumption, level: float) -> Array:
        """A rival that fails cannot settle the question, so it counts as one that disagrees."""
        with np.errstate(all="ignore"):
            in_question = np.broadcast_to(assumption.in_question(), self.main.spec.effect_places.shape).ravel()
        disagrees = np.zeros(len(self._effects), bool)
        if not in_question.any():
            return disagrees
        main = self._main.table(self.main, level)
        for rival in assumption.rivals:
            if rival.failure:
                return in_question
            disagrees |= assumption.disagrees(main, rival.table(self.main, level), level).to_numpy()
        return in_question & disagrees

    def _reason(self, assumption: Assumption, place: int, level: float) -> str:
        rivals = assumption.rivals
        opening = f"It depends on whether {assumption.question}."
        column = place % len(self.main.spec.terms.columns)
        advice = f"{assumption.evidence(column)} {assumption.advice(column)}".strip()
        for rival in rivals:
            if rival.failure:
                failure = f"The rival analysis ({rival.name}) failed: {rival.failure}."
                return f"{opening} {failure} So the direction cannot be confirmed. {advice}"
        analyses = [self._main, *rivals]
        rows = pd.DataFrame([analysis.table(self.main, level).iloc[place] for analysis in analyses])
        subject = "The rate ratio"
        if not np.allclose(np.exp(rows["estimate"]), rows["rate_ratio"]):
            subject = "At the average of what it interacts with, the rate ratio"
            rows = _at_the_average(rows, level)
        wheres = [assumption.main_where, *(rival.where for rival in rivals)]
        estimates = [
            f"{with_interval(*values)} {where}" for values, where in zip(rows[_LIMITS].to_numpy(), wheres, strict=True)
        ]
        ratios = f"{subject} is {', '.join(estimates[:-1])}, and {estimates[-1]}."
        return f"{opening} {ratios} {_whether_the_direction_holds(rows, level)} {advice}"


def _at_the_average(rows: pd.DataFrame, level: float) -> pd.DataFrame:
    margin = ndtri((1 + level) / 2) * rows["se"]
    return rows.assign(
        rate_ratio=np.exp(rows["estimate"]),
        lower=np.exp(rows["estimate"] - margin),
        upper=np.exp(rows["estimate"] + margin),
        p_value=2 * ndtr(-rows["estimate"].abs() / rows["se"]),
    )


def _whether_the_direction_holds(rows: pd.DataFrame, level: float) -> str:
    directions = set(direction(rows, level))
    each = "both" if len(rows) == 2 else "all"
    if directions == {0}:
        return "No direction holds, since none of these is significant."
    if len(directions) == 1:
        return (
            f"The direction holds, but not the size: the rate is significantly {VERDICTS[directions.pop()]} in {each}."
        )
    if (rows["rate_ratio"] < 1).nunique() > 1:
        return "The direction does not hold."
    return f"The direction is the same, but it is not significant in {each}."


def _remarks_on_tests(effects: pd.DataFrame, level: float) -> dict[str, str]:
    """Why an effect is not significant, where its interval does not show that."""
    remarks = {}
    for effect in effects.itertuples():
        if np.isnan(effect.p_value) and np.isclose(effect.lower, effect.upper):
            remarks[effect.Index] = "The constraints fix it, so the data do not test it."
        elif np.isnan(effect.p_value):
            remarks[effect.Index] = "Too few data bear on it to test it."
        elif effect.p_value >= 1 - level and not effect.lower <= 1 <= effect.upper:
            remarks[effect.Index] = (
                "The interval leaves out 1, but the test does not reject. Either a constraint cuts the interval, or it "
                "rests on a few subjects whose counts vary less than the others'."
            )
    return remarks


def _main_assumes(main: Estimate) -> str:
    counts = "Every count is true" if main.is_mle else "The outlying values are errors"
    return f"{counts}, {main.spec.family.words.assumes}, and the model's form is right"
