"""Fits to a batch of simulated data sets, as a row for each replicate, restriction and parameter."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array, chunks
from paneldpd.core.screening.screen import screen
from paneldpd.core.search.misfit import checked_fit, flag_misfits
from paneldpd.core.search.scp import STATUS_NAMES, Solution
from paneldpd.core.search.solver import Solver
from paneldpd.design.specification import Specification, specify_schedule
from paneldpd.estimation.intervals import Uncertainty
from paneldpd.estimation.tuning import choose
from paneldpd.options import DEFAULT, RULES, Options
from paneldpd.paper.scenarios import Design

TOGETHER = 5000  # Data sets. More in one `Batch` would take more memory, and no less time.


def specification(design: Design) -> Specification:
    options = Options(frailty="exponential", constraints=design.constraints)
    return specify_schedule(design.subjects, len(design.a), np.array(design.times, float), options)


class _Scenario(NamedTuple):
    first_place: int  # Of its data sets in the batch.
    replicates: Array


class _Wanted(NamedTuple):
    """For one estimator and each data set: the γ to fit at, and whether that is on the grid's edge."""

    gamma: Array  # NaN where no fit is wanted.
    on_edge: Array


class Batch:
    """The data sets of some scenarios, which are fitted together. Tallies and starts serve every γ.

    A scenario is its counts (replicates, cells) and their numbers. Each public method gives a table for each scenario.
    Until `_split_by_scenario`, the column `replicate` holds each data set's place in the batch.
    """

    def __init__(self, design: Design, scenarios: Sequence[tuple[Array, Array]]) -> None:
        self.design = design
        self.spec = specification(design)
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

    def tuned(self, grid: Sequence[float], pilots: Sequence[float]) -> list[pd.DataFrame]:
        """Restricted fits by the default estimator, and at each rule's γ. IWJ's distances are on the paper's scale."""
        frames = []
        for solver, places in self._parts:
            choices = choose(solver, RULES, grid, pilots, self.design.paper_units(self.spec.names))
            wanted = {rule: _Wanted(choice.gamma, choice.on_edge) for rule, choice in choices.items()}

            screened_records, screened = self._fit_screened(solver, places)
            frames.extend(screened_records)
            # Where the screen down-weights nothing, the default estimator is the MLE.
            wanted[DEFAULT] = _Wanted(gamma=np.where(screened, np.nan, 0.0), on_edge=np.zeros(len(places), bool))
            frames.extend(self._fit_wanted(solver, places, wanted))
        return self._split_by_scenario(frames)

    def _fit_screened(self, solver: Solver, places: Array) -> tuple[list[pd.DataFrame], Array]:
        """The default estimator's records for the data sets in which it down-weights counts, and which those are."""
        layout = self.spec.model.layout
        frames = []
        screened = np.zeros(len(places), bool)
        for part in chunks(len(places), layout.cells):
            counts = solver.samples.counts[part]
            robustness = screen(layout, counts).robustness
            screened[part] = robustness.screened
            rows = np.flatnonzero(robustness.screened)
            if len(rows):
                weighted_solver = self.spec.solver(counts[rows], robustness=robustness.of(rows))
                records = self._fit_and_record(weighted_solver, gamma=0.0, places=places[part][rows])
                frames.append(records.assign(estimator=DEFAULT, on_edge=False))
        return frames, screened

    def _fit_wanted(self, solver: Solver, places: Array, wanted: dict[str, _Wanted]) -> list[pd.DataFrame]:
        """The estimators often agree, so each data set is fitted once at each γ that any of them wants."""
        gammas = np.array([choice.gamma for choice in wanted.values()])  # (estimators, data sets)
        frames = []
        for gamma in np.unique(gammas[np.isfinite(gammas)]):
            rows = np.flatnonzero((gammas == gamma).any(axis=0))
            records = self._fit_and_record(solver.subset(rows), gamma, places[rows])
            for estimator, choice in wanted.items():
                chosen = np.repeat(choice.gamma[rows] == gamma, self._rows_per_fit)
                if chosen.any():
                    on_edge = np.repeat(choice.on_edge[rows], self._rows_per_fit)
                    frames.append(records.assign(estimator=estimator, on_edge=on_edge)[chosen])
        return frames

    def _fit_and_record(self, solver: Solver, gamma: float, places: Array) -> pd.DataFrame:
        return self._records(self.spec, solver, checked_fit(solver, gamma), gamma, places)

    def _records(
        self, spec: Specification, solver: Solver, solution: Solution, gamma: float, places: Array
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
