"""Each group's fitted mean curve, beside its nonparametric mean cumulative function."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.core.model.layout import distinct_rows
from paneldpd.design.specification import Specification
from paneldpd.errors import InputError
from paneldpd.estimation.estimate import Estimate
from paneldpd.nonparametric.curves import mean_curve
from paneldpd.nonparametric.sample import group_codes
from paneldpd.prediction.averages import (
    ExpectedCounts,
    Rates,
    along_steps,
    step_edges,
    summed_rates,
)
from paneldpd.reading.table import as_text
from paneldpd.reading.values import labels

_TIMES = 101


def group_curves(estimate: Estimate, by: str | None, observed: bool, only: Mapping[str, Any]) -> pd.DataFrame:
    """Rows of the `kind` fitted or observed, for each `group` among the rows that have the values in `only`."""
    panel = estimate.panel
    codes, groups = group_codes(panel, by)
    among = np.ones(len(panel.data), bool)
    for name, value in only.items():
        among &= (labels(panel.column(name, "the plot")) == as_text(value)).to_numpy()
    if not among.any():
        raise InputError("No subject has those covariates, so there is no observed curve to draw.")

    frames = []
    for code in np.unique(codes[among]):
        members = np.flatnonzero(among & (codes == code))
        values = dict(only) if by is None else {**only, by: groups[code]}
        label = ", ".join(f"{name} = {value}" for name, value in values.items())
        fitted = _fitted_curve(estimate, members)
        frames.append(fitted.assign(kind="fitted", group=label))
        if observed:
            frames.append(_observed_curve(estimate, members, fitted).assign(kind="observed", group=label))
    return pd.concat(frames, ignore_index=True)


def _fitted_curve(estimate: Estimate, members: Array) -> pd.DataFrame:
    """The sum along time of the average rate of the cells `members`."""
    spec = estimate.spec
    model = spec.model
    edges = step_edges(spec, changing=bool(spec.paths.known or spec.paths.individual or spec.family.selects))
    first = model.baseline.window[0]
    ends = np.linspace(first, model.layout.cell_end[members].max(), _TIMES)
    rates = _average_rates(estimate, members, edges)
    return ExpectedCounts(estimate, edges, rates, np.zeros(_TIMES, int), np.full(_TIMES, first), ends).with_bands(0.95)


def _average_rates(estimate: Estimate, members: Array, edges: Array) -> Rates:
    """The members' in each step (1, steps, …).

    Time and period columns take the step's values. Covariates that change in other ways take those of the members who
    were observed in the step. So do the frailties, where the frail die first.
    """
    spec = estimate.spec
    layout = spec.model.layout
    design_cells = layout.design_cell[members]
    subject = layout.cell_subject[members]
    covariates = layout.designs.covariates[:, design_cells]
    if layout.traits is not None:
        covariates = np.vstack([covariates, layout.traits.values[subject].T])
    selected = np.ones(len(members))
    if spec.family.selects:
        selected = spec.family.mean_frailties(estimate.spread[None])[0, subject]
    starts = layout.starts[layout.designs.interval[design_cells]]
    ends = layout.cell_end[members]
    sizes = np.exp(layout.designs.offset[design_cells])
    if layout.weights is not None:
        sizes *= layout.weights[subject]
    timed, profile, timed_values = _timed_columns(spec, members, edges)

    by_step = []
    for step in range(len(edges) - 1):
        covariates[np.flatnonzero(timed)] = timed_values[profile, step].T
        observed = ends.clip(edges[step], edges[step + 1]) - starts.clip(edges[step], edges[step + 1])
        if not (spec.paths.individual or spec.family.selects) or not observed.any():
            observed = ends - starts
        by_step.append(summed_rates(estimate, covariates.T, selected * sizes * observed / (sizes @ observed)))
    return Rates._make(np.array([parts]) for parts in zip(*by_step, strict=True))


def _timed_columns(spec: Specification, members: Array, edges: Array) -> tuple[Array, Array, Array]:
    """Flags the columns that depend on time or a period. Gives each member's profile of their other covariates, and
    their standardised values (profiles, steps, columns)."""
    known = spec.paths.known
    timed = np.array([bool(column.inputs & known) for column in spec.terms.columns], bool)
    partners = {name for column in spec.terms.columns if column.inputs & known for name in column.inputs - known}
    rows = spec.panel.data.iloc[members]
    values = [spec.terms.covariates[name].values(rows[name]) for name in sorted(partners)]
    profile, examples = distinct_rows([np.zeros(len(members)), *values])

    cases = rows.iloc[examples][[name for name in spec.covariates if name not in known]]
    matrix = spec.matrix(along_steps(spec, cases, edges))
    return timed, profile, matrix[:, np.flatnonzero(timed)].reshape(len(examples), len(edges) - 1, timed.sum())


def _observed_curve(estimate: Estimate, members: Array, fitted: pd.DataFrame) -> pd.DataFrame:
    options = estimate.spec.options
    layout = estimate.spec.model.layout
    group = estimate.panel.subset(members[estimate.spec.is_observed[members]])
    endings = None  # The observed curve is of the same quantity as the fitted one.
    if estimate.spec.is_marginal and estimate.panel.endings is not None:
        subjects = estimate.panel.data["subject"].iloc[members]
        endings = estimate.panel.endings[estimate.panel.endings["subject"].isin(subjects)]
    group = replace(group.with_endings(endings), pauses=group.pauses if estimate.spec.is_marginal else ())
    has_clusters = layout.cluster is not None and np.ptp(layout.cluster[layout.cell_subject[members]]) > 0
    cluster = options.cluster if has_clusters else None
    curve = mean_curve(group, exposure=options.exposure, cluster=cluster, weights=options.weights)
    # A group that enters late starts from the fitted curve.
    at_entry = fitted[fitted["time"] <= curve["time"].min()].groupby("event")["mean"].max()
    curve[["mean", "lower", "upper"]] += curve["event"].map(at_entry).to_numpy()[:, None]
    return curve[fitted.columns]
