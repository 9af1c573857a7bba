"""The model: from the optimiser's coordinates x (..., p) to means and reported parameters.

x holds one block for each event type (baseline coefficients, then effects of the standardised covariates),
and then the law's coordinates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.model.baselines import Baseline
from paneldpd.core.model.distributions import Distribution, Variation
from paneldpd.core.model.layout import Layout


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
        return self.mean_size + len(self.distribution.names)

    @cached_property
    def from_sparse(self) -> Array:
        """(mean size + events, mean size): the derivatives in x of blocks that hold the sparse columns' effects."""
        coefficients = len(self.baseline.names)
        constant = np.append(np.zeros(coefficients), self.layout.sparse.shift)
        return np.kron(np.eye(self.layout.events), np.insert(np.eye(self.block_size), coefficients, constant, axis=0))

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """Baseline coefficients (..., events, k), effects (..., events, covariates) and the law's coordinates."""
        coefficients = len(self.baseline.names)
        blocks = x[..., : self.mean_size].reshape(*x.shape[:-1], self.layout.events, self.block_size)
        return blocks[..., :coefficients], blocks[..., coefficients:], x[..., self.mean_size :]

    def join(self, coefficients: Array, effects: Array | float, spread: Array | float) -> Array:
        x = np.empty_like(coefficients[..., 0, :], float, shape=(*coefficients.shape[:-2], self.size))
        for part, values in zip(self.split(x), (coefficients, effects, spread), strict=True):
            part[...] = values
        return x

    def variation(self, x: Array) -> Variation:
        return self.distribution.variation(x[..., self.mean_size :])

    @cached_property
    def frailty_groups(self) -> Array:
        """(groups + 1,) where each run of cells with one frailty begins."""
        return (
            self.layout.first_cell
            if self.distribution.shared
            else np.append(self.layout.series.first, self.layout.cells)
        )

    def group_sums(self, values: Array) -> Array:
        """(..., cells) → for each cell, the sum over the cells that have its frailty."""
        first = self.frailty_groups
        return np.repeat(np.add.reduceat(values, first[:-1], axis=-1), np.diff(first), axis=-1)

    def variance(self, x: Array) -> Array:
        """The frailty's variance (...,): κ, averaged if event types have their own."""
        return self.variation(x).kappa.mean(axis=-1)

    def scale(self, x: Array) -> Array:
        """The size of a large step in each coordinate."""
        coefficients, _, spread = self.split(x)
        spread = self.distribution.scale(spread, lambda: self.baseline.total(coefficients) * self._share_of_window)
        return self.join(self.baseline.scale(coefficients), 1.0, spread)

    @cached_property
    def _share_of_window(self) -> float:
        return float(np.mean(self.layout.ends - self.layout.starts) / np.ptp(self.baseline.window))

    def factor(self, x: Array, covariates: Array | float = 0.0) -> Array:
        """What turns the baseline into the mean (..., events) at given covariates and unit exposure."""
        standard = (covariates - self.layout.covariate_centre) / self.layout.covariate_scale
        return np.exp((self.split(x)[1] * standard).sum(axis=-1) - self.layout.offset_centre)

    def reported(self, x: Array) -> Array:
        """The parameters that users see, in the data's units."""
        coefficients, effects, spread = self.split(x)
        baseline = self.baseline.reported(coefficients, self.factor(x))
        return self.join(baseline, effects / self.layout.covariate_scale, self.distribution.reported(spread))

    def totals(self, x: Array) -> Array:
        """Expected counts over the window (..., events), at covariates 0."""
        return self.baseline.total(self.split(x)[0]) * self.factor(x)

    def cell_means(self, x: Array) -> Array:
        return np.take(np.exp(self.log_design_means(x)), self.layout.design_cell, axis=1)

    def log_cell_means(self, x: Array) -> Array:
        """η (B, cells) for every subject's cells."""
        return np.take(self.log_design_means(x), self.layout.design_cell, axis=1)

    def log_design_means(self, x: Array) -> Array:
        """η for the cells of the distinct designs."""
        coefficients, effects, _ = self.split(x)
        designs = self.layout.designs
        log_means = self.baseline.log_means(coefficients)[0][:, designs.event, designs.interval] + designs.offset
        for column, values in enumerate(designs.covariates):
            log_means += effects[:, designs.event, column] * values
        return log_means

    def slopes(self, x: Array, cells: Array | slice = slice(None)) -> Array:
        """∇η (B, block size, cells) for some cells of the distinct designs, within their event type's block."""
        designs, gradient = self.layout.designs, self.baseline.log_means(self.split(x)[0])[1]
        place, size = (designs.event * gradient.shape[2] + designs.interval)[cells], gradient.shape[3]
        slopes = np.empty((len(x), self.block_size, len(place)))
        slopes[:, :size] = np.moveaxis(gradient, -1, 1).reshape(len(x), size, -1).take(place, axis=2)
        slopes[:, size:] = designs.covariates[:, cells]
        return slopes

    def subject_gradients(self, slopes: Array, pull: Array) -> Array:
        """Σ_c pull_c·∇η_c for each subject (B, subjects, mean size), from every cell's `slopes` and pull (B, cells)."""
        series = self.layout.series
        sums = np.zeros((len(pull), self.layout.subjects, self.layout.events, self.block_size))
        sums[:, series.subject, series.event] = np.add.reduceat(slopes * pull[:, None], series.first, axis=2).mT
        return sums.reshape(len(pull), self.layout.subjects, -1)

    def add_blocks(self, matrix: Array, blocks: Array) -> None:
        """Add a matrix (B, events, k, k) to the leading corner of each event type's block."""
        for event in range(self.layout.events):
            block = slice(event * self.block_size, event * self.block_size + blocks.shape[-1])
            matrix[:, block, block] += blocks[:, event]
