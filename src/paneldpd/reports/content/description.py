"""The words and tables of an analysis's report, as plain values that can be stored."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.api import curves
from paneldpd.api.comparison import against_mle, effects, what_was_set_aside, with_mle
from paneldpd.api.printing import heading
from paneldpd.api.result import Fit
from paneldpd.errors import InputError
from paneldpd.inference.checks import Check, check_table, setting_text
from paneldpd.inference.nonparametric import compare_groups
from paneldpd.labels import USABLE, estimator_label, p_number, with_interval
from paneldpd.options import DEFAULT
from paneldpd.reports.analysis import at_gamma, gamma_column
from paneldpd.reports.content import findings
from paneldpd.reports.content.alternatives import alternatives
from paneldpd.reports.content.groups import by_group, usual_groups
from paneldpd.reports.content.methods import methods
from paneldpd.reports.content.residuals import residual_tables
from paneldpd.reports.latex import PaperTable

_FATES = {
    "at_bound": "has a parameter at a limit of its range.",
    "misfit": "failed: it misses the bulk of the data. It is not bootstrapped or drawn.",
}
_SHOWN = 10  # Rows of a long table.
_LIMITS = ["lower", "upper"]


class Findings:
    """All that a report says of one fit. If that failed, curves, residuals and subjects are judged by the MLE."""

    def __init__(self, result: Fit, by: str | None, hypotheses: Sequence[str], seed: int) -> None:
        self.result, self.hypotheses, self.seed = result, hypotheses, seed
        self.shown = result if result.converged else result._mle
        self.by = usual_groups(result) if by is None else str(result.panel.column(by, "`by`").name)
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            found = curves.by_group(self.shown, self.by, True, {})
        self.curves = found[self.shown.converged | (found["kind"] == "observed")]
        self.cautions = list(dict.fromkeys(str(each.message) for each in caught if each.category is UserWarning))
        self.unusual = self.shown.unusual_subjects(seed)
        try:
            self.checks: list[Check] = result._checks(seed)
        except InputError as error:
            self.checks, self.cautions = [], [*self.cautions, str(error)]
        self.alternatives = alternatives(result, self.checks, self.by)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The files of the analysis. What comes from a fit that failed is left empty."""
        result, own = self.result, effects(self.result)
        plain = effects(result._mle).where(np.full(own.shape, result._mle.converged)).set_axis(own.index)
        return {
            "effects": own.where(np.full(own.shape, result.converged)).join(plain.add_prefix("mle_")).reset_index(),
            "tests": self._tests,
            "checks": check_table(self.checks).reset_index(),
            "alternatives": self.alternatives,
            "groups": by_group(result.panel, self.by),
            "mean_curves": self.curves[["event", "group", "kind", "time", "mean", *_LIMITS]],
            "unusual_subjects": self.unusual.reset_index(),
            "set_aside": self.shown.set_aside,
        }

    def effects_table(self, title: str) -> PaperTable:
        table = self._answer
        caption = f"{title}. {self._measure}s with 95% sandwich intervals. {heading(self.result)[0]}."
        caption += "" if self.result.converged else f" The fit failed ({self.result.status})."
        return PaperTable(caption, table, [list(table)], [table.to_numpy().tolist()], 1, f"{title}-effects")

    def description(
        self, tuning: Mapping[str, Any], simulated: bool, estimates: pd.DataFrame, bootstrap: pd.DataFrame
    ) -> dict[str, Any]:
        result, tables, restricted = self.result, self.tables(), not self.result.constraints.empty
        bootstrap = at_gamma(bootstrap[bootstrap["restricted"] == restricted], gamma_column(result))
        irregular = estimates[estimates["status"] != "converged"].drop_duplicates(["gamma", "restricted"])
        failed, checks = (
            set(irregular.loc[~irregular["status"].isin(USABLE), "gamma"]),
            tables["checks"].set_index("check"),
        )
        points, bins = residual_tables(self.shown, self.seed)
        changes = [*what_was_set_aside(result), *against_mle(result)]
        said = (
            [f"The fit failed, so there are no findings. {next(iter(result.warnings[len(result._spec.dropped) :]))}"]
            if not result.converged
            else [
                *findings.of_effects(result, self.by),
                findings.of_rates(result),
                *findings.of_order(result),
                *(words for words in changes if words.startswith("The conclusions differ")),
                *findings.of_intervals(result, bootstrap),
                *findings.of_checks(checks, self.alternatives, result._mle is not result and not result._screening),
            ]
        )
        refit_notes = [
            f"In the {row.scheme} bootstrap, {row.failed:,} of {row.samples:,} refits failed and are left "
            f"out; {row.at_bound:,} stopped at a bound and are included."
            for row in bootstrap.drop_duplicates("scheme").itertuples()
            if row.failed or row.at_bound
        ]
        other_notes = [
            *(text for own, text in tuning["warnings"].items() if own != result._rule),
            *(
                f"The fit that {estimator_label(own)} chose failed."
                for own, gamma in tuning["chosen"].items()
                if gamma in failed
            ),
            *(
                f"The {('restricted ' if row.restricted else 'unrestricted ') * restricted}fit "
                f"({estimator_label(row.gamma)}) "
                + _FATES.get(row.status, f"failed, with the status {row.status}. It is not bootstrapped or drawn.")
                for row in irregular.itertuples()
            ),
        ]
        edge = [text for own, text in tuning["warnings"].items() if own == result._rule]
        return {
            "findings": said,
            "warnings": [
                *result.panel.warnings,
                *result.warnings,
                *edge,
                *self.cautions,
                *refit_notes * bool((bootstrap["failed"] > 0.01 * bootstrap["samples"]).any()),
            ],
            "refit_notes": refit_notes,
            "weighted": bool(result._spec.options.weights),
            "failed": not result.converged,
            "screened": result._screening is not None,
            "gamma": result.gamma,
            "drawn": estimator_label(self._name(result)) if result.converged else "MLE, since the reported fit failed",
            "model": heading(result),
            "methods": methods(result, simulated),
            "measure": self._measure,
            "answer": self._answer,
            "forest": self._forest,
            "tests": self._tests[(self._tests["df"] > 1) | self._tests["test"].isin(self.hypotheses)],
            "data": repr(result.panel).splitlines(),
            "groups": tables["groups"],
            "equal_curves": self._equal_curves(),
            "changes": changes,
            "set_aside": tables["set_aside"].head(_SHOWN),
            "set_aside_rows": len(tables["set_aside"]),
            "unusual_words": findings.of_unusual(self.unusual),
            "unusual": tables["unusual_subjects"].head(_SHOWN),
            "checks": tables["checks"].assign(
                cause=[check.cause for check in self.checks], lines=[_lines(check) for check in self.checks]
            ),
            "residuals": points,
            "bins": bins,
            "alternatives": self._alternatives_across(),
            "estimates": self._parameters(bootstrap),
            "samples": int(bootstrap["samples"].iloc[0]),
            "constraints": result.constraints.assign(
                slack=lambda own: own["slack"].mask(own["active"].astype(bool), 0)
            ).reset_index(),
            "order_tests": result.test_constraints().reset_index() if restricted else None,
            "chosen": tuning["chosen"],
            "other_notes": other_notes,
        }

    @property
    def _measure(self) -> str:
        return "Rate ratio" if self.result._spec.terms.names else "Expected count"

    @staticmethod
    def _name(fit: Fit) -> str:
        return DEFAULT if fit._screening else f"{fit.gamma:g}"

    def _values(self, fit: Fit) -> pd.DataFrame:
        """The effects or, without covariates, the expected events over the window."""
        if fit._spec.terms.names:
            return effects(fit).set_axis(effects(self.result).index).rename(columns={"rate_ratio": "value"})
        totals = fit.predict([fit.panel.data["end"].max()]).set_index("event")
        return totals.rename(columns={"mean": "value"})[["value", *_LIMITS]]

    @cached_property
    def _forest(self) -> pd.DataFrame:
        fits = [(self._name(self.result), self.result), ("0", self.result._mle)]
        rows = [
            self._values(fit).assign(estimator=name)[: None if fit.converged else 0] for name, fit in dict(fits).items()
        ]
        return pd.concat(rows).rename_axis("name").reset_index()

    @cached_property
    def _answer(self) -> pd.DataFrame:
        own, plain = self._values(self.result), self._values(self.result._mle)

        def texts(table: pd.DataFrame, fit: Fit) -> list[str]:
            return [with_interval(*row) if fit.converged else "failed" for row in table[["value", *_LIMITS]].to_numpy()]

        columns = {
            "Effect" if "p_value" in own else "Event type": own.index.tolist(),
            f"{self._measure} (95% interval)": texts(own, self.result),
        }
        if "p_value" in own:
            columns["p"] = [p_number(p) if self.result.converged else "" for p in own["p_value"]]
        return pd.DataFrame(columns | {"MLE on all the data": texts(plain, self.result._mle)})

    @cached_property
    def _tests(self) -> pd.DataFrame:
        tables = [self.result.test(), *map(self.result.test, self.hypotheses)]
        return pd.concat(tables)[: None if self.result.converged else 0].rename_axis("test").reset_index()

    def _equal_curves(self) -> pd.DataFrame | None:
        options = self.result._spec.options
        if self.by is None or self.result.panel.data[self.by].nunique() < 2:
            return None
        design = {"exposure": options.exposure, "cluster": options.cluster, "weights": options.weights}
        return compare_groups(self.result.panel, self.by, **design).reset_index()  # type: ignore[arg-type]

    def _alternatives_across(self) -> pd.DataFrame:
        table = self.alternatives
        texts = [with_interval(*row) for row in table[["estimate", *_LIMITS]].to_numpy(float)]
        across = (
            table.assign(text=texts).dropna(subset="parameter").pivot(index="model", columns="parameter", values="text")
        )
        models = table.drop_duplicates("model").set_index("model")
        shown = pd.DataFrame({"AIC": models["aic"]}).dropna(axis=1, how="all").join(across).reset_index()
        notes = models["status"].where(~models["status"].isin(USABLE), "").tolist()
        return shown.assign(note=notes) if any(notes) else shown

    def _parameters(self, bootstrap: pd.DataFrame) -> pd.DataFrame:
        table = with_mle(self.result, Fit.summary)
        shown = pd.DataFrame(
            {"estimate (95% interval)": [with_interval(*row) for row in table[["estimate", *_LIMITS]].to_numpy()]},
            table.index,
        )
        for scheme, name in (("subjects", "resampled"), ("parametric", "parametric")):
            limits = bootstrap[bootstrap["scheme"] == scheme].set_index("parameter")[_LIMITS]
            shown[name] = pd.Series(
                [with_interval(0, *row)[3:-1] if np.isfinite(row).all() else "–" for row in limits.to_numpy()],
                limits.index,
            )
        return shown.join(table[["se", *["MLE"] * ("MLE" in table)]]).reset_index()


def _lines(check: Check) -> str:
    """The cure, to paste into a configuration."""
    changes = ({"covariates": None} if "formula" in check.cure else {}) | dict(check.cure)
    return "\n".join(setting_text({key: value}) for key, value in changes.items())
