"""How tables and figures name estimators, statuses and the paper's parameters."""

import math

USABLE = ["converged", "at_bound"]  # The statuses of fits whose estimates can be reported.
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


def rounded(value: float) -> str:
    """Three significant digits, or all the whole ones."""
    if math.isnan(value):
        return "–"
    if 99.95 <= abs(value) < 1e9:
        text = f"{value:,.0f}"
    elif value % 1 == 0:
        text = f"{value:.3g}"
    else:
        text = f"{value:#.3g}"  # Trailing zeros are kept, as in 1.50.
    return text.replace("inf", "∞").replace("-", "−")


def with_interval(value: float, lower: float, upper: float) -> str:
    """0.730 (0.600 to 0.890). A line can break only before the bracket."""
    if math.isnan(value):
        return "–"
    return f"{rounded(value)} ({rounded(lower)}\u00a0to\u00a0{rounded(upper)})"
