"""All that the search, the covariance, the constraints and the bootstrap know of an objective."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.model.layout import Layout
from paneldpd.core.model.means import Model
from paneldpd.core.model.mixtures import Gammas
from paneldpd.core.model.samples import Samples

NOISE = 1e-9  # A quadrature's usual error, relative to the objective's size.


class Evaluation(NamedTuple):
    value: Array  # (B,) up to a constant
    size: Array  # (B,) the scale of the value: 1 for a log-likelihood
    gradient: Array  # (B, p)
    hessian: Array  # (B, p, p)


class RobustnessWeights(NamedTuple):
    counts: Array  # (data sets or 1, cells)
    subjects: Array  # (data sets or 1, subjects) it multiplies the subject's V
    count_slopes: Array  # The derivatives of those, as the log of what is expected rises.
    subject_slopes: Array

    @classmethod
    def full(cls, layout: Layout) -> "RobustnessWeights":
        """Those of the plain MLE."""
        return cls(
            counts=np.ones((1, layout.cells)),
            subjects=np.ones((1, layout.subjects)),
            count_slopes=np.zeros((1, layout.cells)),
            subject_slopes=np.zeros((1, layout.subjects)),
        )

    @property
    def screened(self) -> Array:
        """For each data set, whether any weight is below 1."""
        return np.minimum(self.counts.min(axis=1), self.subjects.min(axis=1)) < 1

    def of(self, rows: Array) -> "RobustnessWeights":
        """Those of the data sets `rows`."""
        return RobustnessWeights._make(part[rows % len(part)] for part in self)


class Objective(ABC):
    """The mean over subjects of some V, for a batch of data sets. x (B, p) belongs to the data sets `rows` (B,)."""

    noise = NOISE

    def __init__(self, model: Model, samples: Samples) -> None:
        self.model = model
        self.samples = samples

    @abstractmethod
    def evaluate(self, x: Array, rows: Array, gamma: float) -> Evaluation:
        """The value and its derivatives."""

    @abstractmethod
    def scores(self, x: Array, rows: Array, gamma: float) -> tuple[Evaluation, Array]:
        """The same, and each subject's ∇V (B, subjects, p)."""

    @abstractmethod
    def information(self, x: Array, rows: Array, gamma: float) -> Array:
        """What the Hessian estimates, in a form that stays positive away from an interior minimum."""

    @abstractmethod
    def robustness_weights(self, x: Array, rows: Array, gamma: float) -> Array:
        """The weight (B, cells) that each count has in the fit, where a typical one has 1."""

    @abstractmethod
    def log_densities(self, x: Array, counts: Array, log_means: Array, event: Array) -> Array:
        """Of `counts` (outcomes, cells), for a subject whose cells have these log means and event types."""

    def values(self, x: Array, rows: Array) -> Array:
        """A likelihood's V for each subject (B, subjects), but for terms that are free of the model."""
        raise NotImplementedError

    def posterior(self, x: Array, cell: int, event: int) -> Gammas:
        """An event type's frailty given the group that holds `cell`, if a quadrature gives it. x is (1, p)."""
        raise NotImplementedError

    def chosen_weights(self, rows: Array) -> Array | None:
        """The robustness weights (B, cells), if they were settled before the fit and some are below 1."""
        return None

    def constant(self, gamma: float) -> float:
        """What `evaluate` leaves out of the value."""
        return 0.0

    def feedback(self, x: Array, rows: Array) -> Array | None:
        """If the objective was adapted to the data: the matrix (B, p, p) by which that magnifies an error in x."""
        return None

    def resistant(self) -> Self:
        """The objective from which to find a start. Subjects with extreme totals have been down-weighted already."""
        return self
