"""All that is particular to one model of the counts. No layer above asks which model it has: it asks the family.

What is written here holds for Poisson or negative binomial counts given a gamma frailty. A family overrides the rest.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import gammaincinv

from paneldpd.core.arrays import Array
from paneldpd.core.model.distributions import Distribution, Variation
from paneldpd.core.model.layout import Layout, Traits
from paneldpd.core.model.means import Model
from paneldpd.core.model.mixtures import Gammas, Mixture
from paneldpd.core.model.parameters import LOG_ZERO, VARIANCE, Parameter
from paneldpd.core.model.samples import Samples
from paneldpd.core.model.sampling import draw_given_frailty
from paneldpd.core.objectives.interface import Objective, RobustnessWeights
from paneldpd.core.search.solver import Solver
from paneldpd.errors import InputError
from paneldpd.options import Options

MakeObjective = Callable[[Model, Samples], Objective]

FRAILTY_VARIANCE = Parameter(
    "frailty_variance",
    "frailty variance",
    VARIANCE,
    start=np.log(0.5),
    floor=np.log(1e-3),  # A frailty adds the share variance·M to the variance of a total. Below this, it counts as 0.
    ceiling=np.log(1e3),
    on_floor="is estimated as 0: subjects differ no more than chance would make them.",
)
DISPERSION = FRAILTY_VARIANCE._replace(
    head="dispersion",
    words="dispersion",
    on_floor="is estimated as 0: counts vary between visits no more than Poisson counts do.",
)
FIXED_VARIANCES = {"exponential": 1.0, "none": 0.0}
MOST_CORRELATED = 4  # Event types. Each further one multiplies the quadrature's time by about four.
ONE_COUNT_EACH = (
    "With one count for each frailty, variation between visits cannot be told from variation between subjects. "
    "Leave dispersion out."
)


class Need(Enum):
    """What a caller may want, and a family may lack."""

    DISTRIBUTION = auto()  # To draw counts from, and to judge them by.
    PARAMETRIC_BOOTSTRAP = auto()
    LIKELIHOOD = auto()
    MODEL_ERRORS = auto()
    DPD = auto()
    DPD_ERRORS = auto()  # Model-based ones.
    TUNING = auto()  # A rule that chooses γ.


class Words(NamedTuple):
    """How printed fits and reports speak of a family."""

    label: str  # In a heading, after the baseline.
    counts: str  # "The count in an interval was …", where {mean} stands for its formula.
    frailty: str = ""  # "Z …", if there is one.
    method: str = "maximum likelihood"
    fit: str = "the maximum likelihood fit"
    equations: str = "The estimates are those of maximum likelihood."
    assumes: str = "follow-up and covariates do not depend on the frailty"
    observation: str = "{} taken as non-informative."
    divergence: str = "each subject's counts"  # What DPD weighs.
    beside_deaths: str = " among those alive"  # Follows a standardised rate, if subjects die.
    meaning: str = ""  # Whom the rate ratios and the expected counts are of, where that needs saying.
    likelihood: str = ""  # Follows the AIC, where that needs a caution.


class Neighbour(NamedTuple):
    """Another model that is worth trying. The checks' advice and the report's other models both come from these."""

    changes: Mapping[str, Any]  # Of the options.
    cures: tuple[str, ...] = ()  # The checks that it may answer.
    on_trial: bool = False  # Whether it is offered only where it fits clearly better.


class History(NamedTuple):
    """One subject's counts, in a fit x (1, p) to one data set."""

    model: Model
    samples: Samples
    robustness: RobustnessWeights
    x: Array
    subject: int

    @property
    def cells(self) -> Array:
        return np.arange(*self.model.layout.first_cell[self.subject : self.subject + 2])

    def shares_frailty_with(self, event: int) -> Array:
        """Flags those among its cells."""
        return self.model.distribution.shared | (self.model.layout.cell_event[self.cells] == event)


class Family(Distribution):
    chosen_by: ClassVar[str] = "frailty"  # The option that selects it.
    solver: ClassVar[type[Solver]] = Solver
    default_gamma: ClassVar[float | None] = None  # With none, the default estimator is the screened likelihood.
    fixed_variance = np.nan  # The frailty's, where it is not a parameter.
    has_own_tail = False  # Whether the screen must ask it, since a negative binomial's tail may be too short.
    has_subjects_never_at_risk = False
    selects = False  # Whether the frail die first, so that those still observed have a lower rate.
    microseconds_per_count = 0.07  # Of one refit, roughly. It sets the bootstrap's default size.

    def __init__(self, options: Options, events: int, traits: Traits | None = None) -> None:
        for _, reason in self.refused_options(options):
            raise InputError(reason)
        self.options = options
        self.events = events
        self.traits = traits

    # The fit.

    @abstractmethod
    def objective(self, robustness: RobustnessWeights | None) -> MakeObjective:
        """With no `robustness` weights it is DPD's, if the family has one. At γ = 0 that is the likelihood too."""

    def variation(self, spread: Array) -> Variation:
        values = self.reported(spread)
        kappa = self.by_event(values, FRAILTY_VARIANCE.head, self.fixed_variance)
        return Variation(delta=np.zeros_like(kappa), kappa=kappa, phi=self.by_event(values, DISPERSION.head))

    def spread_of(self, values: Mapping[str, Any]) -> Array:
        """The inverse of `reported`, from each head's value: one for all its parameters, or one for each."""
        spread = np.empty(len(self.parameters))
        for head, places in self.places.items():
            spread[places] = values[head]
        powers = np.log(self.reported(np.ones_like(spread))[self.logged])  # 1 for a variance, and ½ for its root.
        with np.errstate(divide="ignore"):
            spread[self.logged] = np.maximum(np.log(spread[self.logged]) / powers, LOG_ZERO)
        return spread

    def log_share_at_risk(self, spread: Array, traits: Array) -> tuple[Array, Array]:
        """For members with these `traits` (..., k), and its gradient (..., size). Either may be one for all."""
        return np.zeros(1), np.zeros((1, len(spread)))

    # What it cannot do.

    @classmethod
    def refused_options(cls, options: Options) -> Iterator[tuple[str, str]]:
        """Each option whose setting it cannot be combined with, and the reason."""
        yield from ()

    def require_identified(self, model: Model) -> None:
        """Refuse a design that cannot tell the family's own parameters apart."""
        has_frailty = len(self.places.keys() - {DISPERSION.head}) > 0
        if DISPERSION.head in self.places and has_frailty and len(model.frailty_groups) > model.layout.cells:
            raise InputError(ONE_COUNT_EACH)

    @property
    def lacks(self) -> Mapping[Need, str]:
        """The reason for each. {} stands for what was asked for."""
        return {}

    def has(self, need: Need) -> bool:
        return need not in self.lacks

    def require(self, need: Need, purpose: str = "") -> None:
        if need in self.lacks:
            raise InputError(self.lacks[need].format(purpose))

    # Draws and probabilities.

    def draw_frailties(
        self, rng: np.random.Generator, spread: Array, layout: Layout, who: Array | None = None
    ) -> Array:
        """(subjects, 1) or (subjects, events): for the layout's subjects, or for each of those listed in `who`."""
        subjects = layout.subjects if who is None else len(who)
        kappa = self.variation(spread).kappa
        if self.shared and len(set(kappa.tolist())) == 1:
            if kappa[0] > 0:
                return rng.gamma(1 / kappa[0], kappa[0], (subjects, 1))
            return np.ones((subjects, 1))
        variance = np.maximum(kappa, 1e-9)
        if self.shared:  # The variances differ, so what the event types share is the frailty's quantile.
            return gammaincinv(1 / variance, rng.random((subjects, 1))) * variance
        return rng.gamma(1 / variance, variance, (subjects, self.events))

    def draw(self, rng: np.random.Generator, spread: Array, layout: Layout, means: Array) -> Array:
        """One data set (cells,), with these means at a frailty of 1."""
        frailties = self.draw_frailties(rng, spread, layout)
        if frailties.shape[1] == 1:
            cell_frailty = frailties.take(layout.cell_subject)
        else:
            cell_frailty = frailties[layout.cell_subject, layout.cell_event]
        return draw_given_frailty(rng, cell_frailty * means, self.variation(spread), layout.cell_event)

    def frailties(self, spread: Array, subject: Array, event: Array) -> Gammas:
        """Each pair's (B, pairs, components), before any count is seen. One may stand for all, if they are equal."""
        kappa = self.variation(spread).kappa
        return Gammas.single(1.0, kappa.mean(axis=1, keepdims=True) if self.shared else kappa[:, event])

    def margins(self, spread: Array, layout: Layout, means: Array) -> Mixture:
        """Each count's distribution (cells, components), given its mean at a frailty of 1."""
        frailties = self.frailties(spread[None], layout.cell_subject, layout.cell_event)
        mixtures = frailties.of_count(means, phi=self.variation(spread).phi[layout.cell_event])
        return Mixture._make(np.broadcast_to(part, mixtures.odds.shape)[0] for part in mixtures)

    def posterior(self, history: History, event: int) -> Gammas:
        """An event type's frailty, given a subject's counts."""
        kappa = history.model.variation(history.x[0]).kappa[event]
        return conjugate_posterior(history, history.shares_frailty_with(event), kappa)

    def integrated_posterior(self, history: History, event: int) -> Gammas:
        """The same where it has no closed form, from the likelihood's quadrature."""
        cells = history.cells[history.shares_frailty_with(event)]
        if len(cells) == 0:
            prior = self.frailties(
                history.x[:, history.model.mean_size :], np.array([history.subject]), np.array([event])
            )
            return Gammas._make(part[0, 0] for part in np.broadcast_arrays(*prior))
        objective = self.objective(history.robustness)(history.model, history.samples)
        return objective.posterior(history.x, cells[0], event)

    # Words, and other models.

    @property
    @abstractmethod
    def words(self) -> Words: ...

    def neighbours(self, layout: Layout) -> Iterator[Neighbour]:
        options = self.options
        if options.frailty != "gamma":  # It can only improve on a fixed variance.
            is_fixed = options.frailty in FIXED_VARIANCES
            yield Neighbour({"frailty": "gamma"}, ("between",), on_trial=not is_fixed)
        if len(layout.series.first) < layout.cells:
            yield Neighbour({"dispersion": not options.dispersion}, () if options.dispersion else ("within",))
        if self.events > 1 and options.frailty != "none":
            yield Neighbour({"shared_frailty": not options.shared_frailty}, ("types",))
        if 1 < self.events <= MOST_CORRELATED and options.frailty not in ("none", "correlated"):
            yield Neighbour({"frailty": "correlated"}, ("types",), on_trial=True)
        # Once there is a dispersion, `within` rests on the frailty's distribution too.
        of_shape = ("between", "within") if options.dispersion else ("between",)
        if not self.is_lognormal:
            yield Neighbour({"frailty": "lognormal"}, of_shape, on_trial=True)
        yield Neighbour({"zero_inflation": True}, of_shape, on_trial=True)


def conjugate_posterior(history: History, weights: Array, kappa: float) -> Gammas:
    """A gamma frailty's, given Poisson counts with these weights, beside their robustness weights."""
    cells = history.cells
    weights = weights * history.robustness.counts[0, cells]
    observed = 1 + kappa * weights @ history.samples.counts[0, cells]
    expected = 1 + kappa * weights @ history.model.cell_means(history.x)[0, cells]
    return Gammas.single(observed / expected, kappa / observed)


def without_dpd(setting: str) -> dict[Need, str]:
    reason = (
        "The paper's DPD is defined for Poisson counts with one shared gamma frailty, so gamma {} cannot go with this "
        f"setting of {setting}. Leave gamma out for the default estimator, or set it to 0."
    )
    return {Need.DPD: reason, Need.TUNING: reason}


def frailty_words(options: Options, events: int, frailty: str) -> Words:
    """For counts that are independent given a frailty. `frailty` describes its distribution, if there is one."""
    label = f", frailty {options.frailty}"
    counts = "modelled as Poisson with {mean}"
    owner = "subject"
    if not options.shared_frailty:
        label += " for each event type"
        owner += " and event type" if events > 1 else ""
    if options.dispersion:
        label += ", dispersion between visits"
        counts = "modelled as negative binomial with {mean} and variance m + φm²"
    return Words(label, counts, frailty and f"{frailty}, with one value for each {owner}")
