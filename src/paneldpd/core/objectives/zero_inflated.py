"""Zero inflation round any objective: a subject is never at risk with the probability π, whose log odds z are linear.

If f is the distribution of those at risk, everyone's is π·[no events] + (1 − π)·f. `divergence` states the objective
plainly. Each subject's V is a function of z and of a few values that the inner objectives give, so the chain rule
does the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit

from paneldpd.core.arrays import Array
from paneldpd.core.model.distributions import Distribution
from paneldpd.core.model.means import Model
from paneldpd.core.model.samples import Samples, log_factorials
from paneldpd.core.objectives.interface import Evaluation, Objective, RobustnessWeights
from paneldpd.core.objectives.likelihood import Likelihood
from paneldpd.core.objectives.subject_dpd import SubjectDPD


def divergence(
    density: float, of_zeros: float, power_sum: float, has_events: bool, share: float, gamma: float
) -> float:
    """For one subject, from the f of its counts, the f of no events, and Σf^(1+γ). `share` is π."""
    inflated = (1 - share) * density + share * (not has_events)
    if gamma == 0:
        return -np.log(inflated)
    alpha = 1 + gamma
    inflated_sum = (1 - share) ** alpha * (power_sum - of_zeros**alpha) + (share + (1 - share) * of_zeros) ** alpha
    return inflated_sum - (1 + 1 / gamma) * inflated**gamma


@dataclass(frozen=True)
class _Jet:
    """Values (B, subjects), with their first and second derivatives in k variables, which are the leading axes."""

    value: Array
    first: Array
    second: Array

    @classmethod
    def variables(cls, *values: Array) -> list["_Jet"]:
        identity = np.eye(len(values))[..., None, None]
        return [cls(value, first, 0 * identity) for value, first in zip(values, identity, strict=True)]

    def __add__(self, other: "_Jet") -> "_Jet":
        return _Jet(self.value + other.value, self.first + other.first, self.second + other.second)

    def __mul__(self, factor: Array | float) -> "_Jet":
        return _Jet(self.value * factor, self.first * factor, self.second * factor)

    def __sub__(self, other: "_Jet") -> "_Jet":
        return self + other * -1

    def through(self, value: Array, slope: Array, curvature: Array) -> "_Jet":
        """A function of it."""
        return _Jet(value, slope * self.first, slope * self.second + curvature * self.first * self.first[:, None])

    def exp(self) -> "_Jet":
        value = np.exp(self.value)
        return self.through(value, value, value)

    def softplus(self) -> "_Jet":
        """log(1 + exp)."""
        slope = expit(self.value)
        return self.through(np.logaddexp(0, self.value), slope, slope * expit(-self.value))


class ZeroInflated(Objective):
    """x ends with the coefficients of `columns` (subjects or 1, k) in z. γ > 0 needs the paper's model inside."""

    def __init__(
        self,
        model: Model,
        samples: Samples,
        robustness: RobustnessWeights | None,
        at_risk: Distribution,
        likelihood: Callable[[RobustnessWeights], Callable[[Model, Samples], Objective]],
        columns: Array,
    ) -> None:
        super().__init__(model, samples)
        self._inner_model = replace(model, distribution=at_risk)
        self._size = self._inner_model.size
        self._robustness = robustness or RobustnessWeights.full(model.layout)
        self._make_likelihood = likelihood
        inner = likelihood(self._robustness)(self._inner_model, samples)
        assert isinstance(inner, Likelihood)
        self._likelihood = inner
        self._columns = np.broadcast_to(columns, (model.layout.subjects, columns.shape[1]))
        self.noise = self._likelihood.noise

        counts = self._robustness.counts * samples.counts
        self._has_no_events = model.layout.subject_sums(counts) == 0
        log_factorial_sums = model.layout.subject_sums(self._robustness.counts * log_factorials(samples.counts))
        self._constants = log_factorial_sums * self._robustness.subjects
        self._weights = samples.subject_weights()

    def evaluate(self, x: Array, rows: Array, gamma: float) -> Evaluation:
        return self.scores(x, rows, gamma)[0]

    def scores(self, x: Array, rows: Array, gamma: float) -> tuple[Evaluation, Array]:
        variables, gradients = self._variables(x, rows, gamma)
        divergences, _ = self._divergences(variables, rows, gamma)
        weights = self._weights[rows]
        scores = (divergences.first[..., None] * gradients).sum(axis=0)
        mixed = np.einsum("jkbn,kbnp->jbnp", divergences.second * weights, gradients)
        hessian = (gradients.mT @ mixed).sum(axis=0)

        # The inner objectives' own curvature: each is summed once more, with its slopes as the subjects' weights.
        samples = self.samples.of(rows)
        size = np.ones(len(x))
        for make, slopes in zip(self._inner_objectives(rows, gamma), divergences.first[1:], strict=True):
            weighted = make(samples.reweighted(self.model.layout, np.broadcast_to(slopes, weights.shape)))
            inner = weighted.evaluate(x[:, : self._size], np.arange(len(x)), gamma)
            hessian[:, : self._size, : self._size] += inner.hessian
            size = inner.size
        gradient = (weights[:, None] @ scores)[:, 0]
        return Evaluation((weights * divergences.value).sum(axis=1), size, gradient, hessian), scores

    def values(self, x: Array, rows: Array) -> Array:
        return self._divergences(self._variables(x, rows, 0.0)[0], rows, 0.0)[0].value

    def chances_at_risk(self, x: Array, rows: Array) -> Array:
        """(B, subjects), given their counts."""
        return self._divergences(self._variables(x, rows, 0.0)[0], rows, 0.0)[0].first[1]

    def information(self, x: Array, rows: Array, gamma: float) -> Array:
        return self.evaluate(x, rows, gamma).hessian

    def robustness_weights(self, x: Array, rows: Array, gamma: float) -> Array:
        if gamma == 0:
            return self._likelihood.robustness_weights(x, rows, gamma)
        return self.model.layout.to_cells(self._divergences(self._variables(x, rows, gamma)[0], rows, gamma)[1])

    def chosen_weights(self, rows: Array) -> Array | None:
        return self._likelihood.chosen_weights(rows)

    def log_densities(self, x: Array, counts: Array, log_means: Array, event: Array) -> Array:
        """Those of subjects at risk. Having no events at all is never unusual, so it comes first in their order."""
        log_densities = self._likelihood.log_densities(x[: self._size], counts, log_means, event)
        return np.where(counts.any(axis=1), log_densities, np.inf)

    def feedback(self, x: Array, rows: Array) -> Array | None:
        inner = self._likelihood.feedback(x[:, : self._size], rows)
        if inner is None:
            return None
        matrix = np.tile(np.eye(x.shape[1]), (len(x), 1, 1))
        matrix[:, : self._size, : self._size] = inner
        return matrix

    def _inner_objectives(self, rows: Array, gamma: float) -> list[Callable[[Samples], Objective]]:
        """Behind each variable after z: −log f and, for DPD, −log f of no events, and the paper's V."""
        model = self._inner_model
        of_counts = partial(self._make_likelihood(self._robustness.of(rows)), model)
        makers: list[Callable[[Samples], Objective]] = [of_counts, self._of_no_events, partial(SubjectDPD, model)]
        return makers if gamma > 0 else makers[:1]

    def _of_no_events(self, samples: Samples) -> Likelihood:
        return Likelihood(self._inner_model, samples._replace(counts=np.zeros_like(samples.counts[:1])))

    def _variables(self, x: Array, rows: Array, gamma: float) -> tuple[list[_Jet], Array]:
        """z and the inner values, and their gradients (k, B, subjects, p). The last holds Σf^α in place of V."""
        inner_x = x[:, : self._size]
        losses, scores = self._likelihood.values_and_scores(inner_x, rows)
        log_odds = (x[:, None, self._size :] * self._columns).sum(axis=2)
        values = [log_odds, losses + self._constants[rows % len(self._constants)]]
        inner_gradients = [scores]
        if gamma > 0:
            paper = SubjectDPD(self._inner_model, self.samples)
            of_zeros, zero_scores = self._of_no_events(self.samples).values_and_scores(inner_x, rows)
            values += [of_zeros, paper.power_sums(inner_x, gamma)]
            inner_gradients += [zero_scores, paper.scores(inner_x, rows, gamma)[1]]
        gradients = np.zeros((len(values), *losses.shape, x.shape[1]))
        gradients[0, ..., self._size :] = self._columns
        gradients[1:, ..., : self._size] = inner_gradients
        return _Jet.variables(*values), gradients

    def _divergences(self, variables: list[_Jet], rows: Array, gamma: float) -> tuple[_Jet, Array]:
        """Each subject's V and, for DPD, its f^γ over the power sum."""
        z, loss, *of_dpd = variables
        log_at_risk = z.softplus() * -1
        has_no_events = self._has_no_events[rows % len(self._has_no_events)]
        log_density = log_at_risk * self._robustness.of(rows).subjects - loss + (z + loss).softplus() * has_no_events
        if gamma == 0:
            return log_density * -1, np.empty(0)

        zero_loss, paper = of_dpd
        alpha = 1 + gamma
        factor = 1 + 1 / gamma
        power_sum = replace(paper + (loss * -gamma).exp() * factor, value=np.maximum(paper.value, 1e-150))
        log_sum = power_sum.through(np.log(power_sum.value), 1 / power_sum.value, -1 / power_sum.value**2)
        log_zeros = log_at_risk - zero_loss
        inflated_sum = (log_at_risk * alpha + log_sum).exp() - (log_zeros * alpha).exp()
        inflated_sum += ((log_zeros + (z + zero_loss).softplus()) * alpha).exp()
        power = (log_density * gamma).exp()
        return inflated_sum - power * factor, power.value / inflated_sum.value
