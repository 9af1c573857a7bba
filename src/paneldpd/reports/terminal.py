"""A fit as text, CSV or JSON, for the command line."""

import json
import math
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from paneldpd.api.comparison import against_mle, effects, what_was_set_aside, with_mle
from paneldpd.api.printing import table_text
from paneldpd.api.result import Fit
from paneldpd.files import csv_text, write_csv, write_text
from paneldpd.inference.nonparametric import compare_groups, mean_curve
from paneldpd.panel import Panel
from paneldpd.reports.analysis import predictions


def requested(
    result: Fit, tests: Sequence[str] | None, check: bool, samples: int | None, new_rows: str | None, seed: int
) -> dict[str, pd.DataFrame]:
    """The tables that the command line asked for. A fit that failed gets only its checks."""
    tables = {"checks": result.check(seed)} if check and (result.converged or result.status == "misfit") else {}
    if not result.converged:
        return tables
    if tests is not None:
        tables["wald_tests"] = pd.concat(map(result.test, tests)) if tests else result.test()
    if new_rows is not None:
        tables["predictions"] = predictions(result, new_rows)
    if samples is not None:
        refits = result.bootstrap(samples, seed).rename_axis(columns="parameter")
        limits = {"lower": refits.quantile(0.025), "upper": refits.quantile(0.975), "failed": refits.isna().sum()}
        tables["bootstrap"] = pd.DataFrame({"se": refits.std(), **limits})
    return tables


def _texts(tables: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    for name, table in tables.items():
        advice = [f"{check}: {words}" for check, words in table.get("advice", {}).items() if words]
        shown = table_text(table.drop(columns=["advice", "setting"], errors="ignore")) if len(table) else "None."
        yield "\n".join([f"{name.replace('_', ' ').capitalize()}:", shown, *advice])


def print_curves(panel: Panel, by: str | None, design: Mapping[str, Any], form: str) -> None:
    with warnings.catch_warnings(record=True, action="always") as caught:
        tables = {"curves": mean_curve(panel, by, **design)}
        tables |= {} if by is None else {"tests_of_equal_curves": compare_groups(panel, by, **design)}
    about = "\n".join([repr(panel), *dict.fromkeys(f"Warning: {each.message}" for each in caught)])
    if form == "text":
        return print(about, *_texts(tables), sep="\n\n")
    print(about, *list(_texts(tables))[1:], sep="\n\n", file=sys.stderr)
    if form == "csv":
        return print(csv_text(tables["curves"]), end="")
    print(json.dumps({name: _records(table) for name, table in tables.items()}, indent=2, default=str))


def print_result(result: Fit, form: str | None, output: Path | None, more: Mapping[str, pd.DataFrame]) -> None:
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
        print(*_texts(more), sep="\n\n", end="\n" * bool(more), file=sys.stderr)
        table = result.summary().reset_index().assign(gamma=result.gamma, status=result.status)
        if output:
            return write_csv(table, output)
        text = csv_text(table)
    elif form == "text":
        text = "\n\n".join([repr(result.panel), repr(result), *_texts(more)]) + "\n"
    else:
        tables = {name: _records(table) for name, table in more.items()}
        text = json.dumps(_as_json(result) | tables, indent=2, default=str) + "\n"
    if output:
        write_text(text, output)
    else:
        print(text, end="", flush=True)


def _comparison(result: Fit) -> list[str]:
    return [*what_was_set_aside(result), *against_mle(result)]


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    rows = table.reset_index(drop=table.index.name is None).to_dict("records")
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
        "log_likelihood": None if result._no_likelihood else result.log_likelihood,
        "aic": None if result._no_likelihood else result.aic,
        "estimates": _records(result.summary()),
        "rate_ratios": _records(effects(result)),
        "mle": _records(result._mle.summary()),
        "comparison": _comparison(result),
        "set_aside": result.set_aside.to_dict("records") if result.converged else [],
        "constraints": _records(result.constraints),
        "tests": [] if result.constraints.empty else _records(result.test_constraints()),
        "warnings": [*panel.warnings, *result.warnings],
    }
