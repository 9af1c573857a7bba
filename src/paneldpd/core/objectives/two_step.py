"""The two-step estimator, which assumes nothing of the frailty's distribution or of its link with follow-up.

Each event type has a frailty of its own. A *series* is one subject's counts of one event type, with the total N and
the mean M.

1. Given N, the counts are multinomial with the shares μ_c/M, whatever the frailty is. Their likelihood gives the
   baseline's shape, and the effects of covariates that change within subjects. This is the fixed-effects Poisson
   estimator of Hausman, Hall and Griliches (1984).
2. What is left is a log-linear model z·u for the subjects' levels, where z is constant within a series. With
   F = M/exp(z·u) from step 1, u solves Σ z·(N/F − exp(z·u)) = 0. No weight depends on follow-up (Huang, Wang and
   Zhang, 2006).
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import xlogy

from paneldpd.core.arrays import Array, differentiate, run_starts
from paneldpd.core.model.distributions import KnownVariance
from paneldpd.core.model.means import Model
from paneldpd.core.model.samples import Samples
from paneldpd.core.objectives.interface import Evaluation, RobustnessWeights
from paneldpd.core.objectives.likelihood import Likelihood

# As a gamma frailty's variance grows, its likelihood becomes that of step 1, so one compiled loop serves both.
_BOUNDLESS_VARIANCE = 1e14
# Step 2's weight in the stacked equations. It cancels from the sandwich, but leaves an equality constraint that
# spans both steps to be met by step 2, as it is in the fit.
_SECOND_STEP_WEIGHT = 1e-5


def first_step_loss(counts: Array, means: Array) -> float:
    """For one series: V = −Σ n_c·log(μ_c/M)."""
    return float(-xlogy(counts, means / means.sum()).sum())


def second_step_loss(total: float, first_step_mean: float, log_level: float) -> float:
    """For one series, with `log_level` = z·u: V = exp(z·u) − (N/F)·z·u."""
    return float(np.exp(log_level) - total / first_step_mean * log_level)


class SubjectLevels:
    """The directions in x that multiply all of a series' means alike, so that step 1 cannot see them.

    They are usually the baseline's level and the effects of covariates that never change. A mix of covariates can be
    one too, so they are found as a null space.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        layout = model.layout
        series = layout.series
        columns = np.vstack([np.ones(layout.cells), layout.designs.covariates[:, layout.design_cell]])
        averages = np.add.reduceat(columns, series.first, axis=1) / series.length
        deviations = columns - np.repeat(averages, series.length, axis=1)

        bases = []
        regressors = []
        for event in range(layout.events):
            within = deviations[:, layout.cell_event == event]
            variances, directions = np.linalg.eigh(within @ within.T / within.shape[1])
            basis = directions[:, variances < 1e-13]
            bases.append(basis)
            regressors.append(averages.T @ basis * (series.event == event)[:, None])
        self._basis = block_diag(*bases)  # (events·(1 + covariates), levels)
        self.regressors = np.hstack(regressors)  # z (series, levels)

    def of(self, x: Array) -> Array:
        """u (..., levels)."""
        coefficients, effects, _ = self.model.split(x)
        log_totals = np.log(self.model.baseline.total(coefficients))
        linear = np.concatenate([log_totals[..., None], effects], axis=-1)
        return linear.reshape(*x.shape[:-1], -1) @ self._basis

    def moved(self, x: Array, change: Array) -> Array:
        """x with `change` added to its u."""
        coefficients, effects, _ = self.model.split(x)
        linear = (change @ self._basis.T).reshape(*change.shape[:-1], self.model.layout.events, -1)
        scaled = self.model.baseline.scaled(coefficients, linear[..., 0])
        return self.model.join(scaled, effects + linear[..., 1:], 0.0)

    def gradients(self, x: Array) -> Array:
        """∂u/∂x (B, levels, p)."""
        return differentiate(self.of, x, self.model.scale(x))[1]

    def directions(self, x: Array) -> Array:
        """∂x/∂u (B, p, levels)."""
        no_change = np.zeros((len(x), self.regressors.shape[1]))
        return differentiate(lambda change: self.moved(x, change), no_change, no_change + 1)[1]


class TwoStep(Likelihood):
    """`evaluate` is step 1 and `second_step` is step 2. `scores` stacks them, so that one sandwich covers both."""

    def __init__(self, model: Model, samples: Samples, robustness: RobustnessWeights | None = None) -> None:
        boundless = KnownVariance(model.layout.events, _BOUNDLESS_VARIANCE, shared=False)
        super().__init__(replace(model, distribution=boundless), samples, robustness)

    @cached_property
    def levels(self) -> SubjectLevels:
        return SubjectLevels(self.model)

    def evaluate(self, x: Array, rows: Array, gamma: float) -> Evaluation:
        conditional = super().evaluate(x, rows, gamma)
        totals = self._totals(rows)
        weights = self._series_weights(rows)
        # The gamma likelihood exceeds the multinomial one by log(κN) for each series with events.
        excess = (weights * np.log(np.maximum(_BOUNDLESS_VARIANCE * totals, 1))).sum(axis=1)
        # The value is flat along the levels. Curvature there keeps the search from wandering, and moves no minimum.
        gradients = self.levels.gradients(x)
        stiffness = (weights * totals).sum(axis=1)[:, None, None] * (gradients.mT @ gradients)
        return conditional._replace(value=conditional.value - excess, hessian=conditional.hessian + stiffness)

    def rates(self, x: Array, rows: Array) -> tuple[Array, Array]:
        """Each series' N/F (B, series), and its weight. One whose counts were all excluded has none."""
        means = self._series_sums(self.robustness.of(rows).counts * self.model.cell_means(x))
        levels = np.exp(self.levels.of(x) @ self.levels.regressors.T)
        rates = self._totals(rows) * levels / np.maximum(means, 1e-300)
        return rates, self._series_weights(rows) * (means > 0)

    def second_step(self, u: Array, rates: Array, weights: Array) -> Evaluation:
        regressors = self.levels.regressors
        log_levels = u @ regressors.T
        levels = np.exp(log_levels)
        return Evaluation(
            value=(weights * (levels - rates * log_levels)).sum(axis=1),
            size=(weights * rates).sum(axis=1),
            gradient=(weights * (levels - rates)) @ regressors,
            hessian=(regressors.T * (weights * levels)[:, None]) @ regressors,
        )

    def scores(self, x: Array, rows: Array, gamma: float) -> tuple[Evaluation, Array]:
        """In place of a Hessian this has the equations' Jacobian, which is not symmetric."""
        first, first_scores = super().scores(x, rows, gamma)
        regressors = self.levels.regressors
        u = self.levels.of(x)
        rates, weights = self.rates(x, rows)
        second = self.second_step(u, rates, weights)
        to_x = _SECOND_STEP_WEIGHT * self.levels.gradients(x)

        series = self.model.layout.series
        residuals = (np.exp(u @ regressors.T) - rates) * (weights > 0)
        residuals *= self.robustness.of(rows).subjects[:, series.subject]
        second_scores = np.add.reduceat(residuals[..., None] * regressors, run_starts(series.subject), axis=1)

        jacobian = self.through_means(x, rows) + to_x.mT @ self._second_step_jacobian(x, rows, second.hessian)
        gradient = first.gradient + (second.gradient[:, None] @ to_x)[:, 0]
        return first._replace(gradient=gradient, hessian=jacobian), first_scores + second_scores @ to_x

    def information(self, x: Array, rows: Array, gamma: float) -> Array:
        return self.scores(x, rows, gamma)[0].hessian

    def joint_information(self, x: Array, rows: Array) -> Array:
        """What both steps know of x: step 1's information, and step 2's along the levels."""
        gradients = self.levels.gradients(x)
        second = self.second_step(self.levels.of(x), *self.rates(x, rows))
        scale = self.model.scale(x)
        scales = scale[:, :, None] * scale[:, None]
        values, axes = np.linalg.eigh(self.through_means(x, rows) * scales)
        values *= values > 1e-11 * second.size[:, None]  # Where step 1 knows nothing, it leaves rounding errors.
        first = (axes * values[:, None]) @ axes.mT / scales
        return first + gradients.mT @ second.hessian @ gradients

    def _second_step_jacobian(self, x: Array, rows: Array, hessian: Array) -> Array:
        """(B, levels, p). An error in step 1 changes every F, and so reaches step 2."""
        model = self.model
        series = model.layout.series
        regressors = self.levels.regressors
        means = self.robustness.of(rows).counts * model.cell_means(x)
        slopes = self._series_sums(model.slopes(x, model.layout.design_cell) * means[:, None])
        slopes /= np.maximum(self._series_sums(means), 1e-300)[:, None]  # ∇log M, within the event type's block

        rates, weights = self.rates(x, rows)
        weighted = regressors.T * (weights * rates)[:, None]
        blocks = [(weighted * (series.event == event)) @ slopes.mT for event in range(model.layout.events)]
        return np.concatenate(blocks, axis=2) + (hessian - weighted @ regressors) @ self.levels.gradients(x)

    def _totals(self, rows: Array) -> Array:
        return self._series_sums(self.robustness.of(rows).counts * self.samples.counts_of(rows))

    def _series_weights(self, rows: Array) -> Array:
        subjects = self._sampling_weights[rows] * self.robustness.of(rows).subjects
        return subjects[:, self.model.layout.series.subject]

    @cached_property
    def _sampling_weights(self) -> Array:
        return self.samples.subject_weights()

    def _series_sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.model.layout.series.first, axis=-1)
