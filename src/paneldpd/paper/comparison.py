"""The paper's printed values beside ours."""

from collections.abc import Mapping

import pandas as pd

from paneldpd.files import Place
from paneldpd.paper.performance import in_paper_scale
from paneldpd.paper.scenarios import Design

PAPER_TRUTH = {"zeta": 4.5, "a[1]": 0.9, "b[1]": 0.5, "a[2]": 0.6, "b[2]": 0.2}
_CELL = ["restricted", "estimator", "epsilon", "parameter"]


def read_printed(path: Place) -> pd.DataFrame:
    return pd.read_csv(path, dtype={"estimator": "str"})


def read_table(path: Place) -> pd.DataFrame:
    """One of the simulation's CSV files. A γ such as "0" or a design such as "2024" stays text."""
    return pd.read_csv(path, dtype={"estimator": "str", "design": "str", "better": "str", "worse": "str"})


def compare_simulation(
    printed: pd.DataFrame, measures: pd.DataFrame, losses: pd.DataFrame, designs: Mapping[str, Design]
) -> pd.DataFrame:
    """Tables 1 to 6 for each design: printed, ours, and our Monte Carlo standard error."""
    printed = printed[printed["table"] <= 6]
    frames = []
    for name, design in designs.items():
        ours = _our_values(design, measures, losses)
        frames.append(printed.merge(ours, how="left", on=[*_CELL, "measure"]).assign(design=name))
    if not frames:  # No rows, but every column.
        frames.append(printed.iloc[:0].assign(ours=0.0, mcse=0.0, design=""))
    table = pd.concat(frames)
    table["note"] = table["parameter"].map({"zeta": "zeta is fixed here, since the data cannot estimate it"})
    return table[["design", *printed.columns, "ours", "mcse", "note"]]


def _our_values(design: Design, measures: pd.DataFrame, losses: pd.DataFrame) -> pd.DataFrame:
    """Under the paper's contamination and on its scale: the mean and MSE of each estimate, and the mean γ."""
    scaled = in_paper_scale(measures[measures["contamination"] == "paper"], design)
    means = scaled[_CELL].assign(measure="mean", ours=scaled["mean"], mcse=scaled["mean_mcse"])
    errors = scaled[_CELL].assign(measure="mse", ours=scaled["mse"], mcse=scaled["mse_mcse"])

    chosen = losses[(losses["design"] == design.name) & (losses["contamination"] == "paper")]
    chosen = chosen.assign(parameter="gamma")
    gammas = chosen[_CELL].assign(measure="mean", ours=chosen["mean_gamma"], mcse=chosen["gamma_mcse"])
    return pd.concat([means, errors, gammas])


def printed_bias(printed: pd.DataFrame, restricted: bool) -> pd.DataFrame:
    """The means of Table 1 or 2, less the true values."""
    rows = printed[printed["table"] == (2 if restricted else 1)]
    return rows.assign(bias=rows["printed"] - rows["parameter"].map(PAPER_TRUTH))


def mse_below_squared_bias(printed: pd.DataFrame) -> pd.DataFrame:
    """How many cells of Tables 3 and 4 lie below the squared bias that Tables 1 and 2 imply."""
    cells = printed[printed["table"] <= 4].pivot(index=_CELL, columns="measure", values="printed").reset_index()
    rounding = 5e-7  # The paper prints six decimals. Rounding is taken in its favour.
    bias = cells["mean"] - cells["parameter"].map(PAPER_TRUTH)
    below = cells["mse"] + rounding < (bias.abs() - rounding) ** 2
    return below.groupby(cells["restricted"]).agg(mse_below_squared_bias="sum", cells="size").reset_index()
