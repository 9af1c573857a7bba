"""The likelihood of Poisson counts given a gamma frailty, with a weight from 0 to 1 for each count and each subject.

The objective is the mean over subjects of V, each multiplied by the subject's own weight. `integrated.divergence`
states V plainly, for this frailty and the others.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from paneldpd.core.arrays import Array, run_starts
from paneldpd.core.kernels import groups, poisson
from paneldpd.core.kernels.arguments import OBJECTIVE, SCORES, Parameters, Sums, add_sums, zero_sums
from paneldpd.core.kernels.density import log_densities
from paneldpd.core.model.distributions import KnownVariance
from paneldpd.core.model.means import Model
from paneldpd.core.model.samples import Samples, log_factorials
from paneldpd.core.objectives.count_dpd import log_mass
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.core.objectives.kernel_objective import KernelObjective
from paneldpd.core.objectives.subject_dpd import SubjectDPD
from paneldpd.core.threads import in_parts


class Likelihood(KernelObjective):
    """γ has no part in it."""

    def __init__(self, model: Model, samples: Samples, robustness: RobustnessWeights | None = None) -> None:
        super().__init__(model, samples)
        self.robustness = RobustnessWeights.full(model.layout) if robustness is None else robustness
        self._screened = self.robustness.screened

    def values(self, x: Array, rows: Array) -> Array:
        return self.values_and_scores(x, rows)[0]

    def values_and_scores(self, x: Array, rows: Array) -> tuple[Array, Array]:
        by_subject = self._by_subject(self._accumulate(SCORES, x, rows, 0.0)[0], rows)
        return by_subject[..., -1], self._from_slots(by_subject[..., :-1])

    def information(self, x: Array, rows: Array, gamma: float) -> Array:
        if self.model.distribution.is_paper_model:
            return SubjectDPD(self.model, self.samples).information(x, rows, 0.0)
        # V is convex in the log means. For each variance, the mean square of its score stands in.
        size = self.model.mean_size
        matrix = self.through_means(x, rows)
        _, scores = self.scores(x, rows, 0.0)
        squares = (scores[..., size:] ** 2).mean(axis=1)
        matrix[:, size:] = 0
        matrix[:, :, size:] = 0
        matrix[:, size:, size:] = squares[:, None] * np.eye(squares.shape[1])
        return matrix

    def through_means(self, x: Array, rows: Array) -> Array:
        """The Hessian, as it would be if the log means were linear in x."""
        sums, _ = self._accumulate(OBJECTIVE, x, rows, 0.0)
        return self._matrix_from_slots(sums.hessian)

    def robustness_weights(self, x: Array, rows: Array, gamma: float) -> Array:
        return self._cell_weights(rows)

    def chosen_weights(self, rows: Array) -> Array | None:
        if not self._any_screened(rows):
            return None
        return self._cell_weights(rows)

    def log_densities(self, x: Array, counts: Array, log_means: Array, event: Array) -> Array:
        """Beyond the paper's model this is Laplace's approximation for a gamma. It only has to order outcomes."""
        distribution = self.model.distribution
        variation = self.model.variation(x)
        if distribution.is_paper_model:
            return log_densities(counts, log_means, float(variation.kappa[0]))

        means = np.exp(log_means)
        kappa = np.maximum(variation.kappa, 1e-9)
        group = np.zeros_like(event) if distribution.shared else event
        in_group = group[:, None] == np.arange(len(kappa))
        precision = 1 + kappa * (counts @ in_group)  # Of the log frailty given the counts, times κ.
        frailty = precision / (1 + kappa * (means @ in_group))
        of_counts = log_mass(counts, frailty[:, group] * means, 0.0, variation.phi[event])
        of_frailties = (np.log(frailty) - frailty + 1) / kappa - np.log(precision) / 2
        return of_counts.sum(axis=1) + of_frailties.sum(axis=1)

    def feedback(self, x: Array, rows: Array) -> Array | None:
        """A mean that is high by chance lets in more of the borderline counts, which raise it further."""
        if not self._any_screened(rows):
            return None
        model = self.model
        cell_information, cell_gain = self._information_and_gain(x, rows)
        slopes = model.slopes(x, model.layout.design_cell)
        information = np.nan_to_num(self._blocks(slopes, cell_information))
        gain = self._blocks(slopes, cell_gain)
        matrix = np.tile(np.eye(model.size), (len(x), 1, 1))
        model.add_blocks(matrix, np.linalg.pinv(information, 1e-13, hermitian=True) @ gain)
        return matrix

    def _information_and_gain(self, x: Array, rows: Array) -> tuple[Array, Array]:
        """For each cell (B, cells): its information on η, and the score that rising weights let in as η rises."""
        model = self.model
        layout = model.layout
        robustness = self.robustness.of(rows)
        variation = model.variation(x)
        kappa = variation.kappa[:, layout.cell_event]
        phi = variation.phi[:, layout.cell_event]

        # A dispersed count is worth as much as a smaller Poisson one.
        means = model.cell_means(x)
        dispersion = 1 + phi * means
        counts = self.samples.counts_of(rows) / dispersion
        means = means / dispersion

        total = model.group_sums(robustness.counts * counts)
        mean = model.group_sums(robustness.counts * means)
        frailty = (1 + kappa * total) / (1 + kappa * mean)
        precision = 1 / (1 + kappa * mean)
        if layout.weights is not None:
            precision *= layout.to_cells(layout.weights)
        weight = layout.to_cells(robustness.subjects) * precision
        information = weight * robustness.counts * means

        count_excess = np.maximum(counts - frailty * means, 0)
        total_excess = np.maximum(total / np.maximum(mean, 1e-300) - 1, 0)
        gain = weight * robustness.count_slopes * count_excess
        gain += layout.to_cells(robustness.subject_slopes) * precision * total_excess * robustness.counts * means
        return information, gain

    def _blocks(self, slopes: Array, weights: Array) -> Array:
        """Σ_c weight_c·∇η_c∇η_cᵀ for each event type (B, events, k, k)."""
        layout = self.model.layout
        blocks = []
        for event in range(layout.events):
            event_weights = weights * (layout.cell_event == event)
            blocks.append((slopes * event_weights[:, None]) @ slopes.mT)
        return np.stack(blocks, axis=1)

    def _any_screened(self, rows: Array) -> bool:
        return bool(self._screened[rows % len(self._screened)].any())

    def _cell_weights(self, rows: Array) -> Array:
        robustness = self.robustness.of(rows)
        return robustness.counts * self.model.layout.to_cells(robustness.subjects)

    def _run_kernel(self, mode: int, at: Parameters, gamma: float) -> Sums:
        at = at._replace(effects=np.ascontiguousarray(self.model.layout.sparse.effects(at.effects)))

        def run(first: int, last: int, sums: Sums) -> None:
            work = groups.allocate_scratch(self._most_cells, len(self._slot_jacobian), poisson.MOST_NODES)
            poisson.accumulate(self._cells, self._data, at, first, last, work, sums)

        return self._in_parts(mode, at, run)

    def _in_parts(self, mode: int, at: Parameters, run: Callable[[int, int, Sums], object]) -> Sums:
        """`run` adds a range of groups to its sums."""
        slots = len(self._slot_jacobian)
        score_sets = len(at.data_sets) if mode == SCORES else 0
        scores = np.zeros((score_sets, len(self._cells.first) - 1, slots + 1))
        d_baseline = np.zeros(at.log_baseline.shape) if self.model.layout.has_own_intervals else None

        def part(first: int, last: int) -> Sums:
            sums = zero_sums(at, slots, scores, d_baseline)
            run(first, last, sums)
            return sums

        sums = add_sums(in_parts(part, self._cells.first))
        return sums._replace(
            value=sums.value + self._log_factorials[at.data_sets],
            size=np.ones(len(at.data_sets)),
            hessian=sums.hessian + np.triu(sums.hessian, 1).mT,
        )

    def _from_slots(self, derivatives: Array) -> Array:
        return derivatives @ self._slot_jacobian

    def _subject_scores(self, sums: Sums, x: Array, rows: Array) -> Array:
        return self._from_slots(self._by_subject(sums, rows)[..., :-1])

    def _by_subject(self, sums: Sums, rows: Array) -> Array:
        """The kernel's scores, added over each subject's frailties and multiplied by the subject's weight."""
        scores = sums.scores
        if not self.model.distribution.shared:
            scores = np.add.reduceat(scores, run_starts(self.model.layout.series.subject), axis=1)
        weights = self.robustness.subjects
        scores *= weights[rows % len(weights), :, None]
        return scores

    @cached_property
    def _most_cells(self) -> int:
        return int(np.diff(self._cells.first).max())

    @cached_property
    def _cells(self) -> groups.Cells:
        layout = self.model.layout
        return groups.Cells(
            first=self.model.frailty_groups,
            design_cell=layout.design_cell,
            event=layout.designs.event,
            interval=layout.designs.interval,
            offset=layout.designs.offset,
            row=layout.sparse.row,
            first_entry=layout.sparse.first,
            column=layout.sparse.column,
            entry=layout.sparse.entry,
        )

    @cached_property
    def _data(self) -> groups.Data:
        layout = self.model.layout
        weights = self.samples.pooled(layout, self.robustness.subjects, self.robustness.counts)
        if not self.model.distribution.shared:
            weights = weights[:, layout.series.subject]
        return groups.Data(
            counts=self.samples.counts,
            robustness=np.ascontiguousarray(self.robustness.counts),
            weight=np.ascontiguousarray(weights),
        )

    @cached_property
    def _log_factorials(self) -> Array:
        """The part of the value that the kernels leave out: for each data set, the mean of Σ w·log n!."""
        if not self._screened.any():
            return -(self.samples.weight * self.samples.constant).sum(axis=1)
        by_cell = self._data.robustness * log_factorials(self._data.counts)
        by_group = np.add.reduceat(by_cell, self.model.frailty_groups[:-1], axis=1)
        return (self._data.weight * by_group).sum(axis=1)

    @cached_property
    def _slot_jacobian(self) -> Array:
        return self._slots_of_x()

    def _slots_of_x(self) -> Array:
        """(slots, p): the derivatives of the kernel's slots in x. The last slots are −log κ and −log φ."""
        model = self.model
        events = model.layout.events
        places = model.distribution.places
        matrix = np.pad(model.from_sparse, [(0, 2 * events), (0, model.size - model.mean_size)])
        spread_columns = matrix[:, model.mean_size :]
        for head, first in (("frailty_variance", -2 * events), ("dispersion", -events)):
            if head in places:
                spread_columns[first + np.arange(events), places[head]] = -1
        return matrix


def mean_information(model: Model, samples: Samples, x: Array, rows: Array) -> Array:
    """The mean over subjects of Σ_c μ_c ∇η_c∇η_cᵀ: how far the mean's parameters move it, whatever the distribution."""
    without_frailty = Model(model.layout, model.baseline, KnownVariance(model.layout.events, 0.0))
    return Likelihood(without_frailty, samples).through_means(x[:, : model.mean_size], rows)
