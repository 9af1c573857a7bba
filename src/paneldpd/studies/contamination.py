"""The paper's kinds of outlier."""

import math

import numpy as np

from paneldpd.core.arrays import Array

# The mean and shape of a contaminated subject's inverse Gaussian frailty, where a clean subject's has mean 1.
_OUTLYING_FRAILTY = {"paper": (1, 1), "gross": (10, 100)}
_EXTRA_EVENTS = 8  # The mean number that the kind "cell" adds to one count.


def contaminated_subjects(epsilon: float, subjects: int) -> int:
    """⌈εm⌉, as in the paper."""
    return math.ceil(round(epsilon * subjects, 9))  # Rounded, since 0.07 * 100 is just over 7.


def contaminate(kind: str, rng: np.random.Generator, counts: Array, means: Array) -> Array:
    """New counts (subjects, events, intervals) for the contaminated subjects, from their clean counts and means."""
    subjects, events, _ = counts.shape
    if kind == "cell":
        extra = np.zeros_like(counts)
        event = min(1, events - 1)  # The second event type, if there is one.
        extra[:, event, -1] = rng.poisson(_EXTRA_EVENTS, size=subjects)
        return counts + extra
    mean, shape = _OUTLYING_FRAILTY[kind]
    frailties = rng.wald(mean, shape, size=(subjects, 1, 1))
    return rng.poisson(frailties * means)
