"""A fit beside its rival analyses: each effect's sensitivity range, and a verdict wherever they agree on one."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from paneldpd.core.arrays import Array
from paneldpd.estimation.estimate import Estimate
from paneldpd.estimation.intervals import require_level
from paneldpd.inference.hypotheses import effect_table
from paneldpd.labels import rounded, with_interval
from paneldpd.sensitivity.assumptions import ASSUMPTIONS
from paneldpd.sensitivity.outliers import Outliers
from paneldpd.sensitivity.rivals import LIMITS, Analysis, Assumption, direction, moves

SENSITIVE = "sensitive"
NOT_SIGNIFICANT = "not significant"
NOT_ESTIMABLE = "not estimable"
VERDICTS = {-1: "lower", 0: NOT_SIGNIFICANT, 1: "higher"}
RANGE = ["range_lower", "range_upper"]
_SHOWN = [*LIMITS, "p_value"]
_AT_ODDS = 3  # A p-value this many times the one that its interval implies needs a word.
_LEAST_SHOWN_P = 0.001


class Sensitivity:
    """A rival is fitted only if a test puts its assumption in question, or the whole table is asked for."""

    def __init__(self, main: Estimate) -> None:
        self.main = main
        self._effects = main.index[main.spec.effect_places.ravel()]
        self._main = Analysis("main", _main_assumes(main), "", lambda: main)
        self._flags: dict[float, dict[Assumption, Array]] = {}
        self._tables: dict[float, pd.DataFrame] = {}

    def __reduce__(self) -> tuple[type, tuple[Estimate]]:
        """Its analyses hold functions that cannot be pickled, and are soon made again."""
        return Sensitivity, (self.main,)

    def effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each effect with its verdict, the reason if it needs one, and its range."""
        require_level(level)
        if level not in self._tables:
            self._tables[level] = self._effects_at(level)
        return self._tables[level].copy()

    def _effects_at(self, level: float) -> pd.DataFrame:
        if self.main.converged:
            main = self._main.table(self.main, level)
            judged = self._judged(main, lambda rival: rival.table(self.main, level), np.eye(len(main)) > 0, level)
            remarks = [of(main, level) for each in self.assumptions for of in (each.cautions, each.remarks)]
            for place, name in enumerate(self._effects):
                judged["reason"][place] += [text for by_name in remarks for text in by_name.get(name, [])]
        else:
            main = effect_table(self.main, level)
            failed = f"The fit failed ({self.main.status_name}), so nothing can be concluded from it."
            judged = {"verdict": [SENSITIVE] * len(main), "reason": [[failed]] * len(main)}
            judged |= {"range_lower": main["lower"].tolist(), "range_upper": main["upper"].tolist()}
        return with_judgement(self.main, main[_SHOWN], judged)

    def of_contrasts(self, ratios: pd.DataFrame, weights: Array, level: float) -> dict[str, list]:
        """The same for other `ratios`, whose logs have the errors `se` and move with the effects by `weights`."""
        main = ratios.assign(estimate=np.log(ratios["rate_ratio"]))
        involved = np.abs(weights) > 1e-6 * np.abs(weights).max(axis=1, keepdims=True, initial=0)
        table_of = partial(self._moved_by, main, weights, level)
        judged = self._judged(main, table_of, involved, level)
        for outliers in (each for each in self.assumptions if isinstance(each, Outliers)):
            unmoved = main[np.array(judged["verdict"]) != SENSITIVE]
            for place, sentences in outliers.borderline(unmoved, table_of(outliers.rivals[0]), level).items():
                judged["reason"][place] += sentences
        return judged

    def widened_by(self, level: float = 0.95) -> pd.Series:
        """For each effect, the assumptions that its range allows for, in the words after "It depends on whether"."""
        flagged = self._moved(level).items()
        questions = [[each.question for each, flags in flagged if flags[place]] for place in range(len(self._effects))]
        return pd.Series([", and whether ".join(of_effect) for of_effect in questions], self._effects, "str")

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Each effect under each analysis, the main one first. One that is not available has empty rows."""
        require_level(level)
        analyses = {self._main.name: self._main}
        for assumption in self.assumptions:
            for rival in assumption.rivals:
                analyses.setdefault(rival.name, rival)
        return pd.concat([self._rows(analysis, level) for analysis in analyses.values()])

    def dissenters(self, level: float = 0.95) -> pd.DataFrame:
        """The rows of `table` that an effect's range takes in."""
        frames = [self._rows(self._main, level).head(0)]
        for assumption, flags in self._moved(level).items():
            for rival in assumption.rivals:
                rows = self._rows(rival, level)
                frames.append(rows[rows.index.isin(self._effects[flags])])
        rows = pd.concat(frames)
        return rows[~rows.reset_index().duplicated(["parameter", "analysis"]).to_numpy()]

    def advice(self, level: float = 0.95) -> list[str]:
        """What the reasons say to do, each once."""
        texts = []
        for assumption, flags in self._moved(level).items():
            columns = np.flatnonzero(flags) % len(self.main.spec.terms.columns)
            texts += [assumption.advice(column) for column in columns.tolist()]
        return list(dict.fromkeys(texts))

    @cached_property
    def assumptions(self) -> list[Assumption]:
        """Those that can matter here, and have a rival that is fit to judge."""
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
    def borderline_warnings(self) -> list[str]:
        """Of effects whose verdict needs care: the outlying values decide it, or the deaths go the other way."""
        if not self.assumptions:
            return []
        main = self._main.table(self.main, 0.95)
        verdicts = self.effects()["verdict"]
        return [
            f"The effect of {name} is {verdicts[name]}. {' '.join(sentences)}"
            for assumption in self.assumptions
            for name, sentences in assumption.cautions(main, 0.95).items()
            if verdicts[name] != SENSITIVE
        ]

    @cached_property
    def other_warnings(self) -> list[str]:
        """Of expected counts and joint tests."""
        return Outliers(self.main).other_warnings() if self.main.converged else []

    def _rows(self, analysis: Analysis, level: float) -> pd.DataFrame:
        rows = analysis.table(self.main, level)[_SHOWN]
        if analysis.failure:
            rows.insert(0, "analysis", f"{analysis.name} (not available: {analysis.failure})")
        else:
            rows = rows.dropna(subset="rate_ratio")
            rows.insert(0, "analysis", analysis.name)
        rows.insert(1, "assumes", analysis.assumes)
        return rows

    @cached_property
    def _in_question(self) -> dict[Assumption, Array]:
        """The assumptions that the data speak against, and flags for the effects concerned."""
        shape = self.main.spec.effect_places.shape
        with np.errstate(all="ignore"):
            every = {each: np.broadcast_to(each.in_question(), shape).ravel() for each in self.assumptions}
        return {assumption: flags for assumption, flags in every.items() if flags.any()}

    def _moved(self, level: float) -> dict[Assumption, Array]:
        """Those among them whose rivals move an effect by enough to matter, and flags for those effects."""
        if level not in self._flags:
            self._flags[level] = {}
            for assumption, in_question in self._in_question.items():
                main = self._main.table(self.main, level)
                moved = [assumption.disagrees(main, each.table(self.main, level), level) for each in assumption.rivals]
                flags = in_question & np.any(moved, axis=0)
                if flags.any():
                    self._flags[level][assumption] = flags
        return self._flags[level]

    def _moved_by(self, main: pd.DataFrame, weights: Array, level: float, rival: Analysis) -> pd.DataFrame:
        """The contrasts in a rival analysis, by the delta method. Any adjustment of their intervals carries over."""
        before, variance_before = self._main.combined(self.main, weights)
        after, variance_after = rival.combined(self.main, weights)
        errors = np.sqrt((main["se"] ** 2 - variance_before).clip(lower=0) + variance_after)
        critical_values = (np.log(main["upper"] / main["rate_ratio"]) / main["se"]).fillna(ndtri((1 + level) / 2))
        rows = _wald_rows(main["estimate"] + after - before, errors, critical_values)
        # A contrast that is one effect, with the same interval, has that effect's own results.
        effects = self._main.table(self.main, level)[LIMITS].to_numpy()
        for place, effect in enumerate(np.abs(weights).argmax(axis=1)):
            if np.allclose(effects[effect], main[LIMITS].iloc[place], rtol=1e-4):
                rows.iloc[place] = rival.table(self.main, level).iloc[effect]
        return rows

    def _judged(
        self, main: pd.DataFrame, table_of: Callable[[Analysis], pd.DataFrame], involved: Array, level: float
    ) -> dict[str, list]:
        """For the rows of `main`, which are made of the effects that are `involved` (rows, effects)."""
        verdicts = direction(main, level).map(VERDICTS).tolist()
        reasons: list[list[str]] = [[] for _ in verdicts]
        advice: list[list[str]] = [[] for _ in verdicts]
        lower = main["lower"].tolist()
        upper = main["upper"].tolist()
        for assumption, flags in self._moved(level).items():
            tables = [main, *map(table_of, assumption.rivals)]
            is_moved = np.any([moves(main, table) for table in tables], axis=0)
            for place in np.flatnonzero(is_moved & (involved & flags).any(axis=1)).tolist():
                rows = pd.DataFrame([table.iloc[place] for table in tables])
                lower[place] = min(lower[place], rows["lower"].min())
                upper[place] = max(upper[place], rows["upper"].max())
                column = int((involved[place] & flags).argmax()) % len(self.main.spec.terms.columns)
                agree, sentences = _compared(assumption, rows, level)
                reasons[place] += [*sentences, assumption.evidence(column)]
                advice[place].append(assumption.advice(column))
                if not agree:
                    verdicts[place] = SENSITIVE

        for place in np.flatnonzero((main["lower"].to_numpy() > lower) | (main["upper"].to_numpy() < upper)).tolist():
            reasons[place].append(f"The sensitivity range is {rounded(lower[place])} to {rounded(upper[place])}.")
        for assumption, flags in self._in_question.items():
            for rival in [rival for rival in assumption.rivals if rival.failure][:1]:
                for place in np.flatnonzero((involved & flags).any(axis=1)).tolist():
                    reasons[place].append(
                        f"It may depend on whether {assumption.question}, but the analysis that would show this "
                        f"({rival.name}) is not available: {rival.failure}."
                    )
        for reason, remark, to_do in zip(reasons, _remarks_on_tests(main, level), advice, strict=True):
            reason += [remark, *to_do]
        return {"verdict": verdicts, "reason": reasons, "range_lower": lower, "range_upper": upper}


def with_judgement(main: Estimate, table: pd.DataFrame, judged: dict[str, list]) -> pd.DataFrame:
    """The verdicts, reasons and ranges as columns. A reason comes as a list of sentences, of which some may repeat."""
    reasons = [" ".join(filter(None, dict.fromkeys(sentences))) for sentences in judged["reason"]]
    words = {"verdict": pd.array(judged["verdict"], "str"), "reason": pd.array(reasons, "str")}
    ranges = pd.DataFrame({name: judged[name] for name in RANGE}, table.index, dtype=float)
    return pd.concat([table, main.with_estimand(pd.DataFrame(words, table.index)), ranges], axis=1)


def _compared(assumption: Assumption, rows: pd.DataFrame, level: float) -> tuple[bool, list[str]]:
    """Whether the main analysis and the rivals, a row each, reach one conclusion; and sentences that give them."""
    wheres = [assumption.main_where, *(rival.where for rival in assumption.rivals)]
    rows = rows.set_axis(wheres).dropna(subset="rate_ratio")
    subject = "The rate ratio"
    agree = direction(rows, level).nunique() == 1
    if agree and not np.allclose(np.exp(rows["estimate"]), rows["rate_ratio"]):
        subject = "At the average of what it interacts with, the rate ratio"
        rows = _wald_rows(rows["estimate"], rows["se"], ndtri((1 + level) / 2))
        agree = direction(rows, level).nunique() == 1
    estimates = [f"{with_interval(*row[LIMITS])} {where}" for where, row in rows.iterrows()]
    return agree, [
        f"{'Its size' if agree else 'It'} depends on whether {assumption.question}.",
        f"{subject} is {', '.join(estimates[:-1])}, and {estimates[-1]}.",
        _whether_the_direction_holds(rows, level),
    ]


def _wald_rows(estimates: pd.Series, errors: pd.Series, critical_values: pd.Series | float) -> pd.DataFrame:
    margins = critical_values * errors
    with np.errstate(over="ignore"):
        ratios = np.exp(pd.concat([estimates, estimates - margins, estimates + margins], axis=1, keys=LIMITS))
    return ratios.assign(p_value=2 * ndtr(-estimates.abs() / errors), estimate=estimates, se=errors)


def _whether_the_direction_holds(rows: pd.DataFrame, level: float) -> str:
    directions = set(direction(rows, level))
    each = "both" if len(rows) == 2 else "all"
    if directions == {0}:
        return "None of these is significant."
    if len(directions) == 1:
        return f"The rate is significantly {VERDICTS[directions.pop()]} in {each}."
    if np.sign(rows["rate_ratio"].round(6) - 1).nunique() > 1:
        return "The direction does not hold."
    return f"The direction is the same, but it is not significant in {each}."


def _remarks_on_tests(ratios: pd.DataFrame, level: float) -> list[str]:
    """For each row: why a p-value is missing, or is not the one that the interval implies."""
    with np.errstate(all="ignore"):
        logs = np.log(ratios[LIMITS].to_numpy().T)
        half_width = np.maximum(logs[0] - logs[1], logs[2] - logs[0])
        implied = 2 * ndtr(-ndtri((1 + level) / 2) * np.abs(logs[0]) / half_width)
    guard = "also guards against an error that is too small by chance, as where a group happens to lack high counts"
    remarks = dict.fromkeys(ratios.index, "")
    for row, implied_p in zip(ratios.itertuples(), implied, strict=True):
        if np.isnan(row.p_value) and np.isclose(row.lower, row.upper):
            remarks[row.Index] = "The constraints fix it, so the data do not test it."
        elif np.isnan(row.p_value):
            remarks[row.Index] = "Too few data bear on it to test it."
        elif row.p_value >= 1 - level and not row.lower <= 1 <= row.upper:
            cause = f"It {guard}." if implied_p < 1 - level else "A constraint cuts the interval."
            remarks[row.Index] = f"The interval leaves out 1, but the test does not reject. {cause}"
        elif row.p_value < 1 - level and row.lower <= 1 <= row.upper:
            remarks[row.Index] = (
                "The test rejects, but the interval holds 1: it allows for a parameter at its limit or, beside Holm's "
                "test, is Bonferroni's."
            )
        elif implied_p < 1 - level and row.p_value > max(_AT_ODDS * implied_p, _LEAST_SHOWN_P):
            remarks[row.Index] = f"The p-value is larger than the interval implies, since the test {guard}."
    return list(remarks.values())


def _main_assumes(main: Estimate) -> str:
    counts = "Every count is true" if main.is_mle else "The outlying values are errors"
    return f"{counts}, {main.spec.family.words.assumes}, and the model's form is right"
