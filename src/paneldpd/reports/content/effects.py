"""The effects and their rivals, as the page, Word, LaTeX and the forest plot show them."""

import numpy as np
import pandas as pd

from paneldpd.errors import join_words
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.hypotheses import effect_table
from paneldpd.labels import p_number
from paneldpd.prediction.means import window_totals
from paneldpd.reports.content.cells import RATIO, intervals, is_widened, range_column, without_lone_event
from paneldpd.reports.names import Names, capitalised
from paneldpd.sensitivity.verdicts import RANGE, SENSITIVE, Sensitivity

_LIMITS = ["lower", "upper"]
_ALL_THE_DATA = "all the data"


def measure_of(estimate: Estimate) -> str:
    return "Rate ratio" if estimate.spec.terms.columns else "Expected count"


def of_leading_term(estimate: Estimate, main: str | None) -> np.ndarray:
    """Flags the effects of the term `main` or, if there is no such term, of the first."""
    owners = estimate.spec.terms.owners
    term = main if main in owners else next(iter(owners), "")
    return np.tile(np.array([owner == term for owner in owners], bool), len(estimate.spec.events))


def effects_file(sensitivity: Sensitivity) -> pd.DataFrame:
    """What comes from a fit that failed is left empty."""
    estimate = sensitivity.main
    effects = sensitivity.effects()
    plain = effect_table(estimate.mle).set_axis(effects.index)
    effects = effects.where(np.full(effects.shape, estimate.converged))
    plain = plain.where(np.full(plain.shape, estimate.mle.converged))
    return effects.loc[:, :"p_value"].join(plain.add_prefix("mle_")).join(effects.loc[:, "verdict":]).reset_index()


def main_table(sensitivity: Sensitivity, names: Names, interval: str) -> pd.DataFrame:
    """As text: the effects or, without covariates, the expected events over the window."""
    estimate = sensitivity.main
    columns: dict[str, object] = {f"{measure_of(estimate)} ({interval})": _texts(estimate)}
    plain = {}
    if not estimate.is_mle:
        plain["Plain MLE" if estimate.estimator.is_dpd else "On all the data"] = _texts(estimate.mle)
    if not estimate.spec.terms.columns:
        return pd.DataFrame({"Event type": map(names.event_type, estimate.spec.events), **columns, **plain})

    effects = sensitivity.effects()
    # A p-value beside one of a sensitive effect's estimates would make that one look like the answer.
    p_values = effects["p_value"].where(effects["verdict"] != SENSITIVE).map(p_number)
    words = {"Effect": names.effects["words"].map(capitalised), "Event type": names.effects["event"]}
    columns = {**words, **columns, **range_column(effects), "p": p_values, **plain}
    if estimate.converged:
        columns["Verdict"] = effects["verdict"]
    return without_lone_event(columns, names).reset_index(drop=True)


def note_on_ranges(sensitivity: Sensitivity, names: Names) -> str:
    """Which assumption widens which effect."""
    questions = sensitivity.widened_by()[is_widened(sensitivity.effects())]
    if questions.empty:
        return ""
    notes = [
        f" That of {join_words(rows.index.tolist())} depends on whether {question}."
        for question, rows in questions.groupby(questions, sort=False)
    ]
    opening = " A sensitivity range spans the intervals of analyses that the data cannot choose among."
    return opening + names.in_words("".join(notes))


def with_ranges(rows: pd.DataFrame, labels: pd.Series | str) -> pd.DataFrame:
    """For a forest plot: after each row whose range is wider than its interval, one for that range."""
    ranges = rows.assign(label=labels, kind="range", lower=rows["range_lower"], upper=rows["range_upper"])
    return pd.concat([rows, ranges[is_widened(rows)]]).sort_index(kind="stable")


def estimates_beside_plain(estimate: Estimate) -> pd.DataFrame:
    """The reported estimator's values, and then the MLE's. A fit that failed has none."""
    index = _values(estimate).index
    frames = []
    for name, fit in {estimate.estimator.name: estimate, "0": estimate.mle}.items():
        values = _values(fit).set_axis(index).assign(estimator=name)
        frames.append(values if fit.converged else values.head(0))
    return pd.concat(frames).rename_axis("name").reset_index()


def forest_rows(sensitivity: Sensitivity, names: Names, by: str | None) -> pd.DataFrame:
    """Every analysis of the leading effects and of those with a range, and then the main one of the rest."""
    estimate = sensitivity.main
    headings = dict(zip(_values(estimate).index, _labels(estimate, names), strict=True))
    if not (estimate.spec.terms.columns and estimate.converged):
        rows = estimates_beside_plain(estimate)
        is_main = rows["estimator"] == estimate.estimator.name
        labels = np.where(is_main, "" if estimate.is_mle else "main", _ALL_THE_DATA)
        rows = rows.assign(heading=rows["name"].map(headings), label=labels, kind=np.where(is_main, "main", "rival"))
        return rows[is_main] if estimate.is_mle else rows

    effects = sensitivity.effects()
    in_full = effects.index[of_leading_term(estimate, by) | (effects["verdict"] == SENSITIVE) | is_widened(effects)]
    rows = sensitivity.table().rename(columns={"rate_ratio": "value"}).reset_index()
    is_main = rows["analysis"] == "main"
    has_rivals = rows["parameter"].isin(in_full) & rows["parameter"].duplicated(keep=False)
    dissenters = sensitivity.dissenters()
    keys = pd.MultiIndex.from_frame(rows[["parameter", "analysis"]])
    disagrees = keys.isin(list(zip(dissenters.index, dissenters["analysis"], strict=True)))
    rows = rows.assign(
        heading=rows["parameter"].map(headings),
        label=rows["analysis"].where(has_rivals, ""),
        kind=np.select([is_main, disagrees], ["main", "disagrees"], "rival"),
        note=rows["parameter"].map(effects["verdict"]),
    )
    rows = rows.join(rows[is_main].join(effects[RANGE], on="parameter")[RANGE])
    labels = "sensitivity range, as it depends on whether " + rows["parameter"].map(sensitivity.widened_by())
    shown = pd.concat([rows[has_rivals], rows[is_main & ~has_rivals]]).assign(of_range=labels.map(names.in_words))
    shown = shown.reset_index(drop=True)
    return with_ranges(shown, shown["of_range"])


def sensitive_names(sensitivity: Sensitivity) -> list[str]:
    effects = sensitivity.effects()
    return effects.index[effects["verdict"] == SENSITIVE].tolist() if sensitivity.main.converged else []


def sensitivity_table(sensitivity: Sensitivity, names: Names) -> pd.DataFrame:
    """As text, with each effect's analyses together. It is empty if there are no rivals."""
    rows = sensitivity.table().reset_index()
    if rows["analysis"].nunique() < 2:
        return pd.DataFrame()
    rows = rows.iloc[np.argsort(pd.factorize(rows["parameter"])[0], kind="stable")]
    columns = {
        "Effect": rows["parameter"].map(names.parameters).map(capitalised).where(~rows["parameter"].duplicated(), ""),
        "Analysis": rows["analysis"],
        "Rate ratio (95% CI)": intervals(rows[RATIO]),
        "p": rows["p_value"].map(p_number),
    }
    return pd.DataFrame(columns)


def _labels(estimate: Estimate, names: Names) -> list[str]:
    if not estimate.spec.terms.columns:
        return [names.event_type(event) for event in estimate.spec.events]
    words = names.effects["words"].map(capitalised)
    if len(estimate.spec.events) > 1:
        words += ", " + names.effects["event"].map(names.event_type)
    return words.tolist()


def _values(estimate: Estimate) -> pd.DataFrame:
    if estimate.spec.terms.columns:
        return effect_table(estimate).rename(columns={"rate_ratio": "value"})
    return window_totals(estimate).rename(columns={"mean": "value"})[["value", *_LIMITS]]


def _texts(estimate: Estimate) -> list[str]:
    values = _values(estimate)
    return intervals(values[["value", *_LIMITS]]) if estimate.converged else ["failed"] * len(values)
