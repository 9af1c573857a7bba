"""Density power divergence (Basu, Harris, Hjort and Jones, 1998) on each count's margin: a composite divergence.

`log_mass` and `divergence` state it plainly, and `CountDPD` computes it fast.
"""

from copy import copy
from typing import Self

import numpy as np
from scipy.special import gammaln

from paneldpd.core.arrays import Array
from paneldpd.core.kernels import counts as kernel
from paneldpd.core.kernels.arguments import INFORMATION, SCORES, SMALL_GAMMA, Parameters, Sums, zero_sums
from paneldpd.core.kernels.tables import NO_TABLES, tables
from paneldpd.core.kernels.terms import allocate_terms
from paneldpd.core.model.layout import distinct_rows
from paneldpd.core.model.means import Model
from paneldpd.core.model.samples import Samples
from paneldpd.core.objectives.kernel_objective import KernelObjective

_EXTREME = 10  # For the start, a count loses weight beyond this multiple of a typical one.


def log_mass(counts: Array, means: Array, delta: Array | float, kappa: Array | float) -> Array:
    """The negative binomial log g(n), with odds s = δ + κμ and shape μ/s."""
    odds = np.maximum(delta + kappa * means, 1e-7)
    r = means / odds
    log_coefficient = gammaln(r + counts) - gammaln(r) - gammaln(counts + 1)
    return log_coefficient + counts * np.log(odds) - (r + counts) * np.log1p(odds)


def divergence(counts: Array, means: Array, delta: Array, kappa: Array, gamma: float, most: int) -> float:
    """For one subject: V = Σ_c [ Σ_n g_c(n)^(1+γ) − (1 + 1/γ)·g_c(n_c)^γ ], with n below `most`."""
    observed = log_mass(counts, means, delta, kappa)
    if gamma == 0:
        return float(-observed.sum())
    outcomes = np.arange(most)[:, None]
    power_sums = np.exp((1 + gamma) * log_mass(outcomes, means, delta, kappa)).sum(axis=0)
    return float((power_sums - (1 + 1 / gamma) * np.exp(gamma * observed)).sum())


class CountDPD(KernelObjective):
    def __init__(self, model: Model, samples: Samples) -> None:
        super().__init__(model, samples)
        weights = model.layout.to_cells(samples.subject_weights())
        data_sets = len(weights)
        self._present = weights > 0  # A resample leaves some cells out.

        def of_present_cells(values: Array) -> Array:
            return np.broadcast_to(values, weights.shape)[self._present]

        data_set = of_present_cells(np.arange(data_sets)[:, None])
        cell = of_present_cells(model.layout.design_cell)
        counts = of_present_cells(samples.counts)
        # Equal counts in equal cells become one entry.
        self._entry, examples = distinct_rows([data_set, cell, counts])
        self.entries = kernel.Entries(
            first=np.searchsorted(data_set[examples], np.arange(data_sets + 1)),
            cell=cell[examples],
            counts=counts[examples].astype(float),
            constant=-gammaln(counts[examples] + 1.0),
            weight=np.bincount(self._entry, weights[self._present]).astype(float),
        )

    def information(self, x: Array, rows: Array, gamma: float) -> Array:
        sums, _ = self._accumulate(INFORMATION, x, rows, gamma)
        # Where all means are equal only δ + κμ is known, which must not cost the means their errors.
        return self._matrix_from_slots(sums.hessian) * (1 + 1e-8 * np.eye(self.model.size))

    def robustness_weights(self, x: Array, rows: Array, gamma: float) -> Array:
        """g(n)^γ over its value at the mean."""
        means = self.model.cell_means(x)
        variation = self.model.variation(x)
        delta = variation.delta[:, self.model.layout.cell_event]
        kappa = variation.kappa[:, self.model.layout.cell_event]
        observed = log_mass(self.samples.counts_of(rows), means, delta, kappa)
        at_mean = log_mass(np.ceil(means), means, delta, kappa)
        return np.exp(gamma * (observed - at_mean))

    def log_densities(self, x: Array, counts: Array, log_means: Array, event: Array) -> Array:
        variation = self.model.variation(x)
        return log_mass(counts, np.exp(log_means), variation.delta[event], variation.kappa[event]).sum(axis=-1)

    def constant(self, gamma: float) -> float:
        if 0 < gamma < SMALL_GAMMA:
            return -self.model.layout.cells / self.model.layout.subjects / gamma
        return 0.0

    def resistant(self) -> Self:
        """With many visits most subjects may have a wrong count, so down-weight the counts themselves."""
        excess = np.maximum(self.entries.counts / (_EXTREME * (self._typical_counts() + 0.5)), 1)
        squared = excess * excess
        damped = copy(self)
        damped.entries = self.entries._replace(weight=self.entries.weight / squared**2)
        return damped

    def _typical_counts(self) -> Array:
        """For each entry, from the mean log(1 + n) of its data set and event type, which no single count can rule."""
        layout = self.model.layout
        designs = layout.designs
        entries = self.entries
        data_set = np.repeat(np.arange(len(entries.first) - 1), np.diff(entries.first))
        group = data_set * layout.events + designs.event[entries.cell]

        def group_sum(values: Array | float) -> Array:
            return np.bincount(group, entries.weight * values)[group]

        lengths = (layout.ends - layout.starts)[designs.interval]
        exposure = (lengths * np.exp(designs.offset))[entries.cell]
        weight = group_sum(1.0)
        at_mean_exposure = np.expm1(group_sum(np.log1p(entries.counts)) / weight)
        return at_mean_exposure * exposure * weight / group_sum(exposure)

    def _run_kernel(self, mode: int, at: Parameters, gamma: float) -> Sums:
        layout = self.model.layout
        slots = self.model.mean_size + 2 * layout.events
        score_rows = len(self.entries.cell) if mode == SCORES else 0
        sums = zero_sums(at, slots, np.zeros((score_rows, 3)))
        table = tables(round(1 + gamma, 14)) if gamma > 0 else NO_TABLES
        terms = allocate_terms(cells=1, events=0, block_size=0)
        work = kernel.allocate_scratch(layout.events, self.model.block_size)
        kernel.accumulate(mode, gamma, table, layout.designs, self.entries, at, terms, work, sums)
        return sums

    def _from_slots(self, derivatives: Array) -> Array:
        return derivatives[..., : self.model.size]  # A fixed κ has no place in x.

    def _subject_scores(self, sums: Sums, x: Array, rows: Array) -> Array:
        model = self.model
        layout = model.layout
        by_cell = np.zeros((*self._present.shape, 3))
        by_cell[self._present] = sums.scores[self._entry]
        d_eta, d_delta, d_kappa = np.moveaxis(by_cell[rows], -1, 0)

        has_event = layout.cell_event == np.arange(layout.events)[:, None]  # (events, cells)
        of_means = model.subject_gradients(model.slopes(x, layout.design_cell), d_eta)
        of_delta = layout.subject_sums(d_delta[:, None] * has_event).mT
        of_kappa = layout.subject_sums(d_kappa[:, None] * has_event).mT
        return self._from_slots(np.concatenate([of_means, of_delta, of_kappa], axis=2))
