"""Density power divergence on each count's own margin: a composite divergence."""

from copy import copy
from typing import Self

import numpy as np
from scipy.special import gammaln

from paneldpd.core.arrays import Array
from paneldpd.core.kernels import counts as kernel
from paneldpd.core.kernels.subjects import SMALL_GAMMA
from paneldpd.core.kernels.tables import tables
from paneldpd.core.kernels.terms import allocate_terms
from paneldpd.core.model.baselines import Curvature
from paneldpd.core.model.layout import distinct_rows
from paneldpd.core.model.means import Model
from paneldpd.core.model.samples import Samples
from paneldpd.core.objectives.interface import Evaluation, Objective
from paneldpd.core.objectives.subject_dpd import NO_TABLE


def log_mass(counts: Array, means: Array, delta: Array | float, kappa: Array | float) -> Array:
    """The negative binomial log g(n), with odds s = δ + κμ and shape μ/s."""
    odds = np.maximum(delta + kappa * means, 1e-7)
    r = means / odds
    return (
        gammaln(r + counts) - gammaln(r) - gammaln(counts + 1) + counts * np.log(odds) - (r + counts) * np.log1p(odds)
    )


def divergence(counts: Array, means: Array, delta: Array, kappa: Array, gamma: float, most: int) -> float:
    """For one subject: V = Σ_c [ Σ_n g_c(n)^(1+γ) − (1 + 1/γ)·g_c(n_c)^γ ], with n below `most`."""
    if gamma == 0:
        return float(-log_mass(counts, means, delta, kappa).sum())
    power_sums = np.exp((1 + gamma) * log_mass(np.arange(most)[:, None], means, delta, kappa)).sum(axis=0)
    return float((power_sums - (1 + 1 / gamma) * np.exp(gamma * log_mass(counts, means, delta, kappa))).sum())


class CountDPD(Objective):
    def __init__(self, model: Model, samples: Samples) -> None:
        super().__init__(model, samples)
        weights = model.layout.to_cells(samples.subject_weights())
        self._used, data_set = weights > 0, np.arange(len(weights))[:, None]
        parts = (data_set, model.layout.design_cell, samples.counts)
        columns = [np.broadcast_to(part, weights.shape)[self._used] for part in parts]
        self._entry, examples = distinct_rows(columns)  # Equal counts in equal cells become one entry.
        owner, cell, count = (column[examples] for column in columns)
        self.entries = kernel.Entries(
            first=np.searchsorted(owner, np.arange(len(weights) + 1)),
            cell=cell,
            counts=count.astype(float),
            constant=-gammaln(count + 1.0),
            weight=np.bincount(self._entry, weights[self._used]).astype(float),
        )

    def evaluate(self, x: Array, rows: Array, gamma: float) -> Evaluation:
        return self._evaluation(*self._accumulate(kernel.OBJECTIVE, x, rows, gamma))

    def information(self, x: Array, rows: Array, gamma: float) -> Array:
        matrix = self._accumulate(kernel.INFORMATION, x, rows, gamma)[0].hessian[
            :, : self.model.size, : self.model.size
        ]
        # Where all means are alike only δ + κμ is known, which must not cost the means their errors.
        return matrix * (1 + 1e-8 * np.eye(self.model.size))

    def scores(self, x: Array, rows: Array, gamma: float) -> tuple[Evaluation, Array]:
        model, layout = self.model, self.model.layout
        sums, curvature = self._accumulate(kernel.SCORES, x, rows, gamma)
        cells = np.zeros((*self._used.shape, 3))
        cells[self._used] = sums.scores[self._entry]
        pull, *spread = np.moveaxis(cells[rows], -1, 0)
        parts = [model.subject_gradients(model.slopes(x, layout.design_cell), pull)]
        for own in spread:
            parts.append(layout.subject_sums(own[:, None] * (layout.cell_event == np.c_[: layout.events])).mT)
        return self._evaluation(sums, curvature), np.concatenate(parts, axis=2)[..., : model.size]

    def robustness_weights(self, x: Array, rows: Array, gamma: float) -> Array:
        """g(n)^γ over its value at the mean."""
        means = self.model.cell_means(x)
        distribution = [part[:, self.model.layout.cell_event] for part in self.model.variation(x)[:2]]
        return np.exp(
            gamma
            * (
                log_mass(self.samples.counts_of(rows), means, *distribution)
                - log_mass(np.ceil(means), means, *distribution)
            )
        )

    def log_densities(self, x: Array, counts: Array, log_means: Array, event: Array) -> Array:
        return log_mass(counts, np.exp(log_means), *(part[event] for part in self.model.variation(x)[:2])).sum(axis=-1)

    def constant(self, gamma: float) -> float:
        layout = self.model.layout
        return -layout.cells / layout.subjects / gamma if 0 < gamma < SMALL_GAMMA else 0.0

    def resistant(self) -> Self:
        """With many visits most subjects may have a wrong count, so weigh down the counts themselves."""
        layout, entries, damped = self.model.layout, self.entries, copy(self)
        designs = layout.designs
        exposure = ((layout.ends - layout.starts)[designs.interval] * np.exp(designs.offset))[entries.cell]
        owner = np.repeat(np.arange(len(entries.first) - 1), np.diff(entries.first))
        group = owner * layout.events + designs.event[entries.cell]
        # The count that has the group's mean log(1 + n), which no single count can rule.
        weight, logs, exposed = (
            np.bincount(group, entries.weight * part)[group] for part in (1, np.log1p(entries.counts), exposure)
        )
        typical = np.expm1(logs / weight) * exposure * weight / exposed
        excess = np.maximum(entries.counts / (10 * (typical + 0.5)), 1)
        damped.entries = entries._replace(weight=entries.weight / (excess * excess) ** 2)
        return damped

    def _accumulate(self, mode: int, x: Array, rows: Array, gamma: float) -> tuple[kernel.Sums, Curvature]:
        model, layout = self.model, self.model.layout
        coefficients, effects, _ = model.split(x)
        log_baseline, gradient, curvature = model.baseline.log_means(coefficients)
        at = kernel.Parameters._make(
            map(np.ascontiguousarray, (rows, log_baseline, gradient, effects, *model.variation(x)[:2]))
        )
        batch, slots = len(x), model.mean_size + 2 * layout.events
        sums = kernel.Sums(
            value=np.zeros(batch),
            size=np.zeros(batch),
            gradient=np.zeros((batch, slots)),
            hessian=np.zeros((batch, slots, slots)),
            pull=np.zeros(log_baseline.shape),
            scores=np.zeros((len(self.entries.cell) * (mode == kernel.SCORES), 3)),
        )
        table = tables(round(1 + gamma, 14)) if gamma > 0 else NO_TABLE
        work = kernel.allocate_scratch(layout.events, model.block_size)
        kernel.accumulate(
            mode, float(gamma), table, layout.designs, self.entries, at, allocate_terms(1, 0, 0), work, sums
        )
        return sums, curvature

    def _evaluation(self, sums: kernel.Sums, curvature: Curvature) -> Evaluation:
        size = self.model.size
        hessian = sums.hessian[:, :size, :size].copy()
        self.model.add_blocks(hessian, curvature(sums.pull))
        return Evaluation(sums.value, sums.size, sums.gradient[:, :size].copy(), hessian)
