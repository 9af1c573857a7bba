"""What the study found, as the page's words and small tables. The verdicts themselves come from `claims`."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.errors import join_words
from paneldpd.labels import estimator_label, symbol
from paneldpd.paper import claims
from paneldpd.paper.performance import SCENARIO, clean_data_once, is_fixed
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


def scenario_tables(cells: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each design: a row for each scenario, and a column for each estimator."""
    tables = {}
    for design, rows in cells.groupby("design"):
        rows = rows.assign(Outliers=_scenario_labels(rows))
        wide = rows.pivot(index="Outliers", columns="estimator", values="text").fillna("–")
        wide = wide.loc[rows["Outliers"].unique(), _estimators(rows)]
        tables[design] = wide.rename(columns=estimator_label).reset_index()
    return tables


def worst_case_table(cells: pd.DataFrame) -> pd.DataFrame:
    """A row for each estimator: its worst cell in `scenario_tables` under each contamination."""
    rows = cells.dropna(subset="shortfall")
    worst = rows.loc[rows.groupby(["estimator", "contamination"])["shortfall"].idxmax()]
    wide = worst.pivot(index="estimator", columns="contamination", values="text").fillna("–")
    wide = wide.loc[_estimators(rows), rows["contamination"].unique()]
    return wide.rename(index=estimator_label, columns={CLEAN: "clean"}).rename_axis("Estimator").reset_index()


def loss_cells(losses: pd.DataFrame) -> pd.DataFrame:
    """The loss of each of `_COMPARED` over that of the best fixed γ, in the scenarios where γ was tuned."""
    tuned_scenarios = losses.loc[losses["estimator"] == "gsm", [*SCENARIO, "restricted"]]
    rows = losses[losses["estimator"].isin(_COMPARED)].merge(tuned_scenarios)
    rows = _in_order(clean_data_once(rows).astype({"design": "str", "estimator": "str"}))
    texts = [with_error(row.loss_ratio, row.loss_ratio_mcse) for row in rows.itertuples()]
    return rows.assign(text=texts, shortfall=rows["loss_ratio"])


def coverage_cells(measures: pd.DataFrame) -> pd.DataFrame:
    """For each scenario and estimator, the lowest coverage among a and b, under any constraints."""
    rows = measures.astype(dict.fromkeys(["design", "estimator", "parameter"], "str"))
    rows = rows[rows["restricted"] == rows.groupby("design")["restricted"].transform("max")]
    rows = _in_order(clean_data_once(rows[~rows["parameter"].str.startswith("total")])).dropna(subset="coverage")
    rows = _in_order(rows.loc[rows.groupby([*SCENARIO, "estimator"])["coverage"].idxmin()])
    texts = [
        f"{row.coverage:.3f} ±\u00a0{row.coverage_mcse:.3f} ({symbol(row.parameter)})" for row in rows.itertuples()
    ]
    return rows.assign(text=texts, shortfall=-rows["coverage"])


def greatest_losses(losses: pd.DataFrame) -> list[str]:
    """For each of our two estimators: the scenario in which it loses most to the best fixed γ."""
    cells = loss_cells(losses).dropna(subset="loss_ratio")
    cells = cells.assign(scenario=_scenario_labels(cells))
    fixed = clean_data_once(losses[is_fixed(losses)]).astype({"design": "str", "estimator": "str"})
    best = fixed.sort_values("loss").drop_duplicates([*SCENARIO, "restricted"]).rename(columns={"estimator": "best"})
    cells = cells.merge(best[[*SCENARIO, "restricted", "best"]]).sort_values("loss_ratio", ascending=False)
    sentences = []
    for estimator, name in {"default": "The default estimator", "auto": "The rule auto"}.items():
        for row in cells[cells["estimator"] == estimator].head(1).itertuples():
            sentences.append(
                f"{name} does worst in the design {row.design} ({row.scenario}), where its loss is {row.text} times "
                f"that of the best fixed γ, which is {row.best}."
            )
    return sentences


def _estimators(rows: pd.DataFrame) -> list[str]:
    """The fixed values of γ in order, and then the rules."""
    fixed = sorted(rows.loc[is_fixed(rows), "estimator"].unique(), key=float)
    return [name for name in dict.fromkeys([*fixed, *_COMPARED]) if name in set(rows["estimator"])]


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
