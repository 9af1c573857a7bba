"""The groups that a report compares: their adjusted rates, their contrasts, and those within subgroups."""

import re
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from paneldpd.contrasts.table import contrasts
from paneldpd.errors import InputError, collected_warnings, join_words
from paneldpd.estimation.estimate import Estimate
from paneldpd.labels import p_number, p_text
from paneldpd.nonparametric.sample import group_codes
from paneldpd.options import GroupOptions
from paneldpd.panel import Panel
from paneldpd.prediction.standardised import marginal_means
from paneldpd.reports.content.cells import RATIO, intervals, is_widened, range_column, with_column, without_lone_event
from paneldpd.reports.content.effects import with_ranges
from paneldpd.reports.content.groups import usual_groups
from paneldpd.reports.names import Names, capitalised
from paneldpd.sensitivity.verdicts import NOT_ESTIMABLE, SENSITIVE, Sensitivity
from paneldpd.trials.bands import with_bands

_RATES = ["rate", "rate_lower", "rate_upper"]
_DIFFERENCES = ["difference", "difference_lower", "difference_upper"]
_NO_BREAK = "\u00a0"
_ADJUSTED = {
    None: "",
    "Holm": " P-values are Holm's, and intervals Bonferroni's.",
    "Dunnett": " P-values and intervals are Dunnett's.",
    "Tukey": " P-values and intervals are Tukey's.",
}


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
        return self._contrasts(self._sensitivity, None)

    @property
    def adjustment(self) -> str | None:
        """A lone comparison needs none."""
        return self.options.adjustment if len(self.contrasts) > len(self._main.spec.events) else None

    @property
    def adjustment_note(self) -> str:
        return _ADJUSTED[self.adjustment]

    @property
    def interval(self) -> str:
        return "simultaneous 95% CI" if self.adjustment else "95% CI"

    @cached_property
    def subgroups(self) -> pd.DataFrame:
        tables = []
        for column in self.options.within:
            sensitivity, name = with_bands(self._sensitivity, column, self.options.bands)
            table = with_column(self._contrasts(sensitivity, name), "within", column)
            if len(table):
                tables.append(table.assign(**self._numbers(table, sensitivity.main.spec.observed, name)))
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
            f"Rate {names.per_time} (95% CI)": intervals(self.means[_RATES] * names.rate_scale),
            f"Mean in {names.duration(self.means['time'].iloc[0])}": intervals(self.means[["mean", "lower", "upper"]]),
        }
        if len(self.plain_means):
            heading = "Rate by the plain MLE" if self._main.estimator.is_dpd else "Rate on all the data"
            columns[heading] = intervals(self.plain_means[_RATES] * names.rate_scale)
        if self.factor is None:
            del columns["Group"]
        return without_lone_event(columns, names)

    def contrasts_table(self, rows: pd.DataFrame) -> pd.DataFrame:
        """For `contrasts` or `subgroups`."""
        if rows.empty:
            return pd.DataFrame()
        names = self._names
        columns = {"Comparison": [self.name_of(row) for _, row in rows.iterrows()], "Event type": rows["event"]}
        tests = {"p": rows["p_value"].where(rows["verdict"] != SENSITIVE).map(p_number), **self.margin_column(rows)}
        if "within" in rows:
            columns = {"Subgroup": [self._subgroup_name(row) for _, row in rows.iterrows()], **columns}
            is_first = ~rows.duplicated(["within", "event"])
            tests = {"p for interaction": rows["interaction_p_value"].where(is_first).map(p_number)}
        columns |= {
            f"Rate ratio ({self.interval})": intervals(rows[RATIO]),
            **range_column(rows),
            f"Difference {names.per_time} ({self.interval})": intervals(rows[_DIFFERENCES] * names.rate_scale),
        }
        return without_lone_event({**columns, **tests, "Verdict": rows["verdict"]}, names)

    def margin_column(self, rows: pd.DataFrame) -> dict[str, pd.Series]:
        if self.options.margin is None:
            return {}
        return {f"One-sided p, margin {self.options.margin:g}": rows["margin_p_value"].map(p_number)}

    def note_on(self, rows: pd.DataFrame) -> str:
        """What stands under the table of `contrasts` or `subgroups`: the adjustment, the ranges and the gaps."""
        if rows.empty:
            return ""
        noted: dict[str, list[str]] = {}
        for _, row in rows[is_widened(rows) | (rows["verdict"] == NOT_ESTIMABLE)].iterrows():
            name = self.name_of(row) + self._names.of_event(row["event"], ",")
            if "within" in row:
                name += f" ({self._subgroup_name(row)})"
            note = f"For {{}}, there is no estimate. {row['reason']}"
            if row["verdict"] != NOT_ESTIMABLE:
                questions = re.findall(r"depends on (whether .*?)\.(?: |$)", row["reason"])
                note = f"For {{}}, the sensitivity range depends on {', and '.join(questions)}."
            noted.setdefault(note, []).append(name)
        notes = [" " + note.replace("{}", join_words(names, 12), 1) for note, names in noted.items()]
        return self.adjustment_note + self._names.in_words("".join(notes))

    def forest_rows(self) -> pd.DataFrame:
        """The adjusted comparisons, which are not among the effects."""
        rows = self.contrasts
        labels = [self.name_of(row) + self._names.of_event(row["event"], ",") for _, row in rows.iterrows()]
        heading = f"Adjusted by {self.adjustment}'s method"
        return _for_forest(rows.assign(heading=heading, label=labels, note=self.interval))

    def subgroup_forest(self) -> pd.DataFrame:
        """Each comparison's overall ratio, and then its subgroups'. The tests of interaction stand beside the first."""
        names = self._names
        overall = self.contrasts.assign(**self._numbers(self.contrasts, self._main.spec.observed, None))
        rows = pd.concat([overall, self.subgroups], ignore_index=True)
        several = len(overall) > len(self._main.spec.events)
        lines = []
        for _, row in rows.iterrows():
            label = f"{row['level_events']:,}/{row['level_subjects']:,} vs "
            label += f"{row['reference_events']:,}/{row['reference_subjects']:,}"
            parts = [self.name_of(row)] if several else []
            heading = "Overall" if several else f"{capitalised(self.name_of(row))}, overall"
            note = ""
            if pd.notna(row["within"]):
                parts.insert(0, names.level(row["within"], row["subgroup"]))
                heading = f"By {names.column(row['within'])}"
                if pd.notna(row["interaction_p_value"]):
                    note = f"{'joint ' if several else ''}interaction {p_text(row['interaction_p_value'])}"
            label = f"{', '.join(parts or ['all'])} ({label.replace(' ', _NO_BREAK)})"
            lines.append((heading + names.of_event(row["event"], ","), label, note))
        return _for_forest(rows.join(pd.DataFrame(lines, columns=["heading", "label", "note"])))

    def _numbers(self, rows: pd.DataFrame, panel: Panel, within: str | None) -> dict[str, list[int]]:
        """The events and the subjects of each contrast's own two groups."""
        data = panel.data if within is None else panel.data.dropna(subset=within)
        panel = replace(panel, data=data)
        keys = [data["event"]]
        for column in (within, self.factor):
            codes, levels = group_codes(panel, column)
            keys.append(np.array([str(level) for level in levels])[codes])
        cells = data.groupby(keys, observed=True).agg(events=("count", "sum"), subjects=("subject", "nunique"))
        numbers: dict[str, list[int]] = {}
        for side in ("level", "reference"):
            wanted = [(row["event"], str(row.get("subgroup")), str(row[side])) for _, row in rows.iterrows()]
            numbers |= cells.reindex(wanted, fill_value=0).add_prefix(f"{side}_").to_dict("list")
        return numbers

    def _subgroup_name(self, row: pd.Series) -> str:
        return f"{self._names.column(row['within'])}: {self._names.level(row['within'], row['subgroup'])}"

    def _means_of(self, estimate: Estimate) -> pd.DataFrame:
        if not (self._main.converged and estimate.converged):
            return pd.DataFrame()
        return marginal_means(estimate, self.factor, self.options.time, 0.95)

    def _contrasts(self, sensitivity: Sensitivity, within: str | None) -> pd.DataFrame:
        options = self.options
        if self.factor is None or not self._main.converged:
            return pd.DataFrame()
        with collected_warnings() as cautions:
            try:
                table = contrasts(
                    sensitivity, self.factor, options.pairs, options.adjust, within, options.time, margin=options.margin
                )
            except InputError as error:  # A subgroup with no events, say. The rest of the report still stands.
                table = pd.DataFrame()
                self.cautions.append(str(error))
        self.cautions += cautions
        return table.astype({"subgroup": object}) if "subgroup" in table else table


def _for_forest(rows: pd.DataFrame) -> pd.DataFrame:
    is_sensitive = rows["verdict"] == SENSITIVE
    labels = rows["label"].mask(is_sensitive, rows["label"] + ", sensitive")
    rows = rows.assign(label=labels, kind=np.where(is_sensitive, "disagrees", "main"), value=rows["rate_ratio"])
    return with_ranges(rows, "its sensitivity range")
