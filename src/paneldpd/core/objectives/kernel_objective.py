"""What the compiled objectives share: the way from x to a kernel, and from the kernel's sums back to x."""

from abc import abstractmethod

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.kernels.arguments import OBJECTIVE, SCORES, Parameters, Sums
from paneldpd.core.model.baselines import Curvature
from paneldpd.core.objectives.interface import Evaluation, Objective


class KernelObjective(Objective):
    """An objective that a kernel sums over the data, with derivatives in the kernel's slots."""

    @abstractmethod
    def _run_kernel(self, mode: int, at: Parameters, gamma: float) -> Sums:
        """The sums that `mode` asks for, with a symmetric Hessian."""

    @abstractmethod
    def _from_slots(self, derivatives: Array) -> Array:
        """(..., slots) → (..., p). It may overwrite its argument."""

    @abstractmethod
    def _subject_scores(self, sums: Sums, x: Array, rows: Array) -> Array:
        """Each subject's ∇V (B, subjects, p), from the kernel's scores."""

    def evaluate(self, x: Array, rows: Array, gamma: float) -> Evaluation:
        sums, curvature = self._accumulate(OBJECTIVE, x, rows, gamma)
        return self._evaluation(sums, curvature)

    def scores(self, x: Array, rows: Array, gamma: float) -> tuple[Evaluation, Array]:
        sums, curvature = self._accumulate(SCORES, x, rows, gamma)
        return self._evaluation(sums, curvature), self._subject_scores(sums, x, rows)

    def _accumulate(self, mode: int, x: Array, rows: Array, gamma: float) -> tuple[Sums, Curvature]:
        at, curvature = self._parameters(x, rows)
        return self._run_kernel(mode, at, float(gamma)), curvature

    def _parameters(self, x: Array, rows: Array) -> tuple[Parameters, Curvature]:
        coefficients, effects, _ = self.model.split(x)
        log_baseline, baseline_gradient, curvature = self.model.baseline.log_means(coefficients)
        variation = self.model.variation(x)
        # numba would compile the kernel again for every other layout in memory.
        at = Parameters(
            data_sets=np.ascontiguousarray(rows),
            log_baseline=np.ascontiguousarray(log_baseline),
            baseline_gradient=np.ascontiguousarray(baseline_gradient),
            effects=np.ascontiguousarray(effects),
            delta=np.ascontiguousarray(variation.delta),
            kappa=np.ascontiguousarray(variation.kappa),
            phi=np.ascontiguousarray(variation.phi),
        )
        return at, curvature

    def _evaluation(self, sums: Sums, curvature: Curvature) -> Evaluation:
        # As matrices of one row, so that no data set's rounding depends on the others in its batch.
        gradient = self._from_slots(sums.gradient[:, None])[:, 0].copy()
        hessian = self._matrix_from_slots(sums.hessian)
        self.model.add_blocks(hessian, curvature(sums.d_baseline))
        return Evaluation(sums.value, sums.size, gradient, hessian)

    def _matrix_from_slots(self, matrix: Array) -> Array:
        """A symmetric (B, slots, slots) → (B, p, p)."""
        columns_done = self._from_slots(matrix)
        return self._from_slots(columns_done.mT).copy()
