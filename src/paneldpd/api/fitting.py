"""`fit` and `fit_many`."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from paneldpd import limits
from paneldpd.api.result import Fit
from paneldpd.core.arrays import Array
from paneldpd.core.search.misfit import checked_fit
from paneldpd.core.search.scp import STATUS_NAMES, Status
from paneldpd.core.search.subproblem import compile_ahead
from paneldpd.design.specification import Specification, prepare, specify_schedule, terms_of
from paneldpd.errors import InputError
from paneldpd.estimation.tuning import checked_gamma, choose
from paneldpd.options import Constraints, Options, as_list
from paneldpd.panel import Panel
from paneldpd.reading.reader import read_panel


def fit(
    panel: Panel | pd.DataFrame | str | os.PathLike[str],
    gamma: float | str | None = None,
    *,
    frailty: str = "gamma",
    covariates: Sequence[str] | None = (),
    constraints: Constraints = (),
    baseline: str = "power",
    knots: Sequence[float] | None = None,
    exposure: str | None = None,
    reference: Mapping[str, Any] | None = None,
    subproblem: str = "quadratic",
    grid: Sequence[float] | None = None,
    pilots: Sequence[float] | None = None,
    unit: str = "subject",
    formula: str | None = None,
    dispersion: bool = False,
    shared_frailty: bool = True,
    cluster: str | None = None,
    weights: str | None = None,
    missing: str = "error",
) -> Fit:
    """Fit panel counts, resisting mistyped counts and odd subjects.

    Args:
        panel: From `read_panel`, or anything that it reads without options.
        gamma: Without it: maximum likelihood, after setting aside what lies far beyond the data's own upper tail.
            With it: minimum density power divergence (DPD), from 0, the plain MLE, to 1. Larger is more robust and
            less efficient. "auto", "gsm" and "iwj" choose the value.
        frailty: "gamma", whose variance is estimated; "exponential", as in the paper; or "none".
        covariates: Columns, each of which gets an effect for each event type.
        constraints: Text such as "total[cold] >= total[pneumonia]", or functions that take the
            parameters as a Series and return numbers that must be at least 0.
        baseline: "power" for a·t^b, "piecewise" for a piecewise-constant rate, or "spline".
        knots: Inner knots for the last two. The default is quantiles of the visit times.
        exposure: A positive column that multiplies the mean.
        reference: {column: level}. It sets the reference level, and makes a numeric column categorical.
        subproblem: "quadratic", or the paper's slower "linear".
        grid: The values of γ among which a rule chooses.
        pilots: The values of γ from which IWJ starts.
        unit: What DPD weighs: each "subject", as in the paper, or each "count", for which γ is 0.3 unless given.
        formula: In place of `covariates`, such as "treated * log(dose) + C(site) + `body weight`". Its functions are
            log, log2, log10, log1p, exp, sqrt, abs, center, scale, I, C, poly, bs and cr.
        dispersion: Make counts negative binomial given the frailty, so that they can vary more between visits.
        shared_frailty: If False, each event type has a frailty of its own. Neither this nor `dispersion` takes γ > 0.
        cluster: A column that groups subjects, such as their clinic. Errors and resamples then go by cluster.
        weights: A column with each subject's sampling weight.
        missing: "drop" leaves out rows that lack a value which the model needs, and `warnings` says whose.

    Raises:
        InputError: If the data cannot identify the model, or the constraints cannot be read or met.
    """
    options = Options(
        *(frailty, as_list(covariates), constraints, baseline, knots, exposure, reference, subproblem, unit),
        *(formula, dispersion, shared_frailty, cluster, weights, missing),
    )
    gamma = checked_gamma(gamma, options, grid is not None)
    compile_ahead()
    if not isinstance(panel, Panel):
        terms_of(options)  # A fault in the formula comes before what it leads the reader to look for.
        panel = read_panel(panel, covariates=options.columns)
    spec, solver = prepare(panel, options)
    if not isinstance(gamma, str):
        return Fit._of(spec, solver, gamma)
    choice = choose(solver, [gamma], grid, pilots)[gamma]
    result = Fit._of(spec, solver, float(choice.gamma[0]))
    return replace(result, _rule=gamma, _choice=choice)


def fit_many(
    counts: ArrayLike,
    times: ArrayLike,
    gamma: float | str | None = None,
    *,
    frailty: str = "gamma",
    constraints: Constraints = (),
    baseline: str = "power",
    knots: Sequence[float] | None = None,
    subproblem: str = "quadratic",
    grid: Sequence[float] | None = None,
    pilots: Sequence[float] | None = None,
    unit: str = "subject",
    dispersion: bool = False,
    shared_frailty: bool = True,
) -> pd.DataFrame:
    """Fit many data sets on one schedule, each just as `fit` would. Event types are named 1, 2, …

    Args:
        counts: (data sets, subjects, event types, intervals).
        times: The intervals' boundaries, one more than there are intervals.

    Returns:
        A row for each data set: the parameters, gamma, status and objective, and `gamma_on_edge` unless γ
        is a number. A data set in which an event type never occurs has the status "no_events" and no estimates.
    """
    options = Options(
        frailty, (), constraints, baseline, knots, None, None, subproblem, unit, None, dispersion, shared_frailty
    )
    gamma, (counts, times) = checked_gamma(gamma, options, grid is not None), _checked_batch(counts, times)
    spec = specify_schedule(counts.shape[1], counts.shape[2], times, options)
    counts = counts.reshape(len(counts), -1)
    example = spec.solver(counts[:1])
    spec.identified(example, "This schedule")

    gammas, on_edge = (np.full(len(counts), gamma if isinstance(gamma, float) else 0.0), np.zeros(len(counts), bool))
    if isinstance(gamma, str):
        for part in spec.batches(len(counts)):
            choice = choose(spec.solver(counts[part]), [gamma], grid, pilots)[gamma]
            gammas[part], on_edge[part] = choice.gamma, choice.on_edge
    estimates, values, status = (
        np.empty((len(counts), spec.model.size)),
        np.empty(len(counts)),
        np.empty(len(counts), int),
    )
    for value, rows in _gamma_groups(gammas, spec):
        solver = spec.solver_for(None if gamma is None else value, counts[rows])
        solution = checked_fit(solver, value)
        estimates[rows], status[rows] = spec.model.reported(solution.x), solution.status
        values[rows] = solution.value + solver.objective.constant(value)
    if (status > Status.AT_BOUND).all():
        spec.require_feasible(example)
    columns = dict(zip(spec.names, estimates.T, strict=True))
    columns |= {"gamma": gammas, "status": STATUS_NAMES[status], "objective": values}
    return pd.DataFrame(columns | ({} if isinstance(gamma, float) else {"gamma_on_edge": on_edge}))


def _gamma_groups(gammas: Array, spec: Specification) -> Iterator[tuple[float, Array]]:
    """Batches of data sets that share a γ."""
    for gamma in np.unique(gammas):
        rows = np.flatnonzero(gammas == gamma)
        for part in spec.batches(len(rows)):
            yield float(gamma), rows[part]


def _checked_batch(counts: ArrayLike, times: ArrayLike) -> tuple[Array, Array]:
    try:
        counts, times = np.asarray(counts), np.asarray(times, float)
    except ValueError as error:
        raise InputError(f"counts and times must be arrays of numbers ({error}).") from None
    if counts.ndim != 4 or not counts.size or counts.dtype.kind not in "biuf":
        raise InputError(
            f"counts must be numbers shaped (data sets, subjects, event types, intervals), not {counts.dtype} "
            f"shaped {counts.shape}."
        )
    if times.shape != (counts.shape[3] + 1,) or not (
        times[0] >= 0 and (np.diff(times) > 0).all() and times[-1] < np.inf
    ):
        raise InputError(
            f"times must be {counts.shape[3] + 1} rising numbers from 0 up: the boundaries of the "
            f"{counts.shape[3]} intervals."
        )
    if not (counts.min() >= 0 and counts.max() <= limits.COUNT) or (counts.dtype.kind == "f" and (counts % 1).any()):
        place = tuple(
            np.argwhere(~((counts >= 0) & (counts <= limits.COUNT) & (counts == np.floor(counts))))[0].tolist()
        )
        raise InputError(
            f"counts{list(place)} is {counts[place]}, but it must be a whole number from 0 to {limits.COUNT:,}."
        )
    return counts, times
