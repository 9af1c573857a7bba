"""How tables and figures name estimators and the paper's parameters."""

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉", "[]")


def estimator_label(estimator: str | float) -> str:
    if isinstance(estimator, str) and estimator.isalpha():
        return estimator if estimator == "auto" else estimator.upper()
    return "MLE" if float(estimator) == 0 else f"γ = {float(estimator):g}"


def symbol(parameter: str) -> str:
    """a[1] → a₁."""
    return parameter.translate(_SUBSCRIPTS)
