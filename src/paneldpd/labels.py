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
