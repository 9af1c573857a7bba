"""The default family: the paper's, with a weighted likelihood, a frailty for each event type, and a dispersion."""

from collections.abc import Iterator, Mapping
from functools import partial

from paneldpd.core.families.family import DISPERSION, FRAILTY_VARIANCE, History, MakeObjective, Need, without_dpd
from paneldpd.core.families.negative_multinomial import NegativeMultinomial
from paneldpd.core.model.layout import Traits
from paneldpd.core.model.mixtures import Gammas
from paneldpd.core.objectives.integrated import Integrated
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.core.objectives.likelihood import Likelihood
from paneldpd.options import Options


class GammaFrailty(NegativeMultinomial):
    def __init__(self, options: Options, events: int, traits: Traits | None = None) -> None:
        super().__init__(options, events, traits)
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
        return partial(Integrated if self.options.dispersion else Likelihood, robustness=robustness)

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
        if self.options.dispersion and history.model.variation(history.x[0]).kappa[event] > 0:
            return self.integrated_posterior(history, event)
        return super().posterior(history, event)
