"""The groups that a report compares: their adjusted rates, their contrasts, and those within subgroups."""

from functools import cached_property

import pandas as pd

from paneldpd.contrasts.table import contrasts
from paneldpd.errors import InputError, collected_warnings
from paneldpd.estimation.estimate import Estimate
from paneldpd.labels import p_number, p_text, with_interval
from paneldpd.options import GroupOptions
from paneldpd.prediction.standardised import marginal_means
from paneldpd.reports.content.groups import usual_groups, without_lone_event
from paneldpd.reports.names import Names, capitalised
from paneldpd.sensitivity.verdicts import SENSITIVE, Sensitivity

_RATES = ["rate", "rate_lower", "rate_upper"]
_RATIOS = ["rate_ratio", "lower", "upper"]
_DIFFERENCES = ["difference", "difference_lower", "difference_upper"]


class Comparisons:
    """If the groups' column is not in the model, there is one rate for everyone, and no contrast."""

    def __init__(self, sensitivity: Sensitivity, options: GroupOptions, names: Names) -> None:
        self._sensitivity = sensitivity
        self._main = sensitivity.main
        self._names = names
        self.options = options
        self.cautions: list[str] = []
        spec = self._main.spec
        self.by = usual_groups(spec) if options.by is None else str(spec.panel.column(options.by, "`by`").name)
        self.factor = self.by if self.by in spec.covariates else None

    @cached_property
    def means(self) -> pd.DataFrame:
        return self._means_of(self._main)

    @cached_property
    def plain_means(self) -> pd.DataFrame:
        """Those on all the data. There are none if they are the same."""
        return pd.DataFrame() if self._main.is_mle else self._means_of(self._main.mle)

    @cached_property
    def contrasts(self) -> pd.DataFrame:
        return self._contrasts(None)

    @cached_property
    def subgroups(self) -> pd.DataFrame:
        tables = [self._contrasts(column).assign(within=column) for column in self.options.within]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def groups_of(self, means: pd.DataFrame) -> list[str]:
        if self.factor is None:
            return ["all"] * len(means)
        return [self._names.group(self.factor, level) for level in means.iloc[:, 1]]

    def name_of(self, contrast: pd.Series) -> str:
        assert self.factor is not None
        return self._names.comparison(self.factor, contrast["level"], contrast["reference"])

    def rates_table(self) -> pd.DataFrame:
        if self.means.empty:
            return pd.DataFrame()
        names = self._names
        columns = {
            "Group": self.groups_of(self.means),
            "Event type": self.means["event"],
            f"Rate {names.per_time} (95% CI)": _intervals(self.means[_RATES] * names.rate_scale),
            f"Mean in {names.duration(self.means['time'].iloc[0])}": _intervals(self.means[["mean", "lower", "upper"]]),
        }
        if len(self.plain_means):
            heading = "Rate by the plain MLE" if self._main.estimator.is_dpd else "Rate on all the data"
            columns[heading] = _intervals(self.plain_means[_RATES] * names.rate_scale)
        if self.factor is None:
            del columns["Group"]
        return without_lone_event(pd.DataFrame(columns), names)

    def contrasts_table(self, rows: pd.DataFrame) -> pd.DataFrame:
        """For `contrasts` or `subgroups`."""
        if rows.empty:
            return pd.DataFrame()
        names = self._names
        columns = {
            "Comparison": [self.name_of(row) for _, row in rows.iterrows()],
            "Event type": rows["event"],
        }
        if "within" in rows:
            columns["Subgroup"] = self._subgroup_names(rows)
        columns |= {
            "Rate ratio (95% CI)": _intervals(rows[_RATIOS]),
            f"Difference {names.per_time} (95% CI)": _intervals(rows[_DIFFERENCES] * names.rate_scale),
        }
        if "within" in rows:
            columns["p for interaction"] = rows["interaction_p_value"].map(p_number)
        else:
            columns["p"] = rows["p_value"].where(rows["verdict"] != SENSITIVE).map(p_number)
        return without_lone_event(pd.DataFrame({**columns, "Verdict": rows["verdict"]}), names)

    def subgroup_forest(self) -> pd.DataFrame:
        rows = self.subgroups
        several_events = rows["event"].nunique() > 1
        headings = []
        for _, row in rows.iterrows():
            of_event = f", {self._names.event_type(row['event'])}" if several_events else ""
            headings.append(f"{self.name_of(row)}{of_event}, by {self._names.column(row['within'])}")
        is_sensitive = rows["verdict"] == SENSITIVE
        labels = [f"{name} (n = {n:,})" for name, n in zip(self._subgroup_names(rows), rows["subjects"], strict=True)]
        return rows.assign(
            heading=[capitalised(heading) for heading in headings],
            label=pd.Series(labels).mask(is_sensitive, lambda text: text + ", sensitive"),
            kind=is_sensitive.map({True: "disagrees", False: "main"}),
            value=rows["rate_ratio"],
            note=[f"interaction {p_text(p_value)}" for p_value in rows["interaction_p_value"]],
        )

    def _subgroup_names(self, rows: pd.DataFrame) -> list[str]:
        return [self._names.group(row.within, row.subgroup) for row in rows.itertuples()]

    def _means_of(self, estimate: Estimate) -> pd.DataFrame:
        if not (self._main.converged and estimate.converged):
            return pd.DataFrame()
        return marginal_means(estimate, self.factor, self.options.time, 0.95)

    def _contrasts(self, within: str | None) -> pd.DataFrame:
        options = self.options
        if self.factor is None or not self._main.converged:
            return pd.DataFrame()
        with collected_warnings() as cautions:
            try:
                table = contrasts(self._sensitivity, self.factor, options.pairs, options.adjust, within, options.time)
            except InputError as error:  # A subgroup with no events, say. The rest of the report still stands.
                table = pd.DataFrame()
                self.cautions.append(str(error))
        self.cautions += cautions
        return table.astype({"subgroup": object}) if "subgroup" in table else table


def _intervals(rows: pd.DataFrame) -> list[str]:
    return [with_interval(*values) for values in rows.to_numpy(float)]
