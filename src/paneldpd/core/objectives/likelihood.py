"""The likelihood in which each count and each subject has a *say* from 0 to 1. The default estimator minimises it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from paneldpd.core.arrays import Array, group_sums
from paneldpd.core.kernels.density import negative_binomials
from paneldpd.core.model.means import Model
from paneldpd.core.model.samples import Samples
from paneldpd.core.objectives.interface import Evaluation
from paneldpd.core.objectives.subject_dpd import SubjectDPD


def divergence(counts: Array, means: Array, say: Array, r: float) -> float:
    """For one subject: V = −log E Π_c Poisson(n_c; Z·μ_c)^say_c, over its frailty Z of shape r.

    With every say 1 that is −log f. A say of 0 leaves the count out, as if it had not been observed.
    """
    total, mean = say @ counts, say @ means
    cells = say @ (xlogy(counts, means) - gammaln(counts + 1))
    return float(-(gammaln(r + total) - gammaln(r) + r * np.log(r) - (r + total) * np.log(r + mean) + cells))


class Say(NamedTuple):
    counts: Array  # (data sets, cells)
    subjects: Array  # (data sets, subjects) it multiplies the subject's V
    count_slopes: Array  # The derivatives of those, as the log of what is expected rises.
    subject_slopes: Array


class WeightedLikelihood(SubjectDPD):
    """γ has no part in it."""

    def __init__(self, model: Model, samples: Samples, say: Say) -> None:
        super().__init__(model, samples)
        self._say = say
        self._screened: Array = np.minimum(say.counts.min(axis=1), say.subjects.min(axis=1)) < 1

    def evaluate(self, x: Array, rows: Array, gamma: float) -> Evaluation:
        # Data sets in which every count has its full say get the plain likelihood's kernel, and its very numbers.
        own = self._screened[rows]
        if own.all():
            return self._weighted(x, rows)[0]
        found = super().evaluate(x, rows, 0.0)
        if own.any():
            for part, new in zip(found, self._weighted(x[own], rows[own])[0], strict=True):
                part[own] = new
        return found

    def scores(self, x: Array, rows: Array, gamma: float) -> tuple[Evaluation, Array]:
        found, scores = super().scores(x, rows, 0.0)
        if (own := self._screened[rows]).any():
            weighted, scores[own] = self._weighted(x[own], rows[own])
            for part, new in zip(found, weighted, strict=True):
                part[own] = new
        return found, scores

    def say(self, x: Array, rows: Array, gamma: float) -> Array:
        return self._say.counts[rows] * self.model.layout.to_cells(self._say.subjects[rows])

    def chosen_weights(self, rows: Array) -> Array | None:
        return self.say(np.empty(0), rows, 0.0) if self._screened[rows].any() else None

    def feedback(self, x: Array, rows: Array) -> Array | None:
        """A mean that is high by chance lets in more of the borderline counts, which raise it further."""
        if not self._screened[rows].any():
            return None
        model, layout, say = self.model, self.model.layout, Say._make(part[rows] for part in self._say)
        counts, slopes = self.samples.counts_of(rows), model.slopes(x, layout.design_cell)
        means, variance = np.exp(model.log_cell_means(x)), model.variance(x)[:, None]
        total, mean = layout.subject_sums(say.counts * counts), layout.subject_sums(say.counts * means)
        precision = 1 / (1 + variance * mean)
        weight, frailty = layout.to_cells(say.subjects * precision), layout.to_cells((1 + variance * total) * precision)
        pull = weight * say.count_slopes * np.maximum(counts - frailty * means, 0)
        excess = np.maximum(total / np.maximum(mean, 1e-300) - 1, 0)
        pull += layout.to_cells(say.subject_slopes * precision * excess) * say.counts * means
        gain, information = self._blocks(slopes, pull), self._blocks(slopes, weight * say.counts * means)
        matrix = np.tile(np.eye(model.size), (len(x), 1, 1))
        model.add_blocks(matrix, np.linalg.pinv(np.nan_to_num(information), 1e-13, hermitian=True) @ gain)
        return matrix

    def _blocks(self, slopes: Array, weights: Array) -> Array:
        """Σ_c weight_c·∇η_c∇η_cᵀ for each event type (B, events, k, k)."""
        layout = self.model.layout
        owns = (layout.cell_event == event for event in range(layout.events))
        return np.stack([(slopes * (weights * own)[:, None]) @ slopes.mT for own in owns], axis=1)

    @cached_property
    def _weights(self) -> Array:
        return self.samples.subject_weights() * self._say.subjects

    def _weighted(self, x: Array, rows: Array) -> tuple[Evaluation, Array]:
        model, layout, size = self.model, self.model.layout, self.model.mean_size
        say, weight, counts = self._say.counts[rows], self._weights[rows], self.samples.counts_of(rows)
        log_means, slopes = model.log_cell_means(x), model.slopes(x, layout.design_cell)
        seen, due = say * counts, say * np.exp(log_means)
        total, mean, variance = layout.subject_sums(seen), layout.subject_sums(due), model.variance(x)[:, None]
        log_total, _, turn, _, _, turn_turn = negative_binomials(mean, variance[:, 0], total)
        value = -log_total - layout.subject_sums(seen * log_means - say * gammaln(counts + 1))

        empty = 1 / (1 + variance * mean)
        frailty = (1 + variance * total) * empty  # Its mean, given the subject's counts.
        bend = layout.to_cells(frailty) * due
        scores = np.concatenate([model.subject_gradients(slopes, bend - seen), turn[..., None]], axis=2)
        along, cell_weight = model.subject_gradients(slopes, due), layout.to_cells(weight)

        hessian = np.empty((len(x), size + 1, size + 1))
        hessian[:, :size, :size] = -(along.mT * (weight * variance * frailty * empty)[:, None]) @ along
        mixed = (weight * variance * (total - mean) * empty**2)[:, None] @ along
        hessian[:, size, :size] = hessian[:, :size, size] = mixed[:, 0]
        hessian[:, size, size] = -(weight * turn_turn).sum(axis=1)
        model.add_blocks(hessian, self._blocks(slopes, cell_weight * bend))
        place = layout.cell_event * len(layout.ends) + layout.designs.interval[layout.design_cell]
        pull = group_sums(cell_weight * (bend - seen), place, layout.events * len(layout.ends))
        model.add_blocks(
            hessian, model.baseline.log_means(model.split(x)[0])[2](pull.reshape(len(x), layout.events, -1))
        )

        scores, hessian = scores[..., : model.size], hessian[:, : model.size, : model.size].copy()
        gradient = (weight[..., None] * scores).sum(axis=1)
        return Evaluation(
            (weight * value).sum(axis=1), np.ones(len(x)), gradient, hessian
        ), scores * self._say.subjects[rows, :, None]
