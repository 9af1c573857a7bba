"""Which estimator is meant: one value, decided once from the user's arguments. Nothing numerical is imported here."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from numbers import Real

from paneldpd.errors import InputError, listing, quoted, suggestion
from paneldpd.options import DEFAULT, RULES, Options

_COUNT_GAMMA = 0.3  # Count-wise DPD's γ when none is given.


class Method(Enum):
    SCREENED = "Screened maximum likelihood"
    LIKELIHOOD = "Maximum likelihood"
    SUBJECT_DPD = "Minimum DPD"
    COUNT_DPD = "Count-wise DPD"


@dataclass(frozen=True)
class Estimator:
    method: Method
    gamma: float = 0.0
    rule: str | None = None  # The rule that chooses γ. Until it has, γ is NaN.

    @property
    def screens(self) -> bool:
        return self.method is Method.SCREENED

    @property
    def is_dpd(self) -> bool:
        return self.method in (Method.SUBJECT_DPD, Method.COUNT_DPD)

    @property
    def name(self) -> str:
        """As paths and figures have it."""
        return DEFAULT if self.screens else f"{self.gamma:.10g}"

    @property
    def table_gamma(self) -> float:
        """Tables leave the default estimator's γ empty, so that γ = 0 always means the plain MLE."""
        return math.nan if self.screens else self.gamma

    def tuned(self, chosen: Mapping[str, float]) -> "Estimator":
        """With the γ that its rule chose, if it has a rule."""
        if self.rule is None:
            return self
        return replace(subject_wise(chosen[self.rule]), rule=self.rule)


SCREENED = Estimator(Method.SCREENED)
MLE = Estimator(Method.LIKELIHOOD)


def subject_wise(gamma: float) -> Estimator:
    """The paper's estimator, which at γ = 0 is maximum likelihood."""
    return Estimator(Method.SUBJECT_DPD, gamma) if gamma > 0 else MLE


def choose_estimator(gamma: object, options: Options, has_grid: bool = False) -> Estimator:
    """From the argument `gamma`: nothing or "default", a number, or the name of a rule."""
    written = gamma
    if isinstance(gamma, str):
        gamma = gamma.lower()
    if gamma is None or (isinstance(gamma, str) and gamma == DEFAULT):
        if has_grid:  # A grid asks for a choice among its values.
            gamma = "auto"
        elif options.unit == "count":
            gamma = _COUNT_GAMMA
        else:
            return SCREENED

    if isinstance(gamma, str) and gamma in RULES:
        if options.unit == "count":
            raise InputError(
                f"{quoted(gamma)} chooses γ for the paper's estimator. With unit 'count', give gamma a number."
            )
        estimator = Estimator(Method.SUBJECT_DPD, math.nan, gamma)
    elif not isinstance(gamma, Real) or isinstance(gamma, bool) or not 0 <= float(gamma) <= 1:
        hint = ""
        if isinstance(written, str | list | tuple) and not suggestion(str(written), RULES):
            hint = f" If that is the model, pass it as {'formula' if isinstance(written, str) else 'covariates'}=…"
        raise InputError(
            f"gamma is {quoted(written)}, but it must be a number from 0 to 1, or one of {listing(RULES)}.{hint}"
        )
    elif options.unit == "count":
        estimator = Estimator(Method.COUNT_DPD, float(gamma))
    else:
        estimator = subject_wise(float(gamma))

    if estimator.is_dpd and options.beyond_dpd:
        raise InputError(
            f"The paper's DPD is defined for Poisson counts with one shared frailty of a known distribution, so gamma "
            f"{quoted(gamma)} cannot go with this setting of {options.beyond_dpd}. Leave gamma out for the default "
            "estimator, or set it to 0."
        )
    return estimator


def compared_estimators(
    reported: Estimator, gammas: Iterable[float], chosen: Mapping[str, float], options: Options
) -> list[Estimator]:
    """What an analysis fits: the fixed values of γ and the chosen ones in order, and the estimator that it reports."""
    estimators = [choose_estimator(gamma, options) for gamma in (*gammas, *chosen.values())]
    by_name = {estimator.name: estimator for estimator in (reported, *estimators)}
    return sorted(by_name.values(), key=lambda estimator: (estimator.screens, estimator.gamma))
