"""A method's estimates on simulated data sets, as a row for each replicate and parameter."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.api.batches import solutions
from paneldpd.api.fitting import fit
from paneldpd.core.arrays import Array
from paneldpd.core.search.scp import Status
from paneldpd.design.preparation import prepare
from paneldpd.errors import InputError
from paneldpd.estimation.intervals import Uncertainty
from paneldpd.estimators import Estimator, choose_estimator
from paneldpd.options import Options
from paneldpd.panel import PLAIN_COLUMNS, Panel
from paneldpd.reading.reader import read_panel
from paneldpd.studies.design import Settings
from paneldpd.studies.measures import LEVEL
from paneldpd.studies.population import Population
from paneldpd.studies.summary import ERROR, STATUSES
from paneldpd.studies.user_functions import ESTIMATES, Failure, Table, UserFunction

TUNING_OPTIONS = ("gamma", "grid", "pilots")  # Of `fit`, and no part of the model.


class DataSet:
    """One replicate. It is read once, however many methods fit it."""

    def __init__(self, replicate: int, table: Table, truth: Mapping[str, float]) -> None:
        self.replicate = replicate
        self.table = table
        self.truth = truth
        self._panel: Panel | None = None

    def records(self, method: Settings | UserFunction) -> pd.DataFrame:
        try:
            if isinstance(method, UserFunction):
                return self._records(method.estimate(self.table, self.replicate), status=Status.CONVERGED)
            return self._fitted(method)
        except Failure as failure:
            unknown = pd.DataFrame(np.nan, index=list(self.truth) or ["(all)"], columns=ESTIMATES)
            return self._records(unknown, status=STATUSES.index(ERROR), failure=str(failure))

    def _fitted(self, options: Settings) -> pd.DataFrame:
        try:
            self._panel = self._panel or panel_of(self.table)
            result = fit(self._panel, **options)
            return self._records(result.summary(LEVEL), status=STATUSES.index(result.status), gamma=result.gamma)
        except Exception as error:
            raise Failure(f"{type(error).__name__}: {error}") from None

    def _records(self, estimates: pd.DataFrame, **about: Any) -> pd.DataFrame:
        values = estimates[ESTIMATES].to_numpy().T[:, None]
        return _records([self.replicate], list(estimates.index), values, self.truth, **about)


class BatchedMethod:
    """Options of `fit`, for data sets that share their visits and covariates."""

    def __init__(self, population: Population, options: Settings) -> None:
        self._population = population
        self._options = options
        model, self._estimator = model_of(options)
        self._spec, _ = prepare(panel_of(population.planned_table()), model)

    def records(self, data_sets: Array, replicates: Array) -> Iterator[pd.DataFrame]:
        """What the batch cannot settle goes through `fit`, which gives the reason for a refusal."""
        counts = data_sets.reshape(-1, self._spec.model.layout.cells)
        together = self._has_finite_effects(counts) & (counts.max(axis=1) <= limits.COUNT)
        settled = np.zeros(len(counts), bool)
        with suppress(ArithmeticError, np.linalg.LinAlgError, InputError):
            rows = slice(None) if together.all() else together  # A slice spares a copy.
            yield from list(self._fit_together(counts[rows], replicates[rows]))
            settled = together
        for place in np.flatnonzero(~settled):
            table = self._population.planned_table(data_sets[place])
            yield DataSet(replicates[place], table, self._population.truth).records(self._options)

    def _fit_together(self, counts: Array, replicates: Array) -> Iterator[pd.DataFrame]:
        grid = self._options.get("grid")
        pilots = self._options.get("pilots")
        for part in solutions(self._spec, self._estimator, counts, grid, pilots):
            intervals = Uncertainty(self._spec, part.solver, part.solution.x, part.gamma).parameters(LEVEL)
            status = part.solution.status.repeat(len(self._spec.names))
            truth = self._population.truth
            yield _records(replicates[part.rows], self._spec.names, intervals, truth, status=status, gamma=part.gamma)

    def _has_finite_effects(self, counts: Array) -> Array:
        """There can be no separation if the covariates have full rank where each event type occurs."""
        layout = self._spec.model.layout
        is_safe = np.ones(len(counts), bool)
        if not self._spec.terms.names:
            return is_safe
        columns = np.vstack([np.ones(layout.cells), layout.designs.covariates[:, layout.design_cell]])
        products = columns.T[:, :, None] * columns.T[:, None]
        for event in range(layout.events):
            cells = layout.cell_event == event
            squares = np.tensordot(counts[:, cells] > 0, products[cells], axes=1)
            is_safe &= np.linalg.matrix_rank(squares, rtol=1e-9, hermitian=True) == len(columns)
        return is_safe


def model_of(method: Settings) -> tuple[Options, Estimator]:
    options = Options(**{key: value for key, value in method.items() if key not in TUNING_OPTIONS})
    return options, choose_estimator(method.get("gamma"), options, has_grid="grid" in method)


def panel_of(table: Table) -> Panel:
    """A column `died` flags the interval that a death ends."""
    if isinstance(table, Panel):
        return table
    covariates = [name for name in table if name not in (*PLAIN_COLUMNS, "died")]
    terminal = "died" if "died" in table else None
    return read_panel(table, covariates=covariates, terminal=terminal, event_times=False, cumulative=False)


def _records(
    replicates: Any, parameters: list[str], values: Any, truth: Mapping[str, float], **about: Any
) -> pd.DataFrame:
    """`values` has an array (replicates, parameters) for each of `ESTIMATES`."""
    places = np.tile(np.arange(len(parameters)), len(replicates))
    columns = {
        "replicate": np.repeat(replicates, len(parameters)),
        "parameter": pd.Categorical.from_codes(places, parameters),
        **{name: np.ravel(array) for name, array in zip(ESTIMATES, values, strict=True)},
        "truth": np.take([truth.get(name, np.nan) for name in parameters], places),
    }
    return pd.DataFrame(columns | {"gamma": np.nan, "failure": ""} | about)
