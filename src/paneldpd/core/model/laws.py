"""How counts spread about their means. A law owns the last coordinates of x, called `spread` (..., size).

Under each, a count with mean μ is negative binomial with variance μ·(1 + δ + κμ).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from paneldpd.core.arrays import Array

FIXED_VARIANCE = {"exponential": 1.0, "none": 0.0}
LOG_ZERO = -800.0  # A log variance whose exponential is exactly 0.
_VARIANCE_CEILING = 1e3
# Frailty adds the share variance·M to the variance of a subject's total. Below this share it counts as 0.
_NEGLIGIBLE_DISPERSION = 1e-3


class Law(ABC):
    names: list[tuple[str, int | None]]  # Each parameter's name, and its event type if it has one.
    shared = False  # Whether one frailty ties a subject's counts together.
    logged = False  # Whether the one coordinate is a log, which reaches 0 only as LOG_ZERO.

    def __init__(self, frailty: str, events: int) -> None:
        self.frailty, self.events, self.free = frailty, events, frailty not in FIXED_VARIANCE

    @abstractmethod
    def dispersion(self, spread: Array) -> tuple[Array, Array]:
        """δ and κ (..., events)."""

    @abstractmethod
    def limits(self, total: Array) -> tuple[Array, Array, Array]:
        """The start, floor and ceiling (B, size), from a typical subject's events (B,)."""

    @abstractmethod
    def scale(self, spread: Array, mean: Callable[[], Array]) -> Array:
        """The size of a large step, where counts have about the mean `mean()` (..., events)."""

    def reported(self, spread: Array) -> Array:
        return np.exp(spread) if self.logged else spread


class SharedFrailty(Law):
    """The paper's law: Poisson counts given one gamma frailty. κ is its variance, and δ = 0."""

    shared = True

    def __init__(self, frailty: str, events: int) -> None:
        super().__init__(frailty, events)
        self.names, self.logged = [("frailty_variance", None)] * self.free, self.free

    def dispersion(self, spread: Array) -> tuple[Array, Array]:
        zero = np.zeros((*spread.shape[:-1], self.events))
        return zero, zero + (np.exp(spread) if self.free else FIXED_VARIANCE[self.frailty])

    def limits(self, total: Array) -> tuple[Array, Array, Array]:
        floor = np.log(_NEGLIGIBLE_DISPERSION / np.maximum(total, 0.1))[:, None][:, : self.free]
        return np.full_like(floor, np.log(0.5)), floor, np.full_like(floor, np.log(_VARIANCE_CEILING))

    def scale(self, spread: Array, mean: Callable[[], Array]) -> Array:
        return np.ones_like(spread)


class Margins(Law):
    """Each count's own law, with δ and κ for each event type. `frailty` may fix κ at 1 or 0."""

    def __init__(self, frailty: str, events: int) -> None:
        super().__init__(frailty, events)
        self.names = [(name, event) for name in ("delta", "kappa")[: 1 + self.free] for event in range(events)]

    def dispersion(self, spread: Array) -> tuple[Array, Array]:
        delta = spread[..., : self.events]
        return delta, spread[..., self.events :] if self.free else np.full_like(delta, FIXED_VARIANCE[self.frailty])

    def limits(self, total: Array) -> tuple[Array, Array, Array]:
        kappa = np.full((len(total), self.events * self.free), _VARIANCE_CEILING)
        ceiling = np.hstack([np.repeat(_VARIANCE_CEILING * (1 + total[:, None]), self.events, axis=1), kappa])
        return np.full_like(ceiling, 0.3), np.zeros_like(ceiling), ceiling

    def scale(self, spread: Array, mean: Callable[[], Array]) -> Array:
        (delta, kappa), typical = self.dispersion(spread), mean()
        step = (1 + delta + kappa * typical) / 2  # Half of a count's variance, over its mean.
        return np.concatenate([step, np.minimum(step / typical, 2 + kappa)][: 1 + self.free], axis=-1)
