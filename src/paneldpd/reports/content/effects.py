"""The tables of effects and their rivals, as the page, LaTeX and the forest plot show them."""

import numpy as np
import pandas as pd

from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.hypotheses import effect_table
from paneldpd.labels import p_number, with_interval
from paneldpd.prediction.means import window_totals
from paneldpd.sensitivity.verdicts import SENSITIVE, Sensitivity

_LIMITS = ["lower", "upper"]


def measure_of(estimate: Estimate) -> str:
    return "Rate ratio" if estimate.spec.terms.columns else "Expected count"


def plain_heading(estimate: Estimate) -> str:
    return "MLE on all the data" if estimate.spec.model.distribution.specified else "Two-step fit on all the data"


def effects_file(sensitivity: Sensitivity) -> pd.DataFrame:
    """What comes from a fit that failed is left empty."""
    estimate = sensitivity.main
    effects = sensitivity.effects()
    plain = effect_table(estimate.mle).set_axis(effects.index)
    effects = effects.where(np.full(effects.shape, estimate.converged))
    plain = plain.where(np.full(plain.shape, estimate.mle.converged))
    verdicts = effects[["verdict", "reason"]]
    return effects.drop(columns=verdicts.columns).join(plain.add_prefix("mle_")).join(verdicts).reset_index()


def main_table(sensitivity: Sensitivity) -> pd.DataFrame:
    """As text: the effects or, without covariates, the expected events over the window."""
    estimate = sensitivity.main
    values = _values(estimate)
    has_effects = bool(estimate.spec.terms.columns)
    table = pd.DataFrame({"Effect" if has_effects else "Event type": values.index})
    table[f"{measure_of(estimate)} (95% interval)"] = _texts(values, estimate)
    if has_effects:
        # A p-value beside one of a sensitive effect's estimates would make that one look like the answer.
        settled = sensitivity.effects()["verdict"] != SENSITIVE
        table["p"] = [p_number(p) for p in values["p_value"].where(settled)]
    table[plain_heading(estimate)] = _texts(_values(estimate.mle), estimate.mle)
    if has_effects and estimate.converged:
        table["Verdict"] = sensitivity.effects()["verdict"].tolist()
    rivals = other_rivals(sensitivity)
    if len(rivals):
        texts = rivals["analysis"] + ": " + _intervals(rivals)
        table["Rival analysis"] = table["Effect"].map(texts.groupby(rivals["name"]).agg("; ".join)).fillna("")
    return table


def forest_rows(estimate: Estimate) -> pd.DataFrame:
    """The reported estimator's values, and then the MLE's. A fit that failed has none."""
    names = _values(estimate).index
    frames = []
    for name, fit in {estimate.estimator.name: estimate, "0": estimate.mle}.items():
        values = _values(fit).set_axis(names).assign(estimator=name)
        frames.append(values if fit.converged else values.head(0))
    return pd.concat(frames).rename_axis("name").reset_index()


def other_rivals(sensitivity: Sensitivity) -> pd.DataFrame:
    """The estimates that make an effect sensitive, but for the MLE's, which is always shown."""
    rivals = sensitivity.dissenters().rename(columns={"rate_ratio": "value"})
    rivals = rivals[(rivals["analysis"] != "all the data") & rivals["value"].notna()]
    return rivals.rename_axis("name").reset_index()[["name", "analysis", "value", *_LIMITS]]


def sensitive_names(sensitivity: Sensitivity) -> list[str]:
    effects = sensitivity.effects()
    return effects.index[effects["verdict"] == SENSITIVE].tolist() if sensitivity.main.converged else []


def sensitivity_table(sensitivity: Sensitivity) -> pd.DataFrame:
    """As text, with each effect's analyses together."""
    rows = sensitivity.table().rename(columns={"rate_ratio": "value"}).reset_index()
    rows = rows.iloc[np.argsort(pd.factorize(rows["parameter"])[0], kind="stable")]
    columns = {
        "Effect": rows["parameter"].where(~rows["parameter"].duplicated(), ""),
        "Analysis": rows["analysis"],
        "Rate ratio (95% interval)": _intervals(rows),
        "p": rows["p_value"].map(p_number),
    }
    return pd.DataFrame(columns)


def _values(estimate: Estimate) -> pd.DataFrame:
    if estimate.spec.terms.columns:
        return effect_table(estimate).rename(columns={"rate_ratio": "value"})
    return window_totals(estimate).rename(columns={"mean": "value"})[["value", *_LIMITS]]


def _intervals(rows: pd.DataFrame) -> pd.Series:
    return pd.Series([with_interval(*row) for row in rows[["value", *_LIMITS]].to_numpy(float)], rows.index, "str")


def _texts(values: pd.DataFrame, estimate: Estimate) -> list[str]:
    return _intervals(values).tolist() if estimate.converged else ["failed"] * len(values)
