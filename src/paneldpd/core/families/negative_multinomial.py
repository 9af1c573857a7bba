"""The paper's model, with its estimator alone: Poisson counts given one gamma frailty for each subject (eq. 2)."""

from paneldpd.core.families.family import (
    FIXED_VARIANCES,
    FRAILTY_VARIANCE,
    Family,
    MakeObjective,
    Words,
    frailty_words,
)
from paneldpd.core.model.layout import Traits
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.core.objectives.subject_dpd import SubjectDPD
from paneldpd.options import Options

_FRAILTIES = {
    "gamma": "was gamma with mean 1 and an estimated variance",
    "exponential": "was exponential with mean 1",
    "none": "",
}


class NegativeMultinomial(Family):
    is_paper_model = True

    def __init__(self, options: Options, events: int, traits: Traits | None = None) -> None:
        super().__init__(options, events, traits)
        if options.frailty in FIXED_VARIANCES:
            self.fixed_variance = FIXED_VARIANCES[options.frailty]
        else:
            self.parameters = [FRAILTY_VARIANCE]

    def objective(self, robustness: RobustnessWeights | None) -> MakeObjective:
        assert robustness is None
        return SubjectDPD

    @property
    def words(self) -> Words:
        return frailty_words(self.options, self.events, _FRAILTIES[self.options.frailty])
