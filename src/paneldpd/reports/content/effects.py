"""The effects and their rivals, as the page, Word, LaTeX and the forest plot show them."""

import numpy as np
import pandas as pd

from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.hypotheses import effect_table
from paneldpd.labels import p_number, with_interval
from paneldpd.prediction.means import window_totals
from paneldpd.reports.content.groups import without_lone_event
from paneldpd.reports.names import Names, capitalised
from paneldpd.sensitivity.verdicts import SENSITIVE, Sensitivity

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


def main_table(sensitivity: Sensitivity, names: Names) -> pd.DataFrame:
    """As text: the effects or, without covariates, the expected events over the window."""
    estimate = sensitivity.main
    values = _values(estimate)
    has_effects = bool(estimate.spec.terms.columns)
    table = pd.DataFrame({"Event type": map(names.event_type, estimate.spec.events)})
    if has_effects:
        columns = {"Effect": names.effects["words"].map(capitalised), "Event type": names.effects["event"]}
        table = without_lone_event(pd.DataFrame(columns).reset_index(drop=True), names)
    table[f"{measure_of(estimate)} (95% CI)"] = _texts(estimate)
    if has_effects:
        # A p-value beside one of a sensitive effect's estimates would make that one look like the answer.
        settled = sensitivity.effects()["verdict"] != SENSITIVE
        table["p"] = [p_number(p) for p in values["p_value"].where(settled)]
    if not estimate.is_mle:
        table["Plain MLE" if estimate.estimator.is_dpd else "On all the data"] = _texts(estimate.mle)
    if has_effects and estimate.converged:
        table["Verdict"] = sensitivity.effects()["verdict"].tolist()

    rivals = sensitivity.dissenters().rename(columns={"rate_ratio": "value"})
    rivals = rivals[(rivals["analysis"] != _ALL_THE_DATA) & rivals["value"].notna()]
    if len(rivals):
        texts = (rivals["analysis"] + ": " + _intervals(rivals)).groupby(level=0).agg("; ".join)
        table["Rival analysis"] = texts.reindex(values.index, fill_value="").tolist()
    return table


def estimates_beside_plain(estimate: Estimate) -> pd.DataFrame:
    """The reported estimator's values, and then the MLE's. A fit that failed has none."""
    index = _values(estimate).index
    frames = []
    for name, fit in {estimate.estimator.name: estimate, "0": estimate.mle}.items():
        values = _values(fit).set_axis(index).assign(estimator=name)
        frames.append(values if fit.converged else values.head(0))
    return pd.concat(frames).rename_axis("name").reset_index()


def forest_rows(sensitivity: Sensitivity, names: Names, by: str | None) -> pd.DataFrame:
    """Every analysis of the leading effects and the sensitive ones, and then the main one of the rest."""
    estimate = sensitivity.main
    headings = dict(zip(_values(estimate).index, _labels(estimate, names), strict=True))
    if not (estimate.spec.terms.columns and estimate.converged):
        rows = estimates_beside_plain(estimate)
        is_main = rows["estimator"] == estimate.estimator.name
        labels = np.where(is_main, "" if estimate.is_mle else "main", _ALL_THE_DATA)
        rows = rows.assign(heading=rows["name"].map(headings), label=labels, kind=np.where(is_main, "main", "rival"))
        return rows[is_main] if estimate.is_mle else rows

    effects = sensitivity.effects()
    in_full = effects.index[of_leading_term(estimate, by) | (effects["verdict"] == SENSITIVE)]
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
    return pd.concat([rows[has_rivals], rows[is_main & ~has_rivals]])


def sensitive_names(sensitivity: Sensitivity) -> list[str]:
    effects = sensitivity.effects()
    return effects.index[effects["verdict"] == SENSITIVE].tolist() if sensitivity.main.converged else []


def sensitivity_table(sensitivity: Sensitivity, names: Names) -> pd.DataFrame:
    """As text, with each effect's analyses together. It is empty if there are no rivals."""
    rows = sensitivity.table().rename(columns={"rate_ratio": "value"}).reset_index()
    if rows["analysis"].nunique() < 2:
        return pd.DataFrame()
    rows = rows.iloc[np.argsort(pd.factorize(rows["parameter"])[0], kind="stable")]
    columns = {
        "Effect": rows["parameter"].map(names.parameters).map(capitalised).where(~rows["parameter"].duplicated(), ""),
        "Analysis": rows["analysis"],
        "Rate ratio (95% CI)": _intervals(rows),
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


def _intervals(rows: pd.DataFrame) -> pd.Series:
    return pd.Series([with_interval(*row) for row in rows[["value", *_LIMITS]].to_numpy(float)], rows.index, "str")


def _texts(estimate: Estimate) -> list[str]:
    values = _values(estimate)
    return _intervals(values).tolist() if estimate.converged else ["failed"] * len(values)
