"""A model of a user's panel: its terms and its rows, beside the named model that the engine fits."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.core.families.choice import family_of, with_changes
from paneldpd.core.families.family import Need
from paneldpd.core.model.layout import Layout, common_schedule
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.core.screening.own_tail import with_own_tail
from paneldpd.core.screening.screen import Screening, screen
from paneldpd.core.search.solver import Solver
from paneldpd.design.covariates import FEW_VALUES, Covariate
from paneldpd.design.identification import needs_equalities
from paneldpd.design.named_model import NamedModel, listed_constraints, numbered_events
from paneldpd.design.paths import Paths, find_paths
from paneldpd.design.terms import Terms
from paneldpd.errors import InputError, join_words, quoted
from paneldpd.estimators import Estimator
from paneldpd.options import MARGINAL, Function, Options
from paneldpd.panel import Panel

_FEW_VISITS = 12


@dataclass(frozen=True)
class Specification(NamedModel):
    terms: Terms = field(default_factory=Terms)
    zero_terms: Terms = field(default_factory=Terms)  # Of the log odds of never being at risk.
    fitted_rows: Panel | None = None  # None for a batch on a bare schedule.
    observed_rows: Panel | None = None  # If the fitted rows have others: after each death, or for the uncounted.
    censoring_by: Sequence[str] = ()  # The covariates within whose groups those rows were weighted.
    dropped: Sequence[str] = ()  # Says which other rows were left out.
    notes: Sequence[str] = ()  # Says which terms were left out.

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
        layout = self.model.layout
        return np.ones(layout.cells, bool) if layout.observed is None else layout.observed

    @property
    def is_marginal(self) -> bool:
        return self.options.estimand == MARGINAL

    @property
    def has_distribution(self) -> bool:
        """Whether the model says how the counts vary, and not only what their means are."""
        return self.family.has(Need.DISTRIBUTION)

    @property
    def counts(self) -> Array:
        """The panel's, as a batch of one (1, cells)."""
        return self.panel.data["count"].to_numpy()[None]

    @property
    def covariates(self) -> dict[str, Covariate]:
        """All that an expected count depends on."""
        return {**self.terms.covariates, **self.zero_terms.covariates}

    def matrix(self, rows: pd.DataFrame) -> Array:
        """For new rows: the terms' standardised columns, and then the family's traits."""
        layout = self.model.layout
        standardised = (self.terms.matrix(rows) - layout.covariate_centre) / layout.covariate_scale
        return np.hstack([standardised, self.zero_terms.matrix(rows)])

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

    def solver_for(self, estimator: Estimator, counts: Array, multiplicity: Array | None = None) -> Solver:
        """The default estimator screens each data set first."""
        if not estimator.screens:
            return self.solver(counts, multiplicity)
        screening = self.with_own_tail(screen(self.model.layout, counts, multiplicity), counts, multiplicity)
        return self.solver(counts, multiplicity, screening.robustness)

    def with_own_tail(self, screening: Screening, counts: Array, multiplicity: Array | None = None) -> Screening:
        """The screen's weights, less any doubt of totals that this family finds plausible."""
        if not self.family.has_own_tail:
            return screening

        def fit(robustness: RobustnessWeights) -> Array:
            return self.solver(counts, multiplicity, robustness).unrestricted(0.0).x

        return with_own_tail(screening, self.model, counts, multiplicity, fit, self.family.frailties)

    def partitions(self) -> list[Array]:
        return [codes for codes, _ in self.groups]

    def identified(self, solver: Solver, source: str) -> "Specification":
        """Itself, or an error that names the parameters which the data and the equalities cannot tell apart."""
        return replace(self, pinned=needs_equalities(solver, self.parameters, self.family, source))

    def with_options(self, **changes: Any) -> "Specification":
        """The same means under another distribution, less any constraints on parameters that it lacks."""
        options = with_changes(self.options, **changes, subproblem="quadratic")  # The linear one can take minutes.
        return self.with_model(self.model.layout, self.terms, options)

    def with_model(self, layout: Layout, terms: Terms, options: Options) -> "Specification":
        """Another model of the same rows, less any constraints on parameters that it lacks."""
        other = specify(layout, self.events, terms, replace(options, constraints=()))
        kept = [constraint for constraint in listed_constraints(options) if other.understands(constraint)]
        if kept:
            other = specify(layout, self.events, terms, replace(options, constraints=kept))
        other = replace(other, fitted_rows=self.fitted_rows, observed_rows=self.observed_rows)
        zero_terms = self.zero_terms if options.zero_formula else Terms()
        return replace(other, zero_terms=zero_terms, dropped=self.dropped, pinned=self.pinned)

    def understands(self, constraint: str | Function) -> bool:
        try:
            self.constraint_system([constraint])
        except InputError:
            return False
        return True


def specify_schedule(subjects: int, events: int, times: Array, options: Options) -> Specification:
    """For counts (subjects, events, intervals). The event types are named 1, 2, …"""
    return specify(common_schedule(subjects, events, times), numbered_events(events), Terms(), options)


def specify(layout: Layout, events: list[str], terms: Terms, options: Options) -> Specification:
    knots = _checked_knots(options.knots, layout)
    family = family_of(options, layout.events, layout.traits)
    return replace(Specification.of(family, layout, events, terms.names, terms.factor_levels, knots), terms=terms)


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
