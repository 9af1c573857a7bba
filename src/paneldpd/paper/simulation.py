"""Fits to a batch of simulated data sets, as a row for each replicate, restriction and parameter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array, chunks
from paneldpd.core.screening.screen import screen
from paneldpd.core.search.misfit import checked_fit, flag_misfits
from paneldpd.core.search.scp import STATUS_NAMES, Solution
from paneldpd.core.search.solver import Solver
from paneldpd.design.specification import Specification, specify_schedule
from paneldpd.estimation.intervals import Intervals, Uncertainty
from paneldpd.estimation.tuning import choose
from paneldpd.options import DEFAULT, RULES, Options
from paneldpd.paper.scenarios import Design

TOGETHER = 5000  # Data sets. More in one `Batch` would take more memory, and no less time.


def specification(design: Design) -> Specification:
    options = Options(frailty="exponential", constraints=design.constraints)
    return specify_schedule(design.subjects, len(design.a), np.array(design.times, float), options)


class Batch:
    """The data sets of some scenarios, which are fitted together. Tallies and starts serve every γ.

    A scenario is its counts (replicates, cells) and their numbers. Each method gives a table for each scenario.
    """

    def __init__(self, design: Design, scenarios: Sequence[tuple[Array, Array]]) -> None:
        self.design, self.spec = design, specification(design)
        distinct: list[Array] = []
        self._scenarios = []
        for counts, replicates in scenarios:  # With no one contaminated, all contaminations give the same data.
            place = next((k for k, other in enumerate(distinct) if np.array_equal(other, counts)), len(distinct))
            distinct[place : place + 1] = [counts]
            self._scenarios.append((sum(map(len, distinct[:place])), replicates))
        counts = np.concatenate(distinct)
        self._parts = [
            (self.spec.solver(counts[part]), np.arange(part.start, part.stop))
            for part in self.spec.batches(len(counts))
        ]

    def fits(self, gamma: float) -> list[pd.DataFrame]:
        """Unrestricted and, if the design has constraints, restricted."""
        frames = []
        for solver, places in self._parts:
            free = solver.unrestricted(gamma)
            bare = replace(self.spec, constraints=None)
            frames.append(_records(self.design, bare, solver, flag_misfits(solver, free, free, gamma), gamma, places))
            if (system := self.spec.constraints) is None:
                continue
            solution = flag_misfits(solver, free, solver.restrict(free, gamma), gamma)
            # An estimate that meets the inequalities keeps its intervals, unless equalities or bounds cut them.
            cut = system.restrictions.equal.any() or np.isfinite(system.simple_bounds()).any()
            moved = cut | (solution.x != free.x).any(axis=1) | (solution.status != free.status)
            frames.append(frames[-1][np.repeat(~moved, len(self.design.truth))].assign(restricted=True))
            if len(rows := np.flatnonzero(moved)):
                some = Solution._make(part[rows] for part in solution)
                frames.append(_records(self.design, self.spec, solver.subset(rows), some, gamma, places[rows]))
        return [table.assign(estimator=f"{gamma:g}", on_edge=False) for table in self._by_scenario(frames)]

    def tuned(self, grid: Sequence[float], pilots: Sequence[float]) -> list[pd.DataFrame]:
        """Restricted fits by the default estimator, and at each rule's γ. IWJ's distances are on the paper's scale."""
        frames, spec, length = [], self.spec, len(self.design.truth)

        def records(solver: Solver, gamma: float, places: Array) -> pd.DataFrame:
            return _records(self.design, spec, solver, checked_fit(solver, gamma), gamma, places)

        for whole, places in self._parts:
            # For each estimator and data set: the γ to fit at, and whether that is on the grid's edge.
            choices = choose(whole, RULES, grid, pilots, self.design.paper_units(spec.names))
            wanted = {rule: (choice.gamma, choice.on_edge) for rule, choice in choices.items()}
            wanted[DEFAULT] = np.zeros(len(places)), np.zeros(len(places), bool)
            for part in chunks(len(places), spec.model.layout.cells):
                counts = whole.samples.counts[part]
                robustness = screen(spec.model.layout, counts).robustness
                if len(rows := np.flatnonzero(robustness.screened)):  # Elsewhere the default is the MLE.
                    own = records(spec.solver(counts[rows], robustness=robustness.of(rows)), 0.0, places[part][rows])
                    frames.append(own.assign(estimator=DEFAULT, on_edge=False))
                    wanted[DEFAULT][0][part][rows] = np.inf  # It needs no other fit.
            # They often agree, so fit each data set once at each γ that any of them wants.
            gammas = np.array([own for own, _ in wanted.values()])
            for gamma in np.unique(gammas[np.isfinite(gammas)]):
                rows = np.flatnonzero((gammas == gamma).any(axis=0))
                found = records(whole.subset(rows), gamma, places[rows])
                frames += [
                    found.assign(estimator=name, on_edge=on_edge[rows].repeat(length))[chosen.repeat(length)]
                    for name, (own, on_edge) in wanted.items()
                    if (chosen := own[rows] == gamma).any()
                ]
        return self._by_scenario(frames)

    def _by_scenario(self, frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
        """Until now, `replicate` has held each data set's place in the batch."""
        table = pd.concat(frames, ignore_index=True)
        return [
            own.assign(replicate=replicates[own["replicate"] - first])
            for first, replicates in self._scenarios
            for own in [table[table["replicate"].between(first, first + len(replicates) - 1)]]
        ]


def mean_loss(means: Array, log_estimates: Array) -> Array:
    """Σ_c (μ_c/M)·(log μ̂_c − log μ_c)², which is free of the parameters' scales. The last axis is cells."""
    return ((log_estimates - np.log(means)) ** 2 * means).sum(axis=-1) / means.sum()


def _records(
    design: Design, spec: Specification, solver: Solver, solution: Solution, gamma: float, replicates: Array
) -> pd.DataFrame:
    uncertainty, names, means = (
        Uncertainty(spec, solver, solution.x, gamma),
        design.truth.index,
        design.means.ravel(),
    )
    parameters, totals = uncertainty.parameters(0.95), uncertainty.positive(spec.model.totals, 0.95)
    loss = mean_loss(means, spec.model.log_design_means(solution.x))
    return pd.DataFrame(
        {
            "replicate": np.repeat(replicates, len(names)),
            "restricted": spec.constraints is not None,
            "gamma": gamma,
            "parameter": pd.Categorical.from_codes(np.tile(np.arange(len(names)), len(replicates)), names),
            **{
                name: np.hstack(pair).ravel() for name, *pair in zip(Intervals._fields, parameters, totals, strict=True)
            },
            "status": pd.Categorical.from_codes(np.repeat(solution.status, len(names)), STATUS_NAMES),
            "loss": np.repeat(loss, len(names)),
        }
    )
