"""The steps of one panel's analysis, between its settings and its tables."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.api.result import Fit
from paneldpd.design.formula import terms_of
from paneldpd.design.preparation import prepare
from paneldpd.estimation.estimate import Estimate, estimate_panel
from paneldpd.estimation.tuning import choose, edge_warning
from paneldpd.estimators import Estimator
from paneldpd.files import Place
from paneldpd.inference.bootstrap import default_sizes
from paneldpd.nonparametric.sample import group_codes
from paneldpd.options import DEFAULT, RULES, Options, ReadOptions
from paneldpd.panel import Panel
from paneldpd.prediction.new_rows import TIME_COLUMNS, exposure_column, with_known_names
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
    group_codes(spec.panel, settings.get("by"))
    if settings.get("tests"):
        spec.constraint_system(settings["tests"])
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
    def rules(gamma: float) -> str:
        return " ".join(rule for rule, chosen in tuning["chosen"].items() if chosen == gamma)

    return [DEFAULT if pd.isna(gamma) else rules(gamma) for gamma in gammas]


def criteria_table(tuning: Mapping[str, Any]) -> pd.DataFrame:
    criteria = pd.DataFrame(tuning["criteria"], columns=["rule", "gamma", "criterion"])
    return criteria.assign(chosen=criteria["rule"].map(tuning["chosen"]) == criteria["gamma"])


def fit_panel(panel: Panel, options: Options, estimator: Estimator) -> dict[bool, Estimate]:
    """The unrestricted fit under False and, if there are constraints, the restricted one under True."""
    estimate = estimate_panel(panel, options, estimator)
    if estimate.spec.constraints is None:
        return {False: estimate}
    return {False: estimate.without_constraints(), True: estimate}


def predictions(estimate: Estimate, path: Place) -> pd.DataFrame:
    """For the rows of a file. Those without a time get the end of the window."""
    spec = estimate.spec
    options = ReadOptions(covariates=[*spec.options.columns, "time"])
    table = load(path, options)
    rows = with_known_names(spec, table.frame)
    numeric = [name for name, covariate in spec.terms.covariates.items() if covariate.levels is None]
    reader = NumberReader(table, options, table.frame.columns)
    problems = Problems(table.source)
    for name in rows.columns.intersection([*numeric, exposure_column(spec), *TIME_COLUMNS]):
        rows[name] = reader.checked(rows[name], problems, "A new row needs a number there.", required=True)
    problems.raise_if_any()
    times = None if {"time", "end"} & set(rows) else [spec.model.baseline.window[1]]
    return Fit(estimate).predict(times, rows)


def at_gamma(table: pd.DataFrame, gamma: float) -> pd.DataFrame:
    return table[table["gamma"].isin([gamma])]


def estimates_table(fits: Mapping[bool, Estimate]) -> pd.DataFrame:
    frames = []
    for restricted, estimate in fits.items():
        columns = {
            "gamma": estimate.estimator.table_gamma,
            "restricted": restricted,
            **estimate.summary().reset_index(),
            "status": estimate.status_name,
            "objective": estimate.objective,
            "active_constraints": "; ".join(estimate.active_constraints),
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def observed_and_fitted(fits: Mapping[bool, Estimate]) -> pd.DataFrame:
    frames = [
        pd.DataFrame({"gamma": estimate.estimator.table_gamma, "restricted": restricted, **_period_means(estimate)})
        for restricted, estimate in fits.items()
    ]
    return pd.concat(frames, ignore_index=True)


def _period_means(estimate: Estimate) -> pd.DataFrame:
    """Mean counts for each event type and period of the visits, with the observed mean's standard error."""
    layout = estimate.spec.model.layout
    cells = estimate.panel.data.iloc[:, :5].reset_index(drop=True).assign(period=layout.periods(_PLOTTED_PERIODS))
    keys = [cells["event"], cells["period"]]
    weights = pd.Series(np.ones(len(cells)) if layout.weights is None else layout.to_cells(layout.weights))
    weights /= weights.groupby(keys).transform("mean")
    observed = (cells["count"] * weights).groupby(keys).transform("mean")
    # Each count is replaced by its part in the weighted mean, which with no weights is itself.
    cells = cells.assign(count=observed + weights * (cells["count"] - observed), expected=estimate.means * weights)
    table = cells.groupby(["event", "period"]).agg(
        time=("end", "mean"),
        intervals=("count", "size"),
        observed=("count", "mean"),
        observed_se=("count", "sem"),
        fitted=("expected", "mean"),
    )
    return table.reset_index().drop(columns="period")
