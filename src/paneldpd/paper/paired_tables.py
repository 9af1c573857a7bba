"""Tables 1 to 11 as the page shows them: each row of our values above the row that the paper prints."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.labels import estimator_label, rounded, symbol
from paneldpd.paper.performance import bound_note, dominated_by_bounds, in_paper_scale
from paneldpd.paper.scenarios import Design

_CELL = ["measure", "restricted", "estimator", "parameter"]  # What identifies a printed value in its table.
# The paper numbers the event types, and the stand-in names them.
_STAND_IN_NAMES = {"a[1]": "a[cold]", "a[2]": "a[pneumonia]", "b[1]": "b[cold]", "b[2]": "b[pneumonia]"}
_MEASURES = {"estimate": "Estimate", "bias": "Bias", "mse": "MSE"}


class Line(NamedTuple):
    """One quantity, as text for each column. A list is empty if it would have no value."""

    label: str
    ours: list[str]
    mcse: list[str]
    median: list[str]  # Ours, where the mean misleads.
    printed: list[str]


class PairedTable(NamedTuple):
    columns: list[str]
    blocks: dict[str, list[Line]]  # By their headings.
    note: str


def simulation_table(
    number: int, design: Design, comparison: pd.DataFrame, measures: pd.DataFrame
) -> PairedTable | None:
    """One of Tables 1 to 6, for the values of γ and ε that both this run and the paper have."""
    rows = comparison[(comparison["design"] == design.name) & (comparison["table"] == number)]
    was_run = rows.groupby(["estimator", "epsilon"])["ours"].transform("count") > 0
    rows = rows[was_run]
    if rows.empty:
        return None

    measures = in_paper_scale(measures[measures["contamination"] == "paper"], design)
    measures = measures.merge(rows.loc[rows["parameter"] != "gamma", [*_CELL, "epsilon"]])
    with_medians = dominated_by_bounds(measures)
    medians = _medians(measures[measures["parameter"].isin(with_medians)])

    rows = rows.merge(medians, how="left").sort_values("estimator", kind="stable")
    rows["block"] = rows["estimator"].map(estimator_label)
    rows["line"] = rows["parameter"].map(_symbol)
    rows["column"] = [f"ε\u00a0= {epsilon:g}" for epsilon in rows["epsilon"]]
    return _paired_table(rows, note=bound_note(with_medians))


def _medians(measures: pd.DataFrame) -> pd.DataFrame:
    """The median estimate in place of the mean, and the median squared error in place of the MSE."""
    medians = np.where(measures["measure"] == "mean", measures["median"], measures["median_absolute_error"] ** 2)
    return measures[[*_CELL, "epsilon"]].assign(median=medians)


def data_table(number: int, printed: pd.DataFrame, stand_in_folder: str | None) -> PairedTable:
    """One of Tables 7 to 11: as printed, and for the stand-in if this run has it."""
    rows = printed[printed["table"] == number]
    if stand_in_folder is None:
        rows = rows.assign(ours=np.nan, mcse=np.nan)
    else:
        ours = _stand_in_values(number, pd.read_csv(f"{stand_in_folder}/table_{number:02}.csv"))
        rows = rows.merge(ours.reindex(columns=[*_CELL, "ours", "mcse"]), how="left")
    rows["median"] = np.nan

    rows["line"] = rows["estimator"].map(estimator_label)
    rows["column"] = rows["parameter"].map(_symbol)
    if number == 7:
        rows["block"] = ""
        rows["column"] = rows["measure"].map({"statistic": "T", "p_value": "p-value"})
    elif number == 8:
        rows["block"] = rows["restricted"].map({False: "Unrestricted", True: "Restricted"})
    else:
        rows["block"] = rows["measure"].map(_MEASURES)
    return _paired_table(rows)


def _stand_in_values(number: int, table: pd.DataFrame) -> pd.DataFrame:
    """A row for each value in our table, labelled like the printed ones."""
    if number == 7:
        table = table.assign(statistic=table["T"], estimator=table["gamma"].map("{:g}".format))
        values = table.melt("estimator", ["statistic", "p_value"], var_name="measure", value_name="ours")
        return values.assign(restricted=True, parameter="T")

    frames = []
    if number == 11:  # A block reads "GSM, γ = 0.2", and the column `estimator` names the measure.
        choices = table["block"].str.lower().str.partition(", γ = ")
        labels = pd.DataFrame({"measure": table["estimator"].str.lower(), "restricted": True, "estimator": choices[0]})
        frames.append(labels.assign(parameter="gamma", ours=choices[2].astype(float))[labels["measure"] == "estimate"])
    else:
        gammas = table["estimator"].str.removeprefix("γ = ").replace("MLE", "0")
        labels = pd.DataFrame({"measure": table["block"].str.lower(), "restricted": number == 10, "estimator": gammas})
        if number == 8:  # Its blocks are without and with the constraints.
            labels = labels.assign(measure="estimate", restricted=table["block"] == "Restricted")
    for printed_name, name in _STAND_IN_NAMES.items():
        values = table.reindex(columns=[name, f"{name} mcse"]).set_axis(["ours", "mcse"], axis="columns")
        frames.append(labels.join(values).assign(parameter=printed_name))
    return pd.concat(frames)


def _symbol(parameter: str) -> str:
    return {"zeta": "ζ", "gamma": "γ"}.get(parameter, symbol(parameter))


def _paired_table(rows: pd.DataFrame, note: str = "") -> PairedTable:
    """A cell for each row, laid out in the order in which the labels in `block`, `line` and `column` first appear."""
    columns = rows["column"].unique().tolist()
    has_ours = rows["ours"].notna().any()
    blocks: dict[str, list[Line]] = {}
    for (block, label), cells in rows.groupby(["block", "line"], sort=False):
        cells = cells.set_index("column").reindex(columns)
        ours = cells["ours"].map(_text).mask(cells["parameter"] == "zeta", "fixed")
        errors = cells["mcse"].where(cells["mcse"] > 1e-12)  # A rule that always chooses one γ has none.
        line = Line(
            label=label,
            ours=ours.tolist() if has_ours else [],
            mcse=[_text(error, digits=2) for error in errors],
            median=_texts(cells["median"]),
            printed=_texts(cells["printed"]),
        )
        blocks.setdefault(block, []).append(line)
    return PairedTable(columns=columns, blocks=blocks, note=note)


def _texts(values: pd.Series) -> list[str]:
    if values.isna().all():
        return []
    return [_text(value) for value in values]


def _text(value: float, digits: int = 3) -> str:
    if np.isnan(value):
        return ""
    if 0 < abs(value) < 1e-4:  # Six decimals, as in the paper, and not an exponent.
        return f"{value:.6f}".replace("-", "−")
    return rounded(value, digits)
