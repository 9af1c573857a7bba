"""What the study found, as the page's words and small tables. The verdicts themselves come from `claims`."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.errors import join_words
from paneldpd.labels import estimator_label
from paneldpd.paper import claims
from paneldpd.paper.performance import clean_data_once
from paneldpd.paper.scenarios import CLEAN, CONTAMINATIONS

# What each claim's ratio is. It is above 1 where the claim holds.
_RATIOS = {
    claims.MLE_BEST_WHEN_CLEAN: "DPD's loss over the MLE's",
    claims.DPD_BEST_WHEN_CONTAMINATED: "The MLE's loss over DPD's",
    claims.CONSTRAINTS_HELP: "DPD's loss without the constraints over its loss with them",
    claims.GSM_BEATS_IWJ: "IWJ's loss over GSM's",
}
_CONTAMINATIONS = {
    "paper": "Under the paper's contamination, whose outliers have the usual mean rate (paper)",
    "gross": "When the outliers have ten times the usual rate (gross)",
    "cell": "When each outlier has one count that is too high (cell)",
}
_COMPARED = ["0", "gsm", "iwj", "auto", "default"]  # The estimators that a user can run without choosing γ.


class Verdict(NamedTuple):
    """On one claim in one setting."""

    word: str
    outcomes: str  # How many scenarios had each.
    ratios: str  # The least and the greatest.


class Claim(NamedTuple):
    statement: str
    ratio: str
    verdicts: dict[str, Verdict]  # By setting.
    evidence: pd.DataFrame


def claim_summaries(verdicts: pd.DataFrame, ratios: pd.DataFrame) -> list[Claim]:
    """From the tables `claims.csv` and `claim_ratios.csv`."""
    summaries = []
    for claim in claims.CLAIMS:
        rows = verdicts[verdicts["claim"] == claim]
        by_setting = {setting: _verdict(rows[rows["setting"] == setting]) for setting in claims.SETTINGS}
        evidence = _evidence_table(ratios[(ratios["claim"] == claim) & ratios["decides"]])
        summaries.append(Claim(statement=claim, ratio=_RATIOS[claim], verdicts=by_setting, evidence=evidence))
    return summaries


def _verdict(rows: pd.DataFrame) -> Verdict:
    rows = rows.dropna(subset="least_ratio")
    if rows.empty:
        return Verdict(word="not tested", outcomes="", ratios="")
    counts = {outcome: rows[f"scenarios_{outcome}"].sum() for outcome in claims.OUTCOMES}
    outcomes = ", ".join(f"{count}\u00a0{outcome}" for outcome, count in counts.items() if count > 0)

    least = rows.loc[rows["least_ratio"].idxmin()]
    greatest = rows.loc[rows["greatest_ratio"].idxmax()]
    ratios = with_error(least["least_ratio"], least["least_ratio_mcse"])
    if sum(counts.values()) > 1:
        ratios += " to " + with_error(greatest["greatest_ratio"], greatest["greatest_ratio_mcse"])
    return Verdict(word=rows["setting_verdict"].iloc[0], outcomes=outcomes, ratios=ratios)


def with_error(ratio: float, mcse: float) -> str:
    """Such as 0.61 ± 0.02, or 2.8 ± 1.6: both to the place of the error's first digit, from one to three decimals."""
    if np.isnan(ratio) or np.isnan(mcse):
        return "–"
    if mcse < 1e-9:  # An estimator against itself.
        return f"{ratio:.3g}"
    first_digit = -int(np.floor(np.log10(float(f"{mcse:.0e}"))))
    decimals = min(max(first_digit, 1), 3)
    error = max(mcse, 0.001)  # It must not show as 0.
    return f"{ratio:.{decimals}f} ±\u00a0{error:.{decimals}f}"


def _evidence_table(ratios: pd.DataFrame) -> pd.DataFrame:
    """A row for each scenario of one claim, with those in the paper's setting first."""
    rows = _in_order(ratios).sort_values("setting", key=lambda setting: setting != "paper", kind="stable")
    return pd.DataFrame(
        {
            "Design": rows["design"],
            "Outliers": _scenario_labels(rows),
            "Ratio": [with_error(row.ratio, row.ratio_mcse) for row in rows.itertuples()],
            "Outcome": rows["outcome"],
            "Setting": rows["setting"],
        }
    )


def parameter_table(verdicts: pd.DataFrame) -> pd.DataFrame:
    """For each claim and setting: how many comparisons of one parameter's MSE are significant, either way."""
    counts = verdicts.groupby(["claim", "setting"], sort=False)[claims.COUNTS].sum().reset_index()
    counts = counts.sort_values("setting", key=lambda setting: setting != "paper", kind="stable")
    return counts.set_axis(["Claim", "Setting", "For", "Against", "Of"], axis="columns")


def parameter_sentences(verdicts: pd.DataFrame) -> list[str]:
    """Constraints can steady a parameter and hardly change the fitted means, and DPD can do the reverse."""
    openings = {
        (claims.CONSTRAINTS_HELP, "paper"): "In the paper's setting, imposing the constraints",
        (claims.DPD_BEST_WHEN_CONTAMINATED, "added"): "In the contaminated settings that we added, DPD at a fixed γ",
    }
    sentences = []
    for (claim, setting), opening in openings.items():
        rows = verdicts[(verdicts["claim"] == claim) & (verdicts["setting"] == setting)]
        if not rows.empty:
            lowered, raised, comparisons = rows[claims.COUNTS].sum()
            sentences.append(
                f"{opening} significantly lowers one parameter's MSE in {lowered:,} of {comparisons:,} comparisons, "
                f"and raises it in {raised:,}."
            )
    return sentences


def verdicts_by_gamma(ratios: pd.DataFrame) -> pd.DataFrame:
    """A row for each claim and setting, and a column for each fixed γ above 0."""
    rows = ratios.assign(gamma=claims.larger_gamma(ratios))
    rows = claims.restricted_if_any(rows[rows["gamma"] > 0])
    words = rows.groupby(["claim", "setting", "gamma"], sort=False)["outcome"].agg(claims.verdict)
    table = words.unstack("gamma", sort=False).rename(columns="γ\u00a0=\u00a0{:g}".format)
    table = table.rename_axis(["Claim", "Setting"]).reset_index()
    return table.sort_values("Setting", key=lambda setting: setting != "paper", kind="stable")


def when_dpd_wins(ratios: pd.DataFrame) -> list[str]:
    """A sentence for each contamination."""
    ratios = ratios[(ratios["claim"] == claims.DPD_BEST_WHEN_CONTAMINATED) & ratios["decides"]]
    sentences = []
    for contamination, condition in _CONTAMINATIONS.items():
        rows = ratios[ratios["contamination"] == contamination]
        if not rows.empty:
            sentences.append(f"{condition}, {_who_wins(rows)}.")
    return sentences


def _who_wins(rows: pd.DataFrame) -> str:
    if (rows["outcome"] == "against").all():
        return "the MLE is better in every scenario"
    dpd_wins = rows["outcome"] == "for"
    if not dpd_wins.any():
        return "DPD is not shown to be better in any scenario"

    greatest = rows.loc[rows["ratio"].where(dpd_wins).idxmax()]
    size = f"The MLE's loss is up to {with_error(greatest['ratio'], greatest['ratio_mcse'])} times as large"
    if dpd_wins.all():
        return f"DPD is better in every scenario. {size}"
    last_share_without_a_win = rows.loc[~dpd_wins, "epsilon"].max()
    larger_shares = rows.loc[rows["epsilon"] > last_share_without_a_win, "epsilon"]
    if larger_shares.empty:
        return f"DPD is better in {dpd_wins.sum()} of {len(rows)} scenarios. {size}"
    return f"DPD is better in every design from ε\u00a0=\u00a0{larger_shares.min():g} upward. {size}"


def estimator_tables(losses: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each design: a row for each scenario, and each estimator's loss over that of the best fixed γ."""
    tables = {}
    for design, rows in _compared(losses).groupby("design"):
        rows = rows.assign(Outliers=_scenario_labels(rows))
        wide = rows.pivot(index="Outliers", columns="label", values="text")
        tables[design] = wide.loc[rows["Outliers"].unique(), _labels(rows)].reset_index()
    return tables


def worst_case_table(losses: pd.DataFrame) -> pd.DataFrame:
    """A row for each estimator: its greatest ratio in `estimator_tables` under each contamination."""
    rows = _compared(losses).dropna(subset="loss_ratio")
    worst = rows.loc[rows.groupby(["label", "contamination"])["loss_ratio"].idxmax()]
    wide = worst.pivot(index="label", columns="contamination", values="text")
    wide = wide.loc[_labels(rows), rows["contamination"].unique()]
    return wide.rename(columns={CLEAN: "clean"}).rename_axis("Estimator").reset_index()


def _compared(losses: pd.DataFrame) -> pd.DataFrame:
    """The rows of `_COMPARED` in the scenarios where γ was tuned."""
    keys = ["design", "contamination", "epsilon", "restricted"]
    tuned_scenarios = losses.loc[losses["estimator"] == "gsm", keys]
    rows = losses[losses["estimator"].isin(_COMPARED)].merge(tuned_scenarios)
    rows = _in_order(clean_data_once(rows).astype({"design": "str", "estimator": "str"}))
    texts = [with_error(row.loss_ratio, row.loss_ratio_mcse) for row in rows.itertuples()]
    return rows.assign(label=rows["estimator"].map(estimator_label), text=texts)


def _labels(rows: pd.DataFrame) -> list[str]:
    present = set(rows["estimator"])
    return [estimator_label(name) for name in _COMPARED if name in present]


def _in_order(rows: pd.DataFrame) -> pd.DataFrame:
    places = {name: place for place, name in enumerate([CLEAN, *CONTAMINATIONS])}
    rows = rows.assign(place=[places[name] for name in rows["contamination"]])
    return rows.sort_values(["design", "place", "epsilon"], ignore_index=True)


def _scenario_labels(rows: pd.DataFrame) -> list[str]:
    labels = []
    for row in rows.itertuples():
        labels.append("clean" if row.epsilon == 0 else f"{row.contamination}, ε = {row.epsilon:g}")
    return labels


def grid_edge_sentence(losses: pd.DataFrame) -> str:
    """How often the paper's rules stopped at an end of their grid, where their criterion may be lower beyond it."""
    losses = clean_data_once(losses)
    data_sets = losses.loc[losses["estimator"] == "gsm", "replicates"].sum()
    findings = []
    for rule in ("gsm", "iwj"):
        rows = losses[losses["estimator"] == rule]
        on_edge = round((rows["on_edge"] * rows["replicates"]).sum())
        findings.append(f"{estimator_label(rule)} in {on_edge:,}")
    return f"Of {data_sets:,} data sets, an end of the grid was chosen by {join_words(findings)}."
