"""Standardised means: each subject's expected count with a factor set to one level, averaged over the subjects.

This is g-computation. The errors allow for the subjects' covariates being a sample (Graubard and Korn, 1999).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from paneldpd.core.arrays import Array, chunks
from paneldpd.core.model.layout import distinct_rows
from paneldpd.core.uncertainty.small_samples import Correction
from paneldpd.design.covariates import log_exposure
from paneldpd.design.specification import Specification
from paneldpd.errors import InputError, listing, quoted
from paneldpd.estimation.estimate import Estimate
from paneldpd.estimation.intervals import require_level
from paneldpd.nonparametric.sample import group_codes
from paneldpd.prediction.averages import (
    ExpectedCounts,
    Rates,
    along_steps,
    baseline_by_step,
    factors_of,
    step_edges,
    summed_rates,
)
from paneldpd.reading.table import as_text


@dataclass(frozen=True)
class Linearised:
    """k quantities, with all that their errors need."""

    estimate: Estimate
    values: Array  # (k,)
    gradients: Array  # (k, p) in the parameters
    sampled: Array  # (k, subjects) what each subject's covariates add to their errors

    def combined(self, weights: Array, values: Array) -> "Linearised":
        """Functions of these quantities, with their `values`, and their derivatives `weights` (functions, k)."""
        return Linearised(self.estimate, values, weights @ self.gradients, weights @ self.sampled)

    def near(self, place: int, x: Array) -> Array:
        """One of them (..., 1) at points x (..., p) near the estimate."""
        return self.values[place] + (x - self.estimate.uncertainty.parts.x[0]) @ self.gradients[place, :, None]

    @cached_property
    def covariance(self) -> Array:
        uncertainty = self.estimate.uncertainty
        parts = uncertainty.parts
        normals = uncertainty.normals(active=False)
        deviations = self.estimate.spec.model.layout.unit_deviations(self.sampled)
        if parts.scores is None:  # Under the model, the estimates' errors are independent of the covariates.
            return deviations @ deviations.T + self.gradients @ parts.covariance(normals)[0] @ self.gradients.T
        deviations = deviations - self.gradients @ parts.projected(normals)[0] @ parts.scores[0]
        return deviations @ deviations.T

    @cached_property
    def correction(self) -> Correction:
        inflation, degrees_of_freedom = self.estimate.uncertainty.small_sample_correction(self.gradients[None])
        return Correction(inflation[0], degrees_of_freedom[0])

    @property
    def errors(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


def marginal_means(estimate: Estimate, by: str | None, time: float | None, level: float) -> pd.DataFrame:
    """With no `by`, there is one group, in which the subjects are as they were."""
    require_level(level)
    groups: list[object] = ["all"]
    if by is not None:
        by = factor_name(estimate, by)
        groups = levels_of(estimate.spec, by)
    time = checked_time(estimate.spec, time)
    means = standardised_means(estimate, by, groups, time)
    inflation, degrees_of_freedom = means.correction
    errors = np.where(np.isinf(inflation), np.inf, means.errors)
    with np.errstate(all="ignore"):
        factor = np.exp(stdtrit(degrees_of_freedom, (1 + level) / 2) * errors * np.sqrt(inflation) / means.values)

    events = estimate.spec.events
    duration = time - estimate.spec.model.baseline.window[0]
    columns = {
        "time": time,
        "mean": means.values,
        "se": errors,
        "lower": means.values / factor,
        "upper": means.values * factor,
        "rate": means.values / duration,
        "rate_lower": means.values / factor / duration,
        "rate_upper": means.values * factor / duration,
    }
    name = "group" if by is None or by in ("event", "estimand", *columns) else by
    keys = {"event": np.repeat(events, len(groups)), name: groups * len(events)}
    return estimate.with_estimand(pd.DataFrame({**keys, **columns}))


def factor_name(estimate: Estimate, by: str) -> str:
    """The column as the panel spells it, which must be in a model that could be fitted."""
    if not estimate.converged:
        raise InputError(f"The fit failed ({estimate.status_name}), so it gives no means or contrasts.")
    name = str(estimate.panel.column(by, "`by`").name)
    covariates = estimate.spec.covariates
    if name not in covariates:
        others = f" Its covariates are {listing(covariates)}." if covariates else ""
        raise InputError(f"by is {quoted(by)}, which is not in the model, so its groups cannot differ.{others}")
    return name


def levels_of(spec: Specification, by: str) -> list[object]:
    """In order, but with a factor's reference level first."""
    groups = group_codes(spec.observed, by)[1]
    covariate = spec.covariates.get(by)
    if covariate is None or covariate.levels is None:
        return groups
    reference = covariate.levels[0]
    return sorted(groups, key=lambda group: as_text(group) != reference)


def checked_time(spec: Specification, time: float | None) -> float:
    first, last = spec.model.baseline.window
    if time is None:
        return float(last)
    if not isinstance(time, Real) or isinstance(time, bool) or not first < time < np.inf:
        raise InputError(
            f"time is {quoted(time)}, but it must be a number above {first:g}, in the data's unit of time."
        )
    return float(time)


def standardised_means(
    estimate: Estimate, by: str | None, groups: Sequence[object], time: float, among: Array | None = None
) -> Linearised:
    """For each event type and then each group: from the window's start to `time`, at unit exposure.

    They average over the cells `among`. A subject whose covariates change stands at each value for its share of time.
    It counts by its exposure and its sampling weight, so a mean is the population's events for each unit of exposure.
    """
    spec = estimate.spec
    layout = spec.model.layout
    data = spec.panel.data
    lengths = (data["end"] - data["start"]).to_numpy()
    shares = lengths / layout.to_cells(layout.subject_sums(lengths))
    shares = shares * np.exp(log_exposure(spec.panel, spec.options.exposure))
    if layout.weights is not None:
        shares = shares * layout.to_cells(layout.weights)
    if among is not None:
        shares = shares * among
    shares = shares / shares.sum()

    others = [name for name in spec.covariates if name != by and name not in spec.paths.periods]
    values = [spec.covariates[name].values(data[name]) for name in others]
    case, examples = distinct_rows([np.zeros(len(data)), *values])
    cases = data[others].iloc[examples]

    means = []
    gradients = []
    sampled = []
    for group in groups:
        if by is not None:
            cases = cases.assign(**{by: group})
        by_case, gradient = _expected_counts(estimate, cases, np.bincount(case, shares), time)
        by_cell = by_case[case].T
        mean = by_cell @ shares
        means.append(mean)
        gradients.append(gradient)
        sampled.append(layout.subject_sums((by_cell - mean[:, None]) * shares))
    return Linearised(
        estimate,
        values=np.stack(means, axis=1).ravel(),
        gradients=np.stack(gradients, axis=1).reshape(-1, spec.model.size),
        sampled=np.stack(sampled, axis=1).reshape(-1, layout.subjects),
    )


def _expected_counts(estimate: Estimate, cases: pd.DataFrame, shares: Array, time: float) -> tuple[Array, Array]:
    """Each case's (cases, events), and the gradients (events, p) of their average with these shares."""
    spec = estimate.spec
    edges = step_edges(spec, changing=bool(spec.paths.known))
    steps = len(edges) - 1
    interval = (edges[:1], np.array([time]))
    baseline = baseline_by_step(spec, estimate.x[0], edges, *interval)[0]

    by_case = []
    by_part = []
    for part in chunks(len(cases), steps * (len(spec.terms.columns) + len(spec.events))):
        matrix = spec.matrix(along_steps(spec, cases.iloc[part], edges))
        columns = matrix.reshape(len(matrix) // steps, steps, matrix.shape[1]).swapaxes(0, 1)
        by_case.append((factors_of(estimate, columns)[0] * baseline[:, None]).sum(axis=0))
        by_part.append(summed_rates(estimate, columns, shares[part]))
    rates = Rates._make(np.sum(parts, axis=0, keepdims=True) for parts in zip(*by_part, strict=True))
    average = ExpectedCounts(estimate, edges, rates, np.zeros(1, int), *interval)
    return np.concatenate(by_case), estimate.uncertainty.jacobian(lambda x: average(x)[..., 0, :])[0]
