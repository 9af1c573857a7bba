"""The one way to an expected count: for a new case, for a group as it was observed, or standardised.

Each is an average over some members, summed along time over steps in each of which their covariates are constant.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array, chunks
from paneldpd.design.specification import Specification
from paneldpd.estimation.estimate import Estimate

_BAND_COLUMNS = ["mean", "se", "lower", "upper"]


def step_edges(spec: Specification, changing: bool) -> Array:
    """One step will do unless something is `changing`."""
    return spec.paths.edges if changing else np.array(spec.model.baseline.window)


def along_steps(spec: Specification, cases: pd.DataFrame, edges: Array) -> pd.DataFrame:
    """Each case in each step in turn. A period column that the cases lack follows the time."""
    steps = len(edges) - 1
    rows = cases.iloc[np.arange(len(cases)).repeat(steps)].reset_index(drop=True)
    rows["start"] = np.tile(edges[:-1], len(cases))
    rows["end"] = np.tile(edges[1:], len(cases))
    for name, period in spec.paths.periods.items():
        if name not in cases:
            rows[name] = period.at(rows["start"].to_numpy(), rows["end"].to_numpy()).array
    return rows


class Rates(NamedTuple):
    """Sums over members, of a share times the factor by which their covariates multiply the baseline."""

    totals: Array  # (..., events)
    gradients: Array  # (..., events, columns) in that event type's effects
    family_gradients: Array  # (..., events, the family's parameters)


def factors_of(estimate: Estimate, columns: Array, at_risk: bool = False) -> tuple[Array, Array]:
    """(..., members, events), from the members' `Specification.matrix`, and their logs' gradients in the family's part.

    They allow for those who are never at risk, unless the members are known to be `at_risk`.
    """
    model = estimate.spec.model
    effects = model.split(estimate.x[0])[1]
    log_share, gradient = estimate.spec.family.log_share_at_risk(estimate.spread, columns[..., effects.shape[1] :])
    log_factors = columns[..., : effects.shape[1]] @ effects.T - model.layout.offset_centre
    gradient = np.broadcast_to(gradient, (*columns.shape[:-1], len(estimate.spread)))
    if at_risk:
        return np.exp(log_factors), 0 * gradient
    return np.exp(log_factors + log_share[..., None]), gradient


def summed_rates(estimate: Estimate, columns: Array, shares: Array, at_risk: bool = False) -> Rates:
    """Over the members of `columns` (..., members, k), with `shares` (..., members)."""
    factors, gradients = factors_of(estimate, columns, at_risk)
    weighted = (factors * shares[..., None]).mT
    return Rates(
        weighted.sum(axis=-1), weighted @ columns[..., : len(estimate.spec.terms.columns)], weighted @ gradients
    )


class ExpectedCounts:
    """In some intervals, as a function of the parameters.

    `rates` (averages, steps, …) are at the estimate, and each interval belongs to the average `which`. Elsewhere an
    average stands for one member with its tilted covariates: exact for a single member, and to first order for more.
    """

    def __init__(
        self, estimate: Estimate, edges: Array, rates: Rates, which: Array, starts: Array, ends: Array
    ) -> None:
        self._estimate = estimate
        self._totals = rates.totals
        self._tilted = np.concatenate(rates[1:], axis=-1) / np.maximum(rates.totals, 1e-300)[..., None]
        self._edges = edges
        self._which = which
        self._starts = starts
        self._ends = ends

    def __call__(self, x: Array, part: slice = slice(None)) -> Array:
        """(..., intervals, events)."""
        spec = self._estimate.spec
        which = self._which[part] if len(self._totals) > 1 else [0]
        _, effects, spread = spec.model.split(x - self._estimate.x[0])
        change = np.concatenate([effects, spread[..., None, :].repeat(len(spec.events), axis=-2)], axis=-1)
        factors = self._totals[which] * np.exp(np.einsum("...ek,isek->...ise", change, self._tilted[which]))
        return (baseline_by_step(spec, x, self._edges, self._starts[part], self._ends[part]) * factors).sum(axis=-2)

    def with_bands(self, level: float) -> pd.DataFrame:
        """The table runs through each event type in turn."""
        spec = self._estimate.spec
        events = spec.events
        numbers_each = len(events) * max(5_000, len(self._edges) * spec.model.size)
        found = []
        for part in chunks(len(self._ends), numbers_each):

            def flat(x: Array, part: slice = part) -> Array:
                return self(x, part).reshape(*x.shape[:-1], -1) + 0.0  # Adding 0 turns −0 into 0.

            bands = self._estimate.uncertainty.positive(flat, level)
            found.append(np.reshape(bands, (len(_BAND_COLUMNS), -1, len(events))))
        by_event = np.concatenate(found, axis=1).mT.reshape(len(_BAND_COLUMNS), -1)
        keys = {"event": np.repeat(events, len(self._ends)), "time": np.tile(self._ends, len(events))}
        return pd.DataFrame({**keys, **dict(zip(_BAND_COLUMNS, by_event, strict=True))})


def baseline_by_step(spec: Specification, x: Array, edges: Array, starts: Array, ends: Array) -> Array:
    """The baseline's part of each interval in each step (..., intervals, steps, events). The last step never ends."""
    floors = edges[:-1]
    ceilings = np.append(edges[1:-1], np.inf)
    lower = starts[:, None].clip(floors, ceilings)
    upper = ends[:, None].clip(floors, ceilings)
    parts = spec.model.baseline.between(spec.model.split(x)[0], lower.ravel(), upper.ravel())
    return parts.mT.reshape(*x.shape[:-1], *lower.shape, -1)
