"""A model with names: what a fit, a simulation batch and a bootstrap have in common."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from paneldpd import limits
from paneldpd.constraints.parser import Name
from paneldpd.constraints.system import DERIVED, ConstraintSystem
from paneldpd.core.arrays import Array, chunks
from paneldpd.core.model.baselines import make_baseline
from paneldpd.core.model.distributions import Frailties, Margins
from paneldpd.core.model.layout import Layout, build_layout, common_schedule
from paneldpd.core.model.means import Model
from paneldpd.core.model.samples import Samples, tally
from paneldpd.core.objectives.count_dpd import CountDPD
from paneldpd.core.objectives.likelihood import Likelihood, RobustnessWeights, mean_information
from paneldpd.core.objectives.subject_dpd import SubjectDPD
from paneldpd.core.screening.screen import screen
from paneldpd.core.search.solver import Solver
from paneldpd.core.uncertainty.covariance import normals_of
from paneldpd.design.covariates import (
    log_exposure,
)
from paneldpd.design.formula import Term, parse_formula, plain_terms
from paneldpd.design.sample import analysed_rows, subject_clusters, subject_weights
from paneldpd.design.separation import require_finite_effects
from paneldpd.design.terms import Terms, build_terms
from paneldpd.errors import InputError, listing, quoted
from paneldpd.options import Options, as_list
from paneldpd.panel import Panel


@dataclass(frozen=True)
class Specification:
    options: Options
    model: Model
    events: list[str]
    parameters: list[Name]
    constraints: ConstraintSystem | None
    terms: Terms = field(default_factory=Terms)
    panel: Panel | None = None  # The rows that are fitted, unless this is a batch on a bare schedule.
    dropped: Sequence[str] = ()  # Says which other rows were left out.
    pinned: bool = False  # Whether some parameter is fixed by the equalities, and by nothing in the data.

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.parameters]

    def batches(self, data_sets: int, share: float = 1.0) -> Iterator[slice]:
        """As many data sets as are best fitted at a time, or a `share` of that."""
        model = self.model
        stencil = model.size**2 * (model.size + len(self.constraints.rows)) // 2 if self.constraints else 0
        numbers = model.layout.cells + stencil + len(model.layout.ends) * model.layout.events * model.block_size
        # Small fits are mostly Python's overhead, which a longer batch spreads. Large ones are bound by memory.
        return chunks(data_sets, int(numbers / share / (4 if numbers < 2000 else 1)))

    def mask(self, baseline: Sequence[bool] | bool, effects: bool, variance: bool) -> Array:
        """A flag for each parameter, from a flag for each kind."""
        coefficients = np.broadcast_to(baseline, (len(self.events), len(self.model.baseline.names)))
        return self.model.join(coefficients, effects, variance).astype(bool)

    @cached_property
    def groups(self) -> list[tuple[Array, list[str]]]:
        """For each covariate, the groups that a sound fit must describe."""
        if self.panel is None or not self.terms.covariates:
            return []
        example = np.empty(len(self.model.layout.designs.event), int)
        example[self.model.layout.design_cell] = np.arange(self.model.layout.cells)
        return [own.groups(self.panel.data[name].iloc[example]) for name, own in self.terms.covariates.items()]

    def solver(
        self, counts: Array, multiplicity: Array | None = None, robustness: RobustnessWeights | None = None
    ) -> Solver:
        """For counts (data sets, cells) in the layout's order. With a `say`, it maximises the likelihood."""
        distribution, objective = self.model.distribution, partial(Likelihood, robustness=robustness)
        return Solver(
            self.model,
            tally(self.model.layout, counts, multiplicity),
            CountDPD
            if not distribution.joint
            else SubjectDPD
            if robustness is None and distribution.is_paper_model
            else objective,
            self.constraints.restrictions if self.constraints else None,
            self.options.subproblem,
            self._partitions,
        )

    def _partitions(self) -> list[Array]:
        return [codes for codes, _ in self.groups]

    def solver_for(self, gamma: float | None, counts: Array, multiplicity: Array | None = None) -> Solver:
        """A γ of None stands for the default estimator, which screens each data set and then has γ = 0."""
        robustness = screen(self.model.layout, counts, multiplicity).robustness if gamma is None else None
        return self.solver(counts, multiplicity, robustness)

    def require_feasible(self, solver: Solver) -> None:
        if self.constraints:
            self.constraints.require_feasible(solver.lower[:1], solver.upper[:1], solver.crude_start[:1])

    def identified(self, solver: Solver, source: str) -> "Specification":
        """Itself, or an error that names the parameters which visits, covariates and equalities cannot tell apart."""
        # What part of the data identifies, all of it does, and a part is quicker to check.
        if not self._unidentified(solver, solver.thinned(solver.samples)).any():
            return self
        if not self._unidentified(solver, solver.samples).any():
            return self
        if not (flat := self._unidentified(solver, solver.samples, given_equalities=True)).any():
            return replace(self, pinned=True)
        names = [name for name, involved in zip(self.parameters, flat, strict=False) if involved]
        if (flat & self.mask(False, True, False)[: len(flat)]).any():
            cause = (
                "Covariates are collinear, with each other or with time, or constant for an event type. Leave one out."
            )
        elif self.options.baseline == "power":
            cause = (
                "Each event type needs at least two different intervals: with one, a and b cannot be told apart. "
                f"Use baseline 'piecewise' for a constant rate, or fix b, as in 'b[{names[0].event}] == 1'."
            )
        else:
            cause = "There are too few different visit times for these knots. Use fewer knots."
        raise InputError(f"{source} cannot identify {listing(names)}. {cause}")

    def _unidentified(self, solver: Solver, samples: Samples, given_equalities: bool = False) -> Array:
        """Flags the parameters that take part in a direction along which no mean changes."""
        x = solver.crude_start[:1]
        information = mean_information(self.model, samples, x, solver.all_rows[:1])[0]
        scale = self.model.scale(x)[0, : len(information)]
        if given_equalities and (normals := normals_of(solver.restrictions, x, self.model.scale(x), False)) is not None:
            normals = normals[0, :, : len(information)]
            information = information + np.trace(information) * normals.T @ normals
        # A parameter that moves no mean has a diagonal of rounding errors, which must not be scaled up.
        diagonal = np.diag(information) * scale**2
        root = np.sqrt(np.maximum(diagonal, 1e-9 * diagonal.max())) / scale
        values, vectors = np.linalg.eigh(information / np.outer(root, root))
        return np.abs(vectors[:, values < 1e-9]).max(axis=1, initial=0) > 1e-3


def prepare(panel: Panel, options: Options) -> tuple[Specification, Solver]:
    """Run every check that can come before a fit."""
    spec = specify(panel, options)
    assert spec.panel
    solver = spec.solver(spec.panel.data["count"].to_numpy()[None])
    spec = spec.identified(solver, panel.source)
    spec.require_feasible(solver)
    return spec, solver


def terms_of(options: Options) -> list[Term]:
    return plain_terms(as_list(options.covariates)) if options.formula is None else parse_formula(options.formula)


def specify(panel: Panel, options: Options) -> Specification:
    written, (panel, dropped) = terms_of(options), analysed_rows(panel, options)
    data = panel.data
    if len(never := panel.totals.index[panel.totals == 0]):
        raise InputError(
            f"{panel.source}: the event type {listing(never)} never occurs, so its rate cannot be estimated. "
            "Leave it out."
        )
    subject = data["subject"].cat.codes.to_numpy()
    if (most := np.bincount(subject)).max() > limits.CELLS_PER_SUBJECT:
        raise InputError(
            f"{panel.source}: subject {quoted(panel.subjects[most.argmax()])} has over "
            f"{limits.CELLS_PER_SUBJECT:,} counts. Merge intervals."
        )
    terms, matrix = build_terms(panel, written, options.reference or {})
    require_finite_effects(panel, terms, matrix)
    layout = build_layout(
        subject,
        data["event"].cat.codes.to_numpy(),
        data["start"].to_numpy(),
        data["end"].to_numpy(),
        matrix,
        log_exposure(panel, options.exposure),
    )
    sampling = {"weights": subject_weights(panel, options.weights), "cluster": subject_clusters(panel, options.cluster)}
    spec = _specify(replace(layout, **sampling), panel.events, terms, options)  # type: ignore[arg-type]
    return replace(spec, panel=panel, dropped=dropped)


def specify_schedule(subjects: int, events: int, times: Array, options: Options) -> Specification:
    """For counts (subjects, events, intervals). The event types are named 1, 2, …"""
    return _specify(
        common_schedule(subjects, events, times), [str(event + 1) for event in range(events)], Terms(), options
    )


def with_distribution(spec: Specification, **changes: Any) -> Specification:
    """The same means under another law, without any constraints if they speak of parameters that it lacks."""
    layout, options = spec.model.layout, replace(spec.options, **changes)
    try:
        other = _specify(layout, spec.events, spec.terms, options)
    except InputError:
        other = _specify(layout, spec.events, spec.terms, replace(options, constraints=()))
    return replace(other, panel=spec.panel, dropped=spec.dropped, pinned=spec.pinned)


def _specify(layout: Layout, events: list[str], terms: Terms, options: Options) -> Specification:
    baseline = make_baseline(
        options.baseline, layout.starts, layout.ends, layout.cell_end, _knots(options.knots, layout)
    )
    joint = Frailties(options.frailty, layout.events, options.shared_frailty, options.dispersion)
    model = Model(layout, baseline, joint if options.unit == "subject" else Margins(options.frailty, layout.events))
    if options.dispersion and joint.free and len(model.frailty_groups) > layout.cells:
        raise InputError(
            "With one count for each frailty, variation between visits cannot be told from variation between "
            "subjects. Leave dispersion out."
        )
    if model.size > limits.PARAMETERS:
        raise InputError(f"The model would have {model.size:,} parameters, over the limit of {limits.PARAMETERS}.")
    heads = list(baseline.names)
    for name in terms.names:
        while name in (*heads, *DERIVED, *(head for head, event in model.distribution.names if event is not None)):
            name = f"effect:{name}"
        heads.append(name)
    parameters = [Name(head, event) for event in events for head in heads]
    parameters += [Name(head, None if event is None else events[event]) for head, event in model.distribution.names]
    given = options.constraints
    constraints = [] if given is None else [given] if isinstance(given, str) or callable(given) else list(given)
    system = ConstraintSystem(constraints, model, parameters, events) if constraints else None
    return Specification(options, model, events, parameters, system, terms)


def _knots(knots: Sequence[float] | None, layout: Layout) -> Array | None:
    if knots is None:
        return None
    first, last = layout.starts.min(), layout.ends.max()
    try:
        values = np.unique(np.asarray(knots, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if np.ndim(knots) != 1 or not ((values > first) & (values < last)).all():
        raise InputError(
            f"knots is {quoted(knots)}, but it must be a list of times strictly between {first:g} and {last:g}."
        )
    return values
