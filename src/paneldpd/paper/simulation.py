"""Fits to a batch of simulated data sets, as a row for each replicate, restriction and parameter."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array, chunks
from paneldpd.core.search.estimator import Estimator
from paneldpd.core.search.misfit import judged, judged_fit
from paneldpd.core.search.scp import STATUS_NAMES, Solution
from paneldpd.design.specification import Specification, specify_schedule
from paneldpd.estimation.choosing import choose
from paneldpd.inference.intervals import Intervals, Uncertainty
from paneldpd.options import DEFAULT, RULES, Options
from paneldpd.paper.scenarios import Design


def specification(design: Design) -> Specification:
    options = Options(frailty="exponential", constraints=design.constraints)
    return specify_schedule(design.subjects, len(design.a), np.array(design.times, float), options)


class Batch:
    """Data sets with their estimators, whose tallies and starts serve every γ."""

    def __init__(self, design: Design, counts: Array, replicates: Array) -> None:
        self.design, self.spec, self.counts = design, specification(design), counts
        parts = chunks(len(counts), self.spec.numbers_per_data_set)
        self.parts = [(self.spec.estimator(counts[part]), replicates[part]) for part in parts]

    def fits(self, gamma: float) -> pd.DataFrame:
        """Unrestricted and, if the design has constraints, restricted."""
        frames = []
        for estimator, replicates in self.parts:
            free = estimator.unrestricted(gamma)
            bare = replace(self.spec, constraints=None)
            frames.append(
                _records(self.design, bare, estimator, judged(estimator, free, free, gamma), gamma, replicates)
            )
            if (system := self.spec.constraints) is None:
                continue
            solution = judged(estimator, free, estimator.restrict(free, gamma), gamma)
            # An estimate that meets the inequalities keeps its intervals, unless equalities or bounds cut them.
            cut = system.restrictions.equal.any() or np.isfinite(system.simple_bounds()).any()
            moved = cut | (solution.x != free.x).any(axis=1) | (solution.status != free.status)
            frames.append(frames[-1][np.repeat(~moved, len(self.design.truth))].assign(restricted=True))
            if len(rows := np.flatnonzero(moved)):
                some = Solution._make(part[rows] for part in solution)
                frames.append(_records(self.design, self.spec, estimator.subset(rows), some, gamma, replicates[rows]))
        return pd.concat(frames, ignore_index=True)


def fit_replicates(batches: Mapping[str, Batch], gamma: float) -> pd.DataFrame:
    """For each contamination. With no one contaminated they are the same data, and are fitted once."""
    frames: dict[str, pd.DataFrame] = {}
    for kind, batch in batches.items():
        same = next((other for other in frames if np.array_equal(batches[other].counts, batch.counts)), None)
        frames[kind] = (batch.fits(gamma) if same is None else frames[same]).assign(contamination=kind)
    return pd.concat(frames.values(), ignore_index=True).assign(estimator=f"{gamma:g}", on_edge=False)


def tune_replicates(
    design: Design, counts: Array, replicates: Array, grid: Sequence[float], pilots: Sequence[float]
) -> pd.DataFrame:
    """Restricted fits by the default estimator, and at each rule's γ. IWJ measures distance on the paper's scale."""
    spec, frames = specification(design), []
    for part in chunks(len(counts), spec.numbers_per_data_set):
        screened = spec.estimator_for(None, counts[part])
        records = _records(design, spec, screened, judged_fit(screened, 0.0), 0.0, replicates[part])
        frames.append(records.assign(estimator=DEFAULT, on_edge=False))
        whole = spec.estimator(counts[part])
        choices = choose(whole, RULES, grid, pilots, design.paper_units(spec.names))
        # The rules often agree, so fit each data set once at each γ that any of them chose.
        for gamma in np.unique([choice.gamma for choice in choices.values()]):
            rows = np.flatnonzero(np.any([choice.gamma == gamma for choice in choices.values()], axis=0))
            estimator = whole.subset(rows)
            records = _records(design, spec, estimator, judged_fit(estimator, gamma), gamma, replicates[part][rows])
            for rule, choice in choices.items():
                chosen, on_edge = (
                    np.repeat(flag[rows], len(design.truth)) for flag in (choice.gamma == gamma, choice.on_edge)
                )
                frames.append(records.assign(estimator=rule, on_edge=on_edge)[chosen])
    return pd.concat(frames, ignore_index=True)


def mean_loss(means: Array, log_estimates: Array) -> Array:
    """Σ_c (μ_c/M)·(log μ̂_c − log μ_c)², which is free of the parameters' scales. The last axis is cells."""
    return ((log_estimates - np.log(means)) ** 2 * means).sum(axis=-1) / means.sum()


def _records(
    design: Design, spec: Specification, estimator: Estimator, solution: Solution, gamma: float, replicates: Array
) -> pd.DataFrame:
    uncertainty, names, means = (
        Uncertainty(spec, estimator, solution.x, gamma),
        design.truth.index,
        design.means.ravel(),
    )
    parameters, totals = uncertainty.parameters(0.95), uncertainty.positive(spec.model.totals, 0.95)
    loss = mean_loss(means, spec.model.log_cell_means(solution.x)[:, : len(means)])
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
