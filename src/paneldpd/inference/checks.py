"""Checks of a model, each of which names a cause and the option that cures it.

Those of the mean are score tests that hold whatever the counts' distribution is, so that extra variation cannot raise
a false alarm about it. Those of the distribution draw from the fitted model. All leave out what the screen excluded.
"""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from paneldpd.core.arrays import Array, group_sums
from paneldpd.core.families.choice import family_of, with_changes
from paneldpd.core.families.family import Need
from paneldpd.core.search.scp import Status
from paneldpd.core.uncertainty.residuals import LEAST_P, Test
from paneldpd.design.formula import as_written
from paneldpd.errors import InputError
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.bootstrap import COSTLY_CELLS, FEW_HITS, batches, from_model
from paneldpd.inference.draws import p_values
from paneldpd.inference.follow_up import time_observed
from paneldpd.inference.goodness import GoodnessOfFit
from paneldpd.inference.residuals import PERIODS, Residuals, period_indicators
from paneldpd.inference.time_trends import TimeTrends, by_period, taken_as_constant
from paneldpd.options import DEFAULT, FAMILY_OPTIONS, TIME, Options

FAILS = 0.01  # There are several checks, so one at 5% is not rare.
DOUBTFUL = 0.05
SAMPLES = 199
VARIATION_CHECKS = ("between", "within", "types")
_CLEAR_GAIN = 4.0  # In the AIC. Below it, a model is not worth advising.
_LOGNORMAL = {"frailty": "lognormal"}
_ZERO_INFLATION = {"zero_inflation": True}
_STILL_OUTLYING = 0.25  # If a longer tail leaves more than this share of the outliers, it does not explain them.
_STILL_VALID = "Sandwich intervals for the effects allow for that, but prediction limits and simulations do not."
# Where another family is the cure, and where none is.
_SPREAD_CAUSES = {
    "between": (
        "Subjects do not differ as frailty '{}' says.",
        "Subjects differ in a way that a {} frailty does not describe. Cure any other fault first, and then look for a "
        "missing covariate.",
    ),
    "within": (
        "A subject's counts vary between visits more than the model allows.",
        "Counts vary between visits in a way that the dispersion misses.",
    ),
}
_TYPE_CAUSES = {  # By whether the frailty is shared.
    True: "Subjects who are prone to one event type are not as prone to the others as one shared frailty says.",
    False: "Subjects who are prone to one event type are prone to the others too.",
}


class Check(NamedTuple):
    name: str
    statistic: float
    p_value: float
    cause: str
    cure: Mapping[str, Any]  # Options to change.

    @property
    def verdict(self) -> str:
        if self.p_value <= FAILS:
            return "fails"
        if self.p_value <= DOUBTFUL:
            return "doubtful"
        return "not tested" if np.isnan(self.p_value) else "passes"


def run_checks(estimate: Estimate, seed: int) -> list[Check]:
    """A DPD fit is checked through the default estimator's fit of its model."""
    checked = estimate.by_likelihood
    if not checked.converged and checked.status != Status.MISFIT:
        raise InputError(f"The likelihood's fit of this model failed ({checked.status_name}), so it cannot be checked.")
    checks = _Checker(checked).all(seed)
    if checked is estimate and estimate.estimator.rule is None:
        return checks
    return [check._replace(cure=_leaving_dpd(estimate.spec.options, check.cure)) for check in checks]


def _leaving_dpd(options: Options, cure: Mapping[str, Any]) -> Mapping[str, Any]:
    """DPD cannot fit some of the families that the checks suggest."""
    of_family = {name: value for name, value in cure.items() if name in FAMILY_OPTIONS}
    cured = with_changes(options, **of_family)
    if family_of(cured, events=1).has(Need.DPD):
        return cure
    return {**cure, "gamma": DEFAULT, **dict.fromkeys(options.set_among("unit"), cured.unit)}


def check_table(checks: list[Check]) -> pd.DataFrame:
    rows = []
    for check in checks:
        advice = ""
        setting = ""
        if check.p_value <= DOUBTFUL:
            setting = setting_text(check.cure)
            advice = f"{check.cause} Try {setting}" if setting else check.cause
        rows.append((check.statistic, check.p_value, check.verdict, advice, setting))
    index = pd.Index([check.name for check in checks], name="check")
    table = pd.DataFrame(rows, index, ["statistic", "p_value", "verdict", "advice", "setting"])
    return table.astype({"statistic": float, "p_value": float})


def setting_text(changes: Mapping[str, Any]) -> str:
    """As a line of a configuration."""
    return ", ".join(f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in changes.items())


def _losses(estimate: Estimate) -> Array:
    """Each subject's negative log-likelihood."""
    if estimate.solution.status[0] > Status.AT_BOUND:
        return np.full(estimate.spec.model.layout.subjects, np.nan)
    return estimate.solver.objective.values(estimate.x, estimate.solver.all_rows)[0]


class _Checker:
    def __init__(self, estimate: Estimate) -> None:
        self.estimate = estimate
        self.spec = estimate.spec
        self.layout = estimate.spec.model.layout
        self.data = estimate.panel.data
        self.periods = period_indicators(estimate)

    def all(self, seed: int) -> list[Check]:
        with np.errstate(all="ignore"):
            checks = [self.trend(), *self.forms()]
            if self.spec.has_distribution:
                checks += [*self.spreads(seed), *self.types()]
            return [*checks, *self.visits(), *self.effects_over_time.values()]

    def trend(self) -> Check:
        """An effect that changes with time gets a value for each period, so that the baseline is not blamed for it."""
        changing = {name for name, check in self.effects_over_time.items() if check.p_value <= FAILS}
        columns = np.array([bool(column.inputs & changing) for column in self.spec.terms.columns], bool)
        test = self._test(self.periods, given=np.vstack([self._schedule, by_period(self.estimate, columns)]))

        cure: dict[str, Any] = {"baseline": "spline"}
        if self.spec.options.baseline_name != "power" or len(np.unique(self.layout.ends)) <= PERIODS:
            ends = np.quantile(self.layout.cell_scheduled_end, np.arange(1, 12) / 12, method="inverted_cdf")
            cure = {"baseline": "piecewise", "knots": np.unique(ends[ends < self.layout.ends.max()]).tolist()}
        return Check("trend", test.statistic, test.p_value, "The counts do not follow the baseline over time.", cure)

    @cached_property
    def effects_over_time(self) -> dict[str, Check]:
        """For each covariate whose effect the model takes as constant, whether it is."""
        constant = taken_as_constant(self.estimate)
        if not constant.any():
            return {}
        trends = TimeTrends(self.estimate)
        checks = {}
        for name in self.spec.terms.covariates:
            of_name = np.array([name in column.inputs for column in self.spec.terms.columns])
            tested = constant & of_name
            if name in self.spec.paths.periods or not tested.any():
                continue
            test = trends.joint_test(tested, others=constant & ~of_name)
            if test.df:
                cause = f"The effect of {name} changes with time, so one rate ratio is only an average of it."
                checks[name] = Check(f"{name} over time", test.statistic, test.p_value, cause, self._with_time(name))
        return checks

    def forms(self) -> Iterator[Check]:
        """Whether a numeric covariate's rank, and the square of that, add to its terms."""
        for name, covariate in self.spec.terms.covariates.items():
            values = self.data[name]
            if covariate.levels is not None or values.nunique() < 3:
                continue
            rank = values.rank(pct=True).to_numpy() - 0.5
            bends = np.stack([rank, rank**2])
            test = self._test(bends)
            form = "C({})" if values.nunique() < 6 else "cr({}, df=3)"
            if test.p_value <= DOUBTFUL and self._log_is_enough(values.to_numpy(), bends):
                form = "log({})" if values.min() > 0 else "log1p({})"
            cause = f"The log rate does not follow {name} in the form that the model gives it."
            yield Check(f"form of {name}", test.statistic, test.p_value, cause, self._with_form(name, form))

    def spreads(self, seed: int) -> Iterator[Check]:
        """The goodness-of-fit statistics for variation between subjects, and within them."""
        if self.spec.panel.pauses_after_events:  # The events decide the intervals, so no others can be drawn for them.
            return
        table = self._goodness_of_fit(seed)
        for name in ("between", "within") if self._has_repeated_counts else ("between",):
            statistic, p_value = table.loc[name, ["value", "p_value"]]
            if name == "between" and p_value > DOUBTFUL:
                p_value = min(p_value, self._p_value_beside_a_long_tail())
            cure = self._cure(name, p_value)
            curable, incurable = _SPREAD_CAUSES[name]
            cause = (curable if cure else f"{incurable} {_STILL_VALID}").format(self.spec.options.frailty)
            yield Check(name, statistic, p_value, cause, cure)

    def _p_value_beside_a_long_tail(self) -> float:
        """The screen can cut a lognormal's tail down to a gamma's. So compare the two on what the lognormal keeps."""
        lost = (1 - self.estimate.screen_weights.subjects).sum()
        if lost < 1 or not any(each.changes == _LOGNORMAL for each in self.spec.family.neighbours(self.layout)):
            return 1.0
        longer = self.estimate.variant(**_LOGNORMAL)
        if not longer.converged or (1 - longer.screen_weights.subjects).sum() > _STILL_OUTLYING * lost:
            return 1.0
        gains = _losses(longer.refit(self.spec)) - _losses(longer)
        return max(ndtr(-self._vuong(gains, extra_parameters=0)), LEAST_P)

    def _vuong(self, gains: Array, extra_parameters: int) -> float:
        """A z statistic from the subjects' gains in log-likelihood under another model, after Vuong (1989).

        In place of his first test, that the two models differ at all, its variance has a floor.
        """
        layout = self.layout
        gains = layout.unit_sums(gains if layout.weights is None else gains * layout.weights)
        return float((gains.sum() - extra_parameters) / np.sqrt(max(len(gains) * gains.var(), 1)))

    def types(self) -> Iterator[Check]:
        """Whether the other `shared_frailty` fits better. Both get a dispersion, which could pass for either."""
        layout = self.layout
        if not any("shared_frailty" in neighbour.changes for neighbour in self.spec.family.neighbours(layout)):
            return
        shared = self.spec.options.shared_frailty
        given, other = (
            self.estimate.refit(self.spec.with_options(shared_frailty=each, dispersion=self._has_repeated_counts))
            for each in (shared, not shared)
        )
        z = self._vuong(_losses(given) - _losses(other), extra_parameters=(layout.events - 1) * shared)
        if shared and self._has_repeated_counts:  # Frailties that are only correlated suit neither model.
            recurring = self._lasting_mix()
            if ndtr(-recurring) <= DOUBTFUL:
                z = np.fmax(z, recurring)
        p_value = max(ndtr(-z), LEAST_P)
        yield Check("types", z, p_value, _TYPE_CAUSES[shared], self._cure("types", p_value))

    def _lasting_mix(self) -> float:
        """A z statistic for a subject's mix of event types recurring, from its odd visits to its even ones.

        Under one shared frailty the two mixes are uncorrelated, whatever its distribution and any dispersion.
        """
        layout = self.layout
        series = layout.series
        is_odd = (np.arange(layout.cells) - np.repeat(series.first, series.length)) % 2
        kept = self.estimate.robustness * np.array([is_odd, 1 - is_odd])
        observed = np.add.reduceat(kept * self.spec.counts, series.first, axis=1)
        expected = np.add.reduceat(kept * self.estimate.means, series.first, axis=1)
        subject_observed, subject_expected = (
            group_sums(values, series.subject, layout.subjects)[:, series.subject] for values in (observed, expected)
        )
        excess = (observed - expected * subject_observed / subject_expected.clip(min=1e-300)) / (1 + subject_expected)
        scores = layout.unit_sums(np.bincount(series.subject, excess.prod(axis=0)))
        return float(scores.sum() / np.linalg.norm(scores))

    def _cure(self, check: str, p_value: float) -> Mapping[str, Any]:
        """The family's plain answer to a check, unless a model on trial fits clearly better than it and this one."""
        neighbours = [each for each in self.spec.family.neighbours(self.layout) if check in each.cures]
        plain = next((each.changes for each in neighbours if not each.on_trial), {})
        if not p_value <= DOUBTFUL:
            return plain
        gains = {_CLEAR_GAIN: plain}
        for neighbour in neighbours:
            if neighbour.on_trial:
                with suppress(InputError):
                    gains.setdefault(self._gain(neighbour.changes, over=plain), neighbour.changes)
        changes = gains[max(gains)]
        if changes == _ZERO_INFLATION and self._formula:  # One share for all would hide what a covariate does to it.
            with suppress(InputError):
                by_covariates = {"zero_inflation": self._formula}
                if self._gain(by_covariates, over=changes) > _CLEAR_GAIN:
                    changes = by_covariates
        options = with_changes(self.spec.options, **changes)  # A setting that cannot go with it must go too.
        undone = [name for name in FAMILY_OPTIONS if getattr(options, name) != getattr(self.spec.options, name)]
        return {**changes, **{name: getattr(options, name) for name in undone}}

    def _gain(self, changes: Mapping[str, Any], over: Mapping[str, Any]) -> float:
        """By how much the AIC falls, when both models see the counts that the new one's screen keeps."""
        other = self.estimate.variant(**changes)
        base = other.refit(self.spec.with_options(**over))
        if not other.converged or not base.converged:
            return -np.inf
        added = other.spec.model.size - base.spec.model.size
        return 2 * self.layout.subjects * (base.objective - other.objective) - 2 * added

    def visits(self) -> Iterator[Check]:
        if not len(self._schedule):
            return
        test = self._test(self._schedule, given=self.periods)
        if test.df:
            cause = (
                "The rate goes with how often or how long a subject was seen, so observation may be informative. The "
                "sensitivity analysis shows what the length of follow-up does to the effects. No option cures visits "
                "that events prompt: adjust for what drives them, and report it as a limit on every estimate."
            )
            yield Check("visits", test.statistic, test.p_value, cause, {})

    @property
    def _has_repeated_counts(self) -> bool:
        return len(self.layout.series.first) < self.layout.cells

    def _log_is_enough(self, values: Array, bends: Array) -> bool:
        if values.min() < 0:
            return False
        logs = np.log(values if values.min() > 0 else values + 1)[None]
        return self._test(logs).p_value <= DOUBTFUL and not self._test(bends, given=logs).p_value <= FAILS

    def _goodness_of_fit(self, seed: int) -> pd.DataFrame:
        spec = self.spec
        goodness = GoodnessOfFit(spec, self.estimate.robustness, by_type=True)
        observed = goodness.statistics(spec.counts, self.estimate.x)[0]
        simulated = np.empty((0, len(observed)))
        for numbers in batches(spec, range(1, SAMPLES + 1), "Checks"):
            drawn = from_model(spec, self.estimate.x, seed, numbers)
            solver = spec.solver(drawn, robustness=self.estimate.screen_weights)
            start = np.repeat(self.estimate.x, len(drawn), axis=0)
            refit = solver.restrict(solver.unrestricted(0.0, start=start), 0.0)
            simulated = np.vstack([simulated, goodness.statistics(drawn, refit.x)[refit.status <= Status.AT_BOUND]])
            # The sequential test of Besag and Clifford (1991): a large p-value needs no more samples.
            hits = np.cumsum(simulated >= observed, axis=0)[:, -2:].min(axis=1)  # Of between and within.
            if self.layout.cells >= COSTLY_CELLS and hits.max(initial=0) >= FEW_HITS:
                simulated = simulated[: np.searchsorted(hits, FEW_HITS) + 1]
                break
        return p_values(observed, simulated).set_index("statistic")

    @cached_property
    def _schedule(self) -> Array:
        """The logs of an interval's length, and of its subject's visits and follow-up, where they vary in a period."""
        layout = self.layout
        if self.spec.is_marginal:  # Its cells after a death are no visits.
            return np.empty((0, layout.cells))
        series = layout.series
        length = (self.data["end"] - self.data["start"]).to_numpy()
        visits = np.repeat(series.length, series.length)
        follow_up = time_observed(self.estimate)
        one_calendar = len(layout.ends) == len(np.unique(layout.ends)) <= layout.cells / 20
        rows = np.log([visits, follow_up] if one_calendar else [length, visits, follow_up])
        if self.spec.panel.exact_times:  # There are no visits.
            rows = np.log([follow_up])
        period = self.periods.argmax(axis=0)
        period_means = group_sums(rows, period, len(self.periods)) / np.maximum(self.periods.sum(axis=1), 1)
        rows -= period_means[:, period]
        return rows[rows.std(axis=1) > 1e-6]

    def _test(self, added: Array, given: Array | None = None) -> Test:
        """Whether the columns `added` have an effect on any event type, beyond the model and the columns `given`."""
        return self._residuals.test(added, given)

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals(self.estimate, None, within=self.spec.family.within_subjects)

    @property
    def _formula(self) -> str:
        return self.spec.options.formula or " + ".join(map(as_written, self.spec.terms.covariates))

    def _written_forms(self, name: str) -> set[str]:
        """The factors that use a column, much as the formula has them."""
        factors = self.spec.terms.factors.values()
        return {factor.label.replace(name, as_written(name)) for factor in factors if name in dict(factor.inputs)}

    def _with_form(self, name: str, form: str) -> dict[str, str]:
        """The formula with `form` of a column in place of the one form that it has."""
        old, *others = self._written_forms(name)
        pattern = re.escape(old).replace(r"\ ", r"\s*")
        new = form.format(as_written(name))
        changed = re.sub(rf"(?<![\w.`]){pattern}(?![\w.`(])", lambda _: new, self._formula, flags=re.IGNORECASE)
        if others or changed == self._formula or new in self._formula:
            return {}
        return {"formula": changed}

    def _with_time(self, name: str) -> dict[str, str]:
        """The formula with the column's product with time, unless `time` would mean a covariate."""
        if self.spec.panel.has_column(TIME):
            return {}
        products = [f"{form}:{TIME}" for form in sorted(self._written_forms(name))]
        return {"formula": " + ".join([self._formula, *products])}
