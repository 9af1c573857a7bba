"""Combinations of log Γ, ψ and ψ′ that stay accurate as the frailty's shape r grows."""

import math

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper

_STIRLING_FROM = 16


@helper
def _stirling(x: float) -> tuple[float, float, float]:
    """What Stirling's formula leaves of log Γ(x), and its two derivatives, for x ≥ 16."""
    t = 1 / (x * x)
    return (
        (1 / 12 - t * (1 / 360 - t * (1 / 1260 - t * (1 / 1680 - t / 1188)))) / x,
        -t * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t * (1 / 240 - t / 132)))),
        t / x * (1 / 6 - t * (1 / 30 - t * (1 / 42 - t * (1 / 30 - t * 5 / 66)))),
    )


@helper
def normaliser(r: float) -> tuple[float, float, float]:
    """B = r·log r − r − log Γ(r), and its two derivatives in log r."""
    if r >= 16:
        rest, first, second = _stirling(r)
        return math.log(r / (2 * math.pi)) / 2 - rest, 0.5 - r * first, -r * (first + r * second)
    x = r + 16
    _, first, second = _stirling(x)
    digamma, trigamma = math.log(x) - 0.5 / x + first, 1 / x + 0.5 / (x * x) + second
    for k in range(16):
        digamma -= 1 / (r + k)
        trigamma += 1 / ((r + k) * (r + k))
    slope = r * (math.log(r) - digamma)
    return r * math.log(r) - r - math.lgamma(r), slope, slope + r - r * r * trigamma


@helper
def fill_rising(table: Array, variance: float) -> None:
    """Tabulate `rising` for small totals, by its recurrence."""
    table[0, 0] = table[0, 1] = table[0, 2] = 0.0
    for n in range(len(table) - 1):
        share = 1 / (1 + n * variance)
        table[n + 1, 0] = table[n, 0] + math.log1p(n * variance)
        table[n + 1, 1] = table[n, 1] + share
        table[n + 1, 2] = table[n, 2] - share * share


@helper
def rising(table: Array, variance: float, total: int) -> tuple[float, float, float]:
    """log[Γ(r+N) / (Γ(r)·r^N)], r·[ψ(r+N) − ψ(r)] and r²·[ψ′(r+N) − ψ′(r)], with r = 1/variance."""
    known = min(total, len(table) - 1)
    value, first, second = table[known, 0], table[known, 1], table[known, 2]
    if total == known or variance == 0:
        return value, first, second
    rest = _rising_from(1 / variance, known, total - known)
    return value + rest[0], first + rest[1], second + rest[2]


@helper
def real_rising(variance: float, total: float) -> tuple[float, float, float]:
    """`rising` without a table, and for a total that need not be whole."""
    product, first, second = 1.0, 0.0, 0.0
    if total <= _STIRLING_FROM and total == int(total):
        for k in range(int(total)):
            share = 1 / (1 + k * variance)
            product, first, second = product * share, first + share, second - share * share
        return -math.log(product) if total > 1 else 0.0, first, second
    if variance == 0:
        return 0.0, total, -total
    r = 1 / variance
    shift = _STIRLING_FROM if r < _STIRLING_FROM else 0
    for k in range(shift):
        low, high = r / (r + k), r / (r + k + total)
        product, first, second = product * high / low, first + low - high, second + high * high - low * low
    rest = _rising_from(r, shift, total)
    return math.log(product) + rest[0], first + rest[1], second + rest[2]


@helper
def _rising_from(r: float, known: float, more: float) -> tuple[float, float, float]:
    """What `rising` gains from the total `known` to `known + more`, by Stirling's series."""
    low, high = r + known, r + known + more
    growth, gap = math.log1p(more / low), more / (low * high)
    low0, low1, low2 = _stirling(low)
    high0, high1, high2 = _stirling(high)
    return (
        (low - 0.5) * growth + more * (math.log1p((known + more) / r) - 1) + high0 - low0,
        r * (growth + gap / 2 + high1 - low1),
        r * r * (high2 - low2 - gap * (1 + (1 / low + 1 / high) / 2)),
    )
