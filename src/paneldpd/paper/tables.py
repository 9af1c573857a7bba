"""The paper's Tables 1 to 6, in its layout and on its scale."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from paneldpd.labels import estimator_label, symbol
from paneldpd.paper.performance import (
    bound_note,
    dominated_by_bounds,
    in_paper_scale,
    is_fixed,
    per_fit,
    select_restricted,
)
from paneldpd.paper.scenarios import Design
from paneldpd.reports.latex import PaperTable, number

ZETA = "zeta (fixed)"


def simulation_tables(
    design: Design, contamination: str, measures: pd.DataFrame, losses: pd.DataFrame
) -> list[PaperTable]:
    rows = in_paper_scale(measures[measures["contamination"] == contamination], design)
    rows = rows[~rows["parameter"].str.startswith("total")]
    losses = losses[(losses["design"] == design.name) & (losses["contamination"] == contamination)]
    setting = (
        f"Simulated data: design {design.name}, contamination {contamination}, {rows['replicates'].max():,} "
        "replicates. "
        f"ζ is fixed at its true value, {design.zeta:g}, since the data cannot estimate it."
    )

    tables = []
    for measure in ("mean", "mse"):  # Tables 1 to 4.
        for restricted in (False, True):
            fixed, case = select_restricted(rows[is_fixed(rows)], restricted)
            tables.append(_fixed_gamma_table(design, fixed, measure=measure, case=case, setting=setting))

    tuned = rows[rows["estimator"].isin(["gsm", "iwj"])]
    for epsilons in _halves(np.unique(rows["epsilon"]).tolist()):  # Tables 5 and 6.
        tables.append(_chosen_gamma_table(design, tuned[tuned["epsilon"].isin(epsilons)], losses, setting=setting))
    return [replace(table, label=f"{design.name}-{place}") for place, table in enumerate(tables, start=1)]


def _halves(epsilons: list[float]) -> tuple[list[float], list[float]]:
    """The smaller and the larger shares. A single one serves as both, so that neither table is empty."""
    if len(epsilons) == 1:
        return epsilons, epsilons
    middle = (len(epsilons) + 1) // 2
    return epsilons[:middle], epsilons[middle:]


def _fixed_gamma_table(design: Design, rows: pd.DataFrame, measure: str, case: str, setting: str) -> PaperTable:
    """A block for each γ, a row for each parameter and a column for each ε."""
    epsilons = np.unique(rows["epsilon"])
    with_medians = dominated_by_bounds(rows)
    if measure == "mean":
        subject = "Mean estimates"
        zeta = design.zeta
    else:
        subject = "MSE of the estimates"
        zeta = np.nan

    records = []
    blocks = []
    for estimator, estimator_rows in rows.groupby("estimator"):
        wide = _by_parameter(estimator_rows, values=measure, across=["epsilon"])
        records.append([estimator, ZETA, *[zeta] * len(epsilons)])
        records.extend([estimator, name, *values] for name, values in wide.iterrows())

        block = [[estimator_label(estimator), "ζ", *["fixed"] * len(epsilons)]]
        block.extend(_printed_row(symbol(name), values) for name, values in wide.iterrows())
        block.extend(_median_rows(estimator_rows, with_medians, measure=measure, across=["epsilon"]))
        blocks.append(block)

    columns = ["gamma", "parameter", *(f"epsilon={epsilon:g}" for epsilon in epsilons)]
    return PaperTable(
        caption=f"{subject}, {case}. {setting} {_failures_sentence(rows)} {bound_note(with_medians)}".strip(),
        values=pd.DataFrame(records, columns=columns).assign(data="simulated"),
        header=[_epsilon_header(design, epsilons)],
        blocks=blocks,
        label_columns=2,
        label="",
    )


def _chosen_gamma_table(design: Design, rows: pd.DataFrame, losses: pd.DataFrame, setting: str) -> PaperTable:
    """A column for each ε and rule: the γ that the rule chose, and each parameter's MSE there."""
    across = ["epsilon", "estimator"]
    wide = _by_parameter(rows, values="mse", across=across)
    choices = losses.set_index(across).loc[wide.columns]
    with_medians = dominated_by_bounds(rows)

    records = [
        ["mean", "gamma", *choices["mean_gamma"]],
        ["share on the grid's edge", "gamma", *choices["on_edge"]],
        ["mse", ZETA, *[np.nan] * len(wide.columns)],
    ]
    records.extend(["mse", name, *values] for name, values in wide.iterrows())
    columns = ["measure", "parameter", *(f"{rule} epsilon={epsilon:g}" for epsilon, rule in wide.columns)]

    header = [
        _epsilon_header(design, [epsilon for epsilon, _ in wide.columns]),
        ["", "", *(estimator_label(rule) for _, rule in wide.columns)],
    ]
    gamma_block = [
        ["Mean", "γ", *(f"{gamma:.2f}" for gamma in choices["mean_gamma"])],
        ["On edge", "", *(f"{share:.0%}" for share in choices["on_edge"])],
    ]
    mse_block = [["MSE", "ζ", *["fixed"] * len(wide.columns)]]
    mse_block.extend(_printed_row(symbol(name), values) for name, values in wide.iterrows())
    mse_block.extend(_median_rows(rows, with_medians, measure="mse", across=across))

    subject = "The γ that GSM and IWJ choose, and the MSE of the restricted estimates there."
    return PaperTable(
        caption=f"{subject} {setting} {_failures_sentence(rows)} {bound_note(with_medians)}".strip(),
        values=pd.DataFrame(records, columns=columns).assign(data="simulated"),
        header=header,
        blocks=[gamma_block, mse_block],
        label_columns=2,
        label="",
    )


def _by_parameter(rows: pd.DataFrame, values: str, across: list[str]) -> pd.DataFrame:
    """A row for each parameter, in the order in which they first appear."""
    wide = rows.pivot(index="parameter", columns=across, values=values)
    return wide.loc[rows["parameter"].unique()]


def _epsilon_header(design: Design, epsilons: Iterable[float]) -> list[str]:
    return [f"m = {design.subjects}", "", *(f"ε = {epsilon:g}" for epsilon in epsilons)]


def _printed_row(label: str, values: pd.Series) -> list[str]:
    return ["", label, *(number(value) for value in values)]


def _median_rows(rows: pd.DataFrame, parameters: list[str], measure: str, across: list[str]) -> list[list[str]]:
    """The medians of the estimates, or of their squared errors."""
    medians = rows["median"] if measure == "mean" else rows["median_absolute_error"] ** 2
    wide = _by_parameter(rows.assign(value=medians), values="value", across=across)
    return [_printed_row(f"{symbol(name)}, median", wide.loc[name]) for name in parameters]


def _failures_sentence(rows: pd.DataFrame) -> str:
    fits = per_fit(rows)
    return (
        f"Of {fits['replicates'].sum():,} fits, {fits['at_bound'].sum():,} stopped at a bound and are included; "
        f"{fits['failed'].sum():,} failed and are not."
    )
