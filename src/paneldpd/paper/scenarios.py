"""The simulated data of the study."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.core.streams import streams


@dataclass(frozen=True)
class Design:
    """A truth in the paper's terms. `zeta` is the exponential frailty's mean or its rate, as `zeta_is` says."""

    name: str
    zeta: float
    zeta_is: str
    a: Sequence[float]
    b: Sequence[float]
    times: Sequence[float]
    subjects: int
    constraints: Sequence[str]

    @classmethod
    def from_config(cls, name: str, settings: Mapping[str, Any]) -> "Design":
        return cls(name, **{"zeta": 1.0, "zeta_is": "mean", "constraints": (), **settings})

    @property
    def frailty_mean(self) -> float:
        return self.zeta if self.zeta_is == "mean" else 1 / self.zeta

    @property
    def means(self) -> Array:
        """(events, intervals)."""
        curves = np.array(self.times, float) ** np.array(self.b)[:, None]
        return self.frailty_mean * np.array(self.a)[:, None] * np.diff(curves)

    @cached_property
    def truth(self) -> pd.Series:
        """The parameters and totals on the estimator's scale, where the frailty has mean 1."""
        values: dict[str, float] = {}
        for event, (a, b) in enumerate(zip(self.a, self.b, strict=True), 1):
            values |= {f"a[{event}]": a * self.frailty_mean, f"b[{event}]": b}
        return pd.Series(values | {f"total[{event}]": total for event, total in enumerate(self.means.sum(axis=1), 1)})

    def cache(self, epsilon: str) -> str:
        return f"results/cache/simulation/{self.name}/epsilon={epsilon}"

    def paper_units(self, parameters: Sequence[str]) -> Array:
        """What to multiply parameters by for the paper's scale, with ζ at its true value."""
        return np.array([1 / self.frailty_mean if name.startswith("a[") else 1.0 for name in parameters])


def generate(design: Design, contamination: str, epsilon: float, seed: int, replicates: Sequence[int]) -> Array:
    """Counts (replicates, subjects, events, intervals)."""
    return contaminated(design, clean_counts(design, seed, replicates), contamination, epsilon, seed, replicates)


def clean_counts(design: Design, seed: int, replicates: Sequence[int]) -> Array:
    """A replicate's clean subjects are the same at every ε, which sharpens comparisons across ε."""
    means, generators = design.means, streams(seed, [design.name], replicates)
    return np.stack([rng.poisson(rng.exponential(size=(design.subjects, 1, 1)) * means) for rng in generators])


def contaminated(
    design: Design, clean: Array, contamination: str, epsilon: float, seed: int, replicates: Sequence[int]
) -> Array:
    """A copy in which the first ⌈εm⌉ subjects are contaminated."""
    counts, means = clean.copy(), design.means
    if affected := math.ceil(round(epsilon * design.subjects, 9)):
        for own, rng in zip(
            counts, streams(seed, [design.name, contamination, float(epsilon)], replicates), strict=True
        ):
            if contamination == "cell":
                own[:affected, min(1, len(means) - 1), -1] += rng.poisson(8, affected)
            else:
                mean, shape = {"paper": (1, 1), "gross": (10, 100)}[contamination]
                own[:affected] = rng.poisson(rng.wald(mean, shape, (affected, 1, 1)) * means)
    return counts


def counts_to_frame(counts: Array, replicates: Sequence[int]) -> pd.DataFrame:
    """A row for each replicate and subject, and a column n[event,interval] for each cell."""
    _, subjects, events, intervals = counts.shape
    cells = [f"n[{event + 1},{interval + 1}]" for event in range(events) for interval in range(intervals)]
    index = pd.MultiIndex.from_product([replicates, range(1, subjects + 1)], names=["replicate", "subject"])
    return pd.DataFrame(counts.reshape(len(index), -1), index, cells).reset_index()


def counts_from_frame(frame: pd.DataFrame) -> tuple[Array, Array]:
    """Counts (replicates, cells of all subjects), and the replicates' numbers."""
    replicates = frame["replicate"].unique()
    return frame.iloc[:, 2:].to_numpy().reshape(len(replicates), -1), replicates


def stand_in_sample(seed: int) -> pd.DataFrame:
    """Simulated colds and pneumonia like the paper's 50 unpublished subjects, with ζ as a rate and time in months.

    Six are outliers as the paper describes them: five or six colds in one quarter, no pneumonia, much activity.
    """
    design = Design("simulated_colds", 6.75, "rate", (0.82, 0.42), (0.63, 0.23), (0, 3, 6, 9, 12), 50, ())
    counts = generate(design, "paper", 0, seed, [1])[0]
    rng = next(streams(seed, [design.name, "outliers"], [1]))
    odd = rng.choice(design.subjects, 6, replace=False)
    counts[odd, 0, rng.integers(4, size=6)] = rng.integers(5, 7, 6)
    counts[odd, 1] = 0
    hours = rng.gamma(2, 2, design.subjects)
    hours[odd] = rng.uniform(18, 28, 6)
    subject, event, interval = np.indices(counts.shape).reshape(3, -1)
    return pd.DataFrame(
        {
            "subject": [f"sim{number + 1:02}" for number in subject],
            "event": np.array(["cold", "pneumonia"])[event],
            "start": 3 * interval,
            "end": 3 * interval + 3,
            "count": counts.ravel(),
            "activity_hours": hours.round(1)[subject],
        }
    )
