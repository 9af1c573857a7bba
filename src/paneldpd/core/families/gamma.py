"""The default family: the paper's, with a weighted likelihood, a frailty for each event type, and a dispersion."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from paneldpd.core.families.family import DISPERSION, FRAILTY_VARIANCE, History, MakeObjective, Need, without_dpd
from paneldpd.core.families.negative_multinomial import NegativeMultinomial
from paneldpd.core.model.mixtures import Gammas
from paneldpd.core.objectives.count_dpd import log_mass
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.core.objectives.likelihood import Likelihood
from paneldpd.options import Options


class GammaFrailty(NegativeMultinomial):
    def __init__(self, options: Options, events: int) -> None:
        super().__init__(options, events)
        self.shared = options.shared_frailty
        self.is_paper_model = self.shared and not options.dispersion
        if self.parameters and not self.shared:
            self.parameters = FRAILTY_VARIANCE.for_each(events)
        if options.dispersion:
            self.parameters = [*self.parameters, *DISPERSION.for_each(events)]
            self.microseconds_per_count = 8.0

    def objective(self, robustness: RobustnessWeights | None) -> MakeObjective:
        if self.is_paper_model and robustness is None:
            return super().objective(None)
        return partial(Likelihood, robustness=robustness)

    @classmethod
    def refused_options(cls, options: Options) -> Iterator[tuple[str, str]]:
        if options.frailty == "none" and not options.shared_frailty:
            yield "shared_frailty", "With frailty 'none' there is no frailty to share. Leave shared_frailty out."

    @property
    def lacks(self) -> Mapping[Need, str]:
        if self.is_paper_model:
            return {}
        return without_dpd("dispersion" if self.options.dispersion else "shared_frailty")

    def posterior(self, history: History, event: int) -> Gammas:
        model = history.objective.model
        _, kappa, phi = model.variation(history.x[0])
        cell_event = model.layout.cell_event[history.cells]
        weights = history.weights * (self.shared | (cell_event == event))
        if kappa[event] == 0 or not phi[cell_event][weights > 0].any():
            return super().posterior(history, event)
        low = -40.0
        high = 15.0
        for _ in range(3):  # Close in on where the log frailty lies.
            grid = np.linspace(low, high, 201)
            log_prior = (grid - np.expm1(grid)) / kappa[event]
            means = np.exp(grid)[:, None] * history.means
            log_density = log_mass(history.counts, means, 0.0, phi[cell_event]) @ weights + log_prior
            likely = np.flatnonzero(log_density > log_density.max() - 20)
            low = grid[max(likely[0] - 1, 0)]
            high = grid[min(likely[-1] + 1, len(grid) - 1)]
        shares = np.exp(log_density - log_density.max())
        shares[0] /= -np.expm1(min(log_density[0] - log_density[1], -1e-9))  # The geometric tail below the grid.
        return Gammas(shares / shares.sum(), np.exp(grid), np.zeros(1))
