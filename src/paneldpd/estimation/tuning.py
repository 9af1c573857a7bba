"""The rules that choose γ, by name."""

from collections.abc import Sequence
from numbers import Real

from paneldpd.core.arrays import Array
from paneldpd.core.search.solver import Solver
from paneldpd.core.tuning.auto import AUTO_GRID, least_risk
from paneldpd.core.tuning.paper_rules import PAPER_GRID, PAPER_PILOTS, Choice, fit_path, score_matching, warwick_jones
from paneldpd.errors import InputError, quoted


def choose(
    solver: Solver,
    rules: Sequence[str],
    grid: Sequence[float] | None = None,
    pilots: Sequence[float] | None = None,
    units: Array | float = 1.0,
) -> dict[str, Choice]:
    """Each rule's choice for each data set. GSM and IWJ share one fit of the grid, and beside them auto has its own."""
    choices = {}
    if "auto" in rules:
        auto_grid = _gammas(grid, AUTO_GRID, "grid") if len(rules) == 1 else AUTO_GRID
        choices["auto"] = least_risk(solver, auto_grid)
    if "gsm" in rules or "iwj" in rules:
        grid = _gammas(grid, PAPER_GRID, "grid")
        pilots = _gammas(pilots, PAPER_PILOTS, "pilots")
        path = fit_path(solver, grid + pilots if "iwj" in rules else grid)
        if "gsm" in rules:
            choices["gsm"] = score_matching(solver, path, grid)
        if "iwj" in rules:
            choices["iwj"] = warwick_jones(solver, path, grid, pilots, units)
    return choices


def edge_warning(rule: str, gamma: float) -> str:
    if rule == "auto":
        return (
            f"auto chose γ = {gamma:g}, on the edge of its grid. Either outliers are many, or the model does not fit."
        )
    return f"{rule.upper()} chose γ = {gamma:g}, on the edge of its grid. Its criterion may be lower beyond it."


def _gammas(given: Sequence[float] | None, default: Sequence[float], name: str) -> list[float]:
    values = list(default if given is None else given)
    if not values or not all(isinstance(value, Real) and 0 <= float(value) <= 1 for value in values):
        raise InputError(f"{name} is {quoted(given)}, but it must be a list of numbers from 0 to 1.")
    return sorted({round(float(value), 10) for value in values})
