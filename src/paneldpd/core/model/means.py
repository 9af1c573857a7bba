"""The model: from the optimiser's coordinates x (..., p) to means and reported parameters.

A *cell* is one event type of one subject in one interval (s, t]. With the event type's baseline Λ, its mean is

    μ = (Λ(t) − Λ(s))·exp(β·covariates)·exposure.

The subject's frailty, of mean 1, multiplies that.

x holds one block for each event type (baseline coefficients, then effects of the standardised covariates),
and then the distribution's coordinates. η is a cell's log mean.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.model.baselines import Baseline
from paneldpd.core.model.distributions import Distribution, Variation
from paneldpd.core.model.layout import Layout
from paneldpd.core.model.parameters import PLAIN, Scale


@dataclass(frozen=True)
class Model:
    layout: Layout
    baseline: Baseline
    distribution: Distribution

    @cached_property
    def block_size(self) -> int:
        return len(self.baseline.names) + len(self.layout.covariate_centre)

    @cached_property
    def mean_size(self) -> int:
        return self.layout.events * self.block_size

    @cached_property
    def size(self) -> int:
        return self.mean_size + len(self.distribution.parameters)

    @cached_property
    def scales(self) -> list[Scale]:
        """Of each reported parameter's interval."""
        block = [*self.baseline.scales, *[PLAIN] * len(self.layout.covariate_centre)]
        return block * self.layout.events + [parameter.scale for parameter in self.distribution.parameters]

    @cached_property
    def from_sparse(self) -> Array:
        """(mean size + events, mean size): the derivatives in x of blocks that hold the sparse columns' effects."""
        coefficients = len(self.baseline.names)
        constant = np.append(np.zeros(coefficients), self.layout.sparse.shift)
        block = np.insert(np.eye(self.block_size), coefficients, constant, axis=0)
        return np.kron(np.eye(self.layout.events), block)

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """Baseline coefficients (..., events, k), effects (..., events, covariates) and the distribution's part."""
        coefficients = len(self.baseline.names)
        blocks = x[..., : self.mean_size].reshape(*x.shape[:-1], self.layout.events, self.block_size)
        return blocks[..., :coefficients], blocks[..., coefficients:], x[..., self.mean_size :]

    def join(self, coefficients: Array, effects: Array | float, spread: Array | float) -> Array:
        """The inverse of `split`."""
        batch_shape = coefficients.shape[:-2]
        # Keep the order in memory, which `differentiate` chooses for speed.
        x = np.empty_like(coefficients[..., 0, :], float, shape=(*batch_shape, self.size))
        x_coefficients, x_effects, x_spread = self.split(x)
        x_coefficients[...] = coefficients
        x_effects[...] = effects
        x_spread[...] = spread
        return x

    def variation(self, x: Array) -> Variation:
        return self.distribution.variation(x[..., self.mean_size :])

    def working_variance(self, x: Array, means: Array, event: Array) -> tuple[Array, Array]:
        return self.distribution.working_variance(x[..., self.mean_size :], means, event)

    @cached_property
    def frailty_groups(self) -> Array:
        """(groups + 1,) where each run of cells with one frailty begins."""
        if self.distribution.shared:
            return self.layout.first_cell
        return np.append(self.layout.series.first, self.layout.cells)

    def group_sums(self, values: Array) -> Array:
        """(..., cells) → for each cell, the sum over the cells that have its frailty."""
        first = self.frailty_groups
        sums = np.add.reduceat(values, first[:-1], axis=-1)
        return np.repeat(sums, np.diff(first), axis=-1)

    def variance(self, x: Array) -> Array:
        """The frailty's variance (...,): κ, averaged over the event types."""
        return self.variation(x).kappa.mean(axis=-1)

    def scale(self, x: Array) -> Array:
        """The size of a large step in each coordinate."""
        coefficients, _, spread = self.split(x)

        def typical_count() -> Array:
            return self.baseline.total(coefficients) * self._share_of_window

        return self.join(self.baseline.scale(coefficients), 1.0, self.distribution.scale(spread, typical_count))

    @cached_property
    def _share_of_window(self) -> float:
        """That an average interval covers."""
        return float(np.mean(self.layout.ends - self.layout.starts) / np.ptp(self.baseline.window))

    def factor(self, x: Array, covariates: Array | float = 0.0) -> Array:
        """What turns the baseline into the mean (..., events) at given covariates and unit exposure."""
        _, effects, _ = self.split(x)
        standardised = (covariates - self.layout.covariate_centre) / self.layout.covariate_scale
        return np.exp((effects * standardised).sum(axis=-1) - self.layout.offset_centre)

    def reported(self, x: Array) -> Array:
        """The parameters that users see, in the data's units."""
        coefficients, effects, spread = self.split(x)
        baseline = self.baseline.reported(coefficients, self.factor(x))
        return self.join(baseline, effects / self.layout.covariate_scale, self.distribution.reported(spread))

    def totals(self, x: Array) -> Array:
        """Expected counts over the window (..., events), at covariates 0."""
        coefficients, _, _ = self.split(x)
        return self.baseline.total(coefficients) * self.factor(x)

    def cell_means(self, x: Array) -> Array:
        """μ (B, cells) for every subject's cells."""
        return np.take(np.exp(self.log_design_means(x)), self.layout.design_cell, axis=1)

    def marginal_design_means(self, x: Array) -> Array:
        """The counts' expectations for the cells of the distinct designs: μ times the frailty's mean."""
        layout = self.layout
        means = np.exp(self.log_design_means(x))
        frailties = self.distribution.mean_frailties(x[:, self.mean_size :])
        if frailties.shape[1] == 1:
            return means * frailties
        of_designs = frailties[:, layout.members[layout.first_member[:-1]]]
        return means * of_designs.repeat(np.diff(layout.designs.first_cell), axis=1)

    def marginal_means(self, x: Array) -> Array:
        """The same (B, cells) for every subject's cells."""
        return np.take(self.marginal_design_means(x), self.layout.design_cell, axis=1)

    def log_cell_means(self, x: Array) -> Array:
        """η (B, cells) for every subject's cells."""
        return np.take(self.log_design_means(x), self.layout.design_cell, axis=1)

    def log_design_means(self, x: Array) -> Array:
        """η for the cells of the distinct designs."""
        coefficients, effects, _ = self.split(x)
        designs = self.layout.designs
        log_baseline, _, _ = self.baseline.log_means(coefficients)
        log_means = log_baseline[:, designs.event, designs.interval] + designs.offset
        for column, values in enumerate(designs.covariates):
            log_means += effects[:, designs.event, column] * values
        return log_means

    def slopes(self, x: Array, cells: Array | slice = slice(None)) -> Array:
        """∇η (B, block size, cells) for some cells of the distinct designs, within their event type's block."""
        designs = self.layout.designs
        coefficients, _, _ = self.split(x)
        _, gradient, _ = self.baseline.log_means(coefficients)
        batch, _, intervals, size = gradient.shape
        by_coefficient = np.moveaxis(gradient, -1, 1).reshape(batch, size, -1)
        place = (designs.event * intervals + designs.interval)[cells]

        slopes = np.empty((batch, self.block_size, len(place)))
        slopes[:, :size] = by_coefficient.take(place, axis=2)
        slopes[:, size:] = designs.covariates[:, cells]
        return slopes

    def subject_gradients(self, slopes: Array, d_eta: Array) -> Array:
        """The chain rule, Σ_c ∂V/∂η_c·∇η_c (B, subjects, mean size), from all cells' `slopes` and ∂V/∂η (B, cells)."""
        layout = self.layout
        series = layout.series
        series_sums = np.add.reduceat(slopes * d_eta[:, None], series.first, axis=2)
        gradients = np.zeros((len(d_eta), layout.subjects, layout.events, self.block_size))
        gradients[:, series.subject, series.event] = series_sums.mT
        return gradients.reshape(len(d_eta), layout.subjects, -1)

    def add_blocks(self, matrix: Array, blocks: Array) -> None:
        """Add a matrix (B, events, k, k) to the leading corner of each event type's block."""
        for event in range(self.layout.events):
            first = event * self.block_size
            block = slice(first, first + blocks.shape[-1])
            matrix[:, block, block] += blocks[:, event]
