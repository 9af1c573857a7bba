"""How counts spread about their means. A law owns the last coordinates of x, called `spread` (..., size)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array

# An unspecified frailty has no variance in the fit. Its 1 is a working value, for the degrees of freedom and the tests.
FIXED_VARIANCE = {"exponential": 1.0, "none": 0.0, "unspecified": 1.0}
LOG_ZERO = -800.0  # A log variance whose exponential is exactly 0.
_VARIANCE_CEILING = 1e3
# Frailty adds the share variance·M to the variance of a subject's total. Below this share it counts as 0.
_NEGLIGIBLE_DISPERSION = 1e-3


class Variation(NamedTuple):
    """Each is (..., events). Given a frailty Z, a count has the mean m = Zμ and the variance m·(1 + δ + φm)."""

    delta: Array  # Clumps.
    kappa: Array  # The variance of Z.
    phi: Array  # Variation between visits.


class Distribution(ABC):
    names: list[tuple[str, int | None]]  # Each parameter's name, and its event type if it has one.
    joint = False  # Whether it is a law of all of a subject's counts, and so has a likelihood.
    shared = True  # Whether all event types have one frailty.
    is_paper_model = False
    logged = False  # Whether the coordinates are logs, which reach 0 only as LOG_ZERO.

    def __init__(self, frailty: str, events: int) -> None:
        self.events = events
        self.free = frailty not in FIXED_VARIANCE
        self.fixed_variance = FIXED_VARIANCE.get(frailty, np.nan)
        self.specified = frailty != "unspecified"  # Otherwise there are means, but no distribution to draw from.

    @abstractmethod
    def variation(self, spread: Array) -> Variation:
        """δ, κ and φ."""

    @abstractmethod
    def limits(self, total: Array) -> tuple[Array, Array, Array]:
        """The start, floor and ceiling (B, size), from a typical subject's events (B,)."""

    @abstractmethod
    def scale(self, spread: Array, mean: Callable[[], Array]) -> Array:
        """The size of a large step, where counts have about the mean `mean()` (..., events)."""

    def reported(self, spread: Array) -> Array:
        return np.exp(spread) if self.logged else spread


class Frailties(Distribution):
    """Independent counts given a gamma frailty. In the paper's law it is shared, and they are Poisson."""

    joint = True

    def __init__(self, frailty: str, events: int, shared: bool = True, dispersed: bool = False) -> None:
        super().__init__(frailty, events)
        self.shared = shared and self.specified
        self.dispersed = dispersed
        self.is_paper_model = self.shared and not dispersed
        owners: list[int | None] = [None] if shared else [*range(events)]
        self.names = [("frailty_variance", owner) for owner in owners * self.free]
        self.names += [("dispersion", event) for event in range(events * dispersed)]
        self.logged = bool(self.names)

    def variation(self, spread: Array) -> Variation:
        zero, values = np.zeros((*spread.shape[:-1], self.events)), np.exp(spread)
        kappa = values[..., : 1 if self.shared else self.events] if self.free else self.fixed_variance
        return Variation(zero, zero + kappa, values[..., -self.events :] if self.dispersed else zero)

    def limits(self, total: Array) -> tuple[Array, Array, Array]:
        floor = np.repeat(np.log(_NEGLIGIBLE_DISPERSION / np.maximum(total, 0.1))[:, None], len(self.names), axis=1)
        return np.full_like(floor, np.log(0.5)), floor, np.full_like(floor, np.log(_VARIANCE_CEILING))

    def scale(self, spread: Array, mean: Callable[[], Array]) -> Array:
        return np.ones_like(spread)


class Margins(Distribution):
    """Each count's own negative binomial law, with δ and κ for each event type. `frailty` may fix κ at 1 or 0."""

    def __init__(self, frailty: str, events: int) -> None:
        super().__init__(frailty, events)
        self.names = [(name, event) for name in ("delta", "kappa")[: 1 + self.free] for event in range(events)]

    def variation(self, spread: Array) -> Variation:
        delta = spread[..., : self.events]
        kappa = spread[..., self.events :] if self.free else np.full_like(delta, self.fixed_variance)
        return Variation(delta, kappa, np.zeros_like(delta))

    def limits(self, total: Array) -> tuple[Array, Array, Array]:
        kappa = np.full((len(total), self.events * self.free), _VARIANCE_CEILING)
        ceiling = np.hstack([np.repeat(_VARIANCE_CEILING * (1 + total[:, None]), self.events, axis=1), kappa])
        return np.full_like(ceiling, 0.3), np.zeros_like(ceiling), ceiling

    def scale(self, spread: Array, mean: Callable[[], Array]) -> Array:
        (delta, kappa, _), typical = self.variation(spread), mean()
        step = (1 + delta + kappa * typical) / 2  # Half of a count's variance, over its mean.
        return np.concatenate([step, np.minimum(step / typical, 2 + kappa)][: 1 + self.free], axis=-1)
