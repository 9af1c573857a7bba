"""`fit_many`: many data sets on one schedule."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.core.search.misfit import checked_fit
from paneldpd.core.search.scp import STATUS_NAMES, Solution, Status
from paneldpd.core.search.solver import Solver
from paneldpd.design.specification import Specification, specify_schedule
from paneldpd.errors import InputError
from paneldpd.estimation.tuning import choose
from paneldpd.estimators import Estimator, choose_estimator
from paneldpd.options import Constraints, Options


def fit_many(
    counts: ArrayLike,
    times: ArrayLike,
    gamma: float | str | None = None,
    *,
    frailty: str = "gamma",
    constraints: Constraints = (),
    baseline: str | None = None,
    knots: Sequence[float] | None = None,
    subproblem: str = "quadratic",
    grid: Sequence[float] | None = None,
    pilots: Sequence[float] | None = None,
    unit: str = "subject",
    dispersion: bool = False,
    shared_frailty: bool = True,
) -> pd.DataFrame:
    """Fit many data sets on one schedule, each just as `fit` would. Event types are named 1, 2, …

    Parameters
    ----------
    counts : array
        (data sets, subjects, event types, intervals).
    times : array
        The intervals' boundaries, one more than there are intervals.
    gamma, frailty, constraints, baseline, knots, subproblem, grid, pilots, unit, dispersion, shared_frailty
        As in `fit`.

    Returns
    -------
    DataFrame
        A row for each data set: the parameters, `gamma`, `status` and `objective`, and `gamma_on_edge` unless γ is a
        number. A data set in which an event type never occurs has the status "no_events" and no estimates.

    Examples
    --------
    >>> import numpy as np
    >>> import paneldpd
    >>> simulated = np.random.default_rng(1).poisson(2, (500, 100, 1, 3))
    >>> fits = paneldpd.fit_many(simulated, [0, 1, 2, 3], 0.2, frailty="none")
    >>> fits[["a[1]", "b[1]"]].mean().round(1).tolist()
    [2.0, 1.0]
    """
    options = Options(
        frailty=frailty,
        constraints=constraints,
        baseline=baseline,
        knots=knots,
        subproblem=subproblem,
        unit=unit,
        dispersion=dispersion,
        shared_frailty=shared_frailty,
    )
    estimator = choose_estimator(gamma, options, has_grid=grid is not None)
    counts, times = _checked_batch(counts, times)
    data_sets, subjects, events, _ = counts.shape
    spec = specify_schedule(subjects, events, times, options)
    counts = counts.reshape(data_sets, -1)
    example = spec.solver(counts[:1])
    spec.identified(example, "This schedule")

    gammas = np.empty(data_sets)
    on_edge = np.empty(data_sets, bool)
    estimates = np.empty((data_sets, spec.model.size))
    objectives = np.empty(data_sets)
    status = np.empty(data_sets, int)
    for part in solutions(spec, estimator, counts, grid, pilots):
        gammas[part.rows] = part.gamma
        on_edge[part.rows] = part.on_edge
        estimates[part.rows] = spec.model.reported(part.solution.x)
        objectives[part.rows] = part.solution.value + part.solver.objective.constant(part.gamma)
        status[part.rows] = part.solution.status
    if (status > Status.AT_BOUND).all():
        spec.require_feasible(example)

    columns = dict(zip(spec.names, estimates.T, strict=True))
    columns |= {"gamma": gammas, "status": STATUS_NAMES[status], "objective": objectives}
    if estimator.rule is not None or estimator.screens:
        columns["gamma_on_edge"] = on_edge
    return pd.DataFrame(columns)


class Solved(NamedTuple):
    """Some of a batch's data sets, fitted at one γ."""

    rows: Array
    gamma: float
    on_edge: Array
    solver: Solver
    solution: Solution


def solutions(
    spec: Specification,
    estimator: Estimator,
    counts: Array,
    grid: Sequence[float] | None,
    pilots: Sequence[float] | None,
) -> Iterator[Solved]:
    """The fits to counts (data sets, cells), each at the γ that is given or that the estimator's rule chooses."""
    gammas = np.full(len(counts), estimator.gamma)
    on_edge = np.zeros(len(counts), bool)
    if estimator.rule is not None:
        for part in spec.batches(len(counts)):
            choice = choose(spec.solver(counts[part]), [estimator.rule], grid, pilots)[estimator.rule]
            gammas[part] = choice.gamma
            on_edge[part] = choice.on_edge

    for gamma in np.unique(gammas).tolist():
        at_gamma = np.flatnonzero(gammas == gamma)
        for part in spec.batches(len(at_gamma)):
            rows = at_gamma[part]
            solver = spec.solver_for(estimator, counts[rows])
            yield Solved(rows, gamma, on_edge[rows], solver, checked_fit(solver, gamma))


def _checked_batch(counts: ArrayLike, times: ArrayLike) -> tuple[Array, Array]:
    try:
        counts = np.asarray(counts)
        times = np.asarray(times, float)
    except ValueError as error:
        raise InputError(f"counts and times must be arrays of numbers ({error}).") from None
    if counts.ndim != 4 or not counts.size or counts.dtype.kind not in "biuf":
        raise InputError(
            f"counts must be numbers shaped (data sets, subjects, event types, intervals), not {counts.dtype} "
            f"shaped {counts.shape}."
        )
    intervals = counts.shape[3]
    if times.shape != (intervals + 1,) or not (times[0] >= 0 and (np.diff(times) > 0).all() and times[-1] < np.inf):
        raise InputError(
            f"times must be {intervals + 1} rising numbers from 0 up: the boundaries of the {intervals} intervals."
        )
    in_range = counts.min() >= 0 and counts.max() <= limits.COUNT
    if not in_range or (counts.dtype.kind == "f" and (counts % 1).any()):
        usable = (counts >= 0) & (counts <= limits.COUNT) & (counts == np.floor(counts))
        place = np.argwhere(~usable)[0].tolist()
        raise InputError(
            f"counts{place} is {counts[tuple(place)]}, but it must be a whole number from 0 to {limits.COUNT:,}."
        )
    return counts, times
