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


def compare_simulation(
    printed: pd.DataFrame, measures: pd.DataFrame, losses: pd.DataFrame, designs: Mapping[str, Design]
) -> pd.DataFrame:
    """Tables 1 to 6 for each design: printed, ours, and our Monte Carlo standard error."""
    printed, frames = printed[printed["table"] <= 6], []
    for name, design in designs.items():
        scaled = in_paper_scale(measures[measures["contamination"] == "paper"], design)
        gammas = losses[(losses["design"] == name) & (losses["contamination"] == "paper")].assign(parameter="gamma")
        ours = pd.concat(
            [
                *(
                    scaled[_CELL].assign(measure=measure, ours=scaled[measure], mcse=scaled[f"{measure}_mcse"])
                    for measure in ("mean", "mse")
                ),
                gammas[_CELL].assign(measure="mean", ours=gammas["mean_gamma"], mcse=gammas["gamma_mcse"]),
            ]
        )
        frames.append(printed.merge(ours, "left", [*_CELL, "measure"]).assign(design=name))
    table = pd.concat(frames) if frames else printed.iloc[:0].assign(ours=0.0, mcse=0.0, design="")
    note = table["parameter"].map({"zeta": "zeta is fixed here, since the data cannot estimate it"})
    return table.assign(note=note)[["design", *printed.columns, "ours", "mcse", "note"]]


def mse_below_squared_bias(printed: pd.DataFrame) -> pd.DataFrame:
    """How many cells of Tables 3 and 4 lie below the squared bias that Tables 1 and 2 imply."""
    cells = printed[printed["table"] <= 4].pivot(index=_CELL, columns="measure", values="printed").reset_index()
    rounding = 5e-7  # The paper prints six decimals, and gets the benefit of that doubt.
    below = cells["mse"] + rounding < ((cells["mean"] - cells["parameter"].map(PAPER_TRUTH)).abs() - rounding) ** 2
    return below.groupby(cells["restricted"]).agg(mse_below_squared_bias="sum", cells="size").reset_index()
