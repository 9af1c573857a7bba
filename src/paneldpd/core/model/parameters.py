"""What a parameter is: its name and meaning, its range, and the scale on which its interval is drawn."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array

LOG_ZERO = -800.0  # A log variance whose exponential is exactly 0.
EFFECT_LIMIT = 12.0  # On a log ratio for one standard deviation of a covariate.

Limits = tuple[Array, Array]


class Wald(NamedTuple):
    """For some parameters of a batch of fits, each (B, k)."""

    estimate: Array
    se: Array
    margin: Array  # Half the width of the interval on the plain scale.
    regular: Array  # Where the error was taken: the estimate, but just above a variance of 0.
    typical_total: Array  # (B, 1) M, a typical subject's events


def log_limits(estimate: Array, margin: Array, shift: Array | float = 0.0) -> Limits:
    """Wald's limits on the scale of log(estimate + shift)."""
    shifted = estimate + shift
    with np.errstate(all="ignore"):
        factor = np.exp(np.where(margin == 0, 0, margin / shifted))
        return shifted / factor - shift, shifted * factor - shift


def _plain_limits(wald: Wald) -> Limits:
    return wald.estimate - wald.margin, wald.estimate + wald.margin


def _positive_limits(wald: Wald) -> Limits:
    return log_limits(wald.estimate, wald.margin)


def _rate_limits(wald: Wald) -> Limits:
    """A rate may be 0, so it is shifted by what it lacks of its standard error."""
    return log_limits(wald.estimate, wald.margin, shift=(wald.se - wald.estimate).clip(0, 1e300))


def _variance_limits(wald: Wald) -> Limits:
    """A variance acts through log(variance + 1/M)."""
    return log_limits(wald.estimate, wald.margin, shift=1 / wald.typical_total)


def _deviation_limits(wald: Wald) -> Limits:
    """Those of its square."""
    lower, upper = _variance_limits(wald._replace(estimate=wald.estimate**2, margin=2 * wald.regular * wald.margin))
    return np.sqrt(lower.clip(min=0)), np.sqrt(upper.clip(min=0))


def _log_odds_limits(wald: Wald) -> Limits:
    """Those of the odds, as of a rate. They are the plain ones unless the standard error is over 1."""
    lower, upper = log_limits(np.ones_like(wald.se), wald.margin, shift=(wald.se - 1).clip(0, 1e300))
    with np.errstate(divide="ignore"):
        return wald.estimate + np.log(lower.clip(min=0)), wald.estimate + np.log(upper)


def _correlation_limits(wald: Wald) -> Limits:
    """Fisher's z, on a range that is wider by the margin, since a latent correlation's error does not vanish at ±1."""
    reach = 1 + wald.margin
    z = np.arctanh(wald.estimate / reach)
    z_margin = wald.margin * reach / (reach**2 - wald.estimate**2)
    return reach * np.tanh(z - z_margin), reach * np.tanh(z + z_margin)


class Scale(NamedTuple):
    limits: Callable[[Wald], Limits]
    least: float = -np.inf
    most: float = np.inf
    reported: Callable[[Array], Array] = np.positive  # From the optimiser's coordinate.
    logged: bool = False  # Whether that is the log of a variance, which reaches 0 only as LOG_ZERO.
    has_error_at_bounds: bool = True


PLAIN = Scale(_plain_limits)
POSITIVE = Scale(_positive_limits, least=0.0)
RATE = Scale(_rate_limits, least=0.0)
VARIANCE = Scale(_variance_limits, least=0.0, reported=np.exp, logged=True)
STANDARD_DEVIATION = Scale(
    _deviation_limits, least=0.0, reported=lambda log: np.exp(log / 2), logged=True, has_error_at_bounds=False
)
LOG_ODDS = Scale(_log_odds_limits, has_error_at_bounds=False)
CORRELATION = Scale(_correlation_limits, least=-1.0, most=1.0, has_error_at_bounds=False)


class Parameter(NamedTuple):
    """One of a distribution's. Its start, floor and ceiling are in the optimiser's coordinate."""

    head: str
    words: str  # For a report.
    scale: Scale
    start: float
    floor: float  # For a logged variance: where a typical subject has one event. It falls as 1/M.
    ceiling: float
    on_floor: str = ""  # What an estimate there means. It follows the parameter's name.
    on_ceiling: str = ""
    of: tuple[int | str, ...] = ()  # Its event types, or a word in their place.
    column: str | None = None  # The covariate's, if it is an effect.
    finding: str = ""  # How a sentence on its value opens, if it merits one. {} is its column, or its event types.
    shown: Callable[[Array], Array] = np.positive  # That value, from the reported one.

    def for_each(self, events: int) -> list["Parameter"]:
        return [self._replace(of=(event,)) for event in range(events)]
