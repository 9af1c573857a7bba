"""Separation: covariates that split the counts with events from others that have none, so that an effect is infinite.

The condition for a Poisson regression is that of Santos Silva and Tenreyro (2010), "On the existence of the maximum
likelihood estimates in Poisson regression".
"""

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.design.terms import Terms
from paneldpd.errors import InputError, listing, quoted
from paneldpd.panel import Panel

_QUICK_ROWS = 2000


def require_finite_effects(panel: Panel, terms: Terms, matrix: Array) -> None:
    """An effect is infinite if a combination of the covariates is 0 wherever there are events, and never above 0."""
    if not terms.names:
        return
    has_events = panel.data["count"].to_numpy() > 0
    event_codes = panel.data["event"].cat.codes.to_numpy()
    for code, event in enumerate(panel.events):
        of_this_type = event_codes == code
        direction = _separating_direction(
            matrix,
            positive_rows=np.flatnonzero(of_this_type & has_events),
            zero_rows=np.flatnonzero(of_this_type & ~has_events),
        )
        if direction is None:
            continue

        _require_events_in_each_group(panel, terms)
        owners = np.array(terms.owners)[np.abs(direction) > 1e-6]
        involved = list(dict.fromkeys(owners.tolist()))
        if len(involved) == 1:
            where = f"one extreme of {quoted(involved[0])}"
        else:
            where = f"one edge of {listing(involved)} together"
        raise InputError(
            f"{panel.source}: all {quoted(event)} events occur at {where}, and there are none beyond it. This is "
            "separation: the effect has no finite estimate. Merge groups, or leave a covariate out."
        )


def _separating_direction(matrix: Array, positive_rows: Array, zero_rows: Array) -> Array | None:
    """A change in the effects that leaves the means of positive counts as they are, and only lowers those of zeros."""
    if len(zero_rows) == 0:
        return None
    scale = np.maximum(np.ptp(matrix, axis=0), 1e-300)

    # If a subset of the positive counts has full rank, so do all, and a subset is quicker to check.
    stride = max(1, len(positive_rows) // _QUICK_ROWS)
    if _null_space(matrix[positive_rows[::stride]], scale).size == 0:
        return None
    null_space = _null_space(matrix[positive_rows], scale)
    if null_space.size == 0:
        return None

    from scipy.optimize import linprog  # Slow to import, and seldom needed.

    # How far each zero's log mean moves along each direction. Lower their sum, and let none rise.
    centre = matrix[positive_rows].mean(axis=0)
    moves = (matrix[zero_rows] - centre) / scale @ null_space
    moves = np.unique(moves.round(9), axis=0)
    best = linprog(c=moves.sum(axis=0), A_ub=moves, b_ub=np.zeros(len(moves)), bounds=(-1, 1))
    if best.success and (moves @ best.x).min() < -1e-6:
        return null_space @ best.x
    return None


def _null_space(rows: Array, scale: Array) -> Array:
    """As columns, the combinations of the scaled covariates that are constant over these rows."""
    standardised = (rows - rows.mean(axis=0)) / scale
    eigenvalues, eigenvectors = np.linalg.eigh(standardised.T @ standardised)
    return eigenvectors[:, eigenvalues < 1e-13 * len(rows)]


def _require_events_in_each_group(panel: Panel, terms: Terms) -> None:
    """The plainest case gets a plainer message: a level, or one side of a two-valued covariate, has no events."""
    has_events = panel.data["count"].to_numpy() > 0
    event_codes = panel.data["event"].cat.codes.to_numpy()
    for covariate in terms.covariates.values():
        column = panel.data[covariate.column]
        if covariate.levels is None:
            values, level_codes = np.unique(column, return_inverse=True)
            if len(values) > 2:
                continue
            levels = [f"{value:g}" for value in values]
        else:
            levels = covariate.levels
            level_codes = covariate.codes(column)

        group_has_events = np.zeros((len(levels), len(panel.events)), bool)
        group_has_events[level_codes[has_events], event_codes[has_events]] = True
        empty_groups = [
            f"{quoted(levels[level])} has no {quoted(panel.events[event])} events"
            for level, event in np.argwhere(~group_has_events)
        ]
        if empty_groups:
            groups = "; ".join(empty_groups[:5])
            raise InputError(
                f"{panel.source}: in the covariate {quoted(covariate.column)}, the group {groups}, so its rate ratio "
                "cannot be estimated. Merge groups, or leave the covariate out."
            )
