"""What the study found, in sentences with the sizes of the effects."""

import pandas as pd

from paneldpd.errors import join_words
from paneldpd.labels import estimator_label
from paneldpd.paper import claims

_CONTAMINATIONS = {
    "gross": "when they have ten times the usual rate",
    "cell": "when they have extra events in one count",
    "paper": "under the paper's own contamination",
}


def span(values: pd.Series) -> str:
    """The range of some ratios, such as "0.95 to 2.4"."""
    return _range_text(_ratio_text(values.min()), _ratio_text(values.max()))


def _ratio_text(ratio: float) -> str:
    if ratio >= 2:
        return f"{ratio:.1f}"
    return f"{ratio:.2f}"


def _range_text(low: str, high: str) -> str:
    if low == high:
        return low
    return f"{low} to {high}"


def claim_sentences(ratios: pd.DataFrame, losses: pd.DataFrame) -> dict[str, str]:
    """For each claim that this run can judge."""
    ratios = claims.deciding(ratios)
    sentences = {}
    for claim in claims.CLAIMS:
        rows = ratios[ratios["claim"] == claim]
        if rows.empty:
            continue
        if claim == claims.MLE_BEST_WHEN_CLEAN:
            sentences[claim] = _clean_data_sentence(rows)
        elif claim == claims.DPD_BEST_WHEN_CONTAMINATED:
            sentences[claim] = _contamination_sentence(rows)
        elif claim == claims.CONSTRAINTS_HELP:
            sentences[claim] = _constraints_sentence(rows)
        else:
            sentences[claim] = _tuning_sentence(rows, losses)
    return sentences


def _clean_data_sentence(rows: pd.DataFrame) -> str:
    verdict = claims.verdict(rows).capitalize()
    gamma = rows["worse"].iloc[0]
    return f"{verdict}. On clean data, DPD at γ = {gamma} has {span(rows['ratio'])} times the MLE's loss."


def _contamination_sentence(rows: pd.DataFrame) -> str:
    # A single contaminated subject tells little, so the sentence is about the larger shares.
    rows = rows[rows["epsilon"] >= min(0.04, rows["epsilon"].max())]
    findings = []
    for contamination, description in _CONTAMINATIONS.items():
        ratios = rows.loc[rows["contamination"] == contamination, "ratio"]
        if not ratios.empty:
            findings.append(f"{span(ratios)} times {description}")
    shares = _range_text(f"{rows['epsilon'].min():.1%}", f"{rows['epsilon'].max():.1%}")
    gamma = rows["better"].iloc[0]
    return (
        f"It depends on the outliers. With {shares} of subjects affected, the MLE's loss against DPD's at "
        f"γ = {gamma} is {join_words(findings)}."
    )


def _constraints_sentence(rows: pd.DataFrame) -> str:
    verdict = claims.verdict(rows).capitalize()
    estimator = estimator_label(rows["better"].iloc[0])
    findings = [f"{span(ratios)} times as large in {design}" for design, ratios in rows.groupby("design")["ratio"]]
    return f"{verdict}. Without them, the loss of {estimator} is {join_words(findings)}."


def _tuning_sentence(rows: pd.DataFrame, losses: pd.DataFrame) -> str:
    verdict = claims.verdict(rows).capitalize()
    return f"{verdict}. IWJ's loss is {span(rows['ratio'])} times GSM's. {edge_sentence(losses)}"


def edge_sentence(losses: pd.DataFrame) -> str:
    gsm = losses[losses["estimator"] == "gsm"]
    on_edge = round((gsm["on_edge"] * gsm["replicates"]).sum())
    total = gsm["replicates"].sum()
    how_often = "every time" if on_edge == total else f"in {on_edge:,} of {total:,} data sets"
    return f"GSM chose the edge of its grid {how_often}, and its median γ was {gsm['median_gamma'].median():g}."


def ratio_table(ratios: pd.DataFrame, claim: str) -> pd.DataFrame:
    """A row for each design and contamination, and a column for each ε."""
    ratios = claims.deciding(ratios)
    rows = ratios[ratios["claim"] == claim]
    rows = rows.assign(
        text=[f"{ratio:.2f} (±{mcse:.2f})" for ratio, mcse in zip(rows["ratio"], rows["ratio_mcse"], strict=True)],
        scenario=rows["design"] + ", " + rows["contamination"].replace("none", "clean"),
    )
    wide = rows.pivot(index="scenario", columns="epsilon", values="text")
    return wide.rename(columns=lambda epsilon: f"ε = {epsilon:g}").fillna("").reset_index()
