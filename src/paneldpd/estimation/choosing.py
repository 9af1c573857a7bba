"""The `gamma` argument: a number, or the name of a rule that chooses one."""

from collections.abc import Sequence
from numbers import Real

from paneldpd.core.arrays import Array
from paneldpd.core.search.estimator import Estimator
from paneldpd.core.tuning.auto import AUTO_GRID, least_risk
from paneldpd.core.tuning.paper_rules import PAPER_GRID, PAPER_PILOTS, Choice, fit_path, score_matching, warwick_jones
from paneldpd.errors import InputError, listing, quoted
from paneldpd.options import COUNT_GAMMA, DEFAULT, RULES


def checked_gamma(gamma: object, unit: str, has_grid: bool = False) -> float | str | None:
    """A number, the name of a rule, or None for the default estimator."""
    if isinstance(gamma, str) and gamma.lower() in (*RULES, DEFAULT):
        gamma = None if gamma.lower() == DEFAULT else gamma.lower()
    elif gamma is not None:
        if isinstance(gamma, bool) or not isinstance(gamma, Real) or not 0 <= float(gamma) <= 1:
            raise InputError(
                f"gamma is {quoted(gamma)}, but it must be a number from 0 to 1, or one of {listing(RULES)}."
            )
        return float(gamma)
    if gamma is None and has_grid:  # A grid asks for a choice among its values.
        gamma = "auto"
    if gamma is None:
        return COUNT_GAMMA if unit == "count" else None
    if unit == "count":
        raise InputError(
            f"{quoted(gamma)} chooses γ for the paper's estimator. With unit 'count', give gamma a number."
        )
    return str(gamma)


def choose(
    estimator: Estimator,
    rules: Sequence[str],
    grid: Sequence[float] | None = None,
    pilots: Sequence[float] | None = None,
    units: Array | float = 1.0,
) -> dict[str, Choice]:
    """Each rule's choice for each data set. GSM and IWJ share one fit of the grid."""
    choices = {}
    if "auto" in rules:
        choices["auto"] = least_risk(estimator, _gammas(grid, AUTO_GRID, "grid") if len(rules) == 1 else AUTO_GRID)
    if "gsm" in rules or "iwj" in rules:
        grid, pilots = _gammas(grid, PAPER_GRID, "grid"), _gammas(pilots, PAPER_PILOTS, "pilots")
        path = fit_path(estimator, grid + pilots if "iwj" in rules else grid)
        if "gsm" in rules:
            choices["gsm"] = score_matching(estimator, path, grid)
        if "iwj" in rules:
            choices["iwj"] = warwick_jones(estimator, path, grid, pilots, units)
    return choices


def _gammas(given: Sequence[float] | None, default: Sequence[float], name: str) -> list[float]:
    values = list(default if given is None else given)
    if not values or not all(isinstance(value, Real) and 0 <= float(value) <= 1 for value in values):
        raise InputError(f"{name} is {quoted(given)}, but it must be a list of numbers from 0 to 1.")
    return sorted({round(float(value), 10) for value in values})
