"""A model with names: what a fit, a simulation batch and a bootstrap have in common."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from paneldpd import limits
from paneldpd.constraints.parser import Name
from paneldpd.constraints.system import DERIVED, ConstraintSystem
from paneldpd.core.arrays import Array, chunks
from paneldpd.core.model.baselines import make_baseline
from paneldpd.core.model.distributions import Distribution, Frailties, Margins
from paneldpd.core.model.layout import Layout, common_schedule
from paneldpd.core.model.means import Model
from paneldpd.core.model.samples import Samples, tally
from paneldpd.core.objectives.count_dpd import CountDPD
from paneldpd.core.objectives.interface import Objective
from paneldpd.core.objectives.likelihood import Likelihood, RobustnessWeights
from paneldpd.core.objectives.marginal import GhoshLin
from paneldpd.core.objectives.subject_dpd import SubjectDPD
from paneldpd.core.objectives.two_step import TwoStep
from paneldpd.core.screening.screen import screen
from paneldpd.core.search.solver import Solver
from paneldpd.core.search.two_step import TwoStepSolver
from paneldpd.design.covariates import FEW_VALUES
from paneldpd.design.identification import needs_equalities
from paneldpd.design.paths import Paths, find_paths
from paneldpd.design.terms import Terms
from paneldpd.errors import InputError, join_words, quoted
from paneldpd.estimators import Estimator
from paneldpd.options import MARGINAL, Function, Options
from paneldpd.panel import Panel

_FEW_VISITS = 12


@dataclass(frozen=True)
class Specification:
    options: Options
    model: Model
    events: list[str]
    parameters: list[Name]
    constraints: ConstraintSystem | None
    terms: Terms = field(default_factory=Terms)
    fitted_rows: Panel | None = None  # None for a batch on a bare schedule.
    observed_rows: Panel | None = None  # If the fitted rows also cover the time after each death.
    censoring_by: Sequence[str] = ()  # The covariates within whose groups those rows were weighted.
    dropped: Sequence[str] = ()  # Says which other rows were left out.
    notes: Sequence[str] = ()  # Says which terms were left out.
    pinned: bool = False  # Whether some parameter is fixed by the equalities, and by nothing in the data.

    @property
    def panel(self) -> Panel:
        assert self.fitted_rows is not None
        return self.fitted_rows

    @property
    def observed(self) -> Panel:
        """The rows that hold real counts."""
        return self.observed_rows or self.panel

    @property
    def is_observed(self) -> Array:
        """Flags those among the cells."""
        after_death = self.model.layout.after_death
        return np.ones(self.model.layout.cells, bool) if after_death is None else after_death.observed

    @property
    def is_marginal(self) -> bool:
        return self.options.estimand == MARGINAL

    @property
    def has_distribution(self) -> bool:
        """Whether the model says how the counts vary, and not only what their means are."""
        return self.model.distribution.specified and not self.is_marginal

    @property
    def counts(self) -> Array:
        """The panel's, as a batch of one (1, cells)."""
        return self.panel.data["count"].to_numpy()[None]

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.parameters]

    @property
    def effect_places(self) -> Array:
        """Where the effects lie among the parameters (events, columns)."""
        return self.model.split(np.arange(self.model.size))[1]

    @cached_property
    def paths(self) -> Paths:
        return find_paths(self.terms, self.panel.data, self.model.layout)

    @cached_property
    def factors(self) -> list[str]:
        """The covariates that have levels, or are numbers with very few values, such as 0 and 1."""
        covariates = self.terms.covariates
        return [name for name in covariates if covariates[name].levels or self.panel.data[name].nunique() <= FEW_VALUES]

    @cached_property
    def groups(self) -> list[tuple[Array, list[str]]]:
        """For each covariate, the groups that a sound fit must describe."""
        if not self.terms.covariates:
            return []
        layout = self.model.layout
        example = np.empty(len(layout.designs.event), int)
        example[layout.design_cell] = np.arange(layout.cells)
        data = self.panel.data
        return [covariate.groups(data[name].iloc[example]) for name, covariate in self.terms.covariates.items()]

    def batches(self, data_sets: int, share: float = 1.0) -> Iterator[slice]:
        """As many data sets as are best fitted at a time, or a `share` of that."""
        model = self.model
        numbers = model.layout.cells + len(model.layout.ends) * model.layout.events * model.block_size
        if self.constraints:  # Their second differences.
            numbers += model.size**2 * (model.size + len(self.constraints.rows)) // 2
        # Small fits are mostly Python's overhead, which a longer batch spreads. Large ones are bound by memory.
        if numbers < 2000:
            share *= 4
        return chunks(data_sets, int(numbers / share))

    def solver(
        self, counts: Array, multiplicity: Array | None = None, robustness: RobustnessWeights | None = None
    ) -> Solver:
        """For counts (data sets, cells) in the layout's order. With `robustness`, it maximises the likelihood."""
        solver_class = Solver if self.model.distribution.specified else TwoStepSolver
        return solver_class(
            self.model,
            tally(self.model.layout, counts, multiplicity),
            self.objective(robustness),
            restrictions=self.constraints.restrictions if self.constraints else None,
            subproblem=self.options.subproblem,
            partitions=self._partitions,
        )

    def solver_for(self, estimator: Estimator, counts: Array, multiplicity: Array | None = None) -> Solver:
        """The default estimator screens each data set first."""
        if not estimator.screens:
            return self.solver(counts, multiplicity)
        return self.solver(counts, multiplicity, screen(self.model.layout, counts, multiplicity).robustness)

    def objective(self, robustness: RobustnessWeights | None) -> Callable[[Model, Samples], Objective]:
        """With no `robustness` weights it is DPD's, if the model has one. At γ = 0 that is the likelihood too."""
        distribution = self.model.distribution
        if self.is_marginal:
            return partial(GhoshLin, robustness=robustness)
        if not distribution.specified:
            return partial(TwoStep, robustness=robustness)
        if not distribution.joint:
            return CountDPD
        if distribution.is_paper_model and robustness is None:
            return SubjectDPD
        return partial(Likelihood, robustness=robustness)

    def _partitions(self) -> list[Array]:
        return [codes for codes, _ in self.groups]

    def require_feasible(self, solver: Solver) -> None:
        if self.constraints:
            self.constraints.require_feasible(solver.lower[:1], solver.upper[:1], solver.crude_start[:1])

    def identified(self, solver: Solver, source: str) -> "Specification":
        """Itself, or an error that names the parameters which the data and the equalities cannot tell apart."""
        return replace(self, pinned=needs_equalities(solver, self.parameters, self.options, source))

    def with_options(self, **changes: Any) -> "Specification":
        """The same means under another distribution, less any constraints on parameters that it lacks."""
        return self.with_model(self.model.layout, self.terms, replace(self.options, **changes))

    def with_model(self, layout: Layout, terms: Terms, options: Options) -> "Specification":
        """Another model of the same rows, less any constraints on parameters that it lacks."""
        other = specify(layout, self.events, terms, replace(options, constraints=()))
        kept = [constraint for constraint in listed_constraints(options) if other.understands(constraint)]
        if kept:
            other = specify(layout, self.events, terms, replace(options, constraints=kept))
        other = replace(other, fitted_rows=self.fitted_rows, observed_rows=self.observed_rows)
        return replace(other, dropped=self.dropped, pinned=self.pinned)

    def constraint_system(self, constraints: Sequence[str | Function]) -> ConstraintSystem:
        return ConstraintSystem(constraints, self.model, self.parameters, self.events, self.terms.factor_levels)

    def understands(self, constraint: str | Function) -> bool:
        try:
            self.constraint_system([constraint])
        except InputError:
            return False
        return True


def specify_schedule(subjects: int, events: int, times: Array, options: Options) -> Specification:
    """For counts (subjects, events, intervals). The event types are named 1, 2, …"""
    names = [str(event + 1) for event in range(events)]
    return specify(common_schedule(subjects, events, times), names, Terms(), options)


def specify(layout: Layout, events: list[str], terms: Terms, options: Options) -> Specification:
    knots = _checked_knots(options.knots, layout)
    visits = layout.cell_end if layout.after_death is None else layout.after_death.edges[1:]
    baseline = make_baseline(options.baseline_name, layout.starts, layout.ends, visits, knots)
    model = Model(layout, baseline, _distribution(options, layout.events))
    one_count_each = len(model.frailty_groups) > layout.cells
    if options.dispersion and model.distribution.free and one_count_each:
        raise InputError(
            "With one count for each frailty, variation between visits cannot be told from variation between "
            "subjects. Leave dispersion out."
        )
    if model.size > limits.PARAMETERS:
        raise InputError(f"The model would have {model.size:,} parameters, over the limit of {limits.PARAMETERS}.")
    parameters = _parameter_names(model, terms, events)
    spec = Specification(options, model, events, parameters, None, terms)
    constraints = listed_constraints(options)
    return replace(spec, constraints=spec.constraint_system(constraints)) if constraints else spec


def _distribution(options: Options, events: int) -> Distribution:
    if options.estimand == MARGINAL:
        return Frailties("none", events)
    if options.unit == "count":
        return Margins(options.frailty, events)
    return Frailties(options.frailty, events, shared=options.shared_frailty, dispersed=options.dispersion)


def _parameter_names(model: Model, terms: Terms, events: list[str]) -> list[Name]:
    spread = [Name(head, None if event is None else events[event]) for head, event in model.distribution.names]
    reserved = {*DERIVED, *(name.head for name in spread if name.event is not None)}
    heads = list(model.baseline.names)
    for head in terms.names:
        while head in heads or head in reserved:
            head = f"effect:{head}"
        heads.append(head)
    return [Name(head, event) for event in events for head in heads] + spread


def listed_constraints(options: Options) -> list[str | Function]:
    given = options.constraints
    if given is None:
        return []
    return [given] if isinstance(given, str) or callable(given) else list(given)


def _checked_knots(knots: Sequence[float] | None, layout: Layout) -> Array | None:
    if knots is None:
        return None
    first = layout.starts.min()
    last = layout.ends.max()
    try:
        values = np.unique(np.asarray(knots, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if np.ndim(knots) != 1 or not ((values > first) & (values < last)).all():
        raise InputError(
            f"knots is {quoted(knots)}, but it must be a list of times strictly between {first:g} and {last:g}."
        )
    visits = np.unique(layout.scheduled_ends)[:-1]
    is_on_a_visit = np.isclose(values[:, None], visits).any(axis=1)
    if layout.after_death is not None and len(visits) <= _FEW_VISITS and not is_on_a_visit.all():
        raise InputError(
            f"knots is {quoted(knots)}, but with estimand 'marginal' each must be a scheduled visit, since no count "
            f"shows how deaths bend the mean between visits. Those are: {join_words([f'{time:g}' for time in visits])}."
        )
    return values
