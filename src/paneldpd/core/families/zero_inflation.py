"""Any frailty, for subjects of whom some are never at risk. Theirs is 0, with log odds that are linear in covariates.

The baseline and the rate ratios are those of subjects at risk.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from paneldpd.core.arrays import Array
from paneldpd.core.families.family import FIXED_VARIANCES, Family, History, MakeObjective, Need, Neighbour, Words
from paneldpd.core.families.gamma import GammaFrailty
from paneldpd.core.families.lognormal import CorrelatedFrailties, LognormalFrailty
from paneldpd.core.model.distributions import Variation
from paneldpd.core.model.layout import Layout, Traits
from paneldpd.core.model.means import Model
from paneldpd.core.model.mixtures import Gammas
from paneldpd.core.model.parameters import LOG_ODDS, PLAIN, Parameter
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.core.objectives.zero_inflated import ZeroInflated
from paneldpd.options import Options

_INTERCEPT = Parameter(
    "zero:intercept",
    "log odds of never being at risk",
    LOG_ODDS,
    start=-1.5,
    floor=np.log(1e-6),
    ceiling=-np.log(1e-6),
    on_floor="are at their limit: the share is estimated as 0, since the rest of the model explains the zeros.",
    finding="The share of subjects who are never at risk",
    shown=expit,
)
_SEPARATED = (
    "stopped at the limit of its range: in some part of the data all subjects, or none, are at risk. Leave that "
    "covariate out of zero_inflation."
)
_WIDEST_LOG_ODDS_RATIO = 8.0  # Between two levels, or over two standard deviations. Beyond it the objective is flat.


def _effect(name: str, standardised: Array) -> Parameter:
    span = np.ptp(standardised) if len(np.unique(standardised)) == 2 else 2.0
    return Parameter(
        f"zero:{name}",
        f"log odds ratio of never being at risk, for {name}",
        PLAIN,
        start=0.0,
        floor=-_WIDEST_LOG_ODDS_RATIO / span,
        ceiling=_WIDEST_LOG_ODDS_RATIO / span,
        on_floor=_SEPARATED,
        on_ceiling=_SEPARATED,
        column=name,
        finding="The odds ratio of never being at risk for {}",
        shown=np.exp,
    )


FRAILTIES: dict[str, type[Family]] = {
    **dict.fromkeys(("gamma", *FIXED_VARIANCES), GammaFrailty),
    "lognormal": LognormalFrailty,
    "correlated": CorrelatedFrailties,
}


class ZeroInflation(Family):
    chosen_by = "zero_inflation"
    is_orthogonal = False
    has_own_tail = True
    has_subjects_never_at_risk = True

    def __init__(self, options: Options, events: int, traits: Traits | None = None) -> None:
        if traits is None or options.zero_inflation is True:
            traits = Traits([], np.empty((1, 0)))
        super().__init__(options, events, traits)
        at_risk = FRAILTIES[options.frailty](replace(options, zero_inflation=False), events)
        self.at_risk = at_risk
        self.shared = at_risk.shared
        self.microseconds_per_count = 3 * at_risk.microseconds_per_count + 0.5
        self._traits = traits
        self._first = len(at_risk.parameters)
        self._columns = self._with_intercept(traits.values)

        intercept = _INTERCEPT
        if traits.names:
            intercept = intercept._replace(on_floor=_SEPARATED, finding=f"{intercept.finding}, at covariates 0,")
        effects = map(_effect, traits.names, self._columns.T[1:])
        self.parameters = [*at_risk.parameters, intercept, *effects]

    def objective(self, robustness: RobustnessWeights | None) -> MakeObjective:
        at_risk = self.at_risk
        return partial(
            ZeroInflated, robustness=robustness, at_risk=at_risk, likelihood=at_risk.objective, columns=self._columns
        )

    def _with_intercept(self, values: Array) -> Array:
        return np.insert(self._traits.standardised(values), 0, 1.0, axis=-1)

    def _shares(self, spread: Array) -> Array:
        """π (..., subjects), or (..., 1) if it is constant."""
        return expit((spread[..., None, self._first :] * self._columns).sum(axis=-1))

    def _of_subjects(self, spread: Array, subject: Array) -> Array:
        shares = self._shares(spread)
        return shares[..., subject] if shares.shape[-1] > 1 else shares

    def variation(self, spread: Array) -> Variation:
        """Among those at risk."""
        return self.at_risk.variation(spread[..., : self._first])

    def working_variance(self, spread: Array, means: Array, event: Array) -> tuple[Array, Array]:
        _, kappa, phi = self.variation(spread)
        share = self._shares(spread).mean(axis=-1, keepdims=True)
        kappa = (kappa + share) / (1 - share)
        return means / (1 + (phi * (1 + kappa))[:, event] * means), kappa

    def mean_frailties(self, spread: Array) -> Array:
        return 1 - self._shares(spread)

    def log_share_at_risk(self, spread: Array, traits: Array) -> tuple[Array, Array]:
        columns = self._with_intercept(traits[..., : len(self._traits.names)])
        log_odds = columns @ spread[self._first :]
        gradient = np.zeros((*log_odds.shape, len(spread)))
        gradient[..., self._first :] = -expit(log_odds)[..., None] * columns
        return log_expit(-log_odds), gradient

    def reported(self, spread: Array) -> Array:
        effects, at_zero = self._traits.in_own_units(spread[..., self._first + 1 :])
        intercept = spread[..., self._first, None] + at_zero
        return np.concatenate([self.at_risk.reported(spread[..., : self._first]), intercept, effects], axis=-1)

    def spread_of(self, values: Mapping[str, Any]) -> Array:
        """For a constant share."""
        return np.append(self.at_risk.spread_of(values), values[_INTERCEPT.head])

    def idle(self, at_bounds: Array) -> Array:
        """Where the log odds have run off to a limit, the other coefficients stand wherever they stopped."""
        of_share = at_bounds[:, self._first :]
        is_idle = of_share.any(axis=1, keepdims=True) & (of_share.shape[1] > 1)
        return np.hstack([self.at_risk.idle(at_bounds[:, : self._first]), np.broadcast_to(is_idle, of_share.shape)])

    @classmethod
    def refused_options(cls, options: Options) -> Iterator[tuple[str, str]]:
        for name in options.set_among("unit"):
            reason = (
                "Being never at risk belongs to a subject's counts together, and count-wise DPD sees each alone. Leave "
                "unit out: with zero_inflation, gamma gives the paper's subject-wise DPD."
            )
            yield name, reason
        yield from FRAILTIES[options.frailty].refused_options(options)

    def require_identified(self, model: Model) -> None:
        self.at_risk.require_identified(replace(model, distribution=self.at_risk))

    @property
    def lacks(self) -> Mapping[Need, str]:
        return {
            Need.TUNING: "{} chooses γ for the paper's model. With zero_inflation, give gamma a number.",
            Need.DPD_ERRORS: "With zero_inflation, DPD has no model-based errors. Use 'sandwich'.",
            **self.at_risk.lacks,
        }

    def draw_frailties(
        self, rng: np.random.Generator, spread: Array, layout: Layout, who: Array | None = None
    ) -> Array:
        frailties = self.at_risk.draw_frailties(rng, spread[: self._first], layout, who)
        shares = self._of_subjects(spread, np.arange(layout.subjects) if who is None else who)
        return frailties * (rng.random(len(frailties)) >= shares)[:, None]

    def frailties(self, spread: Array, subject: Array, event: Array) -> Gammas:
        inner = self.at_risk.frailties(spread[:, : self._first], subject, event)
        return inner.with_zeros(self._of_subjects(spread, subject))

    def posterior(self, history: History, event: int) -> Gammas:
        objective = self.objective(history.robustness)(history.model, history.samples)
        assert isinstance(objective, ZeroInflated)
        at_risk = objective.chances_at_risk(history.x, np.zeros(1, int))[0, history.subject]
        model = replace(history.model, distribution=self.at_risk)
        inner = self.at_risk.posterior(history._replace(model=model, x=history.x[:, : model.size]), event)
        return inner.with_zeros(1 - at_risk)

    @property
    def words(self) -> Words:
        inner = self.at_risk.words
        share = "logistic in covariates" if self._traits.names else "the same for all"
        of_others = f"Otherwise it {inner.frailty}" if inner.frailty else "Otherwise it was 1"
        return inner._replace(
            label=f"{inner.label}, zero inflation",
            frailty=f"was 0 for subjects never at risk, with a probability that was {share}. {of_others}",
            meaning="The baseline and the effects' rate ratios are those of subjects at risk. Expected counts, "
            "standardised rates and their contrasts are those of everyone.",
        )

    def neighbours(self, layout: Layout) -> Iterator[Neighbour]:
        yield Neighbour({"zero_inflation": False})
        yield from (each for each in self.at_risk.neighbours(layout) if "zero_inflation" not in each.changes)
