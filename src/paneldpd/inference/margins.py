"""Effects are log rate ratios, but people think in ratios. So a bound on one is echoed as a ratio, or questioned."""

import numpy as np

from paneldpd.constraints.system import ConstraintSystem, RatioBound
from paneldpd.design.specification import Specification
from paneldpd.errors import quoted
from paneldpd.estimation.estimate import Estimate
from paneldpd.labels import rounded

_LIKE_A_RATIO = (0.4, 5)  # Margins lie here as ratios. As logs they would be ratios of 1.5 to 150.


def in_ratios(estimate: Estimate, system: ConstraintSystem) -> str:
    """Such as "rate ratio >= 0.8". It is empty if no bound is a margin."""
    with np.errstate(over="ignore"):
        bounds = [(bound.relation, np.exp(bound.log_ratio)) for bound in _ratio_bounds(estimate, system)]
    if all(ratio == 1 for _, ratio in bounds):
        return ""
    return " and ".join(dict.fromkeys(f"rate ratio {relation} {rounded(ratio)}" for relation, ratio in bounds))


def doubtful_bounds(estimate: Estimate, system: ConstraintSystem) -> list[str]:
    """Warnings of numbers that were probably meant as rate ratios. That of log(x) is often held to 1 on purpose."""
    spec = estimate.spec
    found = []
    for bound in _ratio_bounds(estimate, system):
        is_elasticity = bound.log_ratio == 1 and not {name.head for name in bound.effects} <= _of_factors(spec)
        if bound.is_bare and _LIKE_A_RATIO[0] <= bound.log_ratio <= _LIKE_A_RATIO[1] and not is_elasticity:
            found.append(
                f"In {quoted(bound.text)}, {bound.log_ratio:g} is a log rate ratio, which is a rate ratio of "
                f"{rounded(np.exp(bound.log_ratio))}. For a rate ratio of {bound.log_ratio:g}, write "
                f"log({bound.log_ratio:g})."
            )
    return list(dict.fromkeys(found))


def _of_factors(spec: Specification) -> set[str]:
    return {column.name for column in spec.terms.columns if column.inputs <= set(spec.factors)}


def _ratio_bounds(estimate: Estimate, system: ConstraintSystem) -> list[RatioBound]:
    return system.ratio_bounds([estimate.spec.parameters[place] for place in estimate.spec.effect_places.ravel()])
