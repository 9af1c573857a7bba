"""Mean curves at given covariates, and a subject's next interval."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from paneldpd.core.arrays import Array, chunks
from paneldpd.design.covariates import encode, log_exposure
from paneldpd.design.specification import Specification
from paneldpd.errors import InputError, listing, quoted
from paneldpd.inference.intervals import Uncertainty
from paneldpd.panel import Panel
from paneldpd.reading.table import as_text


def mean_curves(
    uncertainty: Uncertainty, times: ArrayLike | None, covariates: Mapping[str, Any], level: float
) -> pd.DataFrame:
    spec, model = uncertainty.spec, uncertainty.spec.model
    first, last = model.baseline.window
    ends = np.linspace(first, last, 101) if times is None else np.asarray(times, float).ravel()
    if not len(ends) or not (np.isfinite(ends) & (ends >= first)).all():
        raise InputError(f"times must be numbers from {first:g}, where the observed window begins.")
    values = _covariate_values(spec, covariates, model.layout.covariate_centre)
    frames = []
    for part in chunks(len(ends), 5_000 * len(spec.events)):

        def curves(point: Array, ends: Array = ends[part]) -> Array:
            means = model.baseline.between(model.split(point)[0], np.full(len(ends), first), ends)
            return (
                np.swapaxes(means * model.factor(point, values)[..., None], -1, -2).reshape(*point.shape[:-1], -1) + 0.0
            )

        mean, se, lower, upper = (column[0] for column in uncertainty.positive(curves, level))
        index = pd.MultiIndex.from_product([ends[part], spec.events], names=["time", "event"])
        frames.append(
            pd.DataFrame({"mean": mean, "se": se, "lower": lower, "upper": upper}, index).swaplevel().reset_index()
        )
    table = pd.concat(frames)
    return table.iloc[np.argsort(pd.Index(spec.events).get_indexer(table["event"]), kind="stable")].reset_index(
        drop=True
    )


def next_interval(
    panel: Panel,
    spec: Specification,
    x: Array,
    say: Array,
    subject: object,
    end: float,
    covariates: Mapping[str, Any],
    level: float,
) -> pd.DataFrame:
    """Given N events where M were expected, the frailty is gamma(r+N, r+M) and a new count negative binomial.

    Counts enter with their `say`. Under count-wise DPD each event type has its own history, discounted by 1 + δ.
    """
    from scipy import stats  # Slow to import, and needed nowhere else in a fit.

    model, own = spec.model, (panel.data["subject"] == as_text(subject)).to_numpy()
    if not own.any():
        raise InputError(f"{panel.source} has no subject {quoted(subject)}.")
    latest = np.flatnonzero(own)[[panel.data["end"][own].argmax()]]
    start = float(panel.data["end"].iloc[latest[0]])
    if not start < end < np.inf:
        raise InputError(
            f"end is {end:g}, but it must come after the last visit of subject {quoted(subject)}, at {start:g}."
        )
    values = _covariate_values(spec, covariates, encode(spec.covariates, panel.data.iloc[latest])[0])
    coefficients, (delta, kappa) = model.split(x[0])[0], model.dispersion(x[0])
    expected = model.baseline.between(coefficients, np.array([start]), np.array([end]))[:, 0] * model.factor(
        x[0], values
    )
    expected *= np.exp(log_exposure(panel, spec.options.exposure)[latest])
    seen, due = (
        np.bincount(model.layout.cell_event[own], say[own] * part[own], len(spec.events)) / (1 + delta)
        for part in (panel.data["count"].to_numpy(), np.exp(model.log_cell_means(x)[0]))
    )
    if model.law.shared:
        seen, due = seen.sum(), due.sum()
    frailty = (1 + kappa * seen) / (1 + kappa * due)
    mean = frailty * expected
    odds = np.maximum(delta + mean * kappa / (1 + kappa * seen), 1e-9)
    law = stats.nbinom(mean / odds, 1 / (1 + odds))
    limits = {"lower": law.ppf((1 - level) / 2).astype(int), "upper": law.ppf((1 + level) / 2).astype(int)}
    return pd.DataFrame(
        {"start": start, "end": end, "frailty": frailty, "mean": mean, **limits}, pd.Index(spec.events, name="event")
    )


def _covariate_values(spec: Specification, given: Mapping[str, Any], default: Array) -> Array:
    known = [covariate.column for covariate in spec.covariates]
    if unknown := [name for name in given if name not in known]:
        raise InputError(f"The fit has no covariate {listing(unknown)}. It has {listing(known) or 'none'}.")
    values, place = default.copy(), 0
    for covariate in spec.covariates:
        if covariate.column in given:
            values[place : place + len(covariate.names)] = covariate.encode(pd.Series([given[covariate.column]]))[0]
        place += len(covariate.names)
    return values
