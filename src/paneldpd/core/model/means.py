"""The model: from the optimiser's coordinates x (..., p) to means, reported parameters and the objective.

x holds one block for each event type (baseline coefficients, then effects of the standardised covariates)
and, with gamma frailty, the log of its variance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.kernels import subjects as divergence
from paneldpd.core.kernels.tables import tables
from paneldpd.core.kernels.terms import allocate_terms
from paneldpd.core.model.baselines import Baseline, Curvature
from paneldpd.core.model.layout import Layout
from paneldpd.core.model.samples import Samples

FIXED_VARIANCE = {"exponential": 1.0, "none": 0.0}
LOG_ZERO = -800.0  # A log variance whose exponential is exactly 0.
_UNUSED_TABLE = np.zeros((0, 0, 0))


class Evaluation(NamedTuple):
    value: Array  # (B,)
    size: Array  # (B,) the scale of the value
    gradient: Array  # (B, p)
    hessian: Array  # (B, p, p)


class Moments(NamedTuple):
    """Sums against f^α of the score u, averaged over subjects."""

    first: Array  # (B, designs, p) ξ = Σ u f^α, times the root of the design's weight
    second: Array  # (B, p, p) Σ uuᵀ f^α
    size: Array  # (B,) Σ f^α


@dataclass(frozen=True)
class Model:
    layout: Layout
    baseline: Baseline
    frailty: str

    @property
    def block_size(self) -> int:
        return len(self.baseline.names) + len(self.layout.covariate_centre)

    @property
    def free_variance(self) -> bool:
        return self.frailty not in FIXED_VARIANCE

    @property
    def size(self) -> int:
        return self.layout.events * self.block_size + self.free_variance

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """Baseline coefficients (..., events, k), effects (..., events, covariates) and the variance."""
        events, coefficients = self.layout.events, len(self.baseline.names)
        blocks = x[..., : events * self.block_size].reshape(*x.shape[:-1], events, self.block_size)
        variance = np.exp(x[..., -1]) if self.free_variance else np.full(x.shape[:-1], FIXED_VARIANCE[self.frailty])
        return blocks[..., :coefficients], blocks[..., coefficients:], variance

    def join(self, coefficients: Array, effects: Array | float, last: Array | float) -> Array:
        leading = coefficients.shape[:-2]
        blocks = np.empty((*leading, self.layout.events, self.block_size))
        blocks[..., : coefficients.shape[-1]], blocks[..., coefficients.shape[-1] :] = coefficients, effects
        x = blocks.reshape(*leading, self.layout.events * self.block_size)
        return np.concatenate([x, np.broadcast_to(last, leading)[..., None]], axis=-1) if self.free_variance else x

    def scale(self, x: Array) -> Array:
        """The size of a large step in each coordinate."""
        return self.join(self.baseline.scale(self.split(x)[0]), 1.0, 1.0)

    def factor(self, x: Array, covariates: Array | float = 0.0) -> Array:
        """What turns the baseline into the mean (..., events) at given covariates and unit exposure."""
        standard = (covariates - self.layout.covariate_centre) / self.layout.covariate_scale
        return np.exp((self.split(x)[1] * standard).sum(axis=-1) - self.layout.offset_centre)

    def reported(self, x: Array) -> Array:
        """The parameters that users see, in the data's units."""
        coefficients, effects, variance = self.split(x)
        baseline = self.baseline.reported(coefficients, self.factor(x))
        return self.join(baseline, effects / self.layout.covariate_scale, variance)

    def totals(self, x: Array) -> Array:
        """Expected counts over the window (..., events), at covariates 0."""
        return self.baseline.total(self.split(x)[0]) * self.factor(x)

    def log_cell_means(self, x: Array) -> Array:
        """η (B, cells) for every subject's cells."""
        return np.take(self.log_design_means(x), self.layout.design_cell, axis=1)

    def log_design_means(self, x: Array) -> Array:
        """η for the cells of the distinct designs."""
        coefficients, effects, _ = self.split(x)
        designs = self.layout.designs
        log_means = self.baseline.log_means(coefficients)[0][:, designs.event, designs.interval] + designs.offset
        for column, values in enumerate(designs.covariates):
            log_means += effects[:, designs.event, column] * values
        return log_means

    @staticmethod
    def objective(value: Array, gamma: float) -> Array:
        """The mean of V, from a value that may have left out its constant."""
        return value - 1 / gamma if 0 < gamma < divergence.SMALL_GAMMA else value

    def evaluate(self, x: Array, samples: Samples, index: Array, gamma: float) -> Evaluation:
        return self._evaluation(*self._accumulate(divergence.OBJECTIVE, x, samples, index, gamma))

    def evaluate_with_meat(self, x: Array, samples: Samples, index: Array, gamma: float) -> tuple[Evaluation, Array]:
        """The objective, and the mean over subjects of ∇V∇Vᵀ."""
        sums, curvature = self._accumulate(divergence.SANDWICH, x, samples, index, gamma)
        return self._evaluation(sums, curvature), self._matrix(sums.meat)

    def moments(self, x: Array, samples: Samples, index: Array, alpha: float) -> Moments:
        sums, _ = self._accumulate(divergence.MOMENTS, x, samples, index, alpha - 1)
        return Moments(self._vector(sums.power_gradient) / alpha, self._matrix(sums.hessian) / alpha**2, sums.size)

    def mean_information(self, x: Array, samples: Samples, index: Array) -> Array:
        """The mean over subjects of Σ_c μ_c ∇η_c∇η_cᵀ: how far the parameters, bar the variance, move the means."""
        poisson = Model(self.layout, self.baseline, "none")
        return poisson._matrix(poisson._accumulate(divergence.OBJECTIVE, x, samples, index, 0.0)[0].hessian)

    def _accumulate(
        self, mode: int, x: Array, samples: Samples, index: Array, gamma: float
    ) -> tuple[divergence.Sums, Curvature]:
        coefficients, effects, variance = self.split(x)
        log_baseline, gradient, curvature = self.baseline.log_means(coefficients)
        arrays = (np.ascontiguousarray(part) for part in (index, log_baseline, gradient, effects, variance))
        at = divergence.Parameters._make([*arrays, self.size])
        designs, batch, slots = self.layout.designs, len(x), self.layout.events * self.block_size + 1
        sums = divergence.Sums(
            value=np.zeros(batch),
            size=np.zeros(batch),
            gradient=np.zeros((batch, slots)),
            hessian=np.zeros((batch, slots, slots)),
            pull=np.zeros(log_baseline.shape),
            meat=np.zeros((batch * (mode == divergence.SANDWICH), slots, slots)),
            power_gradient=np.zeros((batch * (mode == divergence.MOMENTS), len(designs.first_cell) - 1, slots)),
        )
        table = tables(round(1 + gamma, 14)) if gamma > 0 or mode == divergence.MOMENTS else _UNUSED_TABLE
        terms = allocate_terms(
            int(np.diff(designs.first_cell).max()), self.layout.events, self.block_size, not self.free_variance
        )
        divergence.accumulate(mode, float(gamma), table, designs, samples, at, terms, sums)
        return sums, curvature

    def _evaluation(self, sums: divergence.Sums, curvature: Curvature) -> Evaluation:
        hessian, blocks = self._matrix(sums.hessian), curvature(sums.pull)
        for event in range(self.layout.events):
            block = slice(event * self.block_size, event * self.block_size + blocks.shape[-1])
            hessian[:, block, block] += blocks[:, event]
        return Evaluation(sums.value, sums.size, self._vector(sums.gradient), hessian)

    def _vector(self, raw: Array) -> Array:
        """Drop the kernel's slot for ρ = log r, or turn it into the log variance, −ρ."""
        vector = raw[..., : self.size].copy()
        if self.free_variance:
            vector[..., -1] *= -1
        return vector

    def _matrix(self, raw: Array) -> Array:
        matrix = raw[:, : self.size, : self.size].copy()
        if self.free_variance:
            matrix[:, -1, :-1] *= -1
            matrix[:, :-1, -1] *= -1
        return matrix
