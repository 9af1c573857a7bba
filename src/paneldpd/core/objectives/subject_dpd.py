"""The paper's objective: density power divergence on each subject's whole vector of counts.

The divergence is that of Basu, Harris, Hjort and Jones (1998). `log_density` and `divergence` state it plainly, and
`SubjectDPD` computes it fast.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from paneldpd.core.arrays import Array
from paneldpd.core.kernels import subjects
from paneldpd.core.kernels.arguments import INFORMATION, SCORES, SMALL_GAMMA, Parameters, Sums, add_sums, zero_sums
from paneldpd.core.kernels.density import log_densities
from paneldpd.core.kernels.quadrature import power_sums
from paneldpd.core.kernels.tables import NO_TABLES, tables
from paneldpd.core.kernels.terms import allocate_terms
from paneldpd.core.objectives.kernel_objective import KernelObjective
from paneldpd.core.threads import in_parts


def log_density(counts: Array, means: Array, r: float) -> Array:
    """Eq. 2: the negative multinomial log f(n), for a frailty of shape r. The last axis is cells."""
    total = counts.sum(axis=-1)
    mean = means.sum(axis=-1)
    cell_terms = (xlogy(counts, means) - gammaln(counts + 1)).sum(axis=-1)
    return gammaln(r + total) - gammaln(r) + r * np.log(r) - (r + total) * np.log(r + mean) + cell_terms


def divergence(counts: Array, means: Array, r: float, gamma: float, most: int) -> float:
    """Eq. 5 for one subject: V = Σ_n f(n)^(1+γ) − (1 + 1/γ)·f(N)^γ, with every count in n below `most`."""
    if gamma == 0:
        return float(-log_density(counts, means, r))
    cells = len(means)
    outcomes = np.indices((most,) * cells).reshape(cells, -1).T
    power_sum = np.exp((1 + gamma) * log_density(outcomes, means, r)).sum()
    return float(power_sum - (1 + 1 / gamma) * np.exp(gamma * log_density(counts, means, r)))


class Moments(NamedTuple):
    """Sums against f^α of the score u, averaged over subjects."""

    first: Array  # (B, designs, p) ξ = Σ u f^α, times the root of the design's weight
    second: Array  # (B, p, p) Σ uuᵀ f^α


class SubjectDPD(KernelObjective):
    def information(self, x: Array, rows: Array, gamma: float) -> Array:
        return (1 + gamma) * self.moments(x, rows, 1 + gamma).second

    def moments(self, x: Array, rows: Array, alpha: float) -> Moments:
        """The parts of J and K, eqs. 17 and 18."""
        sums, _ = self._accumulate(INFORMATION, x, rows, alpha - 1)
        first = self._from_slots(sums.scores) / alpha
        second = self._matrix_from_slots(sums.hessian) / alpha**2
        return Moments(first, second)

    def robustness_weights(self, x: Array, rows: Array, gamma: float) -> Array:
        """f(N)^γ over its expectation, the power sum."""
        layout = self.model.layout
        if gamma == 0:
            return np.ones((len(x), layout.cells))
        means = self.model.cell_means(x)
        counts = self.samples.counts_of(rows)
        powers = np.empty((len(x), layout.subjects))
        for members, cells in self._rectangles():
            for b, variance in enumerate(self.model.variance(x)):
                log_densities = log_density(counts[b, cells], means[b, cells], 1 / max(variance, 1e-8))
                powers[b, members] = np.exp(gamma * log_densities)
        return layout.to_cells(powers / np.maximum(self.power_sums(x, gamma), 1e-300))

    def power_sums(self, x: Array, gamma: float) -> Array:
        """Σf^(1+γ) (B, subjects)."""
        means = self.model.cell_means(x)
        sums = np.empty((len(x), self.model.layout.subjects))
        for members, cells in self._rectangles():
            for b, variance in enumerate(self.model.variance(x)):
                sums[b, members] = power_sums(means[b, cells], 1 + gamma, variance)
        return sums

    def _rectangles(self) -> Iterator[tuple[Array, Array]]:
        """Subjects with equally many cells, and those cells (subjects, cells)."""
        first_cell = self.model.layout.first_cell
        lengths = np.diff(first_cell)
        for length in np.unique(lengths):
            members = np.flatnonzero(lengths == length)
            yield members, first_cell[members, None] + np.arange(length)

    def log_densities(self, x: Array, counts: Array, log_means: Array, event: Array) -> Array:
        return log_densities(counts, log_means, float(self.model.variance(x)))

    def constant(self, gamma: float) -> float:
        if 0 < gamma < SMALL_GAMMA:
            return -1 / gamma
        return 0.0

    def _run_kernel(self, mode: int, at: Parameters, gamma: float) -> Sums:
        layout = self.model.layout
        designs = layout.designs
        if layout.sparse_designs is not None:
            designs = layout.sparse_designs
            at = at._replace(effects=np.ascontiguousarray(layout.sparse.effects(at.effects)))
        block_size = at.baseline_gradient.shape[-1] + at.effects.shape[-1]
        slots = layout.events * block_size + 1
        free_variance = self.model.size > self.model.mean_size

        score_rows = 0
        if mode == SCORES:
            score_rows = layout.subjects
        elif mode == INFORMATION:
            score_rows = len(designs.first_cell) - 1
        scores = np.zeros((len(at.data_sets), score_rows, slots))

        table = NO_TABLES
        if gamma > 0 or mode == INFORMATION:
            table = tables(round(1 + gamma, 14))  # Rounded, so that equal α share their tables.

        def run(first: int, last: int) -> Sums:
            most_cells = int(np.diff(designs.first_cell[first : last + 1]).max())
            terms = allocate_terms(most_cells, layout.events, block_size, fixed_variance=not free_variance)
            sums = zero_sums(at, slots, scores)
            subjects.accumulate(mode, gamma, table, designs, self.samples, at, free_variance, first, last, terms, sums)
            return sums

        return add_sums(in_parts(run, designs.first_cell))

    def _from_slots(self, derivatives: Array) -> Array:
        derivatives[..., -1] *= -1  # The last slot is ρ = log r, and x holds the log variance, −ρ.
        if self.model.layout.sparse_designs is not None:
            of_means = derivatives[..., :-1] @ self.model.from_sparse
            derivatives = np.concatenate([of_means, derivatives[..., -1:]], axis=-1)
        return derivatives[..., : self.model.size]  # A fixed variance has no place in x.

    def _subject_scores(self, sums: Sums, x: Array, rows: Array) -> Array:
        flat_rows = self.samples.row[rows] + self.model.layout.subjects * np.arange(len(x))[:, None]
        scores = sums.scores.reshape(flat_rows.size, -1).take(flat_rows, axis=0)
        return self._from_slots(scores)
