"""A fit as text, CSV or JSON, for the command line."""

import json
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from paneldpd.api.result import Fit
from paneldpd.errors import collected_warnings
from paneldpd.estimation.down_weighted import down_weighted
from paneldpd.estimation.estimate import Estimate
from paneldpd.files import csv_text, write_csv, write_text
from paneldpd.inference.order_tests import constraint_tests
from paneldpd.labels import ESTIMANDS
from paneldpd.nonparametric.curves import compare_groups, mean_curve
from paneldpd.nonparametric.marginal_mean import round_times
from paneldpd.options import MARGINAL, GroupOptions
from paneldpd.panel import Panel
from paneldpd.prediction.standardised import factor_name
from paneldpd.progress import progress
from paneldpd.reports.content.cells import is_widened
from paneldpd.reports.names import Units
from paneldpd.reports.predictions import predictions
from paneldpd.reports.settings import LEAST_RESAMPLES, TOO_FEW_RESAMPLES
from paneldpd.sensitivity.by_level import by_level
from paneldpd.sensitivity.verdicts import RANGE, Sensitivity
from paneldpd.summaries.cautions import all_warnings
from paneldpd.summaries.comparison import what_down_weighting_did, with_mle
from paneldpd.summaries.printing import as_text, table_text
from paneldpd.trials.first_event import HAZARD_RATIO, at_times, first_event
from paneldpd.trials.requests import requested_analyses

Tables = Mapping[str, pd.DataFrame]
Requests = Mapping[str, Callable[[], pd.DataFrame]]  # Each table is made only when its turn comes.

_TITLES = {
    "wald_tests": "Wald tests. Each p-value also has a safeguard for small groups, and can be far above chi-square's",
    "tests_of_equal_curves": "Tests of equal curves",
    "marginal_means": "Standardised means",
    "imputation": "Rate ratios with the events after dropout imputed",
    "tipping_point": "Tipping point. Outside the reference group, delta multiplies the rate after dropout",
    "first_event": "Probability of a first event",
    "hazard_ratios": "Hazard ratios of a first event, by Cox's model",
}
_RATES = r"^(rate|rate_lower|rate_upper|rate_while_alive|difference.*)$"  # The columns that are per unit of time.


def requested_tables(
    estimate: Estimate,
    groups: GroupOptions,
    tests: Sequence[str] | None,
    check: bool,
    samples: int | None,
    new_rows: str | None,
    seed: int,
) -> Requests:
    """Those that the command line asked for. A fit that failed gets only its checks."""
    result = Fit(estimate)
    tables: dict[str, Callable[[], pd.DataFrame]] = {}
    if check and (result.converged or result.status == "misfit"):
        tables["checks"] = partial(result.check, seed)
    if not result.converged:
        return tables
    if tests is not None:
        tables["wald_tests"] = lambda: pd.concat(map(result.test, tests)) if tests else result.test()
    if groups.by is not None:
        by = factor_name(estimate, groups.by)
        tables["marginal_means"] = partial(result.marginal_means, by, groups.time)
        compare = partial(result.contrasts, by, groups.pairs, groups.adjust, time=groups.time, margin=groups.margin)
        tables["contrasts"] = compare
        for column in groups.within:
            tables[f"contrasts within {column}"] = partial(compare, column, bands=groups.bands)
        tables |= requested_analyses(estimate, by, groups, abs(seed))
    if new_rows is not None:
        tables["predictions"] = partial(predictions, estimate, new_rows)
    if samples:
        tables["bootstrap"] = partial(_bootstrap, result, samples, seed)
    return tables


def _bootstrap(result: Fit, samples: int, seed: int) -> pd.DataFrame:
    refits = result.bootstrap(samples, seed).rename_axis(columns="parameter")
    limits = refits.quantile([0.025, 0.975]).set_axis(["lower", "upper"]).T
    if len(refits.dropna()) < LEAST_RESAMPLES:
        warnings.warn(TOO_FEW_RESAMPLES, stacklevel=1)
        limits[:] = math.nan
    return pd.DataFrame({"se": refits.std(), **limits, "failed": refits.isna().sum()})


def print_curves(panel: Panel, by: str | None, design: Mapping[str, Any], form: str) -> None:
    with collected_warnings() as cautions, progress("Estimating the curves"):
        curves = mean_curve(panel, by, **design)
        tests = {} if by is None else {"tests_of_equal_curves": compare_groups(panel, by, **design)}
    about = [repr(panel), *_labelled(cautions)]
    tables = {"curves": curves, **tests}
    if form == "text" and panel.endings is not None:
        about.append(f"The curves are of {ESTIMANDS[MARGINAL]}. CSV and JSON have more times and columns.")
        times = round_times(curves["time"].min(), curves["time"].max(), most=10)
        tables["curves"] = curves.loc[curves["time"].isin(times), [*curves.loc[:, :"time_alive"], "rate_while_alive"]]
    _print_without_a_fit(panel, about, tables, form)


def print_first_events(panel: Panel, by: str | None, design: Mapping[str, Any], form: str) -> None:
    with collected_warnings() as cautions, progress("Estimating the curves"):
        table = first_event(panel, by, **design)
    _print_without_a_fit(panel, [repr(panel), *_labelled(cautions)], {"first_event": table}, form)


def _print_without_a_fit(panel: Panel, about: list[str], tables: Tables, form: str) -> None:
    """CSV is of the first table."""
    first, *others = tables
    if form == "text":
        print("\n".join(about), *_texts(tables, panel), sep="\n\n")
        return
    print("\n".join(about), *_texts({name: tables[name] for name in others}, panel), sep="\n\n", file=sys.stderr)
    if form == "csv":
        print(csv_text(tables[first]), end="")
    else:
        print(json.dumps({name: _records(table) for name, table in tables.items()}, indent=2, default=str))


def print_result(estimate: Estimate, form: str | None, output: Path | None, requests: Requests) -> None:
    """The estimates show at once, and each further table as soon as it is made. A file or JSON waits for them all.

    What was read always shows: with the text, or on standard error beside other forms.
    """
    if form is None:
        form = {".csv": "csv", ".json": "json"}.get(output.suffix.lower() if output else "", "text")
    sensitivity = Sensitivity(estimate)
    with progress("Comparing the rival analyses"):
        warned = _labelled(all_warnings(sensitivity))
    texts = [repr(estimate.panel), as_text(sensitivity)]
    is_live = form == "text" and not output
    if is_live:
        print(*texts, sep="\n\n", flush=True)
    else:
        print(estimate.panel, *what_down_weighting_did(estimate), *warned, sep="\n", file=sys.stderr)
    if form == "csv":
        _print_csv(sensitivity, output)

    records = {}
    cautions = []
    for name, make in requests.items():
        with collected_warnings() as of_table, progress(name.replace("_", " ").capitalize()):
            table = make()
        records[name] = _records(table)
        cautions += of_table
        blocks = [*_texts({name: table}, estimate.panel), *_labelled(of_table)]
        texts += blocks
        for block in blocks if is_live or form == "csv" else _labelled(of_table):
            print(f"\n{block}", file=sys.stdout if is_live else sys.stderr, flush=True)

    if form == "json":
        texts = [json.dumps(_as_json(sensitivity, cautions) | records, indent=2, default=str)]
    if output and form != "csv":
        write_text("\n\n".join(texts) + "\n", output)
    elif form == "json":
        print(*texts, flush=True)


def _print_csv(sensitivity: Sensitivity, output: Path | None) -> None:
    """The table keeps its columns, so the MLE and the verdicts go beside it."""
    estimate = sensitivity.main
    if not estimate.is_mle:
        print(with_mle(estimate, Estimate.summary).to_string(float_format="{:.4g}".format), file=sys.stderr)
    if estimate.converged and estimate.spec.terms.columns:
        print(*_texts({"effects": sensitivity.effects()}, estimate.panel), file=sys.stderr)
    table = estimate.summary().reset_index().assign(gamma=estimate.estimator.gamma, status=estimate.status_name)
    if output:
        write_csv(table, output)
    else:
        print(csv_text(table), end="", flush=True)


def _labelled(texts: Sequence[str]) -> list[str]:
    return [f"Warning: {text}" for text in texts]


def _texts(tables: Tables, panel: Panel) -> Iterator[str]:
    """For reading, so rates are on a scale such as a year's, and columns that add nothing are left out."""
    units = Units(panel, {})
    for name, table in tables.items():
        if name == "first_event":
            yield from _of_first_events(table, panel)
            continue
        title = _TITLES.get(name, name[0].upper() + name[1:])
        rates = table.filter(regex=_RATES) if name != "predictions" else table[[]]
        if rates.size and units.rate_scale != 1:
            table = table.assign(**rates * units.rate_scale)
            title += f", with rates {units.per_time_alone}"
        advice = [f"{check}: {words}" for check, words in table.get("advice", {}).items() if words]
        reasons = [reason for reason in dict.fromkeys(table.get("reason", [])) if reason]
        hidden = ["advice", "setting", "reason", *RANGE]
        if RANGE[0] in table and is_widened(table).any():
            hidden = hidden[: -len(RANGE)]
            title += ". The sensitivity range spans the analyses that the data cannot choose among"
        shown = table_text(table.drop(columns=hidden, errors="ignore")) if len(table) else "None."
        yield "\n".join([f"{title}:", shown, *advice, *reasons])


def _of_first_events(table: pd.DataFrame, panel: Panel) -> Iterator[str]:
    """The curves at a few round times, and each hazard ratio once."""
    keys = list(table.loc[:, :"time"].columns[:-1])
    curves = at_times(table.loc[:, :"events"], keys, round_times(0, table["time"].max(), most=5))
    yield f"{_TITLES['first_event']}:\n{table_text(curves)}"
    if "p_value" in table:
        ratios = table.drop_duplicates(keys)[[*keys, *HAZARD_RATIO, "p_value"]]
        yield from _texts({"hazard_ratios": ratios}, panel)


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
