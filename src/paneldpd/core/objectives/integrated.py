"""The likelihood where the frailty has to be integrated out: with a dispersion, lognormal, or joint with death.

`divergence` states it plainly for one frailty, and `Integrated` computes it fast.
"""

from functools import cache, cached_property, partial
from itertools import product

import numpy as np
from scipy.special import gammaln, logsumexp, ndtri

from paneldpd.core.arrays import Array, differentiate, second_differences
from paneldpd.core.kernels import groups, integrated
from paneldpd.core.kernels.arguments import OBJECTIVE, SCORES, Parameters, Sums, zero_sums
from paneldpd.core.kernels.nodes import Nodes, allocate_nodes
from paneldpd.core.model.baselines import Curvature
from paneldpd.core.model.means import Model
from paneldpd.core.model.mixtures import Gammas
from paneldpd.core.model.samples import Samples
from paneldpd.core.objectives.count_dpd import log_mass
from paneldpd.core.objectives.hazard import Hazard
from paneldpd.core.objectives.interface import Evaluation, RobustnessWeights
from paneldpd.core.objectives.likelihood import Likelihood

_NODES_PER_AXIS = {2: 15, 3: 9, 4: 7}  # docs/method.md gives the error that they leave.
_LEAST_WEIGHT = 1e-9  # Lighter nodes of a product rule are left out.
_RULE_NOISE = 1e-5
_POSTERIOR_NODES = 8192


def divergence(counts: Array, means: Array, robustness: Array, phi: Array, grid: Array, log_density: Array) -> float:
    """For the cells with one frailty Z: V = −log E Π_c g(n_c)^w_c, where g has the mean Z·μ_c and the shape 1/φ_c.

    log Z has the `log_density` on an even `grid`. With every weight w 1, V is −log f. A weight of 0 leaves the count
    out, as if it had not been observed.
    """
    m = np.exp(grid)[:, None] * means
    log_poisson = counts * np.log(m) - m - gammaln(counts + 1)
    log_g = np.where(phi > 0, log_mass(counts, m, 0.0, phi), log_poisson)
    return float(-logsumexp(log_g @ robustness + log_density, b=grid[1] - grid[0]))


@cache
def gauss_hermite(dimensions: int) -> Array:
    """The product rule, as `kernels.nodes` takes it, with the centre first. One dimension needs none."""
    if dimensions == 1:
        return np.empty((0, 2))
    points, weights = np.polynomial.hermite_e.hermegauss(_NODES_PER_AXIS[dimensions])
    index = np.array(list(product(np.argsort(np.abs(points)), repeat=dimensions)))
    index = index[(weights[index] / weights.sum()).prod(axis=1) > _LEAST_WEIGHT]
    return np.column_stack([points[index], (np.log(weights) + points**2 / 2)[index].sum(axis=1)])


def _fine_rule(dimensions: int) -> Array:
    """Nodes so close that a new count's quantiles can be read from them: a grid, or else a lattice of long tails."""
    index = np.arange(_POSTERIOR_NODES)[:, None]
    if dimensions == 1:
        grid = np.sinh((index + 1) // 2 * (-1) ** index / 1000)
        return np.column_stack([grid, np.log1p(grid**2) / 2])
    lattice = (0.5 + index * np.sqrt([2, 3, 5, 7])[:dimensions]) % 1
    points = 1.4 * ndtri(lattice)
    return np.column_stack([points, ((points / 1.4) ** 2).sum(axis=1) / 2])


class Integrated(Likelihood):
    """The kernel takes derivatives in the frailties' `loadings` too, as if they were further parameters after x."""

    def __init__(
        self, model: Model, samples: Samples, robustness: RobustnessWeights | None = None, hazard: Hazard | None = None
    ) -> None:
        """A `hazard` has the last coordinates of x."""
        super().__init__(model, samples, robustness)
        self._hazard = hazard
        self._hazard_size = 0 if hazard is None else 2 + len(hazard.traits.names)
        self._dimensions = model.distribution.dimensions
        if self._dimensions > 1:
            self.noise = _RULE_NOISE

    def evaluate(self, x: Array, rows: Array, gamma: float) -> Evaluation:
        return self._in_x(self._run(OBJECTIVE, x, rows)[0], x)[0]

    def scores(self, x: Array, rows: Array, gamma: float) -> tuple[Evaluation, Array]:
        evaluation, _, scores = self._with_subjects(x, rows)
        return evaluation, scores

    def values_and_scores(self, x: Array, rows: Array) -> tuple[Array, Array]:
        return self._with_subjects(x, rows)[1:]

    def through_means(self, x: Array, rows: Array) -> Array:
        size = x.shape[1]
        return self._matrix_from_slots(self._run(OBJECTIVE, x, rows)[1].hessian)[:, :size, :size]

    def information(self, x: Array, rows: Array, gamma: float) -> Array:
        if self.model.distribution.is_orthogonal:
            return super().information(x, rows, gamma)
        return self.evaluate(x, rows, gamma).hessian

    def posterior(self, x: Array, cell: int, event: int) -> Gammas:
        group = int(np.searchsorted(self.model.frailty_groups, cell, side="right")) - 1
        at, mixing, _ = self._arguments(x, np.zeros(1, int))
        slots = len(self._slot_jacobian)
        sums = zero_sums(at, slots, scores=np.zeros((1, group + 1, slots + 1)))
        nodes = self._run_groups(at, mixing._replace(rule=_fine_rule(self._dimensions)), group, group + 1, sums)
        shifts, loadings = self.model.distribution.loadings(x[0, self.model.mean_size :])
        likely = nodes.share > 1e-12
        values = np.exp(shifts[event] + loadings[event] @ nodes.latent[:, likely])
        return Gammas(nodes.share[likely], values, squared_cv=np.zeros(1))

    def _arguments(self, x: Array, rows: Array) -> tuple[Parameters, integrated.Mixing, list[Curvature]]:
        """The kernel's, and the curvatures of the baseline, and of any hazard."""
        at, curvature = self._parameters(x, rows)
        shifts, loadings = self.model.distribution.loadings(x[:, self.model.mean_size :])
        effects = self.model.layout.sparse.effects(at.effects)
        effects[..., 0] += shifts
        curvatures = [curvature]
        counts = np.empty((0, 0))
        log_means = np.empty((0, 0, 0))
        gradients = np.empty((0, 0, 0, 0))
        if self._hazard is not None:
            counts = self._hazard.counts
            log_means, gradients, of_hazard = self._hazard.log_means(x[:, -self._hazard_size :])
            curvatures.append(of_hazard)
        arrays = map(np.ascontiguousarray, (loadings, gauss_hermite(self._dimensions), counts, log_means, gradients))
        mixing = integrated.Mixing(self.model.distribution.is_lognormal, *arrays)
        return at._replace(effects=np.ascontiguousarray(effects)), mixing, curvatures

    def _run_groups(self, at: Parameters, mixing: integrated.Mixing, first: int, last: int, sums: Sums) -> Nodes:
        slots = len(self._slot_jacobian)
        nodes = allocate_nodes(self._most_cells + 2, self.model.layout.events + 1, self._dimensions, mixing.rule)
        work = groups.allocate_scratch(self._most_cells, slots, len(nodes.share))
        term = integrated.allocate_term_scratch(nodes, slots)
        integrated.accumulate(self._cells, self._data, at, mixing, first, last, work, nodes, term, sums)
        return nodes

    def _run(self, mode: int, x: Array, rows: Array) -> tuple[Evaluation, Sums]:
        """With derivatives in x and the loadings."""
        at, mixing, curvatures = self._arguments(x, rows)
        sums = self._in_parts(mode, at, partial(self._run_groups, at, mixing))
        evaluation = self._evaluation(sums, curvatures[0])
        if self._hazard is not None:
            power_law = slice(x.shape[1] - self._hazard_size, x.shape[1] - self._hazard_size + 2)
            d_log_means = mixing.death_log_means.reshape(len(x), 1, -1)
            evaluation.hessian[:, power_law, power_law] += curvatures[1](d_log_means)[:, 0]
            weights = self._data.weight[rows % len(self._data.weight)]
            evaluation.value[:] += (weights * self._hazard.log_instants).sum(axis=1)
        return evaluation, sums

    def _with_subjects(self, x: Array, rows: Array) -> tuple[Evaluation, Array, Array]:
        """And each subject's V and ∇V."""
        extended, sums = self._run(SCORES, x, rows)
        evaluation, jacobian = self._in_x(extended, x)
        by_subject = self._by_subject(sums, rows)
        return evaluation, by_subject[..., -1], by_subject[..., :-1] @ (self._slot_jacobian @ jacobian)

    def _in_x(self, extended: Evaluation, x: Array) -> tuple[Evaluation, Array]:
        """By the chain rule. Also returns the Jacobian (B, p + loadings, p)."""
        size = x.shape[1]
        first = self.model.mean_size
        jacobian = np.tile(np.eye(extended.gradient.shape[1], size), (len(x), 1, 1))
        if self.model.distribution.is_orthogonal:  # Its loadings are constant.
            value, scale, gradient, hessian = extended
            return Evaluation(value, scale, gradient[:, :size], hessian[:, :size, :size]), jacobian

        def loadings(spread: Array) -> Array:
            shifts, matrix = self.model.distribution.loadings(spread)
            return np.concatenate([shifts, matrix.reshape(*spread.shape[:-1], -1)], axis=-1)

        spread = x[:, first:]
        jacobian[:, size:, first:] = differentiate(loadings, spread, np.ones_like(spread))[1]
        hessian = jacobian.mT @ extended.hessian @ jacobian
        slopes = extended.gradient[:, size:]
        hessian[:, first:, first:] += second_differences(
            lambda moved: (loadings(moved) * slopes).sum(axis=-1), spread, np.ones_like(spread)
        )
        gradient = (extended.gradient[:, None] @ jacobian)[:, 0]
        return extended._replace(gradient=gradient, hessian=hessian), jacobian

    @cached_property
    def _slot_jacobian(self) -> Array:
        """(slots, p + events + loadings). A frailty's shift acts through its event type's constant."""
        model = self.model
        events = model.layout.events
        of_x = self._slots_of_x()
        loadings = (events + 1) * self._dimensions
        matrix = np.pad(of_x, [(0, loadings + self._hazard_size), (0, events + loadings)])
        constants = np.arange(events) * (model.block_size + 1) + len(model.baseline.names)
        matrix[constants, model.size + np.arange(events)] = 1
        matrix[len(of_x) + np.arange(loadings), model.size + events + np.arange(loadings)] = 1
        of_hazard = np.arange(-self._hazard_size, 0)
        matrix[of_hazard, model.size + of_hazard] = 1
        return matrix
