"""What the study found, in sentences with the sizes of the effects."""

import pandas as pd

from paneldpd.errors import join_words
from paneldpd.labels import estimator_label
from paneldpd.paper.claims import CLAIMS, deciding, verdict

_KINDS = {
    "paper": "under the paper's own contamination",
    "gross": "when they have ten times the usual rate",
    "cell": "when they have extra events in one count",
}


def span(values: pd.Series) -> str:
    low, high = (f"{value:.{1 if value >= 2 else 2}f}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def claim_sentences(ratios: pd.DataFrame, losses: pd.DataFrame) -> dict[str, str]:
    """For each claim that this run can judge."""
    rows, said = dict(list(deciding(ratios).groupby("claim"))), {}
    if (own := rows.get(CLAIMS[0])) is not None:
        said[CLAIMS[0]] = (
            f"{verdict(own).capitalize()}. On clean data, DPD at γ = {own['worse'].iloc[0]} has "
            f"{span(own['ratio'])} times the MLE's loss."
        )
    if (own := rows.get(CLAIMS[1])) is not None:
        # A single contaminated subject tells little, so the sentence is about the larger shares.
        own = own[own["epsilon"] >= min(0.04, own["epsilon"].max())]
        parts = [
            f"{span(each['ratio'])} times {_KINDS[kind]}"
            for kind in ("gross", "cell", "paper")
            if len(each := own[own["contamination"] == kind])
        ]
        shares = " to ".join(dict.fromkeys(f"{share:.1%}" for share in (own["epsilon"].min(), own["epsilon"].max())))
        said[CLAIMS[1]] = (
            f"It depends on the outliers. With {shares} of subjects affected, the MLE's loss against DPD's at "
            f"γ = {own['better'].iloc[0]} is {join_words(parts)}."
        )
    if (own := rows.get(CLAIMS[2])) is not None:
        parts = [f"{span(each['ratio'])} times as large in {design}" for design, each in own.groupby("design")]
        said[CLAIMS[2]] = (
            f"{verdict(own).capitalize()}. Without them, the loss of {estimator_label(own['better'].iloc[0])} is "
            f"{join_words(parts)}."
        )
    if (own := rows.get(CLAIMS[3])) is not None:
        said[CLAIMS[3]] = (
            f"{verdict(own).capitalize()}. IWJ's loss is {span(own['ratio'])} times GSM's. {edge_sentence(losses)}"
        )
    return said


def edge_sentence(losses: pd.DataFrame) -> str:
    gsm = losses[losses["estimator"] == "gsm"]
    edge, total = round((gsm["on_edge"] * gsm["replicates"]).sum()), gsm["replicates"].sum()
    often = "every time" if edge == total else f"in {edge:,} of {total:,} data sets"
    return f"GSM chose the edge of its grid {often}, and its median γ was {gsm['median_gamma'].median():g}."


def ratio_table(ratios: pd.DataFrame, claim: str) -> pd.DataFrame:
    """A row for each design and contamination, and a column for each ε."""
    own = deciding(ratios).query("claim == @claim")
    own = own.assign(text=[f"{ratio:.2f} (±{mcse:.2f})" for ratio, mcse in own[["ratio", "ratio_mcse"]].to_numpy()])
    own = own.assign(scenario=own["design"] + ", " + own["contamination"].replace("none", "clean"))
    wide = own.pivot(index="scenario", columns="epsilon", values="text").rename(columns="ε = {:g}".format)
    return wide.fillna("").reset_index()
