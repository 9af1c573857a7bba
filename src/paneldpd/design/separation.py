"""Covariates that separate the counts with events from others that have none, so that an effect is infinite."""

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.design.terms import Terms
from paneldpd.errors import InputError, listing, quoted
from paneldpd.panel import Panel


def require_finite_effects(panel: Panel, terms: Terms, matrix: Array) -> None:
    """An effect is infinite if some mix of the covariates is 0 wherever there are events, and never above 0."""
    seen, event = panel.data["count"].to_numpy() > 0, panel.data["event"].cat.codes.to_numpy()
    for code, name in enumerate(panel.events if terms.names else []):
        own = event == code
        if (direction := _separating(matrix, np.flatnonzero(own & seen), np.flatnonzero(own & ~seen))) is None:
            continue
        _name_empty_groups(panel, terms)
        involved = list(dict.fromkeys(np.array(terms.owners)[np.abs(direction) > 1e-6].tolist()))
        where = (
            f"one extreme of {quoted(involved[0])}"
            if len(involved) == 1
            else f"one edge of {listing(involved)} together"
        )
        raise InputError(
            f"{panel.source}: all {quoted(name)} events occur at {where}, and there are none beyond it. This is "
            "separation: the effect has no finite estimate. Merge groups, or leave a covariate out."
        )


def _separating(matrix: Array, with_events: Array, without: Array) -> Array | None:
    # What some of the counts with events pin down, all of them do, and some are quicker to check.
    for rows in (with_events[:: max(1, len(with_events) // 2000)], with_events):
        centre, scale = matrix[rows].mean(axis=0), np.maximum(np.ptp(matrix, axis=0), 1e-300)
        standard = (matrix[rows] - centre) / scale
        values, vectors = np.linalg.eigh(standard.T @ standard)
        if not (free := vectors[:, values < 1e-13 * len(rows)]).size or not len(without):
            return None
    from scipy.optimize import linprog  # Slow to import, and seldom needed.

    moves = np.unique(((matrix[without] - centre) / scale @ free).round(9), axis=0)
    best = linprog(moves.sum(axis=0), moves, np.zeros(len(moves)), bounds=(-1, 1))
    return free @ best.x if best.success and (moves @ best.x).min() < -1e-6 else None


def _name_empty_groups(panel: Panel, terms: Terms) -> None:
    """The plainest case has its own message: a level, or one side of a two-valued covariate, has no events."""
    seen = panel.data["count"].to_numpy() > 0
    event = panel.data["event"].cat.codes.to_numpy()
    for covariate in terms.covariates.values():
        if covariate.levels is None:
            values, codes = np.unique(panel.data[covariate.column], return_inverse=True)
            if len(values) > 2:
                continue
            levels = [f"{value:g}" for value in values]
        else:
            levels, codes = covariate.levels, covariate.codes(panel.data[covariate.column])
        found = np.bincount(codes * len(panel.events) + event, seen, len(levels) * len(panel.events))
        if empty := [divmod(int(code), len(panel.events)) for code in np.flatnonzero(found == 0)]:
            groups = "; ".join(
                f"{quoted(levels[level])} has no {quoted(panel.events[kind])} events" for level, kind in empty[:5]
            )
            raise InputError(
                f"{panel.source}: in the covariate {quoted(covariate.column)}, the group {groups}, so its rate ratio "
                "cannot be estimated. Merge groups, or leave the covariate out."
            )
