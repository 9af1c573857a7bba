"""Fit the reference and find its tail in turn, until the units' says settle. Arrays are (B, units)."""

from typing import Any, NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.screening.regression import Units, improved, log_residuals, start, total
from paneldpd.core.screening.tails import say_of, upper_tail

# The search starts without the highest units, so that errors cannot hide each other, and lets back what fits.
_FIRST_TRIM, _SECOND_TRIM = 0.3, 0.05
_SMALLEST_TRIMMED = 7  # Where events are rare, a start without small counts would know nothing of their spread.
_CROWD = 0.2  # A larger share of high units is part of the population, so the search starts again, trimming less.
_ROUNDS, _SETTLED = 15, 0.05
_STRETCH = 0.2  # The change in log mean over which a say's slope is measured.


class Screened(NamedTuple):
    """On units (B, units)."""

    expected: Array
    probability: Array  # Of a value as high, in the data's own tail.
    robustness: Array
    slope: Array  # Of the say, as the log of the expected value rises.
    crowded: Array  # Whether the unit was one of too many high ones to set aside.


def judge(
    units: Units,
    alike: Array,
    period: Array,
    exposure: Array,
    open_to_doubt: Array,
    commonest: float,
    delta: Array | None,
) -> tuple[Screened, Array]:
    """The verdicts, and the reference's δ. Each unit stands for `alike` of the data's."""
    residuals, exposure = log_residuals(units, period), np.broadcast_to(exposure, units.counts.shape)
    found, found_delta = np.zeros((len(Screened._fields), *residuals.shape)), np.zeros((len(residuals), 1))
    verdicts, rows = Screened._make(found), np.arange(len(residuals))
    for trim in (_FIRST_TRIM, _SECOND_TRIM):
        high = residuals[rows] > np.quantile(residuals[rows].repeat(alike, axis=1), 1 - trim, axis=1, keepdims=True)
        robustness = 1.0 - (high & (units.counts >= _SMALLEST_TRIMMED) & open_to_doubt)
        own, fit, live = units, start(units._replace(weights=units.weights * robustness), exposure[rows]), rows
        for done in range(_ROUNDS):
            kept = own._replace(weights=own.weights * robustness)
            for _ in range(max(4 - 2 * done, 1)):
                fit = improved(fit, kept, period, None if delta is None else delta[live])
            tail = upper_tail(kept, fit, open_to_doubt)
            probability, before = tail.probability(), robustness
            robustness = say_of(probability, own.weights, commonest)
            doubted = robustness.min(axis=1) < 1
            going = (np.abs(robustness - before).max(axis=1) > _SETTLED) & doubted & (done < _ROUNDS - 1)
            verdicts.expected[live], verdicts.probability[live], verdicts.robustness[live] = (
                fit.mean,
                probability,
                robustness,
            )
            found_delta[live], verdicts.slope[live] = fit.delta, 0
            if (ended := ~going & doubted).any():
                lenient, strict = (
                    say_of(_only(tail, ended).probability(np.exp(step)), own.weights[ended], commonest)
                    for step in (-_STRETCH, _STRETCH)
                )
                verdicts.slope[live[ended]] = (lenient - strict) / (2 * _STRETCH)
            if not going.any():
                break
            own, fit, robustness, live = _only(own, going), _only(fit, going), robustness[going], live[going]
        if not (crowded := _crowded(units, verdicts.robustness[rows])).any():
            break
        units, rows = _only(units, crowded), rows[crowded]
        verdicts.crowded[rows] = np.maximum(verdicts.crowded[rows], verdicts.robustness[rows] < 0.5)
    return verdicts, found_delta


def _only(arrays: Any, kept: Array) -> Any:
    """A named tuple of arrays, for some of its data sets."""
    return arrays if kept.all() else arrays._make(part[kept] for part in arrays)


def _crowded(units: Units, robustness: Array) -> Array:
    """Whether too large a share lost its say, overall or on one side of a feature."""
    over = units.weights * (1 - robustness - _CROWD)
    sides = np.einsum("bku,bu->bk", units.features > 0, over)
    # Whole units often meet the limit exactly, as 4 of 15 do. Rounding must not decide those.
    return np.hstack([total(over), sides, total(over) - sides]).max(axis=1) > 1 - 1e-6
