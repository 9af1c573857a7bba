"""Which estimator is meant: one value, decided once from the user's arguments."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from numbers import Real

from paneldpd.core.families.choice import family_of
from paneldpd.core.families.family import Need
from paneldpd.errors import InputError, listing, quoted, suggestion
from paneldpd.options import DEFAULT, RULES, Options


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
    family = family_of(options, events=1)
    written = gamma
    if isinstance(gamma, str):
        gamma = gamma.lower()
    if gamma is None or (isinstance(gamma, str) and gamma == DEFAULT):
        if has_grid:  # A grid asks for a choice among its values.
            gamma = "auto"
        elif family.default_gamma is None:
            return SCREENED
        else:
            gamma = family.default_gamma

    if isinstance(gamma, str) and gamma in RULES:
        family.require(Need.TUNING, quoted(gamma))
        estimator = Estimator(Method.SUBJECT_DPD, math.nan, gamma)
    elif not isinstance(gamma, Real) or isinstance(gamma, bool) or not 0 <= float(gamma) <= 1:
        hint = ""
        if isinstance(written, str | list | tuple) and not suggestion(str(written), RULES):
            hint = f" If that is the model, pass it as {'formula' if isinstance(written, str) else 'covariates'}=…"
        raise InputError(
            f"gamma is {quoted(written)}, but it must be a number from 0 to 1, or one of {listing(RULES)}.{hint}"
        )
    elif family.default_gamma is not None:
        estimator = Estimator(Method.COUNT_DPD, float(gamma))
    else:
        estimator = subject_wise(float(gamma))

    if estimator.is_dpd:
        family.require(Need.DPD, quoted(gamma))
    return estimator


def possible_gammas(gammas: Sequence[float], options: Options) -> list[float]:
    """Of a run's fixed values, those that this model can take."""
    return list(gammas) if not gammas or family_of(options, events=1).has(Need.DPD) else [0.0]


def compared_estimators(
    reported: Estimator, gammas: Sequence[float], chosen: Mapping[str, float], options: Options
) -> list[Estimator]:
    """What an analysis fits: the fixed values of γ and the chosen ones in order, and the estimator that it reports."""
    wanted = [*possible_gammas(gammas, options), *chosen.values()]
    estimators = [choose_estimator(gamma, options) for gamma in wanted]
    by_name = {estimator.name: estimator for estimator in (reported, *estimators)}
    return sorted(by_name.values(), key=lambda estimator: (estimator.screens, estimator.gamma))
