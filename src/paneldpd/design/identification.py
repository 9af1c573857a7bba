"""Whether the visits, the covariates and the equality constraints can tell all the parameters apart."""

from collections.abc import Sequence

import numpy as np

from paneldpd.constraints.parser import Name
from paneldpd.core.arrays import Array
from paneldpd.core.families.family import Family
from paneldpd.core.objectives.likelihood import mean_information
from paneldpd.core.search.scp import Restrictions
from paneldpd.core.search.solver import Solver
from paneldpd.core.search.two_step import TwoStepSolver
from paneldpd.core.uncertainty.covariance import normals_of
from paneldpd.errors import InputError, listing


class NotIdentifiedError(InputError):
    """Some parameters can move together without changing any mean."""


def needs_equalities(solver: Solver, parameters: Sequence[Name], family: Family, source: str) -> bool:
    """Whether some parameter is fixed by the equalities alone. One that nothing fixes is an error, which names it."""
    if is_identified(solver, None):
        return False
    flat = _flat_under(solver, solver.restrictions)
    if not flat.any():
        return True
    names = [parameters[place] for place in np.flatnonzero(flat).tolist()]
    of_effects = bool(solver.model.split(flat)[1].any())
    raise NotIdentifiedError(f"{source} cannot identify {listing(names)}. {_cause(names, of_effects, family)}")


def is_identified(solver: Solver, restrictions: Restrictions | None) -> bool:
    return not _flat_under(solver, restrictions).any()


def _flat_under(solver: Solver, restrictions: Restrictions | None) -> Array:
    model = solver.model
    x = solver.crude_start[:1]
    first = solver.all_rows[:1]
    scale = model.scale(x)
    if isinstance(solver, TwoStepSolver):
        information = solver.objective.joint_information(x, first)[0]
    else:
        # What part of the data identifies, all of it does, and a part is quicker to check.
        information = mean_information(model, solver.thinned(solver.samples), x, first)[0]
        if _flat_parameters(information, scale[0]).any():
            information = mean_information(model, solver.samples, x, first)[0]
    normals = normals_of(restrictions, x, scale, active=False)
    if normals is not None:
        of_means = normals[0, :, : model.mean_size]
        information = information + np.trace(information) * of_means.T @ of_means
    return _flat_parameters(information, scale[0])


def _flat_parameters(information: Array, scale: Array) -> Array:
    """Flags those that take part in a direction along which no mean changes."""
    scale = scale[: len(information)]
    # A parameter that moves no mean has a diagonal of rounding errors, which must not be scaled up.
    diagonal = np.diag(information) * scale**2
    root = np.sqrt(np.maximum(diagonal, 1e-9 * diagonal.max())) / scale
    values, vectors = np.linalg.eigh(information / np.outer(root, root))
    return np.abs(vectors[:, values < 1e-9]).max(axis=1, initial=0) > 1e-3


def _cause(names: Sequence[Name], of_effects: bool, family: Family) -> str:
    options = family.options
    if of_effects:
        cause = "Covariates are collinear, with each other or with time, or constant for an event type. Leave one out."
        if options.baseline_name != "power":
            cause += " The baseline can stand in for a period: write treated + treated:late, not treated * late."
    elif options.baseline_name == "power":
        cause = (
            "Each event type needs at least two different intervals: with one, a and b cannot be told apart. "
            f"Use baseline 'piecewise' for a constant rate, or fix b, as in 'b[{names[0].event}] == 1'."
        )
    else:
        cause = "There are too few different visit times for these knots. Use fewer knots."
    if family.within_subjects:
        cause += (
            " With frailty 'unspecified', the baseline's shape and the effects of covariates that change come only "
            "from comparing a subject's own intervals, in subjects who had events."
        )
    return cause
