"""The paper's Tables 1 to 6, in its layout and on its scale."""

from dataclasses import replace

import numpy as np
import pandas as pd

from paneldpd.labels import estimator_label, symbol
from paneldpd.paper.performance import bound_note, in_paper_scale, is_fixed, ruled_by_bounds, under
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
    fixed, tuned = rows[is_fixed(rows)], rows[~is_fixed(rows)]
    levels = np.unique(rows["epsilon"])
    half = (len(levels) + 1) // 2
    tables = [
        *(
            _fixed_table(design, *under(fixed, restricted), measure, setting)
            for measure in ("mean", "mse")
            for restricted in (False, True)
        ),
        *(
            _tuned_table(design, tuned[tuned["epsilon"].isin(some)], losses, setting)
            for some in (levels[:half], levels[half:] if half < len(levels) else levels)
        ),
    ]
    return [replace(table, label=f"{design.name}-{number}") for number, table in enumerate(tables, 1)]


def _fates(rows: pd.DataFrame) -> str:
    fits = rows[rows["parameter"] == "b[1]"]
    return (
        f"Of {fits['replicates'].sum():,} fits, {fits['at_bound'].sum():,} stopped at a bound and are included; "
        f"{fits['failed'].sum():,} failed and are not."
    )


def _medians(rows: pd.DataFrame, ruled: list[str], measure: str, across: list[str], order: pd.Index) -> list[list[str]]:
    """Of the estimates, or of their squared errors."""
    medians = rows.assign(value=rows["median"] if measure == "mean" else rows["median_absolute_error"] ** 2)
    wide = medians.pivot(index="parameter", columns=across, values="value")[order]
    return [["", f"{symbol(name)}, median", *map(number, wide.loc[name])] for name in ruled]


def _fixed_table(design: Design, rows: pd.DataFrame, case: str, measure: str, setting: str) -> PaperTable:
    levels, records, blocks, ruled = np.unique(rows["epsilon"]), [], [], ruled_by_bounds(rows)
    for estimator, own in rows.groupby("estimator"):
        wide = own.pivot(index="parameter", columns="epsilon", values=measure).loc[own["parameter"].unique()]
        zeta = design.zeta if measure == "mean" else np.nan
        records += [
            [estimator, ZETA, *[zeta] * len(levels)],
            *([estimator, name, *values] for name, values in wide.iterrows()),
        ]
        body = [["", symbol(name), *map(number, values)] for name, values in wide.iterrows()]
        body += _medians(own, ruled, measure, ["epsilon"], wide.columns)
        blocks.append([[estimator_label(estimator), "ζ", *["fixed"] * len(levels)], *body])
    what = "Mean estimates" if measure == "mean" else "MSE of the estimates"
    return PaperTable(
        f"{what}, {case}. {setting} {_fates(rows)} {bound_note(ruled)}".strip(),
        pd.DataFrame(records, columns=["gamma", "parameter", *(f"epsilon={level:g}" for level in levels)]).assign(
            data="simulated"
        ),
        [[f"m = {design.subjects}", "", *(f"ε = {level:g}" for level in levels)]],
        blocks,
        label_columns=2,
        label="",
    )


def _tuned_table(design: Design, rows: pd.DataFrame, losses: pd.DataFrame, setting: str) -> PaperTable:
    rows = rows[rows["estimator"].isin(["gsm", "iwj"])]
    wide = rows.pivot(index="parameter", columns=["epsilon", "estimator"], values="mse").loc[rows["parameter"].unique()]
    choices = losses.set_index(["epsilon", "estimator"]).loc[wide.columns]
    records = [
        ["mean", "gamma", *choices["mean_gamma"]],
        ["share on the grid's edge", "gamma", *choices["on_edge"]],
        ["mse", ZETA, *[np.nan] * wide.shape[1]],
        *(["mse", name, *values] for name, values in wide.iterrows()),
    ]
    return PaperTable(
        f"The γ that GSM and IWJ choose, and the MSE of the restricted estimates there. {setting} {_fates(rows)} "
        f"{bound_note(ruled := ruled_by_bounds(rows))}".strip(),
        pd.DataFrame(
            records, columns=["measure", "parameter", *(f"{rule} epsilon={level:g}" for level, rule in wide.columns)]
        ).assign(data="simulated"),
        [
            [f"m = {design.subjects}", "", *(f"ε = {level:g}" for level, _ in wide.columns)],
            ["", "", *(estimator_label(rule) for _, rule in wide.columns)],
        ],
        [
            [
                ["Mean", "γ", *map("{:.2f}".format, choices["mean_gamma"])],
                ["On edge", "", *map("{:.0%}".format, choices["on_edge"])],
            ],
            [
                ["MSE", "ζ", *["fixed"] * wide.shape[1]],
                *(["", symbol(name), *map(number, values)] for name, values in wide.iterrows()),
                *_medians(rows, ruled, "mse", ["epsilon", "estimator"], wide.columns),
            ],
        ],
        label_columns=2,
        label="",
    )
