"""Lognormal frailties, whose upper tail is longer than a gamma's: shared, separate, or correlated.

log Z has the mean −σ²/2, so that Z has the mean 1 and the baseline keeps its meaning.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.families.family import (
    DISPERSION,
    FRAILTY_VARIANCE,
    MOST_CORRELATED,
    ONE_COUNT_EACH,
    Family,
    History,
    MakeObjective,
    Need,
    Neighbour,
    Words,
    frailty_words,
    without_dpd,
)
from paneldpd.core.model.distributions import Variation
from paneldpd.core.model.layout import Layout, Traits
from paneldpd.core.model.means import Model
from paneldpd.core.model.mixtures import Gammas
from paneldpd.core.model.parameters import CORRELATION, STANDARD_DEVIATION, Parameter
from paneldpd.core.objectives.integrated import Integrated
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.errors import InputError
from paneldpd.options import Options

_SD = FRAILTY_VARIANCE._replace(
    head="log_frailty_sd", words="standard deviation of the log frailty", scale=STANDARD_DEVIATION, ceiling=np.log(25)
)
_WIDEST_ANGLE = np.arcsin(0.999)
_ON_THE_BOUNDARY = "is on the boundary of its range: one log frailty is a linear function of the others."
_CORRELATION = Parameter(
    "frailty_correlation",
    "correlation of the log frailties",
    CORRELATION,
    start=0.3,
    floor=-_WIDEST_ANGLE,
    ceiling=_WIDEST_ANGLE,
    on_floor=_ON_THE_BOUNDARY,
    on_ceiling=_ON_THE_BOUNDARY,
    finding="The correlation of the log frailties of {}",
)

# As a mixture, a lognormal is narrow gammas about an even grid of log means. Each takes this share of the variance.
_NARROW = 1 / 16
_GRID = np.linspace(-6, 6, 33)
_GRID_SHARES = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()


class LognormalFrailty(Family):
    is_lognormal = True
    is_orthogonal = False
    has_own_tail = True
    microseconds_per_count = 1.0

    def __init__(self, options: Options, events: int, traits: Traits | None = None) -> None:
        super().__init__(options, events, traits)
        self.shared = options.shared_frailty
        self.parameters = self._of_frailty()
        if options.dispersion:
            self.parameters += DISPERSION.for_each(events)
            self.microseconds_per_count *= 8

    def _of_frailty(self) -> list[Parameter]:
        return [_SD] if self.shared else _SD.for_each(self.events)

    def objective(self, robustness: RobustnessWeights | None) -> MakeObjective:
        return partial(Integrated, robustness=robustness)

    def variation(self, spread: Array) -> Variation:
        return super().variation(spread)._replace(kappa=np.expm1(self._deviations(spread) ** 2))

    def loadings(self, spread: Array) -> tuple[Array, Array]:
        deviations = self._deviations(spread)
        matrix = np.zeros((*spread.shape[:-1], self.events + 1, self.dimensions))
        matrix[..., :-1, :] = deviations[..., None] * self._directions(spread)
        return -(deviations**2) / 2, matrix

    def _deviations(self, spread: Array) -> Array:
        return np.exp(self.by_event(spread, _SD.head) / 2)

    def _directions(self, spread: Array) -> Array:
        """(..., events, d): the Cholesky factor of the correlation matrix."""
        return np.ones((self.events, 1))

    @classmethod
    def refused_options(cls, options: Options) -> Iterator[tuple[str, str]]:
        for name in options.set_among("unit"):
            reason = (
                f"With frailty '{options.frailty}' a count's margin has no closed form, which count-wise DPD needs. "
                "Leave unit out: the default estimator also resists single wrong counts."
            )
            yield name, reason

    @property
    def lacks(self) -> Mapping[Need, str]:
        return without_dpd("frailty")

    def draw_frailties(
        self, rng: np.random.Generator, spread: Array, layout: Layout, who: Array | None = None
    ) -> Array:
        subjects = layout.subjects if who is None else len(who)
        shifts, loadings = self.loadings(spread)
        if self.shared:
            return np.exp(shifts + rng.standard_normal((subjects, self.dimensions)) @ loadings[:-1].T)
        return np.exp(shifts + rng.standard_normal((subjects, self.events)) * loadings[:-1, 0])

    def frailties(self, spread: Array, subject: Array, event: Array) -> Gammas:
        variances = self._deviations(spread)[:, event if len(self.places[_SD.head]) > 1 else [0], None] ** 2
        between = (1 - _NARROW) * variances
        return Gammas(_GRID_SHARES, np.exp(np.sqrt(between) * _GRID - between / 2), np.expm1(_NARROW * variances))

    def posterior(self, history: History, event: int) -> Gammas:
        return self.integrated_posterior(history, event)

    @property
    def words(self) -> Words:
        return frailty_words(self.options, self.events, "was lognormal with mean 1 and an estimated variance")


class CorrelatedFrailties(LognormalFrailty):
    """The coordinates of the correlations are angles, whose sines are partial correlations. Any give a valid matrix."""

    def __init__(self, options: Options, events: int, traits: Traits | None = None) -> None:
        self._pairs = list(combinations(range(events), 2))
        super().__init__(options, events, traits)
        self.dimensions = events
        self.microseconds_per_count *= 0.5 * 4 ** min(events, MOST_CORRELATED)

    def _of_frailty(self) -> list[Parameter]:
        return [*_SD.for_each(self.events), *(_CORRELATION._replace(of=pair) for pair in self._pairs)]

    def _directions(self, spread: Array) -> Array:
        matrix = np.zeros((*spread.shape[:-1], self.events, self.events))
        matrix[..., np.arange(self.events), np.arange(self.events)] = 1
        for place, (earlier, later) in enumerate(self._pairs, start=self.events):
            matrix[..., later, earlier] = matrix[..., later, later] * np.sin(spread[..., place])
            matrix[..., later, later] *= np.cos(spread[..., place])
        return matrix

    def reported(self, spread: Array) -> Array:
        values = super().reported(spread)
        directions = self._directions(spread)
        for place, (earlier, later) in enumerate(self._pairs, start=self.events):
            values[..., place] = (directions[..., earlier, :] * directions[..., later, :]).sum(axis=-1)
        return values

    def spread_of(self, values: Mapping[str, Any]) -> Array:
        spread = super().spread_of(values)
        places = self.places[_CORRELATION.head]
        earlier, later = np.transpose(self._pairs)
        matrix = np.eye(self.events)
        matrix[later, earlier] = spread[places]
        try:
            directions = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            raise InputError(f"{_CORRELATION.head} must make a positive definite matrix.") from None
        remaining = np.sqrt(np.cumsum(directions[:, ::-1] ** 2, axis=1))[:, ::-1]
        spread[places] = np.arcsin(directions[later, earlier] / remaining[later, earlier])
        return spread

    def idle(self, at_bounds: Array) -> Array:
        """A frailty that does not vary has no correlations."""
        flags = np.zeros_like(at_bounds)
        flags[:, self.places[_CORRELATION.head]] = at_bounds[:, : self.events].any(axis=1, keepdims=True)
        return flags

    @classmethod
    def refused_options(cls, options: Options) -> Iterator[tuple[str, str]]:
        yield from super().refused_options(options)
        for name in options.set_among("shared_frailty"):
            yield (
                name,
                "With frailty 'correlated' each event type has its own frailty already. Leave shared_frailty out.",
            )

    def require_identified(self, model: Model) -> None:
        if self.events == 1:
            raise InputError("Frailty 'correlated' needs at least two event types. For one, use frailty 'lognormal'.")
        if self.events > MOST_CORRELATED:
            raise InputError(
                f"Frailty 'correlated' takes at most {MOST_CORRELATED} event types, and there are {self.events}: its "
                "integral has a dimension for each. Fit fewer at a time, or use frailty 'lognormal', with or without "
                "shared_frailty."
            )
        series = model.layout.series
        if self.options.dispersion and len(series.first) == model.layout.cells:
            raise InputError(ONE_COUNT_EACH)
        is_seen = np.zeros((model.layout.subjects, self.events))
        is_seen[series.subject, series.event] = 1
        if not (is_seen.T @ is_seen).all():
            raise InputError(
                "Some two event types were never counted in the same subject, so the data cannot identify their "
                "correlation. Use frailty 'lognormal' with shared_frailty False."
            )

    @property
    def words(self) -> Words:
        frailty = "was lognormal with mean 1, with one value for each subject and event type, and free correlations"
        return super().words._replace(frailty=frailty)

    def neighbours(self, layout: Layout) -> Iterator[Neighbour]:
        yield Neighbour({"frailty": "lognormal"})
        yield from (each for each in super().neighbours(layout) if "types" not in each.cures)
