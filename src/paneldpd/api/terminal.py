"""A fit as text, CSV or JSON, for the command line."""

import json
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from paneldpd.api.result import Fit
from paneldpd.errors import collected_warnings
from paneldpd.estimation.down_weighted import down_weighted
from paneldpd.estimation.estimate import Estimate
from paneldpd.files import csv_text, write_csv, write_text
from paneldpd.inference.hypotheses import constraint_tests
from paneldpd.labels import ESTIMANDS
from paneldpd.nonparametric.curves import compare_groups, mean_curve
from paneldpd.nonparametric.marginal_mean import round_times
from paneldpd.options import MARGINAL, GroupOptions
from paneldpd.panel import Panel
from paneldpd.reports.predictions import predictions
from paneldpd.sensitivity.by_level import by_level
from paneldpd.sensitivity.verdicts import Sensitivity
from paneldpd.summaries.cautions import all_warnings
from paneldpd.summaries.comparison import what_down_weighting_did, with_mle
from paneldpd.summaries.printing import as_text, table_text

Tables = Mapping[str, pd.DataFrame]
_TITLES = {
    "wald_tests": "Wald tests. Each p-value also has a safeguard for small groups, and can be far above chi-square's:",
    "tests_of_equal_curves": "Tests of equal curves:",
    "marginal_means": "Standardised means:",
}


def requested_tables(
    estimate: Estimate,
    groups: GroupOptions,
    tests: Sequence[str] | None,
    check: bool,
    samples: int | None,
    new_rows: str | None,
    seed: int,
) -> dict[str, pd.DataFrame]:
    """Those that the command line asked for. A fit that failed gets only its checks."""
    result = Fit(estimate)
    tables = {}
    if check and (result.converged or result.status == "misfit"):
        tables["checks"] = result.check(seed)
    if not result.converged:
        return tables
    if tests is not None:
        tables["wald_tests"] = pd.concat(map(result.test, tests)) if tests else result.test()
    if groups.by is not None:
        tables["marginal_means"] = result.marginal_means(groups.by, groups.time)
        compare = partial(result.contrasts, groups.by, groups.pairs, groups.adjust, time=groups.time)
        tables["contrasts"] = compare()
        for column in groups.within:
            tables[f"contrasts within {column}"] = compare(column)
    if new_rows is not None:
        tables["predictions"] = predictions(estimate, new_rows)
    if samples is not None:
        refits = result.bootstrap(samples, seed).rename_axis(columns="parameter")
        limits = {"lower": refits.quantile(0.025), "upper": refits.quantile(0.975), "failed": refits.isna().sum()}
        tables["bootstrap"] = pd.DataFrame({"se": refits.std(), **limits})
    return tables


def print_curves(panel: Panel, by: str | None, design: Mapping[str, Any], form: str) -> None:
    with collected_warnings() as cautions:
        curves = mean_curve(panel, by, **design)
        tests = {} if by is None else {"tests_of_equal_curves": compare_groups(panel, by, **design)}
    about = "\n".join([repr(panel), *_labelled(cautions)])
    tables = {"curves": curves, **tests}
    if form == "text":
        if panel.endings is not None:
            about += f"\nThe curves are of {ESTIMANDS[MARGINAL]}. CSV and JSON have more times and columns."
            tables["curves"] = _in_brief(curves)
        print(about, *_texts(tables), sep="\n\n")
        return
    print(about, *_texts(tests), sep="\n\n", file=sys.stderr)
    if form == "csv":
        print(csv_text(curves), end="")
    else:
        print(json.dumps({name: _records(table) for name, table in tables.items()}, indent=2, default=str))


def _in_brief(curves: pd.DataFrame) -> pd.DataFrame:
    times = round_times(curves["time"].min(), curves["time"].max(), most=10)
    columns = [*curves.loc[:, :"time_alive"], "rate_while_alive"]
    return curves.loc[curves["time"].isin(times), columns]


def print_result(estimate: Estimate, form: str | None, output: Path | None, more: Tables, cautions: list[str]) -> None:
    """What was read always shows: with the text, or on standard error beside other forms.

    `cautions` are the warnings that came with the tables in `more`.
    """
    if form is None:
        form = {".csv": "csv", ".json": "json"}.get(output.suffix.lower() if output else "", "text")
    sensitivity = Sensitivity(estimate)
    if form != "text" or output:
        warned = _labelled([*all_warnings(sensitivity), *cautions])
        print(estimate.panel, *what_down_weighting_did(estimate), *warned, sep="\n", file=sys.stderr)

    if form == "csv":
        _print_csv(sensitivity, output, more)
        return
    if form == "text":
        text = "\n\n".join([repr(estimate.panel), as_text(sensitivity), *_texts(more), *_labelled(cautions)])
    else:
        tables = {name: _records(table) for name, table in more.items()}
        text = json.dumps(_as_json(sensitivity, cautions) | tables, indent=2, default=str)
    if output:
        write_text(f"{text}\n", output)
    else:
        print(text, flush=True)


def _print_csv(sensitivity: Sensitivity, output: Path | None, more: Tables) -> None:
    """The table keeps its columns, so the MLE and the verdicts go beside it."""
    estimate = sensitivity.main
    if not estimate.is_mle:
        print(with_mle(estimate, Estimate.summary).to_string(float_format="{:.4g}".format), file=sys.stderr)
    if estimate.converged and estimate.spec.terms.columns:
        more = {"effects": sensitivity.effects().drop(columns="reason"), **more}
    if more:
        print(*_texts(more), sep="\n\n", file=sys.stderr)
    table = estimate.summary().reset_index().assign(gamma=estimate.estimator.gamma, status=estimate.status_name)
    if output:
        write_csv(table, output)
    else:
        print(csv_text(table), end="", flush=True)


def _labelled(texts: Sequence[str]) -> list[str]:
    return [f"Warning: {text}" for text in texts]


def _texts(tables: Tables) -> Iterator[str]:
    for name, table in tables.items():
        advice = [f"{check}: {words}" for check, words in table.get("advice", {}).items() if words]
        reasons = [reason for reason in dict.fromkeys(table.get("reason", [])) if reason]
        shown = "None."
        if len(table):
            shown = table_text(table.drop(columns=["advice", "setting", "reason"], errors="ignore"))
        yield "\n".join([_TITLES.get(name, f"{name[0].upper()}{name[1:]}:"), shown, *advice, *reasons])


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    rows = table.reset_index(drop=table.index.name is None).to_dict("records")
    return [{key: _finite(value) for key, value in row.items()} for row in rows]


def _as_json(sensitivity: Sensitivity, cautions: list[str]) -> dict[str, Any]:
    estimate = sensitivity.main
    panel = estimate.panel
    return {
        "data": {
            "source": panel.source,
            "subjects": len(panel.subjects),
            "visits": panel.visits,
            "totals": panel.totals.to_dict(),
            "notes": panel.notes,
        },
        "gamma": estimate.estimator.gamma,
        "status": estimate.status_name,
        "converged": estimate.converged,
        "objective": _finite(estimate.objective),
        "log_likelihood": None if estimate.why_no_likelihood else estimate.log_likelihood,
        "aic": None if estimate.why_no_likelihood else estimate.aic,
        "estimates": _records(estimate.summary()),
        "rate_ratios": _records(sensitivity.effects()),
        "sensitivity": _records(sensitivity.table()),
        "levels": _records(by_level(estimate)),
        "mle": _records(estimate.mle.summary()),
        "comparison": what_down_weighting_did(estimate),
        "set_aside": down_weighted(estimate).to_dict("records") if estimate.converged else [],
        "constraints": _records(estimate.constraints),
        "tests": _records(constraint_tests(estimate)) if estimate.spec.constraints else [],
        "warnings": [*panel.warnings, *all_warnings(sensitivity), *cautions],
    }
