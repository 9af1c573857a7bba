"""The paper's objective: density power divergence on each subject's whole vector of counts."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from paneldpd.core.arrays import Array
from paneldpd.core.kernels import subjects
from paneldpd.core.kernels.density import log_densities
from paneldpd.core.kernels.quadrature import power_sums
from paneldpd.core.kernels.tables import tables
from paneldpd.core.kernels.terms import allocate_terms
from paneldpd.core.model.baselines import Curvature
from paneldpd.core.objectives.interface import Evaluation, Objective
from paneldpd.core.threads import added, in_parts

NO_TABLE = np.zeros((0, 0, 0))


def log_density(counts: Array, means: Array, r: float) -> Array:
    """Eq. 2: the negative multinomial log f(n), for a frailty of shape r. The last axis is cells."""
    total, mean = counts.sum(axis=-1), means.sum(axis=-1)
    cells = (xlogy(counts, means) - gammaln(counts + 1)).sum(axis=-1)
    return gammaln(r + total) - gammaln(r) + r * np.log(r) - (r + total) * np.log(r + mean) + cells


def divergence(counts: Array, means: Array, r: float, gamma: float, most: int) -> float:
    """Eq. 5 for one subject: V = Σ_n f(n)^(1+γ) − (1 + 1/γ)·f(N)^γ, with every count in n below `most`."""
    if gamma == 0:
        return float(-log_density(counts, means, r))
    outcomes = np.indices((most,) * len(means)).reshape(len(means), -1).T
    power_sum = np.exp((1 + gamma) * log_density(outcomes, means, r)).sum()
    return float(power_sum - (1 + 1 / gamma) * np.exp(gamma * log_density(counts, means, r)))


class Moments(NamedTuple):
    """Sums against f^α of the score u, averaged over subjects."""

    first: Array  # (B, designs, p) ξ = Σ u f^α, times the root of the design's weight
    second: Array  # (B, p, p) Σ uuᵀ f^α


class SubjectDPD(Objective):
    def evaluate(self, x: Array, rows: Array, gamma: float) -> Evaluation:
        return self._evaluation(*self._accumulate(subjects.OBJECTIVE, x, rows, gamma))

    def scores(self, x: Array, rows: Array, gamma: float) -> tuple[Evaluation, Array]:
        sums, curvature = self._accumulate(subjects.SCORES, x, rows, gamma)
        places = self.samples.row[rows] + self.model.layout.subjects * np.arange(len(x))[:, None]
        scores = sums.scores.reshape(places.size, -1).take(places, axis=0)
        return self._evaluation(sums, curvature), self._vector(scores)

    def information(self, x: Array, rows: Array, gamma: float) -> Array:
        return (1 + gamma) * self.moments(x, rows, 1 + gamma).second

    def robustness_weights(self, x: Array, rows: Array, gamma: float) -> Array:
        """f(N)^γ over its expectation, the power sum."""
        layout = self.model.layout
        robustness, lengths = np.ones((len(x), layout.subjects)), np.diff(layout.first_cell)
        means, counts = self.model.cell_means(x), self.samples.counts_of(rows)
        for b, variance in enumerate(self.model.variance(x) if gamma > 0 else []):
            for length in np.unique(lengths):
                cells = layout.first_cell[:-1][lengths == length, None] + np.arange(length)
                power = np.exp(gamma * log_density(counts[b, cells], means[b, cells], 1 / max(variance, 1e-8)))
                robustness[b, lengths == length] = power / np.maximum(
                    power_sums(means[b, cells], 1 + gamma, variance), 1e-300
                )
        return layout.to_cells(robustness)

    def log_densities(self, x: Array, counts: Array, log_means: Array, event: Array) -> Array:
        return log_densities(counts, log_means, float(self.model.variance(x)))

    def constant(self, gamma: float) -> float:
        return -1 / gamma if 0 < gamma < subjects.SMALL_GAMMA else 0.0

    def moments(self, x: Array, rows: Array, alpha: float) -> Moments:
        """The parts of J and K, eqs. 17 and 18."""
        sums, _ = self._accumulate(subjects.MOMENTS, x, rows, alpha - 1)
        return Moments(self._vector(sums.power_gradient) / alpha, self._matrix(sums.hessian) / alpha**2)

    def _accumulate(self, mode: int, x: Array, rows: Array, gamma: float) -> tuple[subjects.Sums, Curvature]:
        model, layout = self.model, self.model.layout
        (coefficients, effects, _), designs = model.split(x), layout.sparse_designs or layout.designs
        effects = layout.sparse.effects(effects) if layout.sparse_designs else effects
        log_baseline, gradient, curvature = model.baseline.log_means(coefficients)
        arrays = (rows, log_baseline, gradient, effects, model.variation(x).kappa[:, 0])
        block_size = coefficients.shape[-1] + effects.shape[-1]
        batch, slots = len(x), layout.events * block_size + 1
        at = subjects.Parameters._make([*map(np.ascontiguousarray, arrays), slots - (not model.distribution.free)])
        scores = np.zeros((batch * (mode == subjects.SCORES), layout.subjects, slots))
        table = tables(round(1 + gamma, 14)) if gamma > 0 or mode == subjects.MOMENTS else NO_TABLE

        def run(first: int, last: int) -> subjects.Sums:
            some = designs._replace(first_cell=designs.first_cell[first : last + 1])
            samples = self.samples._replace(first_row=np.ascontiguousarray(self.samples.first_row[:, first : last + 1]))
            sums = subjects.Sums(
                value=np.zeros(batch),
                size=np.zeros(batch),
                gradient=np.zeros((batch, slots)),
                hessian=np.zeros((batch, slots, slots)),
                pull=np.zeros(log_baseline.shape),
                scores=scores,
                power_gradient=np.zeros((batch * (mode == subjects.MOMENTS), last - first, slots)),
            )
            cells = int(np.diff(some.first_cell).max())
            terms = allocate_terms(cells, layout.events, block_size, not model.distribution.free)
            subjects.accumulate(mode, float(gamma), table, some, samples, at, terms, sums)
            return sums

        parts = in_parts(run, designs.first_cell)
        each = np.concatenate([part.power_gradient for part in parts], axis=1)
        return added(parts, 5)._replace(power_gradient=each), curvature

    def _evaluation(self, sums: subjects.Sums, curvature: Curvature) -> Evaluation:
        hessian = self._matrix(sums.hessian)
        self.model.add_blocks(hessian, curvature(sums.pull))
        return Evaluation(sums.value, sums.size, self._vector(sums.gradient), hessian)

    def _vector(self, raw: Array) -> Array:
        """Drop the kernel's slot for ρ = log r, or turn it into the log variance, −ρ. This overwrites `raw`."""
        raw[..., -1] *= -1
        if self.model.layout.sparse_designs:
            raw = np.concatenate([raw[..., :-1] @ self.model.from_sparse, raw[..., -1:]], axis=-1)
        return raw[..., : self.model.size]

    def _matrix(self, raw: Array) -> Array:
        return self._vector(self._vector(raw).mT).copy()
