"""Expected counts for new cases, and what had to be assumed for them."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array, chunks
from paneldpd.design.specification import Specification
from paneldpd.errors import listing
from paneldpd.estimation.estimate import Estimate
from paneldpd.prediction.averages import (
    ExpectedCounts,
    along_steps,
    step_edges,
    summed_rates,
)
from paneldpd.prediction.new_rows import Request, exposure_of, read_request
from paneldpd.reading.table import as_text


def expected_counts(estimate: Estimate, request: Request, at_risk: bool = False) -> ExpectedCounts:
    spec = estimate.spec
    edges = step_edges(spec, changing=bool(spec.paths.known))
    columns = _covariates_by_step(spec, request.cases, edges)[..., None, :]  # Each case is its only member.
    rates = summed_rates(estimate, columns, exposure_of(spec, request.cases)[:, None, None], at_risk)
    return ExpectedCounts(estimate, edges, rates, request.case, request.starts, request.ends)


def predict(estimate: Estimate, request: Request, level: float = 0.95) -> pd.DataFrame:
    found = expected_counts(estimate, request).with_bands(level)
    shown = request.shown.iloc[np.tile(request.case, len(estimate.spec.events))].reset_index(drop=True)
    table = pd.concat([shown, found], axis=1)
    if "event" in shown:  # Each case then asks for one event type.
        table = table[shown["event"].map(as_text) == found["event"]]
    return estimate.with_estimand(table.loc[:, ~table.columns.duplicated(keep="last")].reset_index(drop=True))


def predict_with_warnings(estimate: Estimate, times: Any, covariates: Any, level: float) -> pd.DataFrame:
    """From the arguments of `Fit.predict`."""
    request = read_request(estimate.spec, times, covariates)
    table = predict(estimate, request, level)
    for text in assumed_paths(estimate.spec, request):
        warnings.warn(text, stacklevel=4)
    return table


def window_totals(estimate: Estimate) -> pd.DataFrame:
    """For each event type, the expected count over the whole window at the average covariates."""
    request = read_request(estimate.spec, [estimate.spec.model.baseline.window[1]], None)
    return predict(estimate, request).set_index("event")[["mean", "se", "lower", "upper"]]


def assumed_paths(spec: Specification, request: Request) -> list[str]:
    """Sentences on what a prediction assumes of covariates whose path along time is unknown."""
    paths = spec.paths
    first, last = spec.model.baseline.window
    advice = "For another path, give a row with `start` and `time` for each stretch of it, and add up the means."
    sentences = []
    absent = [name for name in paths.individual if name not in request.cases]
    if absent:
        sentences.append(
            f"{listing(absent)} changes within subjects, and its path is unknown. The expected counts assume that it "
            f"stays at its average. {advice}"
        )
    held = [name for name in (*paths.individual, *paths.periods) if name in request.cases]
    if held and "start" not in request.cases:
        sentences.append(
            f"{listing(held)} changes within subjects. The expected counts assume that it has the given value all the "
            f"way from time {first:g}. {advice}"
        )
    followed = sorted(paths.known - set(held))
    if followed and (request.ends > last).any():
        sentences.append(
            f"The data end at time {last:g}. Beyond it, the terms of {listing(followed)} are assumed to keep their "
            "last values."
        )
    return sentences


def _covariates_by_step(spec: Specification, cases: pd.DataFrame, edges: Array) -> Array:
    """(cases, steps, columns). An absent number stands at its mean, and an absent factor at its levels' shares."""
    data = spec.panel.data
    layout = spec.model.layout
    covariates = spec.covariates
    weights = np.ones(layout.cells) if layout.weights is None else layout.to_cells(layout.weights)
    absent = [name for name in covariates if name not in cases and name not in spec.paths.periods]
    factors = [name for name in absent if covariates[name].levels is not None]

    given = cases[[name for name in covariates if name in cases]].copy()
    for name in absent:
        if name not in factors:
            given[name] = np.average(data[name], weights=weights)
    rows = along_steps(spec, given, edges)
    levels = data[factors].reset_index(drop=True)
    matrix = _averaged_over(spec, rows, levels, weights) if factors else spec.matrix(rows)
    return matrix.reshape(len(cases), len(edges) - 1, matrix.shape[1])


def _averaged_over(spec: Specification, rows: pd.DataFrame, factors: pd.DataFrame, weights: Array) -> Array:
    """The rows' matrix, averaged over the panel's combinations of the factors' levels."""
    shares = pd.Series(weights).groupby([factors[name] for name in factors], observed=True).sum() / weights.sum()
    combinations = shares.index.to_frame(index=False).set_axis(factors.columns, axis=1)
    averages = []
    for part in chunks(len(rows), len(shares) * len(spec.terms.columns)):
        matrix = spec.matrix(rows.iloc[part].merge(combinations, how="cross"))
        averages.append(shares.to_numpy() @ matrix.reshape(-1, len(shares), matrix.shape[1]))
    return np.concatenate(averages)
