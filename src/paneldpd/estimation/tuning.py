"""The `gamma` argument: a number, or the name of a rule that chooses one."""

from collections.abc import Sequence
from numbers import Real

from paneldpd.core.arrays import Array
from paneldpd.core.search.solver import Solver
from paneldpd.core.tuning.auto import AUTO_GRID, least_risk
from paneldpd.core.tuning.paper_rules import PAPER_GRID, PAPER_PILOTS, Choice, fit_path, score_matching, warwick_jones
from paneldpd.errors import InputError, listing, quoted
from paneldpd.options import COUNT_GAMMA, DEFAULT, RULES, Options


def checked_gamma(gamma: object, options: Options, has_grid: bool = False) -> float | str | None:
    """A number, the name of a rule, or None for the default estimator."""
    checked: float | str | None
    if gamma is None or (isinstance(gamma, str) and gamma.lower() == DEFAULT):
        # A grid asks for a choice among its values.
        checked = "auto" if has_grid else COUNT_GAMMA if options.unit == "count" else None
    elif isinstance(gamma, str) and gamma.lower() in RULES:
        checked = gamma.lower()
    elif isinstance(gamma, Real) and not isinstance(gamma, bool) and 0 <= float(gamma) <= 1:
        checked = float(gamma)
    else:
        raise InputError(f"gamma is {quoted(gamma)}, but it must be a number from 0 to 1, or one of {listing(RULES)}.")
    options.require_gamma(checked)
    return checked


def choose(
    solver: Solver,
    rules: Sequence[str],
    grid: Sequence[float] | None = None,
    pilots: Sequence[float] | None = None,
    units: Array | float = 1.0,
) -> dict[str, Choice]:
    """Each rule's choice for each data set. GSM and IWJ share one fit of the grid."""
    choices = {}
    if "auto" in rules:
        choices["auto"] = least_risk(solver, _gammas(grid, AUTO_GRID, "grid") if len(rules) == 1 else AUTO_GRID)
    if "gsm" in rules or "iwj" in rules:
        grid, pilots = _gammas(grid, PAPER_GRID, "grid"), _gammas(pilots, PAPER_PILOTS, "pilots")
        path = fit_path(solver, grid + pilots if "iwj" in rules else grid)
        if "gsm" in rules:
            choices["gsm"] = score_matching(solver, path, grid)
        if "iwj" in rules:
            choices["iwj"] = warwick_jones(solver, path, grid, pilots, units)
    return choices


def _gammas(given: Sequence[float] | None, default: Sequence[float], name: str) -> list[float]:
    values = list(default if given is None else given)
    if not values or not all(isinstance(value, Real) and 0 <= float(value) <= 1 for value in values):
        raise InputError(f"{name} is {quoted(given)}, but it must be a list of numbers from 0 to 1.")
    return sorted({round(float(value), 10) for value in values})
