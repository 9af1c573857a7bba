"""The paragraphs of a paper's results section, generated from a fit."""

import numpy as np
import pandas as pd

from paneldpd.design.deaths import subject_rows
from paneldpd.errors import join_words
from paneldpd.inference.order_tests import constraint_tests
from paneldpd.labels import SIGNIFICANCE, p_text, rounded, with_interval
from paneldpd.nonparametric.sample import group_codes
from paneldpd.panel import Panel
from paneldpd.prediction.standardised import levels_of
from paneldpd.reports.content.cells import RATIO, with_ci
from paneldpd.reports.content.comparisons import Comparisons
from paneldpd.reports.names import Names
from paneldpd.sensitivity.verdicts import NOT_ESTIMABLE, NOT_SIGNIFICANT, SENSITIVE, Sensitivity
from paneldpd.summaries.comparison import down_weighted_numbers
from paneldpd.summaries.printing import family_findings

_MOST_GROUPS = 8  # With more, the rates and the comparisons that are not significant are left to the tables.


class Results:
    def __init__(self, sensitivity: Sensitivity, comparisons: Comparisons, names: Names, simulated: bool) -> None:
        self._sensitivity = sensitivity
        self._main = sensitivity.main
        self._spec = sensitivity.main.spec
        self._comparisons = comparisons
        self._names = names
        self._simulated = simulated

    def paragraphs(self) -> list[str]:
        """The first says who was studied and how the groups compare. Each further event type gets its own."""
        paragraphs = []
        for event in self._spec.events:
            paragraphs.append([*self._rates(event), *self._contrasts(event), *self._other_effects(event)])
        paragraphs[0] = [*self._sample(), *self._down_weighting(), *paragraphs[0]]
        paragraphs.append([self._spec.family.words.meaning, *family_findings(self._main, self._column_words)])
        paragraphs.append([*self._subgroups(), *self._constraints()])
        texts = [" ".join(filter(None, sentences)) for sentences in paragraphs if any(sentences)]
        for advice in self._sensitivity.advice():  # It is for the analyst, and stands among the warnings.
            texts = [text.replace(f" {advice}", "") for text in texts]
        return [self._names.in_words(text) for text in texts]

    def _column_words(self, name: str) -> str:
        columns = {column.name: column for column in self._spec.terms.columns}
        return self._names.effect(columns[name]) if name in columns else self._names.column(name)

    def _sample(self) -> list[str]:
        names = self._names
        panel = self._spec.observed
        rows = panel.data.groupby("subject").agg(start=("start", "min"), end=("end", "max"))
        everyone = panel
        if panel.endings is not None:
            everyone = subject_rows(panel, self._spec.options, drop_incomplete=True)
            rows = everyone.data
        subjects = f"{len(rows):,} {'simulated ' if self._simulated else ''}{names.subjects}"
        follow_up = names.duration((rows["end"] - rows["start"]).median())
        events = join_words([f"{total:,} {names.events(event)}" for event, total in panel.totals.items()], 12)
        sentences = [
            f"We analysed {subjects}{self._by_group(everyone)}, who were followed for a median of {follow_up} and had "
            f"{events}."
        ]
        if panel.endings is not None:
            deaths = everyone.data["count"].to_numpy() > 0
            sentences.append(f"Of the {names.subjects}, {deaths.sum():,} died{self._by_group(everyone, deaths)}.")
        return sentences

    def _by_group(self, panel: Panel, counted: np.ndarray | None = None) -> str:
        """The number of subjects in each group, in brackets, if each subject is in one of a few."""
        by = self._comparisons.by
        if by is None:
            return ""
        codes, levels = group_codes(panel, by)
        members = pd.DataFrame({"subject": panel.data["subject"].array, "code": codes})
        if len(levels) > _MOST_GROUPS or members.drop_duplicates()["subject"].duplicated().any():
            return ""
        if counted is not None:
            members = members[counted]
        sizes = np.bincount(members.drop_duplicates()["code"], minlength=len(levels))
        parts = [
            f"{self._names.group(by, level)}, {sizes[levels.index(level)]:,}" for level in levels_of(self._spec, by)
        ]
        return f" ({'; '.join(parts)})"

    def _down_weighting(self) -> list[str]:
        main = self._main
        if main.estimator.is_dpd:
            return [f"Estimates are by minimum density power divergence (γ = {main.estimator.gamma:g})."]
        if main.is_mle:
            return []
        return [f"The estimates down-weight outliers: {down_weighted_numbers(main)}."]

    def _rates(self, event: str) -> list[str]:
        comparisons = self._comparisons
        names = self._names
        means = comparisons.means[comparisons.means["event"] == event]
        if len(means) > _MOST_GROUPS:
            return [f"The tables give each group's rate of {names.events(event)}."]
        quantity = f"rate of {names.events(event)} {names.per_time}"
        if self._spec.observed.endings is not None:
            quantity += self._spec.family.words.beside_deaths
        others = [names.column(name) for name in self._spec.covariates if name != comparisons.factor]
        opening = f"Standardised for {join_words(others, 8)}, the" if others else "The"
        if comparisons.options.time is not None or self._spec.observed.endings is not None:
            quantity += f" over the first {names.duration(means['time'].iloc[0])}"
        sentences = [f"{opening} {quantity} was {self._listed_rates(means)}."]
        if len(comparisons.plain_means):
            plain = comparisons.plain_means[comparisons.plain_means["event"] == event]
            rates = [rounded(rate * names.rate_scale) for rate in plain["rate"]]
            by_the_mle = "By maximum likelihood" if self._main.estimator.is_dpd else "On all the data"
            sentences.append(f"{by_the_mle} it was {join_words(rates, _MOST_GROUPS)}.")
        return sentences

    def _listed_rates(self, means: pd.DataFrame) -> str:
        rates = means[["rate", "rate_lower", "rate_upper"]].to_numpy() * self._names.rate_scale
        texts = [with_ci(*rates[0]), *(with_interval(*values) for values in rates[1:])]
        if self._comparisons.factor is None:
            return texts[0]
        groups = self._comparisons.groups_of(means)
        return join_words([f"{text} for {group}" for text, group in zip(texts, groups, strict=True)], _MOST_GROUPS)

    def _contrasts(self, event: str) -> list[str]:
        comparisons = self._comparisons
        if comparisons.contrasts.empty:
            return []
        rows = comparisons.contrasts[comparisons.contrasts["event"] == event]
        margin = comparisons.options.margin
        shown = rows if len(rows) <= _MOST_GROUPS or margin else rows[rows["verdict"] != NOT_SIGNIFICANT]
        sentences = []
        for _, row in shown.iterrows():
            sentences.append(self._of_effect(comparisons.name_of(row), row))
            if margin is not None:
                sentences.append(_of_margin(row, margin))
        if len(shown) < len(rows):
            sentences.append(f"The other {len(rows) - len(shown):,} comparisons were not significant.")
        adjustment = comparisons.adjustment
        if adjustment:
            sentences.append(f"These p-values and intervals are adjusted for multiplicity by {adjustment}'s method.")
        return sentences

    def _other_effects(self, event: str) -> list[str]:
        """Every one that is significant or sensitive, unless a contrast has said the same."""
        spec = self._spec
        factor = self._comparisons.factor
        effects = self._sensitivity.effects().join(self._names.effects)
        effects = effects[effects["event"] == event]
        if self._is_plain_factor(factor):
            effects = effects[[column.term != factor for column in spec.terms.columns]]
        shown = effects[effects["verdict"] != NOT_SIGNIFICANT]
        if factor is None and len(effects) <= 2:
            shown = effects
        among = " among those at risk" if spec.zero_terms.columns else ""  # A contrast is of everyone.
        sentences = [self._of_effect(effect["words"] + among, effect) for _, effect in shown.iterrows()]
        if len(shown) < len(effects):
            effect = "other effect" if sentences or factor else "effect"
            sentences.append(f"No {effect}{self._names.of_event(event, ' on')} in the model was significant.")
        return sentences

    def _of_effect(self, name: str, effect: pd.Series) -> str:
        """Its reason has any sensitivity range, with the assumption that widens it."""
        event = effect["event"]
        ratio = f"the rate ratio{self._names.of_event(event, ' of')}"
        if effect["verdict"] == SENSITIVE:
            sentence = f"These data do not settle the effect of {name}{self._names.of_event(event, ' on')}."
        elif effect["verdict"] == NOT_ESTIMABLE:
            sentence = f"For {name}, {ratio} could not be estimated."
        elif np.isnan(effect["p_value"]):
            sentence = f"For {name}, {ratio} was {rounded(effect['rate_ratio'])}."
        else:
            meaning = "which was not significant"
            if effect["verdict"] != NOT_SIGNIFICANT:
                meaning = f"a significantly {effect['verdict']} rate"
            sentence = f"For {name}, {ratio} was {with_ci(*effect[RATIO], p_value=effect['p_value'])}, {meaning}."
        return f"{sentence} {effect['reason']}".strip()

    def _is_plain_factor(self, factor: str | None) -> bool:
        """Whether its contrasts stand for its own effects: it has levels, or is 0 and 1."""
        terms = self._spec.terms
        if factor is None or self._spec.zero_terms.columns:
            return False
        return terms.covariates[factor].levels is not None or set(self._spec.panel.data[factor].unique()) == {0, 1}

    def _subgroups(self) -> list[str]:
        rows = self._comparisons.subgroups
        if rows.empty:
            return []
        tests = []
        for row in rows.drop_duplicates(["within", "event"]).itertuples():
            result = "no result" if np.isnan(row.interaction_p_value) else p_text(row.interaction_p_value)
            tests.append(f"{result} by {self._names.column(row.within)}{self._names.of_event(row.event)}")
        return [f"Tests that the rate ratios differ between subgroups gave {join_words(tests, 40)}."]

    def _constraints(self) -> list[str]:
        main = self._main
        if main.spec.constraints is None:
            return []
        every = [self._names.constraint(text) for text in main.constraints.index]
        active = [self._names.constraint(text) for text in main.active_constraints if "==" not in text]
        imposed = f"The fit was constrained so that {join_words(every, 8)}"
        if active:
            held = "that boundary" if active == every else f"the boundary of {join_words(active, 8)}"
            sentences = [f"{imposed}. The estimates lie on {held}."]
        elif main.active_constraints:  # An equality always holds.
            sentences = [f"{imposed}."]
        else:
            sentences = [f"{imposed}, which the estimates met without being made to."]
        for_order, against = constraint_tests(main)["p_value"]
        plain_against = against
        if main.mle.converged and main.mle.spec.constraints:
            plain_against = constraint_tests(main.mle)["p_value"].iloc[1]

        if (against <= SIGNIFICANCE) != (plain_against <= SIGNIFICANCE):
            sentences.append(
                f"Whether the data contradict the constraints depends on the outlying values: {p_text(against)} with "
                f"them down-weighted, and {p_text(plain_against)} on all the data."
            )
        elif against <= SIGNIFICANCE:
            sentences.append(f"The constraints are contradicted by the data ({p_text(against)}).")
        elif not np.isnan(for_order):
            sentences.append(f"The test of equality against that order gave {p_text(for_order)}.")
        elif main.active_constraints and not np.isnan(against):
            sentences.append(f"The constraints are consistent with the data ({p_text(against)}).")
        return sentences


def _of_margin(contrast: pd.Series, margin: float) -> str:
    p_value = contrast["margin_p_value"]
    if np.isnan(p_value):
        return ""
    claim = f"Non-inferiority at the margin of {margin:g} was"
    test = f"(one-sided {p_text(p_value)})"
    if p_value >= SIGNIFICANCE / 2:
        return f"{claim} not shown {test}."
    if contrast["range_upper"] > max(contrast["upper"], margin):
        return f"{claim} shown by the main analysis alone {test}, since the sensitivity range passes the margin."
    return f"{claim} shown {test}."
