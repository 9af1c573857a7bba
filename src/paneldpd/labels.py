"""How tables and figures name estimators, statuses and the paper's parameters."""

USABLE = ["converged", "at_bound"]
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉", "[]")


def estimator_label(estimator: str | float) -> str:
    if isinstance(estimator, str) and estimator.isalpha():
        return estimator.upper() if estimator in ("gsm", "iwj") else estimator
    if estimator != estimator:  # Tables of an analysis leave the default estimator's γ empty.
        return "default"
    return "MLE" if float(estimator) == 0 else f"γ = {float(estimator):g}"


def symbol(parameter: str) -> str:
    """a[1] → a₁."""
    return parameter.translate(_SUBSCRIPTS)


def p_number(p: float) -> str:
    """A p-value, which never shows as 0."""
    return "" if p != p else "<0.001" if p < 0.001 else f"{p:.3f}" if p < 0.1 else f"{p:.2f}"


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p_number(p)}"


def rounded(value: float) -> str:
    """Three significant digits, or all the whole ones."""
    if value != value:
        return "–"
    text = f"{value:,.0f}" if 99.95 <= abs(value) < 1e9 else f"{value:#.3g}" if value % 1 else f"{value:.3g}"
    return text.replace("inf", "∞").replace("-", "−")


def with_interval(value: float, lower: float, upper: float) -> str:
    """A line can break only before the bracket."""
    return "–" if value != value else f"{rounded(value)} ({rounded(lower)}\u00a0to\u00a0{rounded(upper)})"
