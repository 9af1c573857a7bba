"""How counts vary about their means: as much of a family as the objectives and the search need.

A distribution has the last coordinates of x, called `spread` (..., size). `core.families` has the rest of each model.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.model.parameters import Parameter


class Variation(NamedTuple):
    """Each is (..., events). Given a frailty Z, a count has the mean m = Zμ and the variance m·(1 + δ + φm)."""

    delta: Array  # Variation from events that come in clumps.
    kappa: Array  # The variance of Z.
    phi: Array  # Variation between visits.


class Distribution(ABC):
    events: int
    parameters: Sequence[Parameter] = ()
    shared = True  # Whether a subject's event types go together, through one frailty or linked ones.
    is_paper_model = False  # Whether a subject's counts are negative multinomial.
    within_subjects = False  # Whether the fit compares each subject with itself, wherever it can.
    is_orthogonal = True  # Whether its parameters' estimates are uncorrelated with those of the means.
    is_lognormal = False  # Whether a frailty that is integrated out is lognormal, and not gamma.
    dimensions = 1  # Of that integral.

    @abstractmethod
    def variation(self, spread: Array) -> Variation:
        """δ, κ and φ."""

    @cached_property
    def places(self) -> dict[str, list[int]]:
        """Where the parameters with each head lie."""
        places: dict[str, list[int]] = {}
        for place, parameter in enumerate(self.parameters):
            places.setdefault(parameter.head, []).append(place)
        return places

    @cached_property
    def logged(self) -> Array:
        """Flags the coordinates that are logs of variances."""
        return np.array([parameter.scale.logged for parameter in self.parameters], bool)

    def by_event(self, values: Array, head: str, default: float = 0.0) -> Array:
        """(..., size) → (..., events), for a parameter that each event type has, that all share, or that is absent."""
        zero = np.zeros((*values.shape[:-1], self.events))
        if head not in self.places:
            return zero + default
        return zero + values[..., self.places[head]]

    def reported(self, spread: Array) -> Array:
        """The parameters that users see."""
        values = np.empty_like(spread, float)
        for place, parameter in enumerate(self.parameters):
            values[..., place] = parameter.scale.reported(spread[..., place])
        return values

    def limits(self, total: Array) -> tuple[Array, Array, Array]:
        """The start, floor and ceiling (B, size), from a typical subject's events (B,)."""
        ranges = np.reshape([(each.start, each.floor, each.ceiling) for each in self.parameters], (-1, 3))
        start, floor, ceiling = np.repeat(ranges.T[:, None], len(total), axis=1)
        return start, floor - self.logged * np.log(np.maximum(total, 0.1))[:, None], ceiling

    def scale(self, spread: Array, mean: Callable[[], Array]) -> Array:
        """The size of a large step, where counts have about the mean `mean()` (..., events)."""
        return np.ones_like(spread)

    def idle(self, at_bounds: Array) -> Array:
        """Flags the coordinates (B, size) that do nothing while those flagged `at_bounds` are there."""
        return np.zeros_like(at_bounds)

    def loadings(self, spread: Array) -> tuple[Array, Array]:
        """The log frailties are shift + L·u. Gives the shifts (..., events), and L (..., events and death, d)."""
        matrix = np.ones((*spread.shape[:-1], self.events + 1, 1))
        return np.zeros((*spread.shape[:-1], self.events)), matrix

    def mean_frailties(self, spread: Array) -> Array:
        """(B, subjects), or (B, 1) if all are equal."""
        return np.ones((len(spread), 1))

    def working_variance(self, spread: Array, means: Array, event: Array) -> tuple[Array, Array]:
        """w² (B, cells) and κ (B, events), such that the cells of one frailty have Var(n/μ) = diag(1/w²) + κ."""
        _, kappa, phi = self.variation(spread)
        between_visits = phi * (1 + kappa)
        return means / (1 + between_visits[:, event] * means), kappa


class KnownVariance(Distribution):
    """Poisson counts given a gamma frailty whose variance is not estimated."""

    def __init__(self, events: int, variance: float, shared: bool = True) -> None:
        self.events = events
        self.variance = variance
        self.shared = shared

    def variation(self, spread: Array) -> Variation:
        zero = np.zeros((*spread.shape[:-1], self.events))
        return Variation(delta=zero, kappa=zero + self.variance, phi=zero)
