"""A model with names and constraints: all that a fit to arrays of counts needs. `Specification` adds a user's data."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from paneldpd import limits
from paneldpd.constraints.parser import Name
from paneldpd.constraints.system import DERIVED, ConstraintSystem
from paneldpd.core.arrays import Array, chunks
from paneldpd.core.families.family import Family
from paneldpd.core.model.baselines import make_baseline
from paneldpd.core.model.layout import Layout
from paneldpd.core.model.means import Model
from paneldpd.core.model.samples import tally
from paneldpd.core.objectives.interface import RobustnessWeights
from paneldpd.core.search.scp import Restrictions
from paneldpd.core.search.solver import Solver
from paneldpd.errors import InputError, listing
from paneldpd.options import Function, Options


@dataclass(frozen=True)
class NamedModel:
    family: Family
    model: Model
    events: list[str]
    parameters: list[Name]
    constraints: ConstraintSystem | None = None
    factor_levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    pinned: bool = False  # Whether some parameter is fixed by the equalities, and by nothing in the data.

    @classmethod
    def of(
        cls,
        family: Family,
        layout: Layout,
        events: list[str],
        effects: Sequence[str] = (),
        factor_levels: Mapping[str, Sequence[str]] | None = None,
        knots: Array | None = None,
    ) -> Self:
        """With the baseline and the constraints of the family's options."""
        visits = layout.cell_end if layout.after_death is None else layout.after_death.edges[1:]
        baseline = make_baseline(family.options.baseline_name, layout.starts, layout.ends, visits, knots)
        model = Model(layout, baseline, family)
        family.require_identified(model)
        if model.size > limits.PARAMETERS:
            raise InputError(f"The model would have {model.size:,} parameters, over the limit of {limits.PARAMETERS}.")
        named = cls(family, model, events, _parameter_names(model, effects, events), None, factor_levels or {})
        constraints = listed_constraints(family.options)
        return replace(named, constraints=named.constraint_system(constraints)) if constraints else named

    @property
    def options(self) -> Options:
        return self.family.options

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.parameters]

    @property
    def restrictions(self) -> Restrictions | None:
        return self.constraints.restrictions if self.constraints else None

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
        return self.family.solver(
            self.model,
            tally(self.model.layout, counts, multiplicity),
            self.family.objective(robustness),
            restrictions=self.restrictions,
            subproblem=self.options.subproblem,
            partitions=self.partitions,
        )

    def partitions(self) -> list[Array]:
        """Groupings of the design cells, each of whose groups a sound fit must describe."""
        return []

    def require_feasible(self, solver: Solver) -> None:
        if self.constraints:
            self.constraints.require_feasible(solver.lower[:1], solver.upper[:1], solver.crude_start[:1])

    def constraint_system(self, constraints: Sequence[str | Function]) -> ConstraintSystem:
        return ConstraintSystem(constraints, self.model, self.parameters, self.events, self.factor_levels)


def listed_constraints(options: Options) -> list[str | Function]:
    given = options.constraints
    if given is None:
        return []
    return [given] if isinstance(given, str) or callable(given) else list(given)


def numbered_events(events: int) -> list[str]:
    return [str(event + 1) for event in range(events)]


def _parameter_names(model: Model, effects: Sequence[str], events: list[str]) -> list[Name]:
    spread = []
    for parameter in model.distribution.parameters:
        owners = [owner if isinstance(owner, str) else events[owner] for owner in parameter.of]
        spread.append(Name(parameter.head, ",".join(owners) if owners else None))
    reserved = {*DERIVED, *(name.head for name in spread if name.event in events)}
    heads = list(model.baseline.names)
    for head in effects:
        while head in heads or head in reserved:
            head = f"effect:{head}"
        heads.append(head)
    names = [Name(head, event) for event in events for head in heads] + spread
    repeated = [name for name, number in Counter(names).items() if number > 1]
    if repeated:
        raise InputError(f"Two parameters would be named {listing(repeated)}. Rename that event type or covariate.")
    return names
