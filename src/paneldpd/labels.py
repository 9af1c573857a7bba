"""How tables and figures name estimators, statuses and the paper's parameters."""

import math

USABLE = ["converged", "at_bound"]  # The statuses of fits whose estimates can be reported.
SIGNIFICANCE = 0.05  # The level of every test whose result is put into words.
ESTIMANDS = {
    "survivors": "the event rate among those still alive",
    "marginal": "the marginal mean number of events, with none after death",
}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉", "[]")


def estimator_label(estimator: str | float) -> str:
    """From a γ, as a number or as text, or from the name of a rule that chooses γ."""
    if estimator in ("gsm", "iwj"):
        return str(estimator).upper()
    if isinstance(estimator, str) and estimator.isalpha():
        return estimator
    gamma = float(estimator)
    if math.isnan(gamma):  # Tables of an analysis leave the default estimator's γ empty.
        return "default"
    if gamma == 0:
        return "MLE"
    return f"γ = {gamma:g}"


def symbol(parameter: str) -> str:
    """a[1] → a₁."""
    return parameter.translate(_SUBSCRIPTS)


def p_number(p: float) -> str:
    """A p-value, which never shows as 0."""
    if math.isnan(p):
        return ""
    if p < 0.001:
        return "<0.001"
    if p < 0.1:
        return f"{p:.3f}"
    return f"{p:.2f}"


def p_text(p: float) -> str:
    """A p-value within a sentence."""
    if p < 0.001:
        return "p < 0.001"
    return f"p = {p_number(p)}"


def rounded(value: float, digits: int = 3) -> str:
    """So many significant digits, or all the whole ones."""
    if math.isnan(value):
        return "–"
    if 10 ** (digits - 1) - 0.05 <= abs(value) < 1e9:
        text = f"{value:,.0f}"
    elif value % 1 == 0:
        text = f"{value:.{digits}g}"
    else:
        text = f"{value:#.{digits}g}"  # Trailing zeros are kept, as in 1.50.
    return text.replace("inf", "∞").replace("-", "−")


def with_interval(value: float, lower: float, upper: float) -> str:
    """0.730 (0.600 to 0.890). A line can break only before the bracket."""
    if math.isnan(value):
        return "–"
    relative_width = (upper - lower) / max(abs(value), 1e-300)
    digits = 3
    while 1e-6 < relative_width < 2 * 10.0 ** (1 - digits):  # A narrow interval needs more.
        digits += 1
    return f"{rounded(value, digits)} ({rounded(lower, digits)}\u00a0to\u00a0{rounded(upper, digits)})"
