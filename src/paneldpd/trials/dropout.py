"""The counts that subjects would have had after they left, drawn as in Keene, Roger, Hartley and Kenward (2014).

Each draw takes new parameters, then each subject's frailty given its counts so far, and then the missing counts.
"""

from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy

from paneldpd.core.arrays import Array, group_sums
from paneldpd.core.families.family import Need
from paneldpd.core.model.mixtures import Gammas
from paneldpd.design.covariates import log_exposure, report
from paneldpd.design.deaths import with_pauses
from paneldpd.design.specification import Specification
from paneldpd.errors import InputError, quoted
from paneldpd.estimation.estimate import Estimate
from paneldpd.prediction.averages import along_steps

VISIT_WINDOW = 0.05  # A last visit may be early or late by this share of the planned follow-up.
_MOST_STEPS = 50
_LEAST_VARIANCE = 1e-8  # Of a frailty. Less is as good as none.


class Rows(NamedTuple):
    observed: pd.DataFrame
    cells: Array  # The fit's cell at which each of those begins.
    missing: pd.DataFrame  # With counts of 0.


def rows_of(estimate: Estimate, until: float | str | None) -> Rows:
    """A subject's counts are missing from its last one to its planned end, or its death if that comes first."""
    spec = estimate.spec
    spec.family.require(Need.DISTRIBUTION, "Imputation")
    if spec.family.selects or spec.family.dimensions > 1:
        raise InputError(
            "Imputation needs a frailty that the counts alone inform, one at a time. Fit the model without `joint`, "
            "and with a frailty other than 'correlated'."
        )
    data = spec.panel.data
    if spec.options.dispersion or estimate.estimator.is_dpd or spec.paths.known:  # The intervals' lengths matter.
        return Rows(data, np.arange(len(data)), _missing_rows(spec, until, _usual_visits(spec)))

    # Joining intervals with no events leaves the likelihood as it is, and with exact times spares most of the work.
    layout = spec.model.layout
    is_quiet = (data["count"].to_numpy() == 0) & (estimate.screen_weights.counts[0] == 1)
    continues = is_quiet[1:] & is_quiet[:-1] & (data["start"].to_numpy()[1:] == data["end"].to_numpy()[:-1])
    continues[layout.series.first[1:] - 1] = False
    for values in (*layout.designs.covariates, layout.designs.offset):
        continues &= np.diff(values[layout.design_cell]) == 0
    cells = np.flatnonzero(np.append(True, ~continues))
    observed = data.iloc[cells].assign(end=np.maximum.reduceat(data["end"].to_numpy(), cells))
    return Rows(observed, cells, _missing_rows(spec, until, visits=np.empty(0)))


def left_early(spec: Specification, until: float | str | None) -> pd.Index | None:
    """Those who were last seen alive before the visit window of their planned end.

    Without `until`, there is no planned end unless most subjects reach the end of the observed window.
    """
    spans = _missing_spans(spec, until).groupby("subject", observed=True).agg({"start": "max", "end": "max"})
    origin = spec.model.baseline.window[0]
    is_early = spans["start"] - origin < (1 - VISIT_WINDOW) * (spans["end"] - origin)
    if until is None and is_early.mean() > 0.5:
        return None
    endings = spec.observed.endings
    return spans.index[is_early].difference([] if endings is None else endings["subject"][endings["died"]])


def _usual_visits(spec: Specification) -> Array:
    """Those before the last: the schedule's, or even steps if each subject has visits of its own."""
    visits = np.unique(spec.panel.planned_ends)
    if len(visits) <= _MOST_STEPS:
        return visits[:-1]
    return np.linspace(*spec.model.baseline.window, int(np.median(spec.model.layout.series.length)) + 1)[1:-1]


def _missing_spans(spec: Specification, until: float | str | None) -> pd.DataFrame:
    """Each subject's last row for each event type. Its `start` and `end` are moved to those of the missing time."""
    panel, _ = with_pauses(spec.observed)  # An episode that outlasts follow-up is not missing.
    last = panel.data.drop_duplicates(["subject", "event"], keep="last")
    ends = _planned_ends(spec, last, until)
    if panel.endings is not None:
        endings = panel.endings.set_index(panel.endings["subject"].astype(str)).loc[last["subject"].astype(str)]
        ends = np.where(endings["died"], np.minimum(ends, endings["time"]), ends)
    return last.assign(start=last["end"], end=ends, count=0)


def _missing_rows(spec: Specification, until: float | str | None, visits: Array) -> pd.DataFrame:
    """Cut at the `visits`. The other columns stay as they were last, unless the time decides them."""
    spans = _missing_spans(spec, until).query("start < end")
    if spans.empty:
        return spans
    edges = np.concatenate([spec.model.baseline.window[:1], visits, [spans["end"].max()]])
    steps = along_steps(spec, spans.drop(columns=list(spec.paths.periods)), edges)
    limits = [spans[edge].to_numpy().repeat(len(edges) - 1) for edge in ("start", "end")]
    rows = steps.assign(start=steps["start"].clip(*limits), end=steps["end"].clip(*limits))
    return rows.loc[rows["start"] < rows["end"], spans.columns]


def _planned_ends(spec: Specification, last: pd.DataFrame, until: float | str | None) -> Array:
    first, latest = spec.model.baseline.window
    if until is None:
        until = latest
    if isinstance(until, str):
        column = spec.observed.numeric_column(until, "`until`, the planned end as a time since the origin")
        is_early = ~(first + (column - first) * (1 + VISIT_WINDOW) >= spec.observed.data["end"]) | np.isinf(column)
        report(spec.observed, [(column, is_early, "is no time after the visit", "Give each subject's planned end.")])
        return last[column.name].to_numpy(float)
    if not isinstance(until, Real) or isinstance(until, bool) or not np.isfinite(float(until)):
        raise InputError(f"until is {quoted(until)}, but it must be a time, or the name of a column of times.")
    if first + (until - first) * (1 + VISIT_WINDOW) < latest:
        raise InputError(
            f"until is {until:g}, which comes before the last visit, at {latest:g}. Give the planned end of follow-up "
            "in the data's unit of time, or a column that has each subject's."
        )
    return np.full(len(last), until, float)


def drawn_parameters(estimate: Estimate, draws: int, rng: np.random.Generator) -> Array:
    """(draws, p), from the estimates' normal distribution, in the optimiser's coordinates."""
    model = estimate.spec.model
    solver = estimate.solver
    covariance = estimate.uncertainty.covariance(lambda x: x)[0]
    # The error of a log variance near 0 is huge, and says nothing of how large the variance could be.
    factors = np.minimum(1, model.scale(estimate.x)[0] / np.sqrt(np.diag(covariance).clip(min=1e-300)))
    factors[: model.mean_size] = 1
    deviations = rng.multivariate_normal(np.zeros(model.size), covariance, draws, check_valid="ignore")
    deviations *= factors
    allowed = np.clip(estimate.x + deviations, solver.lower, solver.upper) - estimate.x
    # A flexible baseline's errors offset each other, so its coefficients must all stop where the first meets a bound.
    baseline, allowed_baseline = (model.split(each)[0] for each in (deviations, allowed))
    shares = np.divide(allowed_baseline, baseline, out=np.ones_like(baseline), where=baseline != 0)
    return estimate.x + model.join(baseline * shares.min(axis=-1, keepdims=True), *model.split(allowed)[1:])


def drawn_rates(estimate: Estimate, x: Array, rows: Rows, rng: np.random.Generator) -> Array:
    """The Poisson means (draws, rows) of the missing counts. Either kind of row may have been put in another arm."""
    spec = estimate.spec
    history, cells, missing = rows
    delta, kappa, phi = spec.model.variation(x)
    event = history["event"].cat.codes.to_numpy()
    means = _means(spec, x, history)
    # Variation between visits makes a count tell less of the frailty. These are the best linear predictor's weights.
    discount = 1 + delta[:, event] + (phi * (1 + kappa))[:, event] * means
    weights = estimate.screen_weights.counts[0, cells] / discount

    owners, examples, owner = np.unique(_frailty_codes(spec, missing), return_index=True, return_inverse=True)
    earlier = _frailty_codes(spec, history)
    place = np.where(np.isin(earlier, owners), np.searchsorted(owners, earlier), len(owners))
    observed = group_sums(weights * history["count"].to_numpy(), place, len(owners) + 1)[:, :-1]
    expected = group_sums(weights * means, place, len(owners) + 1)[:, :-1]
    subject, event = (missing[name].cat.codes.to_numpy() for name in ("subject", "event"))
    prior = spec.family.frailties(x[:, spec.model.mean_size :], subject[examples], event[examples])

    rates = _drawn_frailties(prior, observed[..., None], expected[..., None], rng)[:, owner] * _means(spec, x, missing)
    odds = np.maximum(delta[:, event] + phi[:, event] * rates, _LEAST_VARIANCE)
    return rng.gamma(rates / odds, odds)


def _frailty_codes(spec: Specification, rows: pd.DataFrame) -> Array:
    subject = rows["subject"].cat.codes.to_numpy(np.int64)
    if spec.family.shared:
        return subject
    return subject * len(spec.events) + rows["event"].cat.codes.to_numpy()


def _means(spec: Specification, x: Array, rows: pd.DataFrame) -> Array:
    """(draws, rows), at a frailty of 1."""
    model = spec.model
    coefficients, effects, _ = model.split(x)
    event = rows["event"].cat.codes.to_numpy()
    intervals, interval = np.unique(rows["start"] + 1j * rows["end"], return_inverse=True)
    baseline = model.baseline.between(coefficients, intervals.real, intervals.imag)[:, event, interval]
    log_factors = (effects @ spec.matrix(rows)[:, : effects.shape[-1]].T)[:, event, np.arange(len(rows))]
    offsets = log_exposure(replace(spec.panel, data=rows), spec.options.exposure) - model.layout.offset_centre
    return baseline * np.exp(log_factors + offsets)


def _drawn_frailties(prior: Gammas, observed: Array, expected: Array, rng: np.random.Generator) -> Array:
    """Given Poisson counts, each component of a mixture of gammas stays a gamma, and only the shares change."""
    shares, means, squared_cv = np.broadcast_arrays(*prior)
    shape = 1 / np.maximum(squared_cv, _LEAST_VARIANCE)
    scale = means / shape
    posterior_scale = scale / (1 + scale * expected)
    log_likelihood = (
        gammaln(shape + observed)
        - gammaln(shape)
        + xlogy(observed, posterior_scale)
        - shape * np.log1p(scale * expected)
    )
    log_shares = xlogy(1, shares) + log_likelihood
    chosen = np.argmax(log_shares + rng.gumbel(size=log_shares.shape), axis=-1, keepdims=True)
    shape, scale = (np.take_along_axis(part, chosen, axis=-1)[..., 0] for part in (shape + observed, posterior_scale))
    return rng.gamma(shape, scale)
