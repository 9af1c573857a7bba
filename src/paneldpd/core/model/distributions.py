"""How counts vary about their means. A distribution has the last coordinates of x, called `spread` (..., size)."""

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
_STARTING_VARIANCE = 0.5  # κ and φ of `Frailties`.
_STARTING_MARGIN = 0.3  # δ and κ of `Margins`.


class Variation(NamedTuple):
    """Each is (..., events). Given a frailty Z, a count has the mean m = Zμ and the variance m·(1 + δ + φm)."""

    delta: Array  # Variation from events that come in clumps.
    kappa: Array  # The variance of Z.
    phi: Array  # Variation between visits.


class Distribution(ABC):
    names: list[tuple[str, int | None]]  # Each parameter's name, and its event type if it has one.
    joint = False  # Whether it describes all of a subject's counts together, and so has a likelihood.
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
        """The parameters that users see."""
        if self.logged:
            return np.exp(spread)
        return spread


class Frailties(Distribution):
    """Independent counts given a gamma frailty. In the paper's model it is shared, and they are Poisson."""

    joint = True

    def __init__(self, frailty: str, events: int, shared: bool = True, dispersed: bool = False) -> None:
        super().__init__(frailty, events)
        self.shared = shared and self.specified
        self.dispersed = dispersed
        self.is_paper_model = self.shared and not dispersed
        self.names = []
        if self.free and shared:
            self.names.append(("frailty_variance", None))
        elif self.free:
            self.names += [("frailty_variance", event) for event in range(events)]
        if dispersed:
            self.names += [("dispersion", event) for event in range(events)]
        self.logged = bool(self.names)

    def variation(self, spread: Array) -> Variation:
        zero = np.zeros((*spread.shape[:-1], self.events))
        values = np.exp(spread)
        if not self.free:
            kappa = zero + self.fixed_variance
        elif self.shared:
            kappa = zero + values[..., :1]
        else:
            kappa = zero + values[..., : self.events]
        phi = values[..., -self.events :] if self.dispersed else zero
        return Variation(delta=zero, kappa=kappa, phi=phi)

    def limits(self, total: Array) -> tuple[Array, Array, Array]:
        negligible = _NEGLIGIBLE_DISPERSION / np.maximum(total, 0.1)
        floor = np.repeat(np.log(negligible)[:, None], len(self.names), axis=1)
        start = np.full_like(floor, np.log(_STARTING_VARIANCE))
        ceiling = np.full_like(floor, np.log(_VARIANCE_CEILING))
        return start, floor, ceiling

    def scale(self, spread: Array, mean: Callable[[], Array]) -> Array:
        return np.ones_like(spread)


class Margins(Distribution):
    """A negative binomial margin for each count, with δ and κ for each event type. `frailty` may fix κ at 1 or 0."""

    def __init__(self, frailty: str, events: int) -> None:
        super().__init__(frailty, events)
        self.names = [("delta", event) for event in range(events)]
        if self.free:
            self.names += [("kappa", event) for event in range(events)]

    def variation(self, spread: Array) -> Variation:
        delta = spread[..., : self.events]
        kappa = spread[..., self.events :] if self.free else np.full_like(delta, self.fixed_variance)
        return Variation(delta=delta, kappa=kappa, phi=np.zeros_like(delta))

    def limits(self, total: Array) -> tuple[Array, Array, Array]:
        ceiling = np.full((len(total), len(self.names)), _VARIANCE_CEILING)
        ceiling[:, : self.events] *= 1 + total[:, None]  # δ is on the scale of a count.
        return np.full_like(ceiling, _STARTING_MARGIN), np.zeros_like(ceiling), ceiling

    def scale(self, spread: Array, mean: Callable[[], Array]) -> Array:
        delta, kappa, _ = self.variation(spread)
        typical = mean()
        delta_step = (1 + delta + kappa * typical) / 2  # Half of a count's variance, over its mean.
        if not self.free:
            return delta_step
        kappa_step = np.minimum(delta_step / typical, 2 + kappa)
        return np.concatenate([delta_step, kappa_step], axis=-1)
