"""The assumptions that every effect is held against. To add a rival analysis, add a class here and to `ASSUMPTIONS`.

Each test's level trades false alarms against missed biases. docs/validation.md has the record of them together.
"""

from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from paneldpd.core.arrays import Array
from paneldpd.design.formula import as_written
from paneldpd.errors import join_words
from paneldpd.estimation.centring import centred_columns
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.follow_up import (
    events_shorten_time,
    follow_up_varies,
    predictors_of_follow_up,
    stops_at_an_event,
    time_observed,
)
from paneldpd.inference.mortality import effects_on_death
from paneldpd.inference.order_tests import assumed_equalities, constraint_tests
from paneldpd.inference.residuals import Residuals, period_indicators
from paneldpd.inference.time_trends import TimeTrends, taken_as_constant
from paneldpd.sensitivity.deaths import DeathsAlike
from paneldpd.sensitivity.outliers import Outliers
from paneldpd.sensitivity.periods import EarlyAndLate, with_free_baseline
from paneldpd.sensitivity.rivals import Analysis, Assumption, direction, moves, unspecified_frailty

# A rival with a wider interval often moves the estimate by chance, so a test must speak first. Informative follow-up
# is common and hard to see, and gets the weaker demand.
_A_HINT = 0.1
_SOME_EVIDENCE = 0.05
_STRONG_EVIDENCE = 0.01
_DEATHS_PER_PARAMETER = 5  # Of the hazard. With fewer, a joint model says little.


class NonInformativeFollowUp(Assumption):
    """Tests: log time observed predicts the rate, overall or by the covariate; or the covariate predicts death."""

    question = "the length of follow-up is related to how prone a subject is to events"

    @property
    def applies(self) -> bool:
        """The rival is biased where the events alone decide the time, and the main fit is then not."""
        main = self.main
        if main.spec.family.within_subjects or stops_at_an_event(main):
            return False
        if events_shorten_time(main):
            return bool((predictors_of_follow_up(main, given_totals=True) < _SOME_EVIDENCE).any())
        return main.panel.endings is not None or follow_up_varies(main)

    def make_rivals(self) -> list[Analysis]:
        return [unspecified_frailty(self.main)]

    def in_question(self) -> Array:
        if self.main.spec.is_marginal:  # Deaths are part of its estimand, so the rival answers another question.
            return np.array([[False]])
        tested = self.main.by_likelihood
        log_time = np.log(time_observed(tested))[None]
        log_time -= log_time.mean()
        products = centred_columns(tested.spec) * log_time
        can_be_biased = _goes_with_follow_up(tested)
        flags = []
        for residuals in _residuals(tested):
            overall = (residuals.p_values(log_time) < _SOME_EVIDENCE) & can_be_biased
            flags.append(overall | (residuals.p_values(products, given=log_time) < _STRONG_EVIDENCE))
        if tested.panel.endings is None:
            return np.array(flags)
        return np.array(flags) | (effects_on_death(tested.spec)["p_value"].to_numpy() < _SOME_EVIDENCE)

    def advice(self, column: int) -> str:
        return (
            "Find out why follow-up ended. If it was for how frail subjects are, use frailty='unspecified'. If it was "
            "for the counts that they had just had, the main fit holds. If you cannot tell, report both."
        )


class DeathUnrelatedToFrailty(Assumption):
    """Tests: those who die have another rate than those who do not, and the covariate predicts death."""

    question = "subjects who are prone to events are also prone to die"

    @property
    def applies(self) -> bool:
        """Where the joint model only adds to the main one, and there are deaths enough to fit it."""
        spec = self.main.spec
        endings = spec.panel.endings
        if endings is None or spec.options.set_among(
            "frailty", "shared_frailty", "zero_inflation", "estimand", "joint"
        ):
            return False
        return bool(endings["died"].sum() >= _DEATHS_PER_PARAMETER * (3 + len(spec.terms.columns)))

    def make_rivals(self) -> list[Analysis]:
        assumes = "Death may depend on a power of the frailty, and its hazard is a power of time"
        return [Analysis("joint with death", assumes, "in the joint model", partial(self.main.variant, joint=True))]

    def in_question(self) -> Array:
        tested = self.main.by_likelihood
        endings = tested.panel.endings
        assert endings is not None
        died = tested.panel.data["subject"].isin(endings.loc[endings["died"], "subject"]).to_numpy(float)
        p_values = [residuals.p_values(died[None]) for residuals in _residuals(tested)]
        return (np.array(p_values) < _SOME_EVIDENCE) & (
            effects_on_death(tested.spec)["p_value"].to_numpy() < _SOME_EVIDENCE
        )

    def advice(self, column: int) -> str:
        return "Use joint=True, which gives the effect on events, the effect on death, and how the two are linked."


class NoLeavingAfterEvents(Assumption):
    """The two-step estimator's own. Test: the last interval of those who left stands out from their others."""

    question = "subjects leave because of the events that they have just had"

    @property
    def applies(self) -> bool:
        return follow_up_varies(self.main) and self.main.spec.family.within_subjects

    def make_rivals(self) -> list[Analysis]:
        assumes = "Leaving may depend on earlier counts, but not on the frailty"
        return [Analysis("gamma frailty", assumes, "with a gamma frailty", partial(self.main.with_frailty, "gamma"))]

    def in_question(self) -> Array:
        layout = self.main.spec.model.layout
        is_last = np.zeros((1, layout.cells))
        is_last[0, layout.series.first + layout.series.length - 1] = 1
        periods = period_indicators(self.main)
        p_values = [residuals.p_values(is_last, given=periods) for residuals in _residuals(self.main, within=True)]
        return np.array(p_values) < _SOME_EVIDENCE

    def advice(self, column: int) -> str:
        return "Find out why follow-up ended. If it was for the events, use frailty='gamma'; if unsure, report both."


class CovariatesUnrelatedToFrailty(Assumption):
    """Test: a subject's mean of a changing covariate predicts the rate (Mundlak, 1978)."""

    question = "subjects who are prone to events also differ in the covariates that change"

    @property
    def applies(self) -> bool:
        return bool(_changing_columns(self.main).any()) and not self.main.spec.family.within_subjects

    def make_rivals(self) -> list[Analysis]:
        return [unspecified_frailty(self.main)]

    def in_question(self) -> Array:
        tested = self.main.by_likelihood
        series = tested.spec.model.layout.series
        changing = _changing_columns(tested)
        sums = np.add.reduceat(centred_columns(tested.spec)[changing], series.first, axis=1)
        subject_means = np.repeat(sums / series.length, series.length, axis=1)
        return _for_every_column([residuals.p_values(subject_means) for residuals in _residuals(tested)], changing)

    def advice(self, column: int) -> str:
        return (
            "Use frailty='unspecified', which compares each subject only with itself, unless the covariate also "
            "responds to earlier counts."
        )


class CovariatesUnrelatedToEarlierCounts(Assumption):
    """Test: within subjects, a count predicts the covariate's next change (strict exogeneity)."""

    question = "a covariate changes in response to earlier counts"

    @property
    def applies(self) -> bool:
        return bool(_changing_columns(self.main).any())

    def make_rivals(self) -> list[Analysis]:
        if self.main.spec.options.frailty == "none":
            return [unspecified_frailty(self.main)]
        assumes = "Covariates may respond to earlier counts, but subjects do not differ in frailty"
        return [Analysis("no frailty", assumes, "with no frailty", partial(self.main.with_frailty, "none"))]

    def in_question(self) -> Array:
        tested = self.main.by_likelihood
        series = tested.spec.model.layout.series
        changing = _changing_columns(tested)
        next_change = np.diff(centred_columns(tested.spec)[changing], axis=1, append=0)
        next_change[:, series.first + series.length - 1] = 0
        periods = period_indicators(tested)
        p_values = [residuals.p_values(next_change, given=periods) for residuals in _residuals(tested, within=True)]
        return _for_every_column(p_values, changing)

    def advice(self, column: int) -> str:
        return (
            "If it does, as when a drug is given after a bad spell, neither estimate need be its causal effect. Add "
            "the earlier counts as a covariate, and report the effect as an association."
        )


class ConstantEffect(Assumption):
    """Test: the covariate interacts with time."""

    question = "the effect is the same at all times"
    main_where = "overall"

    @property
    def applies(self) -> bool:
        return _times_can_be_compared(self.main) and bool(taken_as_constant(self.main).any())

    def make_rivals(self) -> list[Analysis]:
        return EarlyAndLate(self.main).analyses()

    def in_question(self) -> Array:
        constant = taken_as_constant(self.main)
        flags = np.zeros(self.main.spec.effect_places.shape, bool)
        flags[:, constant] = TimeTrends(self.main.by_likelihood).p_values(constant) < _STRONG_EVIDENCE
        return flags

    def advice(self, column: int) -> str:
        covariate = as_written(min(self.main.spec.terms.columns[column].inputs))
        return (
            "One rate ratio is an average that depends on who was followed when. Report the effect by period, or add "
            f"{covariate}:time to the formula."
        )


class BaselineShape(Assumption):
    """Test: the periods have levels of their own. It matters only where subjects are compared at different times."""

    question = "the baseline has the right shape"

    @cached_property
    def applies(self) -> bool:
        layout = self.main.spec.model.layout
        paths = self.main.spec.paths
        same_visits = (layout.series.length == len(layout.ends)).all()
        return _times_can_be_compared(self.main) and bool(not same_visits or paths.individual or paths.known)

    def make_rivals(self) -> list[Analysis]:
        return with_free_baseline(self.main)

    def in_question(self) -> Array:
        tested = self.main.by_likelihood
        periods = period_indicators(tested)
        within = tested.spec.family.within_subjects
        tests = [residuals.test(periods) for residuals in _residuals(tested, within)]
        # A term of time alone is part of the baseline, and means nothing beside a free one.
        is_effect = [not column.inputs <= self.main.spec.paths.known for column in self.main.spec.terms.columns]
        return np.outer([test.p_value < _STRONG_EVIDENCE for test in tests], is_effect)

    def advice(self, column: int) -> str:
        if len(self.main.spec.model.baseline.knots):
            return "Give the baseline more `knots`, enough to pass the check `trend`."
        return "Use baseline='piecewise' or 'spline', with enough knots to pass the check `trend`."


class SameShareAtRisk(Assumption):
    """Test: without zero inflation, where a ratio is everyone's, it differs by more than chance (Hausman, 1978)."""

    question = "the covariate also changes the share of subjects who are never at risk"
    main_where = "among subjects at risk"

    @property
    def applies(self) -> bool:
        return self.main.spec.family.has_subjects_never_at_risk and bool(self._taken_as_equal.any())

    def make_rivals(self) -> list[Analysis]:
        assumes = "Any covariate may change the share who are never at risk"
        fit = partial(self.main.variant, zero_inflation=False)
        return [Analysis("no zero inflation", assumes, "for everyone, without zero inflation", fit)]

    def in_question(self) -> Array:
        return self._taken_as_equal[None]

    def disagrees(self, main: pd.DataFrame, rival: pd.DataFrame, level: float) -> pd.Series:
        by_chance = np.sqrt((rival["se"] ** 2 - main["se"] ** 2).abs())
        return moves(main, rival) & moves(main, rival, margin=ndtri(1 - _SOME_EVIDENCE / 2) * by_chance)

    def advice(self, column: int) -> str:
        covariate = as_written(min(self.main.spec.terms.columns[column].inputs))
        return f"Put {covariate} in the formula of zero_inflation. Until then, its contrasts are not those of everyone."

    @property
    def _taken_as_equal(self) -> Array:
        spec = self.main.spec
        modelled = {*spec.zero_terms.covariates, *spec.paths.known, *spec.paths.individual}
        return np.array([not column.inputs & modelled for column in spec.terms.columns], bool)


class TrueConstraints(Assumption):
    """Test: the data contradict the constraints. An inequality that alone makes an effect significant counts too."""

    question = "the constraints are true"
    main_where = "under the constraints"

    @property
    def applies(self) -> bool:
        active = self.main.active_constraints
        return bool(active) and not set(active) <= set(assumed_equalities(self.main))

    def make_rivals(self) -> list[Analysis]:
        assumes = "The constraints may be false"
        kept = assumed_equalities(self.main)
        name = f"no constraints but {join_words(kept)}" if kept else "no constraints"
        return [Analysis(name, assumes, "without them", partial(self.main.constrained_by, kept))]

    def in_question(self) -> Array:
        return np.array([[self._are_contradicted or self._inequality_binds]])

    def disagrees(self, main: pd.DataFrame, rival: pd.DataFrame, level: float) -> pd.Series:
        if self._are_contradicted:
            return moves(main, rival)
        return moves(main, rival) & (direction(main, level) != direction(rival, level))

    def advice(self, column: int) -> str:
        return "Keep the constraints only if you know them to hold from outside these data, and say that they matter."

    @cached_property
    def _are_contradicted(self) -> bool:
        return bool(constraint_tests(self.main)["p_value"].iloc[1] < _SOME_EVIDENCE)

    @property
    def _inequality_binds(self) -> bool:
        assert self.main.spec.constraints is not None
        inequalities = {row.text for row in self.main.spec.constraints.rows if not row.equal}
        return bool(inequalities & set(self.main.active_constraints))


ASSUMPTIONS: list[type[Assumption]] = [
    Outliers,
    DeathsAlike,
    NonInformativeFollowUp,
    DeathUnrelatedToFrailty,
    NoLeavingAfterEvents,
    CovariatesUnrelatedToFrailty,
    CovariatesUnrelatedToEarlierCounts,
    ConstantEffect,
    BaselineShape,
    SameShareAtRisk,
    TrueConstraints,
]


def _residuals(estimate: Estimate, within: bool = False) -> list[Residuals]:
    return [Residuals(estimate, event, within) for event in range(len(estimate.spec.events))]


def _times_can_be_compared(estimate: Estimate) -> bool:
    """A free baseline would take short times with many events for a rate that falls."""
    return len(estimate.spec.model.layout.ends) > 1 and not events_shorten_time(estimate)


def _goes_with_follow_up(estimate: Estimate) -> Array:
    """Flags the columns that predict the time observed. If the frail leave all groups alike, the groups stay alike."""
    spec = estimate.spec
    changing = {*spec.paths.known, *spec.paths.individual}
    changes = np.array([bool(column.inputs & changing) for column in spec.terms.columns], bool)
    return changes | (predictors_of_follow_up(estimate) < _A_HINT)


def _changing_columns(estimate: Estimate) -> Array:
    """Flags those that change in a way of each subject's own."""
    individual = set(estimate.spec.paths.individual)
    return np.array([bool(column.inputs & individual) for column in estimate.spec.terms.columns], bool)


def _for_every_column(p_values: list[Array], changing: Array) -> Array:
    """A changing column has its own test. A bias in any of them can reach the other columns, which get Bonferroni's."""
    least = np.min(p_values, axis=1, keepdims=True) * changing.sum()
    every = np.repeat(least, len(changing), axis=1)
    every[:, changing] = np.minimum(p_values, least)
    return every < _STRONG_EVIDENCE
