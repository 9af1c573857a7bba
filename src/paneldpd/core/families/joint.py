"""A gamma frailty that acts on death too: the hazard is Z^α·h(t)·exp(x·β) (Liu, Wolfe and Huang, 2004).

Deaths and censoring times are taken as they were. So a draw, a margin or a residual is of the counts given the ending.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial

import numpy as np
from scipy.special import gammainccinv, ndtr, softmax

from paneldpd.core.arrays import Array
from paneldpd.core.families.family import History, MakeObjective, Need, Neighbour, Words, without_dpd
from paneldpd.core.families.gamma import GammaFrailty
from paneldpd.core.model.layout import Layout, Traits
from paneldpd.core.model.mixtures import Gammas
from paneldpd.core.model.parameters import EFFECT_LIMIT, PLAIN, POSITIVE, Parameter
from paneldpd.core.objectives.hazard import Hazard
from paneldpd.core.objectives.integrated import Integrated
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.options import Options

_DEATH = ("death",)
_POWER = Parameter(
    "frailty_power",
    "power of the frailty in the hazard of death",
    PLAIN,
    start=0.5,
    floor=-10.0,
    ceiling=10.0,
    finding="The power α of the frailty in the hazard of death, which is 0 if events and death are unrelated,",
)
_SHAPE = Parameter("b", "shape b of the hazard of death", PLAIN._replace(least=0.0), 1.0, 0.01, 50.0, of=_DEATH)
_EFFECT = Parameter("", "", PLAIN, 0.0, -EFFECT_LIMIT, EFFECT_LIMIT, of=_DEATH, shown=np.exp)
_LEVEL_RANGE = 30.0  # How far the log of the cumulative hazard may move from its start.
_STEP = 0.2
_SCORES = np.arange(-6, 6 + _STEP / 2, _STEP)  # The frailty's distribution is tabulated at these normal scores.


class JointFrailty(GammaFrailty):
    chosen_by = "joint"
    is_orthogonal = False
    selects = True

    def __init__(self, options: Options, events: int, traits: Traits | None = None) -> None:
        super().__init__(options, events, traits)
        self.is_paper_model = False
        self.microseconds_per_count += 2.0
        self._power = len(self.parameters)
        self.parameters = [*self.parameters, _POWER]
        if traits is None:
            return
        start = self._hazard.start
        range_of_level = (start, start - _LEVEL_RANGE, start + _LEVEL_RANGE)
        self.parameters += [
            Parameter("a", "scale a of the hazard of death", POSITIVE, *range_of_level, of=_DEATH),
            _SHAPE,
        ]
        for name in traits.names:
            head = f"effect:{name}" if name in ("a", "b") else name
            words = f"log hazard ratio of death for {name}"
            finding = "At equal frailty, the hazard ratio of death for {}"
            self.parameters += [_EFFECT._replace(head=head, words=words, finding=finding, column=name)]

    @cached_property
    def _hazard(self) -> Hazard:
        assert self.traits is not None
        return Hazard(self.traits)

    def objective(self, robustness: RobustnessWeights | None) -> MakeObjective:
        return partial(Integrated, robustness=robustness, hazard=self._hazard)

    def loadings(self, spread: Array) -> tuple[Array, Array]:
        shifts, matrix = super().loadings(spread)
        matrix[..., -1, 0] = spread[..., self._power]
        return shifts, matrix

    def reported(self, spread: Array) -> Array:
        values = super().reported(spread)
        if self.traits is not None:
            values[..., self._power + 1 :] = self._hazard.reported(spread[..., self._power + 1 :])
        return values

    def idle(self, at_bounds: Array) -> Array:
        """A frailty that does not vary has no power."""
        return at_bounds[:, :1] & (np.arange(len(self.parameters)) == self._power)

    @classmethod
    def refused_options(cls, options: Options) -> Iterator[tuple[str, str]]:
        for name in options.set_among("frailty", "shared_frailty", "zero_inflation", "unit"):
            reason = (
                "The joint model links death to one gamma frailty, which every subject has and all its counts share. "
                f"Leave out {name}, or joint."
            )
            yield name, reason

    @property
    def lacks(self) -> Mapping[Need, str]:
        no_new_deaths = (
            "{} would keep each subject's death as it was, and so understate the errors. With joint, use the scheme "
            "'subjects'."
        )
        return {**without_dpd("joint"), Need.PARAMETRIC_BOOTSTRAP: no_new_deaths}

    def _at_scores(self, spread: Array, scores: Array) -> Array:
        """The frailty at these normal scores (..., scores)."""
        variance = np.exp(spread[..., :1]).clip(min=1e-12)
        return (gammainccinv(1 / variance, ndtr(-scores)) * variance).clip(min=1e-300)

    def _given_endings(self, spread: Array) -> Array:
        """The share of each score (B, subjects, scores)."""
        log_powers = spread[:, self._power, None] * np.log(self._at_scores(spread, _SCORES))
        log_hazards = self._hazard.log_means(spread[:, self._power + 1 :])[0][..., :1]
        hazards = np.exp((log_hazards + log_powers[:, None]).clip(max=600))
        return softmax(self._hazard.died[:, None] * log_powers[:, None] - hazards - _SCORES**2 / 2, axis=-1)

    def mean_frailties(self, spread: Array) -> Array:
        return (self._given_endings(spread) @ self._at_scores(spread, _SCORES)[..., None])[..., 0]

    def draw_frailties(
        self, rng: np.random.Generator, spread: Array, layout: Layout, who: Array | None = None
    ) -> Array:
        """Given each subject's ending, if the layout has those."""
        if self.traits is None:
            return super().draw_frailties(rng, spread, layout, who)
        cumulative = self._given_endings(spread[None])[0, slice(None) if who is None else who].cumsum(axis=1)
        place = (cumulative[:, :-1] < rng.random((len(cumulative), 1))).sum(axis=1)
        return self._at_scores(spread, _SCORES[place] + _STEP * rng.uniform(-0.5, 0.5, len(place)))[:, None]

    def frailties(self, spread: Array, subject: Array, event: Array) -> Gammas:
        """The gamma with the right mean and variance. It is exact where α is 0 or 1."""
        values = self._at_scores(spread, _SCORES)
        mean, square = np.moveaxis(self._given_endings(spread) @ np.stack([values, values**2], axis=-1), -1, 0)
        return Gammas.single(mean[:, subject], (square / mean**2 - 1).clip(min=0)[:, subject])

    def posterior(self, history: History, event: int) -> Gammas:
        return self.integrated_posterior(history, event)

    @property
    def words(self) -> Words:
        words = super().words
        return words._replace(
            label=f"{words.label}, joint with death",
            frailty=f"{words.frailty}. The hazard of death was Z^α·exp(x′θ) times a power of time (Liu et al., 2004)",
            assumes="censoring and covariates do not depend on the frailty, death depends on a power of it",
            observation="Given the frailty, {} taken as non-informative.",
            beside_deaths=", had none died,",
            meaning="Rate ratios compare living subjects of equal frailty. Expected counts and standardised rates are "
            "those that the subjects would have if none died.",
            likelihood=". It covers the deaths too, so compare it only with other joint models'",
        )

    def neighbours(self, layout: Layout) -> Iterator[Neighbour]:
        yield from (each for each in super().neighbours(layout) if "dispersion" in each.changes)
