"""The likelihood under any law of `Frailties`, in which each count and each subject has a *say* from 0 to 1."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from paneldpd.core.arrays import Array
from paneldpd.core.kernels import likelihood as kernel
from paneldpd.core.kernels.density import log_densities
from paneldpd.core.model.baselines import Curvature
from paneldpd.core.model.distributions import Frailties
from paneldpd.core.model.layout import Layout
from paneldpd.core.model.means import Model
from paneldpd.core.model.samples import Samples, log_factorials
from paneldpd.core.objectives.count_dpd import log_mass
from paneldpd.core.objectives.interface import Evaluation, Objective
from paneldpd.core.objectives.subject_dpd import SubjectDPD
from paneldpd.core.threads import added, in_parts


def divergence(counts: Array, means: Array, robustness: Array, kappa: float, phi: Array) -> float:
    """For the cells with one frailty Z: V = −log E Π_c g(n_c)^say_c, where g has the mean Z·μ_c and the shape 1/φ_c.

    With every say 1 that is −log f. A say of 0 leaves the count out, as if it had not been observed.
    """
    y, r = np.arange(-60, 10, 0.02), 1 / kappa
    m = np.exp(y)[:, None] * means
    given = np.where(phi > 0, log_mass(counts, m, 0.0, phi), counts * np.log(m) - m - gammaln(counts + 1)) @ robustness
    return float(-logsumexp(given + r * (np.log(r) + y - np.exp(y)) - gammaln(r), b=0.02))


class RobustnessWeights(NamedTuple):
    counts: Array  # (data sets or 1, cells)
    subjects: Array  # (data sets or 1, subjects) it multiplies the subject's V
    count_slopes: Array  # The derivatives of those, as the log of what is expected rises.
    subject_slopes: Array

    @classmethod
    def full(cls, layout: Layout) -> "RobustnessWeights":
        cells, subjects = np.ones((1, layout.cells)), np.ones((1, layout.subjects))
        return cls(cells, subjects, np.zeros(cells.shape), np.zeros(subjects.shape))

    @property
    def screened(self) -> Array:
        """For each data set, whether any say is below 1."""
        return np.minimum(self.counts.min(axis=1), self.subjects.min(axis=1)) < 1

    def of(self, rows: Array) -> "RobustnessWeights":
        return RobustnessWeights._make(part[rows % len(part)] for part in self)


class Likelihood(Objective):
    """γ has no part in it."""

    def __init__(self, model: Model, samples: Samples, robustness: RobustnessWeights | None = None) -> None:
        super().__init__(model, samples)
        self._say = RobustnessWeights.full(model.layout) if robustness is None else robustness
        self._screened = self._say.screened

    def evaluate(self, x: Array, rows: Array, gamma: float) -> Evaluation:
        return self._evaluation(rows, *self._accumulate(x, rows))

    def scores(self, x: Array, rows: Array, gamma: float) -> tuple[Evaluation, Array]:
        sums, curvature = self._accumulate(x, rows, each=True)
        return self._evaluation(rows, sums, curvature), self._by_subject(sums, rows)[..., :-1] @ self._from_slots

    def values(self, x: Array, rows: Array) -> Array:
        """Each subject's V (B, subjects), but for terms that are free of the model."""
        return self._by_subject(self._accumulate(x, rows, each=True)[0], rows)[..., -1]

    def information(self, x: Array, rows: Array, gamma: float) -> Array:
        if self.model.distribution.is_paper_model:
            return SubjectDPD(self.model, self.samples).information(x, rows, 0.0)
        # V is convex in the log means. For each variance, the spread of its score stands in.
        size, matrix = self.model.mean_size, self.through_means(x, rows)
        squares = (self.scores(x, rows, 0.0)[1][..., size:] ** 2).mean(axis=1)
        matrix[:, size:] = matrix[:, :, size:] = 0
        matrix[:, size:, size:] = squares[:, None] * np.eye(squares.shape[1])
        return matrix

    def through_means(self, x: Array, rows: Array) -> Array:
        """The Hessian, as it would be if the log means were linear in x."""
        return self._hessian(self._accumulate(x, rows)[0])

    def robustness_weights(self, x: Array, rows: Array, gamma: float) -> Array:
        robustness = self._say.of(rows)
        return robustness.counts * self.model.layout.to_cells(robustness.subjects)

    def log_densities(self, x: Array, counts: Array, log_means: Array, event: Array) -> Array:
        """Beyond the paper's law this is Laplace's approximation. It only has to put outcomes in order."""
        distribution, (_, kappa, phi) = self.model.distribution, self.model.variation(x)
        if distribution.is_paper_model:
            return log_densities(counts, log_means, float(kappa[0]))
        means, group = np.exp(log_means), event * (not distribution.shared)
        members, kappa = group[:, None] == np.arange(len(kappa)), np.maximum(kappa, 1e-9)
        seen = 1 + kappa * (counts @ members)
        frailty = seen / (1 + kappa * (means @ members))
        given = log_mass(counts, frailty[:, group] * means, 0.0, phi[event]).sum(axis=1)
        return given + ((np.log(frailty) - frailty + 1) / kappa - np.log(seen) / 2).sum(axis=1)

    def chosen_weights(self, rows: Array) -> Array | None:
        return (
            self.robustness_weights(np.empty(0), rows, 0.0)
            if self._screened[rows % len(self._screened)].any()
            else None
        )

    def feedback(self, x: Array, rows: Array) -> Array | None:
        """A mean that is high by chance lets in more of the borderline counts, which raise it further."""
        if not self._screened[rows % len(self._screened)].any():
            return None
        model, layout, robustness = self.model, self.model.layout, self._say.of(rows)
        counts, slopes = self.samples.counts_of(rows), model.slopes(x, layout.design_cell)
        means, (_, kappa, phi) = model.cell_means(x), (p[:, layout.cell_event] for p in model.variation(x))
        counts, means = counts / (1 + phi * means), means / (1 + phi * means)
        total, mean = model.group_sums(robustness.counts * counts), model.group_sums(robustness.counts * means)
        precision, frailty = 1 / (1 + kappa * mean), (1 + kappa * total) / (1 + kappa * mean)
        if layout.weights is not None:
            precision *= layout.to_cells(layout.weights)
        weight, excess = (
            layout.to_cells(robustness.subjects) * precision,
            np.maximum(total / np.maximum(mean, 1e-300) - 1, 0),
        )
        pull = weight * robustness.count_slopes * np.maximum(counts - frailty * means, 0)
        pull += layout.to_cells(robustness.subject_slopes) * precision * excess * robustness.counts * means
        gain, information = self._blocks(slopes, pull), self._blocks(slopes, weight * robustness.counts * means)
        matrix = np.tile(np.eye(model.size), (len(x), 1, 1))
        model.add_blocks(matrix, np.linalg.pinv(np.nan_to_num(information), 1e-13, hermitian=True) @ gain)
        return matrix

    def _blocks(self, slopes: Array, weights: Array) -> Array:
        """Σ_c weight_c·∇η_c∇η_cᵀ for each event type (B, events, k, k)."""
        layout = self.model.layout
        owns = (layout.cell_event == event for event in range(layout.events))
        return np.stack([(slopes * (weights * own)[:, None]) @ slopes.mT for own in owns], axis=1)

    @cached_property
    def _data(self) -> kernel.Data:
        weights = self.samples.pooled(self.model.layout, self._say.subjects, self._say.counts)
        weights = weights if self.model.distribution.shared else weights[:, self.model.layout.series.subject]
        return kernel.Data(self.samples.counts, *map(np.ascontiguousarray, (self._say.counts, weights)))

    @cached_property
    def _factorials(self) -> Array:
        """The weighted mean of Σ say·log n! for each data set."""
        if not self._screened.any():
            return -(self.samples.weight * self.samples.constant).sum(axis=1)
        terms = self._data.robustness * log_factorials(self._data.counts)
        return (self._data.weight * np.add.reduceat(terms, self.model.frailty_groups[:-1], axis=1)).sum(axis=1)

    @cached_property
    def _from_slots(self) -> Array:
        """(slots, p): the derivatives of the kernel's slots in x."""
        model, events = self.model, self.model.layout.events
        matrix = np.pad(model.from_sparse, [(0, 2 * events), (0, len(model.distribution.names))])
        for place, (name, event) in enumerate(model.distribution.names, model.mean_size):
            own = matrix[-events:] if name == "dispersion" else matrix[-2 * events : -events]
            own[slice(None) if event is None else event, place] = -1
        return matrix

    def _accumulate(self, x: Array, rows: Array, each: bool = False) -> tuple[kernel.Sums, Curvature]:
        model, layout, distribution, groups = (
            self.model,
            self.model.layout,
            self.model.distribution,
            self.model.frailty_groups,
        )
        assert isinstance(distribution, Frailties)
        (coefficients, effects, _), designs = model.split(x), layout.designs
        log_baseline, gradient, curvature = model.baseline.log_means(coefficients)
        arrays = (rows, log_baseline, gradient, layout.sparse.effects(effects), *model.variation(x)[1:])
        at, data = kernel.Parameters._make(map(np.ascontiguousarray, arrays)), self._data
        cells = kernel.Cells(
            groups, layout.design_cell, designs.event, designs.interval, designs.offset, *layout.sparse[:4]
        )
        batch, slots, most = len(x), len(self._from_slots), int(np.diff(groups).max())
        scores = np.zeros((batch * each, len(groups) - 1, slots + 1))

        def run(first: int, last: int) -> kernel.Sums:
            shapes: Any = (batch, (batch, slots), (batch, slots, slots), log_baseline.shape)
            sums, work = (
                kernel.Sums._make([*map(np.zeros, shapes), scores]),
                kernel.allocate_scratch(most, slots, distribution.dispersed),
            )
            (kernel.dispersed if distribution.dispersed else kernel.poisson)(cells, data, at, first, last, work, sums)
            return sums

        return added(in_parts(run, groups), 4), curvature

    def _by_subject(self, sums: kernel.Sums, rows: Array) -> Array:
        layout, scores = self.model.layout, sums.scores
        if not self.model.distribution.shared:
            scores = np.add.reduceat(scores, np.flatnonzero(np.diff(layout.series.subject, prepend=-1)), axis=1)
        scores *= self._say.subjects[rows % len(self._say.subjects), :, None]
        return scores

    def _hessian(self, sums: kernel.Sums) -> Array:
        return self._from_slots.T @ (sums.hessian + np.triu(sums.hessian, 1).mT) @ self._from_slots

    def _evaluation(self, rows: Array, sums: kernel.Sums, curvature: Curvature) -> Evaluation:
        hessian, gradient = self._hessian(sums), (sums.gradient[:, None] @ self._from_slots)[:, 0]
        self.model.add_blocks(hessian, curvature(sums.pull))
        return Evaluation(sums.value + self._factorials[rows], np.ones(len(rows)), gradient, hessian)


def mean_information(model: Model, samples: Samples, x: Array, rows: Array) -> Array:
    """The mean over subjects of Σ_c μ_c ∇η_c∇η_cᵀ: how far the parameters of the mean move it, under any law."""
    poisson = Model(model.layout, model.baseline, Frailties("none", model.layout.events))
    return Likelihood(poisson, samples).through_means(x[:, : model.mean_size], rows)
