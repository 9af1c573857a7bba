"""Count-wise DPD's model: a negative binomial margin for each count, with δ and κ for each event type."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.core.families.family import (
    FIXED_VARIANCES,
    Family,
    History,
    MakeObjective,
    Need,
    Words,
    conjugate_posterior,
)
from paneldpd.core.model.distributions import Variation
from paneldpd.core.model.layout import Layout, Traits
from paneldpd.core.model.mixtures import Gammas, Mixture
from paneldpd.core.model.parameters import RATE, Parameter
from paneldpd.core.objectives.count_dpd import CountDPD
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.options import Options

_DELTA = Parameter("delta", "clumping δ", RATE, 0.3, 0.0, 1e3, "is estimated as 0: the counts show no clumping.")
_KAPPA = _DELTA._replace(
    head="kappa", words="extra variance κ", on_floor="is estimated as 0: the variance grows no faster than the mean."
)


class CountMargins(Family):
    """`frailty` may fix κ at 1 or 0."""

    chosen_by = "unit"
    default_gamma = 0.3

    def __init__(self, options: Options, events: int, traits: Traits | None = None) -> None:
        super().__init__(options, events, traits)
        self.parameters = _DELTA.for_each(events)
        if options.frailty in FIXED_VARIANCES:
            self.fixed_variance = FIXED_VARIANCES[options.frailty]
        else:
            self.parameters += _KAPPA.for_each(events)

    def objective(self, robustness: RobustnessWeights | None) -> MakeObjective:
        return CountDPD

    def variation(self, spread: Array) -> Variation:
        delta = self.by_event(spread, _DELTA.head)
        return Variation(delta, self.by_event(spread, _KAPPA.head, self.fixed_variance), phi=np.zeros_like(delta))

    def limits(self, total: Array) -> tuple[Array, Array, Array]:
        start, floor, ceiling = super().limits(total)
        ceiling[:, : self.events] *= 1 + total[:, None]  # δ is on the scale of a count.
        return start, floor, ceiling

    def scale(self, spread: Array, mean: Callable[[], Array]) -> Array:
        delta, kappa, _ = self.variation(spread)
        typical = mean()
        delta_step = (1 + delta + kappa * typical) / 2  # Half of a count's variance, over its mean.
        kappa_step = np.minimum(delta_step / typical, 2 + kappa)
        return np.concatenate([delta_step, kappa_step], axis=-1)[..., : len(self.parameters)]

    def working_variance(self, spread: Array, means: Array, event: Array) -> tuple[Array, Array]:
        """Margins do not tie counts together, so κ adds to each one's variance alone."""
        delta, kappa, _ = self.variation(spread)
        return means / (1 + delta[:, event] + kappa[:, event] * means), np.zeros_like(kappa)

    @classmethod
    def refused_options(cls, options: Options) -> Iterator[tuple[str, str]]:
        for name in options.set_among("dispersion", "shared_frailty"):
            yield name, f"With unit 'count', each count already has a spread of its own. Leave out {name}, or unit."

    @property
    def lacks(self) -> Mapping[Need, str]:
        return {
            Need.MODEL_ERRORS: "Count-wise DPD has no model for how a subject's counts go together. Use 'sandwich'.",
            Need.TUNING: "{} chooses γ for the paper's estimator. With unit 'count', give gamma a number.",
        }

    def margins(self, spread: Array, layout: Layout, means: Array) -> Mixture:
        delta, kappa, _ = self.variation(spread)
        return Gammas.single(1.0, kappa[layout.cell_event]).of_count(means, delta[layout.cell_event])

    def posterior(self, history: History, event: int) -> Gammas:
        """Each event type has its own history, discounted by 1 + δ."""
        model = history.model
        delta, kappa, _ = model.variation(history.x[0])
        is_informative = model.layout.cell_event[history.cells] == event
        return conjugate_posterior(history, is_informative / (1 + delta[event]), kappa[event])

    @property
    def words(self) -> Words:
        counts = "modelled as negative binomial with {mean} and variance m(1 + δ + κm)"
        return Words(f", frailty {self.options.frailty}", counts, divergence="each count's margin")
