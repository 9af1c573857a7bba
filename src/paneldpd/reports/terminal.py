"""A fit as text, CSV or JSON, for the command line."""

import json
import math
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from paneldpd.estimation.comparison import against_mle, what_was_set_aside, with_mle
from paneldpd.estimation.result import Fit
from paneldpd.pipeline.storage import csv_text, write_csv, write_text


def print_result(result: Fit, form: str | None, output: Path | None) -> None:
    """What was read always shows: with the text, or on standard error beside other forms."""
    form = form or {".csv": "csv", ".json": "json"}.get(output.suffix.lower() if output else "", "text")
    if form != "text" or output:
        print(
            result.panel,
            *_comparison(result),
            *(f"Warning: {text}" for text in result.warnings),
            sep="\n",
            file=sys.stderr,
        )
    if form == "csv":
        if result._mle is not result:  # The table keeps its columns, so the MLE goes beside it.
            print(with_mle(result, Fit.summary).to_string(float_format="{:.4g}".format), file=sys.stderr)
        table = result.summary().reset_index().assign(gamma=result.gamma, status=result.status)
        if output:
            return write_csv(table, output)
        text = csv_text(table)
    else:
        text = f"{result.panel}\n\n{result}\n" if form == "text" else json.dumps(_as_json(result), indent=2) + "\n"
    if output:
        write_text(text, output)
    else:
        print(text, end="", flush=True)


def _comparison(result: Fit) -> list[str]:
    return [*what_was_set_aside(result), *against_mle(result)]


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    rows = table.reset_index().to_dict("records")
    return [
        {key: None if isinstance(value, float) and not math.isfinite(value) else value for key, value in row.items()}
        for row in rows
    ]


def _as_json(result: Fit) -> dict[str, Any]:
    panel = result.panel
    return {
        "data": {
            "source": panel.source,
            "subjects": len(panel.subjects),
            "visits": panel.visits,
            "totals": panel.totals.to_dict(),
            "notes": panel.notes,
        },
        "gamma": result.gamma,
        "status": result.status,
        "converged": result.converged,
        "objective": result.objective if math.isfinite(result.objective) else None,
        "estimates": _records(result.summary()),
        "rate_ratios": _records(result.rate_ratios()),
        "mle": _records(result._mle.summary()),
        "comparison": _comparison(result),
        "set_aside": result.set_aside.to_dict("records") if result.converged else [],
        "constraints": _records(result.constraints),
        "tests": [] if result.constraints.empty else _records(result.test_constraints()),
        "warnings": [*panel.warnings, *result.warnings],
    }
