"""The two families that model the counts' means, and say nothing of their distribution."""

from collections.abc import Iterator, Mapping
from functools import partial

from paneldpd.core.families.family import Family, MakeObjective, Need, Neighbour, Words, frailty_words, without_dpd
from paneldpd.core.model.layout import Layout
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.core.objectives.marginal import GhoshLin
from paneldpd.core.objectives.two_step import TwoStep
from paneldpd.core.search.two_step import TwoStepSolver
from paneldpd.errors import join_words
from paneldpd.options import Options


class UnspecifiedFrailty(Family):
    """The two-step estimator's: the frailty may have any distribution, and follow-up may depend on it."""

    solver = TwoStepSolver
    shared = False
    within_subjects = True
    fixed_variance = 1.0  # A working value, for the degrees of freedom and the tests.
    microseconds_per_count = 8.0

    def objective(self, robustness: RobustnessWeights | None) -> MakeObjective:
        return partial(TwoStep, robustness=robustness)

    @classmethod
    def refused_options(cls, options: Options) -> Iterator[tuple[str, str]]:
        for name in options.set_among("dispersion", "unit", "zero_inflation", "joint"):
            reason = (
                "With frailty 'unspecified' the counts have no distribution, and the standard errors already allow "
                f"for any variation between subjects and between visits. Leave out frailty, or {name}."
            )
            yield name, reason

    @property
    def lacks(self) -> Mapping[Need, str]:
        no_distribution = (
            "{} needs a distribution for the frailty, and this fit leaves it unspecified. Fit with frailty 'gamma' for "
            "that."
        )
        return {
            **without_dpd("frailty"),
            Need.DISTRIBUTION: no_distribution,
            Need.PARAMETRIC_BOOTSTRAP: no_distribution,
            Need.LIKELIHOOD: "with frailty 'unspecified' the counts have no full distribution.",
            Need.MODEL_ERRORS: "With frailty 'unspecified' there is no model for the counts' variance. Use 'sandwich'.",
        }

    @property
    def words(self) -> Words:
        owner = "subject and event type" if self.events > 1 else "subject"
        return Words(
            label=frailty_words(self.options, self.events, "").label,
            counts="taken to have the {mean}",
            frailty="had mean 1 and no stated distribution, and could depend on follow-up, with one value for each "
            + owner,
            method="two-step estimator",
            fit="the two-step fit",
            equations="The baseline's shape and the effects of covariates that change were estimated from each "
            "subject's counts given their total (Hausman et al., 1984), and the level and the other effects from "
            "equations that weigh all subjects alike (Huang et al., 2006).",
            assumes="follow-up and covariates do not depend on earlier counts",
            observation="Given the frailty, {} taken as non-informative.",
        )

    def neighbours(self, layout: Layout) -> Iterator[Neighbour]:
        yield Neighbour({"frailty": "gamma"})


class MarginalMean(Family):
    """Ghosh and Lin's: the mean number of events, with none after a death. Its equations are those of no frailty."""

    chosen_by = "estimand"
    is_paper_model = True
    fixed_variance = 0.0

    def objective(self, robustness: RobustnessWeights | None) -> MakeObjective:
        return partial(GhoshLin, robustness=robustness)

    @classmethod
    def refused_options(cls, options: Options) -> Iterator[tuple[str, str]]:
        names = options.set_among("dispersion", "shared_frailty", "unit", "zero_inflation", "joint")
        if options.frailty not in ("gamma", "none"):
            names.insert(0, "frailty")
        reason = (
            "Estimand 'marginal' is a model of the mean alone, whose errors allow for any frailty and any "
            f"variation between visits. Leave out {join_words(names)}."
        )
        for name in names:
            yield name, reason

    @property
    def lacks(self) -> Mapping[Need, str]:
        no_distribution = (
            "{} needs a distribution for the counts, and estimand 'marginal' models only their mean. Leave estimand "
            "out for that."
        )
        return {
            **without_dpd("estimand"),
            Need.DISTRIBUTION: no_distribution,
            Need.PARAMETRIC_BOOTSTRAP: no_distribution,
            Need.LIKELIHOOD: "with estimand 'marginal' the counts have no distribution.",
            Need.MODEL_ERRORS: "With estimand 'marginal' there is no model for the counts' variance. Use 'sandwich'.",
        }

    @property
    def words(self) -> Words:
        return Words(
            label="",
            counts="taken to have the marginal {mean}, with no events after death",
            method="Ghosh-Lin regression",
            fit="the Ghosh-Lin fit",
            equations="The estimates solve the Poisson estimating equations, in which the dead were weighted by their "
            "chance of remaining uncensored, estimated{within} by the Kaplan-Meier method (Ghosh and Lin, 2002).",
            assumes="censoring does not depend on the frailty",
            beside_deaths=", counting none after death,",
        )

    def neighbours(self, layout: Layout) -> Iterator[Neighbour]:
        yield from ()
