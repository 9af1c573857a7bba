"""Fits to a batch of simulated data sets, as a row for each replicate, restriction and parameter."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.core.families.family import Family
from paneldpd.core.families.negative_multinomial import NegativeMultinomial
from paneldpd.core.model.layout import common_schedule
from paneldpd.core.search.misfit import flag_misfits
from paneldpd.core.search.scp import STATUS_NAMES, Solution
from paneldpd.core.search.solver import Solver
from paneldpd.design.named_model import NamedModel, numbered_events
from paneldpd.estimation.intervals import Uncertainty
from paneldpd.options import Options
from paneldpd.paper.scenarios import Design


def named_model(design: Design, family: type[Family]) -> NamedModel:
    events = len(design.a)
    options = Options(frailty="exponential", constraints=design.constraints)
    layout = common_schedule(design.subjects, events, np.array(design.times, float))
    return NamedModel.of(family(options, events), layout, numbered_events(events))


class _Scenario(NamedTuple):
    first_place: int  # Of its data sets in the batch.
    replicates: Array


class Batch:
    """The data sets of some scenarios, which are fitted together. Tallies and starts serve every γ.

    A scenario is its counts (replicates, cells) and their numbers. Each public method gives a table for each scenario.
    Until `_split_by_scenario`, the column `replicate` holds each data set's place in the batch.
    """

    family: type[Family] = NegativeMultinomial

    def __init__(self, design: Design, scenarios: Sequence[tuple[Array, Array]]) -> None:
        self.design = design
        self.spec = named_model(design, self.family)
        self._rows_per_fit = len(design.truth)
        counts, self._scenarios = _stack_distinct(scenarios)
        self._parts = []  # Each has a solver, and the places of its data sets.
        for part in self.spec.batches(len(counts)):
            self._parts.append((self.spec.solver(counts[part]), np.arange(part.start, part.stop)))

    def fits(self, gamma: float) -> list[pd.DataFrame]:
        """Unrestricted and, if the design has constraints, restricted."""
        unconstrained_spec = replace(self.spec, constraints=None)
        frames = []
        for solver, places in self._parts:
            free = solver.unrestricted(gamma)
            solution = flag_misfits(solver, free, free, gamma)
            free_records = self._records(unconstrained_spec, solver, solution, gamma, places)
            frames.append(free_records)
            if self.spec.constraints is not None:
                frames.extend(self._restricted_records(solver, free, free_records, gamma, places))
        return [table.assign(estimator=f"{gamma:g}", on_edge=False) for table in self._split_by_scenario(frames)]

    def _restricted_records(
        self, solver: Solver, free: Solution, free_records: pd.DataFrame, gamma: float, places: Array
    ) -> list[pd.DataFrame]:
        """An estimate that meets the inequalities keeps its records, unless equalities or bounds cut its intervals."""
        system = self.spec.constraints
        assert system is not None
        solution = flag_misfits(solver, free, solver.restrict(free, gamma), gamma)
        if system.restrictions.equal.any() or np.isfinite(system.simple_bounds()).any():
            changed = np.ones(len(places), bool)
        else:
            changed = (solution.x != free.x).any(axis=1) | (solution.status != free.status)

        unchanged_records = free_records[np.repeat(~changed, self._rows_per_fit)]
        frames = [unchanged_records.assign(restricted=True)]
        if changed.any():
            rows = np.flatnonzero(changed)
            changed_solution = Solution(*(field[rows] for field in solution))
            frames.append(self._records(self.spec, solver.subset(rows), changed_solution, gamma, places[rows]))
        return frames

    def _records(
        self, spec: NamedModel, solver: Solver, solution: Solution, gamma: float, places: Array
    ) -> pd.DataFrame:
        """A row for each data set and each of the design's parameters and totals, with its 95% interval."""
        names = self.design.truth.index
        name_codes = np.tile(np.arange(len(names)), len(places))
        columns = {
            "replicate": np.repeat(places, len(names)),
            "restricted": spec.constraints is not None,
            "gamma": gamma,
            "parameter": pd.Categorical.from_codes(name_codes, categories=names),
        }

        uncertainty = Uncertainty(spec, solver, solution.x, gamma)
        parameters = uncertainty.parameters(0.95)
        totals = uncertainty.positive(spec.model.totals, 0.95)
        for column in ("estimate", "se", "lower", "upper"):
            columns[column] = np.hstack([getattr(parameters, column), getattr(totals, column)]).ravel()

        loss = mean_loss(self.design.means.ravel(), spec.model.log_design_means(solution.x))
        columns["status"] = pd.Categorical.from_codes(np.repeat(solution.status, len(names)), categories=STATUS_NAMES)
        columns["loss"] = np.repeat(loss, len(names))
        return pd.DataFrame(columns)

    def _split_by_scenario(self, frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
        records = pd.concat(frames, ignore_index=True)
        tables = []
        for first_place, replicates in self._scenarios:
            last_place = first_place + len(replicates) - 1
            table = records[records["replicate"].between(first_place, last_place)]
            tables.append(table.assign(replicate=replicates[table["replicate"] - first_place]))
        return tables


def _stack_distinct(scenarios: Sequence[tuple[Array, Array]]) -> tuple[Array, list[_Scenario]]:
    """All data sets, and where each scenario's are. At ε = 0 the contaminations share theirs, which are kept once."""
    distinct: list[Array] = []
    located = []
    for counts, replicates in scenarios:
        first_place = 0
        for earlier in distinct:
            if np.array_equal(earlier, counts):
                break
            first_place += len(earlier)
        else:
            distinct.append(counts)
        located.append(_Scenario(first_place, replicates))
    return np.concatenate(distinct), located


def mean_loss(means: Array, log_estimates: Array) -> Array:
    """Σ_c (μ_c/M)·(log μ̂_c − log μ_c)², which is free of the parameters' scales. The last axis is cells."""
    return ((log_estimates - np.log(means)) ** 2 * means).sum(axis=-1) / means.sum()
