"""The simulated data of the study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.core.streams import streams
from paneldpd.studies.contamination import contaminate, contaminated_subjects

PAPER_DESIGNS = ("as_coded", "as_written")  # The two readings of the paper's truth.
CONTAMINATIONS = ("paper", "gross", "cell")
CLEAN = "none"  # The contamination of a scenario with ε = 0, where all kinds give the same data.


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
        defaults: dict[str, Any] = {"zeta": 1.0, "zeta_is": "mean", "constraints": ()}
        return cls(name=name, **{**defaults, **settings})

    @property
    def frailty_mean(self) -> float:
        if self.zeta_is == "mean":
            return self.zeta
        return 1 / self.zeta

    @property
    def means(self) -> Array:
        """The expected counts (events, intervals) of one subject."""
        curves = np.array(self.times, float) ** np.array(self.b)[:, None]
        return self.frailty_mean * np.array(self.a)[:, None] * np.diff(curves)

    @cached_property
    def truth(self) -> pd.Series:
        """The parameters and totals on the estimator's scale, where the frailty has mean 1."""
        values: dict[str, float] = {}
        for event, (a, b) in enumerate(zip(self.a, self.b, strict=True), start=1):
            values[f"a[{event}]"] = a * self.frailty_mean
            values[f"b[{event}]"] = b
        for event, total in enumerate(self.means.sum(axis=1), start=1):
            values[f"total[{event}]"] = total
        return pd.Series(values)

    def cache(self, epsilon: str) -> str:
        """The folder of this design's cached data and fits at one ε."""
        return f"results/cache/simulation/{self.name}/epsilon={epsilon}"

    def paper_units(self, parameters: Sequence[str]) -> Array:
        """What to multiply parameters by for the paper's scale, with ζ at its true value."""
        return np.array([1 / self.frailty_mean if name.startswith("a[") else 1.0 for name in parameters])


def generate(design: Design, contamination: str, epsilon: float, seed: int, replicates: Sequence[int]) -> Array:
    """Counts (replicates, subjects, events, intervals)."""
    clean = clean_counts(design, seed, replicates)
    return contaminated(design, clean, contamination=contamination, epsilon=epsilon, seed=seed, replicates=replicates)


def clean_counts(design: Design, seed: int, replicates: Sequence[int]) -> Array:
    """A replicate's clean subjects are the same at every ε, which sharpens comparisons across ε."""
    means = design.means
    data_sets = []
    for rng in streams(seed, [design.name], replicates):
        frailties = rng.exponential(size=(design.subjects, 1, 1))
        data_sets.append(rng.poisson(frailties * means))
    return np.stack(data_sets)


def contaminated(
    design: Design, clean: Array, contamination: str, epsilon: float, seed: int, replicates: Sequence[int]
) -> Array:
    """A copy in which the first ⌈εm⌉ subjects are contaminated."""
    counts = clean.copy()
    outliers = contaminated_subjects(epsilon, design.subjects)
    if outliers == 0:
        return counts
    means = design.means
    generators = streams(seed, [design.name, contamination, float(epsilon)], replicates)
    for data_set, rng in zip(counts, generators, strict=True):
        data_set[:outliers] = contaminate(contamination, rng, data_set[:outliers], means)
    return counts


def counts_to_frame(counts: Array, replicates: Sequence[int]) -> pd.DataFrame:
    """A row for each replicate and subject, and a column n[event,interval] for each cell."""
    _, subjects, events, intervals = counts.shape
    cells = [f"n[{event + 1},{interval + 1}]" for event in range(events) for interval in range(intervals)]
    index = pd.MultiIndex.from_product([replicates, range(1, subjects + 1)], names=["replicate", "subject"])
    return pd.DataFrame(counts.reshape(len(index), -1), index=index, columns=cells).reset_index()


def counts_from_frame(frame: pd.DataFrame) -> tuple[Array, Array]:
    """Counts (replicates, cells of all subjects), and the replicates' numbers."""
    replicates = frame["replicate"].unique()
    counts = frame.drop(columns=["replicate", "subject"]).to_numpy()
    return counts.reshape(len(replicates), -1), replicates


def stand_in_sample(seed: int) -> pd.DataFrame:
    """Simulated colds and pneumonia like the paper's 50 unpublished subjects, with ζ as a rate and time in months.

    Six are outliers as the paper describes them: five or six colds in one quarter, no pneumonia, much activity.
    """
    design = Design(
        name="simulated_colds",
        zeta=6.75,
        zeta_is="rate",
        a=(0.82, 0.42),
        b=(0.63, 0.23),
        times=(0, 3, 6, 9, 12),
        subjects=50,
        constraints=(),
    )
    counts = clean_counts(design, seed, replicates=[1])[0]

    rng = next(streams(seed, [design.name, "outliers"], [1]))
    outliers = rng.choice(design.subjects, size=6, replace=False)
    colds = rng.integers(5, 7, size=6)
    quarters = rng.integers(4, size=6)
    counts[outliers, 0, quarters] = colds
    counts[outliers, 1] = 0
    hours = rng.gamma(shape=2, scale=2, size=design.subjects)
    hours[outliers] = rng.uniform(18, 28, size=6)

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
