"""A panel and its options → a specification and a solver, with every check that can come before a fit."""

from dataclasses import replace

import numpy as np

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.core.model.layout import build_layout
from paneldpd.core.search.solver import Solver
from paneldpd.design.covariates import log_exposure
from paneldpd.design.deaths import extend_after_death
from paneldpd.design.formula import terms_of
from paneldpd.design.identification import NotIdentifiedError
from paneldpd.design.sample import analysed_rows
from paneldpd.design.separation import require_finite_effects
from paneldpd.design.specification import Specification, specify
from paneldpd.design.strata import sampling_of
from paneldpd.design.terms import Terms, build_terms
from paneldpd.errors import InputError, listing, quoted
from paneldpd.options import MARGINAL, Options
from paneldpd.panel import Panel


def prepare(panel: Panel, options: Options) -> tuple[Specification, Solver]:
    written, notes = terms_of(options)
    panel, dropped = analysed_rows(panel, options)
    _require_usable_counts(panel)
    terms, matrix = build_terms(panel, written, options.reference or {})
    try:
        spec, solver = _checked(panel, terms, matrix, options)
    except NotIdentifiedError:
        if not terms.of_time_alone:
            raise
        # As in treated * time with a rate for each period: the baseline is the main effect of time already.
        kept = [place for place, column in enumerate(terms.columns) if column not in terms.of_time_alone]
        fewer = replace(terms, columns=[terms.columns[place] for place in kept])
        spec, solver = _checked(panel, fewer, matrix[:, kept], options)
        names = listing(dict.fromkeys(column.term for column in terms.of_time_alone))
        notes.append(f"The term {names} was left out, since the baseline already describes it.")
    return replace(spec, dropped=dropped, notes=[*notes, *spec.notes]), solver


def _specified(
    panel: Panel, terms: Terms, matrix: Array, options: Options, log_weights: Array | float
) -> Specification:
    data = panel.data
    layout = build_layout(
        subject=data["subject"].cat.codes.to_numpy(),
        event=data["event"].cat.codes.to_numpy(),
        start=data["start"].to_numpy(),
        end=data["end"].to_numpy(),
        covariates=matrix,
        offset=log_exposure(panel, options.exposure) + log_weights,
    )
    sampling = sampling_of(panel, options)
    layout = replace(layout, weights=sampling.weights, cluster=sampling.cluster, stratum=sampling.stratum)
    return replace(specify(layout, panel.events, terms, options), fitted_rows=panel, notes=sampling.notes)


def _specified_with_the_dead(panel: Panel, terms: Terms, options: Options) -> Specification:
    extended = extend_after_death(panel, terms, options)
    spec = _specified(extended.panel, terms, terms.matrix(extended.panel.data), options, extended.log_weights)
    layout = replace(spec.model.layout, after_death=extended.after_death)
    with_the_dead = spec.with_model(layout, terms, options)
    return replace(with_the_dead, observed_rows=panel, censoring_by=extended.censoring_by, notes=spec.notes)


def _checked(panel: Panel, terms: Terms, matrix: Array, options: Options) -> tuple[Specification, Solver]:
    require_finite_effects(panel, terms, matrix)
    if options.estimand == MARGINAL:
        spec = _specified_with_the_dead(panel, terms, options)
    else:
        spec = _specified(panel, terms, matrix, options, log_weights=0.0)
    solver = spec.solver(spec.counts)
    spec = spec.identified(solver, panel.source)
    spec.require_feasible(solver)
    return spec, solver


def _require_usable_counts(panel: Panel) -> None:
    never = panel.totals.index[panel.totals == 0]
    if len(never):
        raise InputError(
            f"{panel.source}: the event type {listing(never)} never occurs, so its rate cannot be estimated. "
            "Leave it out."
        )
    cells = np.bincount(panel.data["subject"].cat.codes.to_numpy())
    if cells.max() > limits.CELLS_PER_SUBJECT:
        raise InputError(
            f"{panel.source}: subject {quoted(panel.subjects[cells.argmax()])} has over "
            f"{limits.CELLS_PER_SUBJECT:,} counts. Merge intervals."
        )
