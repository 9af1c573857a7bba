"""The words and tables of an analysis's report. The description holds plain values, so that it can be stored."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.core.families.family import Need
from paneldpd.errors import InputError, collected_warnings, join_words
from paneldpd.estimation.down_weighted import down_weighted
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.bootstrap import few_units_warnings
from paneldpd.inference.checks import DOUBTFUL, FAILS, SAMPLES, Check, check_table, run_checks, setting_text
from paneldpd.inference.hypotheses import hypothesis_test, term_tests
from paneldpd.inference.order_tests import constraint_tests
from paneldpd.inference.unusual import FALSE_DISCOVERY_RATE, unusual_subjects
from paneldpd.labels import ESTIMANDS, USABLE, estimator_label, with_interval
from paneldpd.prediction.groups import group_curves
from paneldpd.prediction.standardised import levels_of
from paneldpd.reports.content import effects, findings, groups
from paneldpd.reports.content.alternatives import alternatives, side_by_side
from paneldpd.reports.content.cells import Exhibit
from paneldpd.reports.content.comparisons import Comparisons
from paneldpd.reports.content.methods import Methods
from paneldpd.reports.content.results import Results
from paneldpd.reports.content.trial import Trial
from paneldpd.reports.latex import PaperTable
from paneldpd.reports.names import Names, capitalised
from paneldpd.reports.settings import ReportSettings
from paneldpd.sensitivity.by_level import by_level
from paneldpd.sensitivity.rivals import MATERIAL_MOVE
from paneldpd.sensitivity.verdicts import SENSITIVE, Sensitivity
from paneldpd.summaries.cautions import failure, fit_warnings
from paneldpd.summaries.comparison import plain_label, what_down_weighting_did, with_mle
from paneldpd.summaries.printing import heading, shown_constraints
from paneldpd.trials.dropout import VISIT_WINDOW

_FATES = {
    "at_bound": "has a parameter at a limit of its range.",
    "misfit": "failed: it misses the bulk of the data. It is not bootstrapped or drawn.",
}
_SHOWN = 10  # Rows of a long table.
_LIMITS = ["lower", "upper"]
_THRESHOLDS = {
    "move": MATERIAL_MOVE,
    "fails": FAILS,
    "doubtful": DOUBTFUL,
    "least_p": 1 / (SAMPLES + 1),
    "false_discovery_rate": f"{FALSE_DISCOVERY_RATE:.0%}",
}
_ERRORS = {"sandwich": "sandwich", "model": "model-based"}


class Findings:
    """All that a report says of one fit. If that failed, curves, residuals and subjects come from the MLE."""

    def __init__(self, estimate: Estimate, settings: ReportSettings) -> None:
        self.estimate = estimate
        self.settings = settings
        self.sensitivity = Sensitivity(estimate)
        self.names = Names(estimate.spec, settings.labels)
        self.comparisons = Comparisons(self.sensitivity, settings.groups, self.names)
        self.by = self.comparisons.by
        self.shown = estimate if estimate.converged else estimate.mle
        # Residuals and tail probabilities need a distribution.
        self.with_distribution = self.shown if estimate.spec.has_distribution else self.shown.with_frailty("gamma")

        has_deaths = estimate.panel.endings is not None
        with collected_warnings() as self.cautions:
            self._tests = self._term_and_own_tests()
            self.trial = Trial(estimate, self.comparisons, self.names, settings)
            curves = group_curves(self.shown, self.by, observed=True, only={})
            self.equal_curves = groups.equal_curves(estimate.spec, self.by)
            self.marginal_curves = groups.marginal_curves(estimate.spec, self.by) if has_deaths else pd.DataFrame()
        self.curves = curves if self.shown.converged else curves[curves["kind"] == "observed"]
        self.checks: list[Check] = []
        try:
            self.checks = run_checks(estimate, abs(settings.seed))
        except InputError as error:
            self.cautions.append(str(error))

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The files of the analysis. What comes from a fit that failed is left empty."""
        unusual = unusual_subjects(self.with_distribution, np.random.default_rng(abs(self.settings.seed)))
        always = {
            "effects": effects.effects_file(self.sensitivity),
            "sensitivity": self.sensitivity.table().reset_index(),
            "tests": self._tests,
            "checks": check_table(self.checks).reset_index(),
            "alternatives": alternatives(self.estimate, self.checks, self.by),
            "groups": groups.by_group(self.estimate.spec, self.by, self.settings.groups.until),
            "mean_curves": self.curves[["event", "group", "kind", "time", "mean", *_LIMITS]],
            "unusual_subjects": unusual.reset_index(),
            "set_aside": down_weighted(self.shown),
        }
        if_any = {
            "marginal_means": self.comparisons.means,
            "contrasts": self.comparisons.contrasts,
            "subgroups": self.comparisons.subgroups,
            "deaths": self.marginal_curves,
            **self.trial.tables,
        }
        return always | {name: table for name, table in if_any.items() if len(table)}

    @cached_property
    def group_words(self) -> dict[str, str]:
        """For each group's name in the files, the reader's."""
        words = {groups.group_name(None, None): "All", "": ""}
        if self.by is not None:
            for level in levels_of(self.estimate.spec, self.by):
                words[groups.group_name(self.by, level)] = self.names.group(self.by, level)
        return words

    @cached_property
    def methods(self) -> Methods:
        return Methods(self.sensitivity, self.comparisons, self.names, self.settings.simulated, self.trial.methods())

    @property
    def plain_interval(self) -> str:
        """What the effects' intervals are called, beside comparisons that are adjusted for multiplicity."""
        return "individual 95% CI" if self.comparisons.adjustment else "95% CI"

    def effects_table(self) -> PaperTable:
        title = self.settings.title
        table, *words = self._exhibits["answer"]
        caption = " ".join([f"{title}.", *words])
        rows = table.to_numpy().tolist()
        return PaperTable(
            caption,
            table,
            [list(table)],
            [rows],
            label_columns=len(table.columns.intersection(["Effect", "Event type"])),
            label=f"{title}-effects",
        )

    def description(self) -> dict[str, Any]:
        """`of_other_fits` and `resampling.with_bootstrap` add to it."""
        estimate = self.estimate
        restricted = estimate.spec.constraints is not None
        return {
            **self._findings(),
            "warnings": self._warnings(),
            "restricted": restricted,
            "weighted": bool(estimate.spec.options.weights),
            "specified": estimate.spec.has_distribution,
            "parametric": estimate.spec.family.has(Need.PARAMETRIC_BOOTSTRAP),
            "has_dpd": estimate.spec.family.has(Need.DPD),
            "failed": not estimate.converged,
            "screened": estimate.estimator.screens,
            "gamma": estimate.estimator.gamma,
            "thresholds": _THRESHOLDS,
            "model": heading(estimate),
            "methods": self.methods.text(),
            "references": self.methods.references(),
            "errors": _ERRORS[estimate.spec.options.covariance],
            "captions": {key: words for key, (_, *words) in self._exhibits.items()},
            **{key: table for key, (table, *_) in self._exhibits.items()},
            "filled": [name for name, table in self.tables.items() if len(table)],
            **self._of_effects(),
            **self._of_data(),
            **self._of_checks(),
            "estimates": self._parameters(),
            "constraints": shown_constraints(estimate).rename(index=self.names.constraint).reset_index(),
            "order_tests": constraint_tests(estimate).dropna().reset_index() if restricted else None,
            "gammas": [],
            "in_workflow": False,
        }

    def of_other_fits(
        self, gammas: Sequence[float], tuning: Mapping[str, Any], estimates: pd.DataFrame
    ) -> dict[str, Any]:
        """What the paper's analysis of the same data adds to the description."""
        options = self.estimate.spec.options
        return {
            "warnings": self._warnings(tuning["warnings"].get(self.estimate.estimator.rule)),
            "gammas": list(gammas),
            "in_workflow": True,
            "chosen": tuning["chosen"],
            "other_notes": self._other_notes(tuning, estimates),
            "events_by_total": self.estimate.panel.totals.sort_values(ascending=False, kind="stable").index.tolist(),
            "like_the_paper": options.frailty == "exponential" and options.baseline_name == "power",
        }

    def _findings(self) -> dict[str, Any]:
        """The bootstrap adds its doubts about `settled_effects`."""
        if not self.estimate.converged:
            return {
                "findings": [" ".join(["The fit failed, so there are no findings.", *failure(self.estimate)])],
                "settled_effects": pd.DataFrame(columns=["parameter", "words", *_LIMITS]),
                "check_findings": [],
            }
        judged = self.sensitivity.effects()
        settled = judged.loc[judged["verdict"] != SENSITIVE, _LIMITS].reset_index()
        of_checks = findings.of_checks(
            self.tables["checks"].set_index("check"), self.tables["alternatives"], self.sensitivity, self.names
        )
        results = Results(self.sensitivity, self.comparisons, self.names, self.settings.simulated)
        return {
            "findings": [*results.paragraphs(), *self.trial.paragraphs()],
            "settled_effects": settled.assign(words=settled["parameter"].map(self.names.parameters)),
            "check_findings": self._in_words(of_checks),
        }

    def _warnings(self, of_tuning: str | None = None) -> list[str]:
        estimate = self.estimate
        texts = fit_warnings(estimate)
        sensitive = effects.sensitive_names(self.sensitivity)
        if sensitive:
            texts.append(
                f"The effect of {join_words(sensitive)} is sensitive. Give its estimates together, and call none of "
                "them the answer."
            )
        texts += self.sensitivity.advice()
        texts += [*self.sensitivity.borderline_warnings, *self.sensitivity.other_warnings]
        if of_tuning:
            texts.append(of_tuning)
        texts += [*self.cautions, *self.comparisons.cautions]
        return list(dict.fromkeys([*estimate.panel.warnings, *self._in_words(texts), *self.names.unused_labels()]))

    @cached_property
    def _exhibits(self) -> dict[str, Exhibit]:
        """The main tables, in the order in which Word has them."""
        estimate = self.estimate
        names = self.names
        comparisons = self.comparisons
        note = (
            f"{heading(estimate)[0]}. CI, confidence interval, from {_ERRORS[estimate.spec.options.covariance]} errors."
        )
        if estimate.panel.endings is not None:
            note += f" The estimand is {ESTIMANDS[estimate.spec.options.estimand]}."
        if estimate.spec.observed.pauses and not estimate.spec.is_marginal:
            note += " Rates and means are for time at risk, which leaves out the episodes."
        by = f", by {names.column(self.by)}" if self.by else ""
        exhibits = {
            "groups": self._first_table(f"The {names.subjects}, their events and their time at risk{by}."),
            "rates": (
                comparisons.rates_table(),
                f"Standardised rates{by if comparisons.factor else ''}.",
                f"Each averages the model's predictions over all {names.subjects}. {note}",
            ),
            "contrasts": (
                comparisons.contrasts_table(comparisons.contrasts),
                "Ratios and differences of the standardised rates.",
                note + comparisons.note_on(comparisons.contrasts),
            ),
            "answer": self._answer(note),
            "subgroups": (
                comparisons.contrasts_table(comparisons.subgroups),
                "Comparisons within subgroups.",
                "The model has an interaction with each factor in turn, and one test of it covers all the comparisons."
                + comparisons.note_on(comparisons.subgroups),
            ),
            "sensitivity": (
                effects.sensitivity_table(self.sensitivity, names),
                "Each effect under each sensitivity analysis.",
                "Each does without one assumption. No interval is adjusted for multiplicity.",
            ),
        }
        if len(self.marginal_curves):
            deaths = groups.at_one_time(self.marginal_curves, self.settings.groups.time)
            exhibits["deaths"] = (
                groups.deaths_table(deaths, names, self.group_words),
                f"Deaths and events up to {names.duration(deaths['time'].iloc[0])}, with 95% confidence intervals.",
                "These use no model, and every count. The marginal mean counts no events after a death.",
            )
        return exhibits | self.trial.exhibits()

    def _first_table(self, caption: str) -> Exhibit:
        note = "These are plain counts, with no sampling weights and nothing down-weighted."
        if "discontinued" in self.tables["groups"]:
            note += f" Discontinued: last seen alive with more than {VISIT_WINDOW:.0%} of the planned follow-up to go."
        if self.estimate.spec.observed.pauses_after_events:
            note += " Time in an episode is not at risk."
        return groups.data_table(self.tables["groups"], self.names, self.group_words), caption, note

    def _answer(self, note: str) -> Exhibit:
        estimate = self.estimate
        spec = estimate.spec
        if self.comparisons.adjustment:
            note += " Nothing here is adjusted for multiplicity, so the comparisons of groups have wider intervals."
        if spec.constraints is not None:
            note += " An interval stops at any limit that a constraint sets on that effect alone."
        if not estimate.converged:
            note += f" The fit failed ({estimate.status_name})."
        note += f" {spec.family.words.meaning}".rstrip() + effects.note_on_ranges(self.sensitivity, self.names)
        caption = "Rate ratios, each adjusted for the model's other terms."
        if not spec.terms.columns:
            caption = f"Expected events in {self.names.duration(np.ptp(spec.model.baseline.window))}."
        return effects.main_table(self.sensitivity, self.names, self.plain_interval), caption, note

    def _of_effects(self) -> dict[str, Any]:
        tests = self.tables["tests"]
        tests = tests[(tests["df"] > 1) | tests["test"].isin(self.settings.tests)]
        test_names = [self.names.column(name) for name in self._in_words(tests["test"].tolist())]
        analyses = self.tables["sensitivity"].drop_duplicates("analysis")
        return {
            "measure": effects.measure_of(self.estimate),
            "adjusted": bool(self.comparisons.adjustment),
            "forest": effects.estimates_beside_plain(self.estimate),
            "analyses": analyses[["analysis", "assumes"]],
            "tests": tests.assign(test=test_names).drop(columns="statistic").dropna(axis=1, how="all"),
        }

    def _of_data(self) -> dict[str, Any]:
        names = self.names
        set_aside = self.tables["set_aside"]
        unusual = self.tables["unusual_subjects"]
        levels = by_level(self.shown)
        equal_curves = self.equal_curves
        if equal_curves is not None:
            equal_curves = equal_curves.assign(event=equal_curves["event"].map(names.event_type))
            equal_curves = equal_curves.filter(["event", "p_value", "deaths_p_value"])
        return {
            "data": repr(self.estimate.spec.observed).splitlines(),
            "curves": self.curves,
            "levels": levels.assign(
                covariate=levels["covariate"].map(names.column),
                level=[names.level(row.covariate, row.level) for row in levels.itertuples()],
            ),
            "equal_curves": equal_curves,
            "changes": self._in_words(what_down_weighting_did(self.estimate)),
            "set_aside": set_aside.head(_SHOWN),
            "set_aside_rows": len(set_aside),
            "unusual_words": findings.of_unusual(unusual.set_index(unusual.columns[0])),
            "unusual": unusual.head(_SHOWN),
        }

    def _of_checks(self) -> dict[str, Any]:
        checks = self.tables["checks"]
        return {
            "checks": checks.assign(
                check=[capitalised(findings.check_name(check.name, self.names)) for check in self.checks],
                cause=[check.cause for check in self.checks],
                lines=[_lines(check) for check in self.checks],
            ),
            "alternatives": side_by_side(self.tables["alternatives"], self.names),
            "bootstrap_cautions": few_units_warnings(self.estimate.spec.model.layout),
        }

    def _other_notes(self, tuning: Mapping[str, Any], estimates: pd.DataFrame) -> list[str]:
        irregular = estimates[estimates["status"] != "converged"].drop_duplicates(["gamma", "restricted"])
        failed = set(irregular.loc[~irregular["status"].isin(USABLE), "gamma"])
        notes = [text for rule, text in tuning["warnings"].items() if rule != self.estimate.estimator.rule]
        for rule, gamma in tuning["chosen"].items():
            if gamma in failed:
                notes.append(f"The fit that {estimator_label(rule)} chose failed.")
        for row in irregular.itertuples():
            kind = "fit"
            if self.estimate.spec.constraints is not None:
                kind = "restricted fit" if row.restricted else "unrestricted fit"
            status = row.status.replace("_", " ")
            fate = _FATES.get(row.status, f"failed ({status}). It is not bootstrapped or drawn.")
            notes.append(f"The {kind} ({estimator_label(row.gamma)}) {fate}")
        return notes

    def _term_and_own_tests(self) -> pd.DataFrame:
        hypotheses = [hypothesis_test(self.estimate, text) for text in self.settings.tests]
        tests = pd.concat([term_tests(self.estimate), *hypotheses]).rename_axis("test").reset_index()
        return tests if self.estimate.converged else tests.head(0)

    def _parameters(self) -> pd.DataFrame:
        table = with_mle(self.estimate, Estimate.summary)
        texts = [with_interval(*row) for row in table[["estimate", *_LIMITS]].to_numpy()]
        shown = pd.DataFrame({"estimate (95% CI)": texts}, table.index)
        beside = [name for name in ("se", plain_label(self.estimate)) if name in table]
        return shown.join(table[beside]).reset_index()

    def _in_words(self, texts: list[str]) -> list[str]:
        return [self.names.in_words(text) for text in texts]


def _lines(check: Check) -> str:
    """The cure, to paste into a configuration."""
    changes = dict(check.cure)
    if "formula" in changes:
        changes = {"covariates": None, **changes}
    return "\n".join(setting_text({key: value}) for key, value in changes.items())
