"""The steps of one panel's analysis, between its settings and its tables."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.api.cautions import edge_warning
from paneldpd.api.result import Fit, without_constraints
from paneldpd.constraints.system import ConstraintSystem
from paneldpd.design.specification import prepare, terms_of
from paneldpd.estimation.tuning import choose
from paneldpd.files import Place
from paneldpd.inference.bootstrap import default_sizes
from paneldpd.inference.nonparametric import group_codes
from paneldpd.inference.prediction import known_columns, with_known_names
from paneldpd.options import DEFAULT, RULES, Options, ReadOptions
from paneldpd.panel import Panel
from paneldpd.reading.formats.loading import load
from paneldpd.reading.reader import read_panel
from paneldpd.reading.table import Problems
from paneldpd.reading.values import NumberReader

_PLOTTED_PERIODS = 12


def check_before_running(
    path: Place, reading: Mapping[str, Any], options: Options, settings: Mapping[str, Any]
) -> Panel:
    """Raise any error that the input would cause later, while earlier results are still untouched."""
    terms_of(options)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The panel shows them.
        panel = read_panel(path, **reading)
    spec = prepare(panel, options)[0]
    assert spec.panel
    group_codes(spec.panel, settings.get("by"))
    if settings.get("tests"):
        ConstraintSystem(settings["tests"], spec.model, spec.parameters, spec.events)
    if "bubble_by" in settings:
        panel.numeric_column(settings["bubble_by"], "`bubble_by`")
    return panel


def tune(panel: Panel, options: Options, grid: Sequence[float], pilots: Sequence[float]) -> dict[str, Any]:
    """What decides the later jobs: each rule's γ, and the default size of the bootstrap."""
    spec, solver = prepare(panel, options)
    choices = choose(solver, RULES if spec.model.distribution.is_paper_model else [], grid, pilots)
    return {
        "bootstrap": default_sizes(spec),
        "chosen": {rule: float(choice.gamma[0]) for rule, choice in choices.items()},
        "warnings": {
            rule: edge_warning(rule, choice.gamma[0]) for rule, choice in choices.items() if choice.on_edge[0]
        },
        "criteria": [
            {"rule": rule, "gamma": gamma, "criterion": value if np.isfinite(value) else None}
            for rule, choice in choices.items()
            for gamma, value in zip(choice.grid.tolist(), choice.criterion[0].tolist(), strict=True)
        ],
    }


def chosen_by(gammas: pd.Series, tuning: Mapping[str, Any]) -> list[str]:
    chosen = tuning["chosen"].items()
    return [DEFAULT if pd.isna(gamma) else " ".join(rule for rule, own in chosen if own == gamma) for gamma in gammas]


def criteria_table(tuning: Mapping[str, Any]) -> pd.DataFrame:
    criteria = pd.DataFrame(tuning["criteria"], columns=["rule", "gamma", "criterion"])
    return criteria.assign(chosen=criteria["rule"].map(tuning["chosen"]) == criteria["gamma"])


def reported_fit(panel: Panel, options: Options, gamma: float | str, tuning: Mapping[str, Any]) -> Fit:
    """`gamma` is a number, a rule or the default."""
    value = tuning["chosen"].get(gamma, gamma)
    result = Fit._of(*prepare(panel, options), None if value == DEFAULT else float(value))
    return replace(result, _rule=str(gamma)) if gamma in RULES else result


def fit_panel(panel: Panel, options: Options, gamma: float | None) -> dict[bool, Fit]:
    """The unrestricted fit under False and, if there are constraints, the restricted one under True."""
    result = Fit._of(*prepare(panel, options), gamma)
    return {False: without_constraints(result), True: result} if len(result.constraints) else {False: result}


def predictions(result: Fit, path: Place) -> pd.DataFrame:
    """For the rows of a file. Those without a time get the end of the window."""
    spec = result._spec
    table = load(path, options := ReadOptions(covariates=[*spec.options.columns, "time"]))
    rows, problems = with_known_names(spec, table.frame), Problems(table.source)
    numeric = [name for name, own in spec.terms.covariates.items() if own.levels is None]
    reader = NumberReader(table, options, table.frame.columns)
    for name in rows.columns.intersection(
        [*numeric, *known_columns(spec)[len(spec.terms.covariates) :], "time", "start", "end"]
    ):
        rows[name] = reader.checked(rows[name], problems, "A new row needs a number there.", required=True)
    problems.raise_if_any()
    return result.predict(None if {"time", "end"} & set(rows) else [result.panel.data["end"].max()], rows)


def gamma_column(result: Fit) -> float:
    """Tables leave the default estimator's γ empty, so that γ = 0 always means the plain MLE."""
    return np.nan if result._screening else result.gamma


def at_gamma(table: pd.DataFrame, gamma: float) -> pd.DataFrame:
    return table[table["gamma"].isin([gamma])]


def estimates_table(fits: Mapping[bool, Fit]) -> pd.DataFrame:
    frames = []
    for restricted, result in fits.items():
        about = {
            "status": result.status,
            "objective": result.objective,
            "active_constraints": "; ".join(result.active_constraints),
        }
        frames.append(
            pd.DataFrame(
                {"gamma": gamma_column(result), "restricted": restricted, **result.summary().reset_index(), **about}
            )
        )
    return pd.concat(frames, ignore_index=True)


def observed_and_fitted(fits: Mapping[bool, Fit]) -> pd.DataFrame:
    """Mean counts for each event type and period of the visits, with the observed mean's standard error."""
    frames = []
    for restricted, result in fits.items():
        layout = result._spec.model.layout
        cells = result.fitted().reset_index(drop=True).assign(period=layout.periods(_PLOTTED_PERIODS))
        keys = [cells["event"], cells["period"]]
        weights = pd.Series(np.ones(len(cells)) if layout.weights is None else layout.to_cells(layout.weights))
        weights /= weights.groupby(keys).transform("mean")
        observed = (cells["count"] * weights).groupby(keys).transform("mean")
        # Each count is replaced by its part in the weighted mean, which with no weights is itself.
        cells = cells.assign(
            count=observed + weights * (cells["count"] - observed), expected=cells["expected"] * weights
        )
        table = cells.groupby(["event", "period"]).agg(
            time=("end", "mean"),
            intervals=("count", "size"),
            observed=("count", "mean"),
            observed_se=("count", "sem"),
            fitted=("expected", "mean"),
        )
        frames.append(
            pd.DataFrame(
                {"gamma": gamma_column(result), "restricted": restricted, **table.reset_index().drop(columns="period")}
            )
        )
    return pd.concat(frames, ignore_index=True)
