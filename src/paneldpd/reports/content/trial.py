"""A trial's further analyses, each on request: imputation, the tipping point, time to first event and sample size."""

from collections.abc import Iterator

import pandas as pd

from paneldpd.errors import join_words
from paneldpd.estimation.estimate import Estimate
from paneldpd.labels import p_number
from paneldpd.nonparametric.marginal_mean import round_times
from paneldpd.options import ASSUMPTIONS
from paneldpd.reports.content.cells import RATIO, Exhibit, intervals, with_ci, without_lone_event
from paneldpd.reports.content.comparisons import Comparisons
from paneldpd.reports.content.groups import STILL_FOLLOWED
from paneldpd.reports.names import Names
from paneldpd.reports.settings import ReportSettings
from paneldpd.trials.first_event import HAZARD_RATIO
from paneldpd.trials.imputation import is_conclusive
from paneldpd.trials.pilot import pilot_values
from paneldpd.trials.requests import baseline_covariates, requested_analyses

_DESIGN_HEADINGS = {
    "rate": "Control rate",
    "frailty_variance": "Dispersion",
    "follow_up": "Follow-up",
    "alpha": "Two-sided α",
}


class Trial:
    """`tables` has the files of those that were asked for. A fit that failed gets none."""

    def __init__(self, estimate: Estimate, comparisons: Comparisons, names: Names, settings: ReportSettings) -> None:
        self._spec = estimate.spec
        self._comparisons = comparisons
        self._names = names
        self._options = options = comparisons.options
        self._design = settings.sample_size
        self.tables: dict[str, pd.DataFrame] = {}
        if not estimate.converged:
            return
        if self._design is not None:
            from paneldpd.trials.sample_size import sample_size  # Its quadrature is slow to import.

            self.tables["sample_size"] = sample_size(**pilot_values(estimate, comparisons.factor, self._design))
        requests = requested_analyses(estimate, comparisons.by, options, abs(settings.seed))
        self.tables |= {name: make() for name, make in requests.items()}

    def paragraphs(self) -> list[str]:
        """For the results."""
        paragraphs = map(list, (self._of_imputation(), self._of_tipping_point(), self._of_first_events()))
        return [" ".join(sentences) for sentences in paragraphs if sentences]

    def exhibits(self) -> dict[str, Exhibit]:
        exhibits = {}
        if "imputation" in self.tables:
            rows = self.tables["imputation"]
            scenario = {"Assumption": rows["assumption"].map(ASSUMPTIONS)}
            exhibits["imputation"] = self._imputed(rows, scenario, "Rate ratios with the events after dropout imputed.")
        if "tipping_point" in self.tables:
            rows = self.tables["tipping_point"]
            note = "δ multiplies the rate after dropout, in every group but the reference. "
            exhibits["tipping_point"] = self._imputed(
                rows, {"δ": rows["delta"].map("{:g}".format)}, "Tipping point.", note
            )
        if "first_event" in self.tables:
            note = f"Hazard ratios are Cox's{self._adjusted_for}, with no adjustment for multiplicity."
            exhibits["first_event"] = (self._first_event_text(), "Time to first event.", note)
        if "sample_size" in self.tables:
            exhibits["sample_size"] = (self._design_text(), "Sample size and power.", self._design_note())
        return exhibits

    def methods(self) -> Iterator[str]:
        """They have no names of the user's."""
        options = self._options
        if self.tables.keys() & {"imputation", "tipping_point"}:
            end = "each subject's planned end"
            if not isinstance(options.until, str):
                end = f"time {options.until or self._spec.model.baseline.window[1]:g}"
            unless = "" if self._spec.observed.endings is None else " or to death, if that came first,"
            yield (
                f"Events from dropout to {end}{unless} were imputed {options.imputations:,} times from the model, "
                "given each subject's earlier counts and with the parameters drawn anew (Keene et al., 2014). The "
                "model was fitted to each completed data set, and the results were pooled by Rubin's rules."
            )
        if "imputation" in self.tables:
            yield f"The imputations assumed {join_words([ASSUMPTIONS[name] for name in options.impute])}."
        if "tipping_point" in self.tables:
            yield (
                "In a tipping point analysis, the rate after dropout under missing at random was multiplied by δ in "
                "every group but the reference."
            )
        if "first_event" in self.tables:
            curve = "Kaplan and Meier's method"
            if self._spec.observed.endings is not None:
                curve = "Aalen and Johansen's method, with death as a competing risk"
            yield (
                f"The probability of a first event was estimated by {curve}. Its hazard ratios among those alive came "
                "from Cox's model, with Efron's method for ties."
            )
        if "sample_size" in self.tables:
            yield "The sample size is that for a Wald test of two negative binomial rates (Zhu and Lakkis, 2014)."

    def name_of(self, row: pd.Series) -> str:
        return f"{self._comparisons.name_of(row)}{self._names.of_event(row['event'], ', for')}"

    # Imputation.

    @property
    def _claims(self) -> dict[str, float | None]:
        """The conclusions that could change, each with its margin."""
        margin = self._options.margin
        return {"the rate": None} | ({} if margin is None else {"non-inferiority": margin})

    def _imputed(self, rows: pd.DataFrame, scenario: dict[str, pd.Series], caption: str, note: str = "") -> Exhibit:
        columns = {
            "Comparison": [self._comparisons.name_of(row) for _, row in rows.iterrows()],
            "Event type": rows["event"],
            **scenario,
            f"Rate ratio ({self._comparisons.interval})": intervals(rows[RATIO]),
            "p": rows["p_value"].map(p_number),
            **self._comparisons.margin_column(rows),
        }
        note += (
            f"Each pools {self._options.imputations:,} imputations. The Monte Carlo error of a log ratio is at most "
            f"{rows['mcse'].max():.1g}.{self._comparisons.adjustment_note}"
        )
        return without_lone_event(columns, self._names), caption, note

    def _of_imputation(self) -> Iterator[str]:
        if "imputation" not in self.tables:
            return
        table = self.tables["imputation"]
        yield f"Events were imputed for the {table['imputed_share'].iloc[0]:.1%} of planned follow-up that was missing."
        for _, rows in table.groupby(["event", "level"], sort=False):
            words = rows["assumption"].map(ASSUMPTIONS)
            ratios = [f"{with_ci(*row[RATIO])} under {words[place]}" for place, row in rows.iterrows()]
            yield f"For {self.name_of(rows.iloc[0])}, the rate ratio was then {join_words(ratios)}."
            for claim, margin in self._claims.items():
                outcomes = rows.apply(_conclusion, axis=1, margin=margin)
                findings = [
                    f"{outcome} under {_every(outcome)} assumption"
                    if len(same) == len(rows) > 1
                    else f"{outcome} under {join_words(same.tolist())}"
                    for outcome, same in words.groupby(outcomes, sort=False)
                ]
                yield f"{claim.capitalize()} was {', and '.join(findings)}."

    def _of_tipping_point(self) -> Iterator[str]:
        if "tipping_point" not in self.tables:
            return
        table = self.tables["tipping_point"]
        yield (
            "The tipping point analysis multiplied the rate after dropout by δ, from "
            f"{table['delta'].min():g} to {table['delta'].max():g}, in every group but the reference."
        )
        for _, rows in table.groupby(["event", "level"], sort=False):
            untouched = rows.iloc[(rows["delta"] - 1).abs().argmin()]
            findings = []
            for claim, margin in self._claims.items():
                delta = untouched[
                    "tipping_delta" if margin == self._options.margin else "tipping_delta_of_significance"
                ]
                outcome = _conclusion(untouched, margin)
                change = f"at {_every(outcome)} δ" if pd.isna(delta) else f"at δ = 1, which changed at δ = {delta:.3g}"
                findings.append(f"{claim} was {outcome} {change}")
            yield f"For {self.name_of(untouched)}, {', and '.join(findings)}."

    # Time to first event.

    @property
    def _adjusted_for(self) -> str:
        names = [self._names.column(name) for name in baseline_covariates(self._spec, self._comparisons.by)]
        return f", adjusted for {join_words(names, 8)}" if names else ""

    def first_event_curves(self) -> pd.DataFrame:
        """With each group's name in the reader's words, in the column `group`."""
        curves = self.tables["first_event"]
        by = self._comparisons.by
        return curves.assign(group="All" if by is None else [self._names.group(by, each) for each in curves.iloc[:, 1]])

    def _first_event_rows(self) -> tuple[pd.DataFrame, float]:
        """Each group's at one time, with its numbers over all the follow-up; and that time."""
        curves = self.first_event_curves()
        series = curves.groupby(["event", "group"], sort=False)
        curves = curves.assign(subjects=series["at_risk"].transform("max"), events=series["events"].transform("max"))
        followed = curves[curves["at_risk"] >= STILL_FOLLOWED * curves["subjects"]]
        time = followed.groupby(["event", "group"])["time"].max().min()
        if self._options.time is not None:
            time = min(self._options.time, series["time"].max().min())
        elif time > 0:
            time = round_times(0, time, most=10)[-1]
        return curves[curves["time"] <= time].drop_duplicates(["event", "group"], keep="last"), time

    def _first_event_text(self) -> pd.DataFrame:
        rows, time = self._first_event_rows()
        columns = {
            "Group": rows["group"],
            "Event type": rows["event"],
            "With an event": [f"{row.events:,} of {row.subjects:,}" for row in rows.itertuples()],
            f"Probability by {self._names.duration(time)} (95% CI)": intervals(rows[["probability", *RATIO[1:]]]),
        }
        if "p_value" in rows:
            columns |= {"Hazard ratio (95% CI)": intervals(rows[HAZARD_RATIO]), "p": rows["p_value"].map(p_number)}
        return without_lone_event(columns, self._names)

    def _of_first_events(self) -> Iterator[str]:
        if "first_event" not in self.tables:
            return
        table, time = self._first_event_rows()
        for event, rows in table.groupby("event", sort=False):
            first = f"a first event{self._names.of_event(str(event), ' among')}"
            chances = join_words([f"{row.probability:.0%} for {row.group}" for row in rows.itertuples()], 8)
            yield f"The probability of {first} by {self._names.duration(time)} was {chances.removesuffix(' for All')}."
            ratios = [
                f"{with_ci(*row[HAZARD_RATIO], p_value=row['p_value'])} for {row['group']}"
                for _, row in rows.iterrows()
                if pd.notna(row.get("p_value"))
            ]
            if ratios:
                against = f"Against {rows['group'].iloc[0]}{self._adjusted_for}"
                yield f"{against}, its hazard ratio was {join_words(ratios, 8)}."

    # Sample size.

    def _design_text(self) -> pd.DataFrame:
        """What all the designs share is in the note."""
        table = self.tables["sample_size"]
        varied = [name for name in table.loc[:, :"alpha"] if table[name].nunique() > 1] or ["rate_ratio"]
        columns = {_heading(name): table[name].map("{:g}".format) for name in varied}
        sizes = {"Control": "control", "Treated": "treated", f"All {self._names.subjects}": "subjects"}
        columns |= {heading: table[name].map("{:,}".format) for heading, name in sizes.items()}
        return pd.DataFrame({**columns, "Power": table["power"].map("{:.1%}".format)})

    def _design_note(self) -> str:
        assert self._design is not None
        settings = self.tables["sample_size"].loc[:, :"alpha"]
        shared = settings.loc[0, (settings.nunique() == 1) & (settings.iloc[0] > 0)]
        words = {name: f"{value:.3g}" for name, value in shared.items()}
        if "rate" not in self._design:  # It is then in the data's own unit of time.
            words["rate"] = f"{shared['rate'] * self._names.rate_scale:.3g} {self._names.per_time}"
            words |= {name: self._names.duration(shared[name]) for name in ("follow_up", "accrual") if name in shared}
        values = join_words([f"{_heading(str(name)).lower()} {text}" for name, text in words.items()], 9)
        note = f"For two negative binomial rates, with {values}."
        estimated = [_heading(name).lower() for name in ("rate", "frailty_variance") if name not in self._design]
        if estimated:
            note += f" It is for a further trial, since this study gave the {join_words(estimated)}."
        return note


def _conclusion(row: pd.Series, margin: float | None) -> str:
    """Of the rate or, with a margin, of non-inferiority."""
    if margin is not None:
        return "shown" if is_conclusive(row, margin) else "not shown"
    if not is_conclusive(row, None):
        return "not significantly different"
    return "significantly lower" if row["rate_ratio"] < 1 else "significantly higher"


def _every(conclusion: str) -> str:
    return "any" if conclusion.startswith("not") else "every"


def _heading(setting: str) -> str:
    return _DESIGN_HEADINGS.get(setting, setting.replace("_", " ").capitalize())
