"""A subject's next interval, given its history."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.core.families.family import DISPERSION, History, Need
from paneldpd.errors import InputError, quoted
from paneldpd.estimation.estimate import Estimate
from paneldpd.estimation.intervals import require_level
from paneldpd.prediction.means import expected_counts
from paneldpd.prediction.new_rows import Request, given_values
from paneldpd.reading.table import as_text

_COLUMNS = ["start", "end", "frailty", "mean", "lower", "upper"]


def next_interval(
    estimate: Estimate, subject: object, end: float, covariates: Mapping[str, Any] | None, level: float
) -> pd.DataFrame:
    """A new count's distribution, mixed over the frailty given the subject's counts, less what the screen excluded."""
    estimate.spec.family.require(Need.DISTRIBUTION, "predict_next")
    require_level(level)
    spec = estimate.spec
    cells = np.flatnonzero((spec.panel.data["subject"] == as_text(subject)).to_numpy() & spec.is_observed)
    if not len(cells):
        raise InputError(f"{spec.panel.source} has no subject {quoted(subject)}.")
    endings = spec.observed.endings
    if endings is not None and endings.loc[endings["subject"] == as_text(subject), "died"].any():
        warnings.warn(f"Subject {quoted(subject)} died, so these are its counts had it lived on.", stacklevel=4)
    request = _after_last_visit(estimate, cells, end, covariates)
    expected = expected_counts(estimate, request, at_risk=True)(estimate.x[0])[0]

    x = _with_full_dispersion(estimate)
    delta, _, phi = spec.model.variation(x[0])
    place = int(spec.model.layout.cell_subject[cells[0]])
    history = History(spec.model, estimate.solver.samples, estimate.screen_weights, x, place)
    rows = []
    for event, mean in enumerate(expected):
        frailty = spec.family.posterior(history, event)
        count = frailty.of_count(mean, delta[event], phi[event])
        limits = [count.quantile((1 - level) / 2), count.quantile((1 + level) / 2)]
        rows.append((request.starts[0], end, float(frailty.mean), float(frailty.mean * mean), *limits))
    return pd.DataFrame(rows, pd.Index(spec.events, name="event"), _COLUMNS)


def _after_last_visit(estimate: Estimate, cells: Array, end: float, covariates: Mapping[str, Any] | None) -> Request:
    """The covariates stay as at that visit, unless they are given or follow the time."""
    spec = estimate.spec
    history = spec.panel.data.iloc[cells]
    latest = history.iloc[[history["end"].argmax()]]
    start = float(latest["end"].iloc[0])
    if not start < end < np.inf:
        subject = quoted(latest["subject"].iloc[0])
        raise InputError(f"end is {end:g}, but it must come after the last visit of subject {subject}, at {start:g}.")
    case = latest.drop(columns=list(spec.paths.periods)).assign(**given_values(spec, covariates))
    return Request(case, case[[]], np.zeros(1, int), np.array([start]), np.array([end]))


def _with_full_dispersion(estimate: Estimate) -> Array:
    """The next count is not screened, so its limits take the dispersion of all the counts where that is larger."""
    is_dispersion = np.array([name.head == DISPERSION.head for name in estimate.spec.parameters])
    is_dispersion[: estimate.spec.model.mean_size] = False
    if not is_dispersion.any() or not estimate.mle.converged:
        return estimate.x
    return np.where(is_dispersion, np.maximum(estimate.x, estimate.mle.x), estimate.x)
