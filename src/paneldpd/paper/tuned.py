"""Fits to a batch of simulated data sets by the default estimator, and at the γ that each rule chooses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array, chunks
from paneldpd.core.families.gamma import GammaFrailty
from paneldpd.core.screening.screen import screen
from paneldpd.core.search.misfit import checked_fit
from paneldpd.core.search.solver import Solver
from paneldpd.estimation.tuning import choose
from paneldpd.options import DEFAULT, RULES
from paneldpd.paper.simulation import Batch

TOGETHER = 5000  # Data sets. More in one batch would take more memory, and no less time.


class _Wanted(NamedTuple):
    """For one estimator and each data set: the γ to fit at, and whether that is on the grid's edge."""

    gamma: Array  # NaN where no fit is wanted.
    on_edge: Array


class TunedBatch(Batch):
    family = GammaFrailty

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
