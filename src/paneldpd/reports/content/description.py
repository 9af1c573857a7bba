"""The words and tables of an analysis's report, as plain values that can be stored."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.api.cautions import failure, fit_warnings
from paneldpd.api.comparison import plain_label, what_down_weighting_did, with_mle
from paneldpd.api.printing import heading, shown_constraints
from paneldpd.errors import InputError, collected_warnings, join_words
from paneldpd.estimation.down_weighted import down_weighted
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.bootstrap import few_units_warnings
from paneldpd.inference.checks import Check, check_table, run_checks, setting_text
from paneldpd.inference.hypotheses import constraint_tests, hypothesis_test, term_tests
from paneldpd.inference.unusual import unusual_subjects
from paneldpd.labels import USABLE, estimator_label, with_interval
from paneldpd.nonparametric.curves import compare_groups
from paneldpd.prediction.groups import group_curves
from paneldpd.reports.content import effects, findings
from paneldpd.reports.content.alternatives import alternatives
from paneldpd.reports.content.groups import by_group, usual_groups
from paneldpd.reports.content.methods import methods
from paneldpd.reports.content.residuals import residual_tables
from paneldpd.reports.latex import PaperTable
from paneldpd.sensitivity.by_level import by_level
from paneldpd.sensitivity.verdicts import SENSITIVE, Sensitivity

_FATES = {
    "at_bound": "has a parameter at a limit of its range.",
    "misfit": "failed: it misses the bulk of the data. It is not bootstrapped or drawn.",
}
_SHOWN = 10  # Rows of a long table.
_LIMITS = ["lower", "upper"]


class Findings:
    """All that a report says of one fit. If that failed, curves, residuals and subjects come from the MLE."""

    def __init__(self, estimate: Estimate, by: str | None, hypotheses: Sequence[str], seed: int) -> None:
        self.estimate = estimate
        self.sensitivity = Sensitivity(estimate)
        self.hypotheses = hypotheses
        self.seed = seed
        self.by = usual_groups(estimate) if by is None else str(estimate.panel.column(by, "`by`").name)
        self.shown = estimate if estimate.converged else estimate.mle
        # Residuals and tail probabilities need a distribution.
        self.with_distribution = self.shown if self._is_specified else self.shown.with_frailty("gamma")

        with collected_warnings() as self.cautions:
            curves = group_curves(self.shown, self.by, observed=True, only={})
        self.curves = curves if self.shown.converged else curves[curves["kind"] == "observed"]
        fit = self.with_distribution
        self.unusual = unusual_subjects(fit.panel, fit.solver.objective, fit.x, np.random.default_rng(seed))
        self.checks: list[Check] = []
        try:
            self.checks = run_checks(estimate, seed)
        except InputError as error:
            self.cautions.append(str(error))
        self.alternatives = alternatives(estimate, self.checks, self.by)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The files of the analysis. What comes from a fit that failed is left empty."""
        return {
            "effects": effects.effects_file(self.sensitivity),
            "sensitivity": self.sensitivity.table().reset_index(),
            "tests": self._tests,
            "checks": check_table(self.checks).reset_index(),
            "alternatives": self.alternatives,
            "groups": by_group(self.estimate.panel, self.by),
            "mean_curves": self.curves[["event", "group", "kind", "time", "mean", *_LIMITS]],
            "unusual_subjects": self.unusual.reset_index(),
            "set_aside": down_weighted(self.shown),
        }

    def effects_table(self, title: str) -> PaperTable:
        estimate = self.estimate
        table = effects.main_table(self.sensitivity)
        caption = f"{title}. {effects.measure_of(estimate)}s with 95% sandwich intervals. {heading(estimate)[0]}."
        if not estimate.converged:
            caption += f" The fit failed ({estimate.status_name})."
        if self.sensitivity.effect_warnings:
            caption += " A sensitive effect differs between analyses that the data cannot choose among."
        rows = table.to_numpy().tolist()
        return PaperTable(caption, table, [list(table)], [rows], label_columns=1, label=f"{title}-effects")

    def description(self, simulated: bool) -> dict[str, Any]:
        """`of_other_fits` and `resampling.with_bootstrap` add to it."""
        estimate = self.estimate
        restricted = estimate.spec.constraints is not None
        drawn = estimator_label(estimate.estimator.name) if estimate.converged else "MLE, since the reported fit failed"
        return {
            **self._findings(),
            "warnings": self._warnings(),
            "restricted": restricted,
            "weighted": bool(estimate.spec.options.weights),
            "specified": self._is_specified,
            "failed": not estimate.converged,
            "screened": estimate.estimator.screens,
            "gamma": estimate.estimator.gamma,
            "drawn": drawn,
            "model": heading(estimate),
            "methods": methods(self.sensitivity, simulated),
            **self._of_effects(),
            **self._of_data(),
            **self._of_checks(),
            "estimates": self._parameters(),
            "constraints": shown_constraints(estimate).reset_index(),
            "order_tests": constraint_tests(estimate).reset_index() if restricted else None,
            "gammas": [],
        }

    def of_other_fits(
        self, gammas: Sequence[float], tuning: Mapping[str, Any], estimates: pd.DataFrame
    ) -> dict[str, Any]:
        """What the paper's analysis of the same data adds to the description."""
        options = self.estimate.spec.options
        return {
            "warnings": self._warnings(tuning["warnings"].get(self.estimate.estimator.rule)),
            "gammas": list(gammas),
            "chosen": tuning["chosen"],
            "other_notes": self._other_notes(tuning, estimates),
            "events_by_total": self.estimate.panel.totals.sort_values(ascending=False, kind="stable").index.tolist(),
            "like_the_paper": options.frailty == "exponential" and options.baseline == "power",
        }

    @property
    def _is_specified(self) -> bool:
        return self.estimate.spec.model.distribution.specified

    def _findings(self) -> dict[str, Any]:
        """The bootstrap's doubts about `settled_effects` go between the two lists of sentences."""
        if not self.estimate.converged:
            return {
                "findings": [" ".join(["The fit failed, so there are no findings.", *failure(self.estimate)])],
                "settled_effects": pd.DataFrame(columns=["parameter", *_LIMITS]),
                "check_findings": [],
            }
        judged = self.sensitivity.effects()
        checks = self.tables["checks"].set_index("check")
        return {
            "findings": [
                *findings.of_effects(self.sensitivity, self.by),
                findings.of_rates(self.estimate),
                *findings.of_order(self.estimate),
            ],
            "settled_effects": judged.loc[judged["verdict"] != SENSITIVE, _LIMITS].reset_index(),
            "check_findings": findings.of_checks(checks, self.alternatives, self.sensitivity),
        }

    def _warnings(self, of_tuning: str | None = None) -> list[str]:
        estimate = self.estimate
        texts = [*estimate.panel.warnings, *fit_warnings(estimate)]
        sensitive = effects.sensitive_names(self.sensitivity)
        if sensitive:
            texts.append(
                f"The effect of {join_words(sensitive)} is sensitive. Give its estimates together, and call none of "
                "them the answer."
            )
        texts += self.sensitivity.other_warnings
        if of_tuning:
            texts.append(of_tuning)
        return [*texts, *self.cautions, *few_units_warnings(estimate.spec.model.layout)]

    def _of_effects(self) -> dict[str, Any]:
        tests = self._tests
        analyses = self.tables["sensitivity"].drop_duplicates("analysis")
        return {
            "measure": effects.measure_of(self.estimate),
            "answer": effects.main_table(self.sensitivity),
            "forest": effects.forest_rows(self.estimate),
            "plain": effects.plain_heading(self.estimate),
            "rivals": effects.other_rivals(self.sensitivity),
            "sensitive": effects.sensitive_names(self.sensitivity),
            "sensitivity": effects.sensitivity_table(self.sensitivity),
            "analyses": analyses[["analysis", "assumes"]],
            "tests": tests[(tests["df"] > 1) | tests["test"].isin(self.hypotheses)],
        }

    def _of_data(self) -> dict[str, Any]:
        set_aside = self.tables["set_aside"]
        return {
            "data": repr(self.estimate.panel).splitlines(),
            "groups": self.tables["groups"],
            "curves": self.curves,
            "levels": by_level(self.shown),
            "equal_curves": self._equal_curves(),
            "changes": what_down_weighting_did(self.estimate),
            "set_aside": set_aside.head(_SHOWN),
            "set_aside_rows": len(set_aside),
            "unusual_words": findings.of_unusual(self.unusual),
            "unusual": self.tables["unusual_subjects"].head(_SHOWN),
        }

    def _of_checks(self) -> dict[str, Any]:
        points, bins = residual_tables(self.with_distribution, self.seed)
        causes = [check.cause for check in self.checks]
        return {
            "checks": self.tables["checks"].assign(cause=causes, lines=[_lines(check) for check in self.checks]),
            "residuals": points,
            "bins": bins,
            "alternatives": self._alternatives_across(),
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
            fate = _FATES.get(row.status, f"failed, with the status {row.status}. It is not bootstrapped or drawn.")
            notes.append(f"The {kind} ({estimator_label(row.gamma)}) {fate}")
        return notes

    @cached_property
    def _tests(self) -> pd.DataFrame:
        tables = [term_tests(self.estimate), *(hypothesis_test(self.estimate, text) for text in self.hypotheses)]
        tests = pd.concat(tables).rename_axis("test").reset_index()
        return tests if self.estimate.converged else tests.head(0)

    def _equal_curves(self) -> pd.DataFrame | None:
        panel = self.estimate.panel
        options = self.estimate.spec.options
        if self.by is None or panel.data[self.by].nunique() < 2:
            return None
        tests = compare_groups(
            panel, self.by, exposure=options.exposure, cluster=options.cluster, weights=options.weights
        )
        return tests.reset_index()

    def _alternatives_across(self) -> pd.DataFrame:
        table = self.alternatives
        texts = [with_interval(*row) for row in table[["estimate", *_LIMITS]].to_numpy(float)]
        rows = table.assign(text=texts).dropna(subset="parameter")
        across = rows.pivot(index="model", columns="parameter", values="text")
        models = table.drop_duplicates("model").set_index("model")
        shown = pd.DataFrame({"AIC": models["aic"]}).dropna(axis=1, how="all").join(across).reset_index()
        notes = models["status"].where(~models["status"].isin(USABLE), "").tolist()
        return shown.assign(note=notes) if any(notes) else shown

    def _parameters(self) -> pd.DataFrame:
        table = with_mle(self.estimate, Estimate.summary)
        texts = [with_interval(*row) for row in table[["estimate", *_LIMITS]].to_numpy()]
        shown = pd.DataFrame({"estimate (95% interval)": texts}, table.index)
        beside = [name for name in ("se", plain_label(self.estimate)) if name in table]
        return shown.join(table[beside]).reset_index()


def _lines(check: Check) -> str:
    """The cure, to paste into a configuration."""
    changes = dict(check.cure)
    if "formula" in changes:
        changes = {"covariates": None, **changes}
    return "\n".join(setting_text({key: value}) for key, value in changes.items())
