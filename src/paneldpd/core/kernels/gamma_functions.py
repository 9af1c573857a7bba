"""Combinations of log Γ, ψ and ψ′ that stay accurate as the frailty's shape r grows."""

import math

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper

_STIRLING_FROM = 16  # From here on, five terms of the series reach double precision.


@helper
def _stirling(x: float) -> tuple[float, float, float]:
    """What Stirling's formula leaves of log Γ(x) (DLMF 5.11.1), and its two derivatives, for x ≥ 16."""
    t = 1 / (x * x)
    value = (1 / 12 - t * (1 / 360 - t * (1 / 1260 - t * (1 / 1680 - t / 1188)))) / x
    first = -t * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t * (1 / 240 - t / 132))))
    second = t / x * (1 / 6 - t * (1 / 30 - t * (1 / 42 - t * (1 / 30 - t * 5 / 66))))
    return value, first, second


@helper
def normaliser(r: float) -> tuple[float, float, float]:
    """The gamma density's log constant, r·log r − r − log Γ(r), and its two derivatives in log r."""
    if r >= _STIRLING_FROM:
        remainder, first, second = _stirling(r)
        value = math.log(r / (2 * math.pi)) / 2 - remainder
        return value, 0.5 - r * first, -r * (first + r * second)

    # Take ψ and ψ′ where the series holds, and come down to r by their recurrences.
    x = r + _STIRLING_FROM
    _, first, second = _stirling(x)
    digamma = math.log(x) - 0.5 / x + first
    trigamma = 1 / x + 0.5 / (x * x) + second
    for k in range(_STIRLING_FROM):
        digamma -= 1 / (r + k)
        trigamma += 1 / ((r + k) * (r + k))
    value = r * math.log(r) - r - math.lgamma(r)
    d_rho = r * (math.log(r) - digamma)
    return value, d_rho, d_rho + r - r * r * trigamma


@helper
def fill_rising(table: Array, variance: float) -> None:
    """Tabulate `rising` for small totals, by its recurrence."""
    for column in range(3):
        table[0, column] = 0.0
    for n in range(len(table) - 1):
        ratio = 1 / (1 + n * variance)
        table[n + 1, 0] = table[n, 0] + math.log1p(n * variance)
        table[n + 1, 1] = table[n, 1] + ratio
        table[n + 1, 2] = table[n, 2] - ratio * ratio


@helper
def rising(table: Array, variance: float, total: int) -> tuple[float, float, float]:
    """The log of a rising factorial, and its derivatives, scaled so as to stay finite as r = 1/variance grows.

    They are log[Γ(r+N) / (Γ(r)·r^N)], r·[ψ(r+N) − ψ(r)] and r²·[ψ′(r+N) − ψ′(r)].
    """
    tabulated = min(total, len(table) - 1)
    value = table[tabulated, 0]
    digamma = table[tabulated, 1]
    trigamma = table[tabulated, 2]
    if total == tabulated or variance == 0:
        return value, digamma, trigamma
    more_value, more_digamma, more_trigamma = _rising_gain(1 / variance, tabulated, total - tabulated)
    return value + more_value, digamma + more_digamma, trigamma + more_trigamma


@helper
def real_rising(variance: float, total: float) -> tuple[float, float, float]:
    """`rising` without a table, and for a total that need not be whole."""
    product = 1.0
    digamma = 0.0
    trigamma = 0.0
    if total <= _STIRLING_FROM and total == int(total):
        for k in range(int(total)):
            ratio = 1 / (1 + k * variance)
            product *= ratio
            digamma += ratio
            trigamma -= ratio * ratio
        if total <= 1:  # Most counts are, and the log is slow.
            return 0.0, digamma, trigamma
        return -math.log(product), digamma, trigamma
    if variance == 0:
        return 0.0, total, -total

    # Move r and r + N up to where Stirling's series holds.
    r = 1 / variance
    shift = _STIRLING_FROM if r < _STIRLING_FROM else 0
    for k in range(shift):
        low = r / (r + k)
        high = r / (r + k + total)
        product = product * high / low
        digamma = digamma + low - high
        trigamma = trigamma + high * high - low * low
    more_value, more_digamma, more_trigamma = _rising_gain(r, shift, total)
    return math.log(product) + more_value, digamma + more_digamma, trigamma + more_trigamma


@helper
def _rising_gain(r: float, start: float, more: float) -> tuple[float, float, float]:
    """What `rising` gains from the total `start` to `start + more`, by Stirling's series."""
    low = r + start
    high = r + start + more
    log_ratio = math.log1p(more / low)
    inverse_gap = more / (low * high)  # 1/low − 1/high, without the cancellation.
    low_value, low_first, low_second = _stirling(low)
    high_value, high_first, high_second = _stirling(high)
    value = (low - 0.5) * log_ratio + more * (math.log1p((start + more) / r) - 1) + high_value - low_value
    digamma = r * (log_ratio + inverse_gap / 2 + high_first - low_first)
    trigamma = r * r * (high_second - low_second - inverse_gap * (1 + (1 / low + 1 / high) / 2))
    return value, digamma, trigamma
