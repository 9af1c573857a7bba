"""A study's estimates → its performance, failures and ranked intervals, one cell and method at a time."""

import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from paneldpd.core.search.scp import STATUS_NAMES
from paneldpd.studies.contamination import contaminated_subjects
from paneldpd.studies.design import SUBJECTS, Cell, Study
from paneldpd.studies.measures import LEVEL, SCORED, measures, ratio_of_means, scored

_COLUMNS = ["replicate", "parameter", "estimate", "se", "lower", "upper", "failure", "status", "truth", "gamma"]
ERROR = "error"  # The status where a method raised an exception.
_NO_ESTIMATE = "no_estimate"
STATUSES = [*STATUS_NAMES, ERROR, _NO_ESTIMATE]  # A cached record has its status as a place in this list.
_REASONS = {
    _NO_ESTIMATE: "The method gave no finite estimate of this parameter.",
    "not_identified": "The objective is flat along some direction.",
    "not_converged": "The search did not converge.",
    "infeasible": "The constraints could not be met.",
    "no_events": "An event type never occurs.",
}
_RANKED_INTERVALS = 200  # A zip plot shows no more.


class Part(NamedTuple):
    """Of one cell and method. Each table begins with the cell's columns and the method."""

    estimates: pd.DataFrame
    performance: pd.DataFrame
    failures: pd.DataFrame
    intervals: pd.DataFrame


def summarise(study: Study, read: Callable[[Cell, str], pd.DataFrame]) -> Iterator[Part]:
    """`read` gives the cached records of a cell and a method."""
    labels = cell_table(study)
    for place, cell in enumerate(study.cells):
        reference = None
        for method in study.methods:
            estimates = _completed(read(cell, method), study.replicates)
            fits = scored(estimates)
            squares = fits["square"].to_numpy().reshape(study.replicates, -1)
            squares = pd.DataFrame(squares, columns=fits["parameter"].cat.categories)
            tables = (estimates, _performance(fits, squares, reference), _failures(fits), _ranked_intervals(fits))
            if reference is None:
                reference = squares
            label = labels.iloc[[place]].assign(method=method)
            yield Part(*(_labelled(table, label) for table in tables))


def cell_table(study: Study) -> pd.DataFrame:
    """A typed column for each varied setting, and the share of subjects that rounding leaves contaminated."""
    columns = {name: _typed([cell.levels[name] for cell in study.cells]) for name in study.varied}
    if not study.generator and any("contamination" in cell.settings for cell in study.cells):
        columns["contaminated"] = [_contaminated_share(cell) for cell in study.cells]
    return pd.DataFrame(columns, index=range(len(study.cells)))


def _contaminated_share(cell: Cell) -> float:
    if "contamination" not in cell.settings:
        return 0.0
    subjects = cell.settings.get("subjects", SUBJECTS)
    return contaminated_subjects(cell.settings["epsilon"], subjects) / subjects


def _typed(levels: list[Any]) -> list[Any]:
    """Numbers and flags keep their type. Lists, and levels of mixed types, become text."""
    types = set(map(type, levels))
    if types <= {int, float} or types == {bool}:
        return levels
    return [level if isinstance(level, str) else json.dumps(level, ensure_ascii=False) for level in levels]


def _labelled(table: pd.DataFrame, label: pd.DataFrame) -> pd.DataFrame:
    repeated = label.take(np.zeros(len(table), int)).reset_index(drop=True)
    table = pd.concat([repeated, table.reset_index(drop=True)], axis=1)
    for name in table.select_dtypes("category"):  # As text. This way is quicker than `astype`.
        table[name] = table[name].cat.categories.astype("str").take(table[name].cat.codes)
    return table


def _completed(records: pd.DataFrame, replicates: int) -> pd.DataFrame:
    """A row for every replicate and every parameter that the method reports, with the reason where it has no value."""
    records = records[records["replicate"] <= replicates].sort_values("replicate", kind="stable")
    records["status"] = pd.Categorical.from_codes(records["status"], STATUSES)
    raised = records["status"] == ERROR
    reported = records["parameter"] if raised.all() else records["parameter"][~raised]
    parameters = list(reported.unique())
    codes = pd.Index(parameters).get_indexer(records["parameter"])
    rows = records.set_axis((records["replicate"] - 1) * len(parameters) + codes)[codes >= 0]
    rows = rows.reindex(range(replicates * len(parameters)))
    rows["replicate"] = rows.index // len(parameters) + 1
    rows["parameter"] = pd.Categorical.from_codes(rows.index % len(parameters), categories=parameters)

    messages = records[raised].groupby("replicate")["failure"].first()
    is_missing = ~np.isfinite(rows["estimate"]) & (rows["status"].isin(SCORED) | rows["status"].isna())
    rows.loc[is_missing, "status"] = _NO_ESTIMATE
    rows.loc[rows["replicate"].isin(messages.index), "status"] = ERROR
    failed = rows[~rows["status"].isin(SCORED)]
    reasons = failed["replicate"].map(messages).astype("str").fillna(failed["status"].astype("str").map(_REASONS))
    rows["failure"] = reasons
    rows.loc[failed.index, ["estimate", "se", "lower", "upper"]] = np.nan

    margin = ndtri((1 + LEVEL) / 2) * rows["se"].where(~_has_intervals(rows))
    rows["lower"] = rows["lower"].fillna(rows["estimate"] - margin)
    rows["upper"] = rows["upper"].fillna(rows["estimate"] + margin)
    return rows[_COLUMNS]


def _has_intervals(rows: pd.DataFrame) -> pd.Series:
    """Whether the method ever gives an interval for each row's parameter."""
    return rows["lower"].notna().groupby(rows["parameter"]).transform("any")


def _performance(fits: pd.DataFrame, squares: pd.DataFrame, reference: pd.DataFrame | None) -> pd.DataFrame:
    """A row for each parameter and each measure that it has. `reference` has the first method's squared errors."""
    has_intervals = _has_intervals(fits)
    fits = fits.assign(covered=fits["covered"].where(has_intervals), rejects=fits["rejects"].where(has_intervals))
    found = measures(fits, ["parameter"])
    if reference is not None:
        ratios = {name: _relative_rmse(squares[name], reference[name]) for name in squares if name in reference}
        found["relative_rmse"] = pd.DataFrame(ratios, index=["value", "mcse", "replicates"]).T
    table = pd.concat(found, names=["measure", "parameter"]).dropna(subset="value").reset_index()
    table["parameter"] = pd.Categorical(table["parameter"], categories=squares.columns)
    table["truth"] = fits.groupby("parameter")["truth"].mean().to_numpy()[table["parameter"].cat.codes]
    table = table.sort_values("parameter", kind="stable").astype({"replicates": int})
    return table[["parameter", "measure", "value", "mcse", "replicates", "truth"]]


def _relative_rmse(squares: pd.Series, reference: pd.Series) -> tuple[float, float, int]:
    with np.errstate(all="ignore"):
        ratio, mcse = ratio_of_means(squares.to_numpy(), reference.to_numpy())
        return np.sqrt(ratio), mcse / (2 * np.sqrt(ratio)), (squares + reference).count()


def _failures(fits: pd.DataFrame) -> pd.DataFrame:
    """A row for each message, with the number of replicates that have it and the first of them."""
    groups = fits[fits["failed"]].groupby("failure", sort=False)
    table = groups.agg(replicates=("replicate", "nunique"), first=("replicate", "min"))
    return table.reset_index()


def _ranked_intervals(fits: pd.DataFrame) -> pd.DataFrame:
    """For a zip plot: intervals less the truth, at evenly spaced centiles of how nearly they miss it."""
    fits = fits[["parameter", "truth", "error", "lower", "upper"]].dropna()
    table = fits[["parameter"]].assign(lower=fits["lower"] - fits["truth"], upper=fits["upper"] - fits["truth"])
    # This is |z| for a symmetric interval, and ranks those that miss last for any other.
    reach = (fits["error"] - table["lower"].where(fits["error"] > 0, table["upper"])).abs()
    groups = (fits["error"].abs() / reach).fillna(0).groupby(fits["parameter"])
    rank = groups.rank(method="first")
    count = groups.transform("size")
    stride = np.ceil(count / _RANKED_INTERVALS)
    return table.assign(centile=100 * (rank - 0.5) / count)[rank % stride == stride // 2]
