"""What goes into the report of a whole run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from paneldpd.paper.claims import verdict
from paneldpd.paper.performance import is_fixed
from paneldpd.pipeline.storage import Place
from paneldpd.reports.pages import render


def run_report(
    config: Mapping[str, Any],
    analyses: Sequence[Mapping[str, Any]],
    tables: Mapping[str, pd.DataFrame],
    figures: Sequence[Place],
) -> str:
    losses, comparison = tables["losses"], tables["comparison"]
    rules = losses[~is_fixed(losses)]
    claims = [_claim(claim, rows) for claim, rows in tables["claims"].groupby("claim", sort=False)]
    compared = comparison.dropna(subset="mcse")
    agreement = ((compared["printed"] - compared["ours"]).abs() <= 2 * compared["mcse"]).groupby(
        [compared["design"], compared["table"]]
    )
    agreement = agreement.agg(cells="size", within_two_mcse="sum").reset_index()
    return render(
        Path(__file__).with_name("templates") / "run.html",
        config,
        analyses=analyses,
        claims=claims,
        verdicts=tables["claims"],
        fits=losses[["replicates", "failed", "at_bound", "misfit"]].sum(),
        rules=rules[["design", "contamination", "epsilon", "estimator", "mean_gamma", "on_edge", "loss_ratio"]],
        worst=rules.groupby("estimator")["loss_ratio"].max(),
        agreement=agreement,
        examples=compared[(compared["table"] == 3) & (compared["epsilon"] == 0) & (compared["parameter"] == "b[1]")][
            ["design", "estimator", "printed", "ours", "mcse"]
        ],
        box=tables["box"],
        figures=figures,
    )


def _claim(claim: str, rows: pd.DataFrame) -> str:
    """One claim in words, over all designs."""
    counts = rows.groupby("contamination")[["agree", "disagree", "comparisons"]].sum()
    verdicts = pd.Series([verdict(*row) for row in counts.to_numpy()], counts.index)
    said = [
        word if len(kinds) == len(verdicts) else f"{word} with {_contaminations(kinds.index.tolist())}"
        for word, kinds in verdicts.groupby(verdicts)
    ]
    agree, disagree, comparisons = counts.sum()
    return f"“{claim}”: {'; '.join(said)}. Of {comparisons:,} comparisons, {agree:,} agree and {disagree:,} disagree."


def _contaminations(kinds: list[str]) -> str:
    return f"{' or '.join('no' if kind == 'none' else kind for kind in kinds)} contamination"
