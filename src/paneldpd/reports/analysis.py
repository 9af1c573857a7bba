"""The steps of one panel's analysis, between its settings and its tables."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.core.families.choice import family_of
from paneldpd.core.families.family import Need
from paneldpd.core.search.solver import Solver
from paneldpd.design.formula import terms_of
from paneldpd.design.preparation import prepare
from paneldpd.design.specification import Specification
from paneldpd.errors import InputError
from paneldpd.estimation.estimate import Estimate, estimate_panel
from paneldpd.estimation.tuning import choose, edge_warning
from paneldpd.estimators import Estimator
from paneldpd.files import Place
from paneldpd.inference.bootstrap import default_sizes
from paneldpd.nonparametric.sample import group_codes
from paneldpd.options import DEFAULT, RULES, Options, as_list
from paneldpd.panel import Panel
from paneldpd.prediction.standardised import checked_time
from paneldpd.reading.reader import read_panel
from paneldpd.trials.bands import cuts_of
from paneldpd.trials.dropout import left_early
from paneldpd.trials.first_event import require_exact_times

_PLOTTED_PERIODS = 12


def read_and_check(
    files: Mapping[str, Place], reading: Mapping[str, Any], options: Options, settings: Mapping[str, Any]
) -> Panel:
    """Raise any error that the input would cause later, while earlier results are still untouched.

    `files` has the path of the `data`, and of each further file under the name of its option in `reading`.
    """
    terms_of(options)
    further = {option: path for option, path in files.items() if option != "data"}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The panel shows them.
        panel = read_panel(files["data"], **{**reading, **further})
    spec = prepare(panel, options)[0]
    group_codes(spec.panel, settings.get("by"))
    for column in as_list(settings.get("within")):
        cuts_of(panel, column, settings.get("bands"))
    left_early(spec, settings.get("until"))
    if settings.get("first_event"):
        require_exact_times(panel)
    checked_time(spec, settings.get("time"))
    if settings.get("tests"):
        try:
            spec.constraint_system(settings["tests"])
        except InputError as error:
            raise InputError(f"In `tests`: {error}") from None
    if "bubble_by" in settings:
        panel.numeric_column(settings["bubble_by"], "`bubble_by`")
    return panel


def tune(
    solver: Solver, options: Options, grid: Sequence[float], pilots: Sequence[float], rules: Sequence[Any] = RULES
) -> pd.DataFrame:
    """Each rule's criterion at each γ, with the one that it has `chosen`, and whether that is `on_edge`."""
    rules = [rule for rule in rules if rule in RULES and family_of(options, events=1).has(Need.TUNING)]
    rows = []
    for rule, choice in choose(solver, rules, grid, pilots).items():
        for gamma, criterion in zip(choice.grid, choice.criterion[0], strict=True):
            shown = criterion if np.isfinite(criterion) else np.nan
            rows.append((rule, gamma, shown, gamma == choice.gamma[0], choice.on_edge[0]))
    return pd.DataFrame(rows, columns=["rule", "gamma", "criterion", "chosen", "on_edge"])


def tuning_summary(criteria: pd.DataFrame, spec: Specification) -> dict[str, Any]:
    """What decides the later jobs: each rule's γ, and the default size of the bootstrap."""
    winners = [row for row in criteria.itertuples() if row.chosen]
    return {
        "bootstrap": default_sizes(spec),
        "chosen": {row.rule: row.gamma for row in winners},
        "warnings": {row.rule: edge_warning(row.rule, row.gamma) for row in winners if row.on_edge},
    }


def chosen_by(gammas: pd.Series, tuning: Mapping[str, Any]) -> list[str]:
    def rules(gamma: float) -> str:
        return " ".join(rule for rule, chosen in tuning["chosen"].items() if chosen == gamma)

    return [DEFAULT if pd.isna(gamma) else rules(gamma) for gamma in gammas]


def fit_panel(panel: Panel, options: Options, estimator: Estimator) -> dict[bool, Estimate]:
    """The unrestricted fit under False and, if there are constraints, the restricted one under True."""
    estimate = estimate_panel(panel, options, estimator)
    if estimate.spec.constraints is None:
        return {False: estimate}
    return {False: estimate.without_constraints(), True: estimate}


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
