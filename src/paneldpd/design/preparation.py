"""A panel and its options → a specification and a solver, with every check that can come before a fit."""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array, run_starts
from paneldpd.core.model.layout import Traits, build_layout
from paneldpd.core.search.solver import Solver
from paneldpd.design.covariates import log_exposure
from paneldpd.design.deaths import extend_after_death, with_the_uncounted
from paneldpd.design.formula import terms_of
from paneldpd.design.identification import NotIdentifiedError
from paneldpd.design.sample import analysed_rows, sampling_of
from paneldpd.design.separation import require_finite_effects
from paneldpd.design.specification import Specification, specify
from paneldpd.design.terms import Terms, build_terms
from paneldpd.errors import InputError, listing, quoted
from paneldpd.options import MARGINAL, TIME, Options
from paneldpd.panel import Panel

_NO_EXPOSURE = -30.0  # The log exposure of a row that only stands in for its subject.


def prepare(panel: Panel, options: Options) -> tuple[Specification, Solver]:
    written, notes = terms_of(options)
    panel, dropped = analysed_rows(panel, options)
    _require_usable_counts(panel)
    zero_terms, reference = _zero_terms(panel, options)
    terms, matrix = build_terms(panel, written, reference)
    try:
        spec, solver = _checked(panel, terms, zero_terms, matrix, options)
    except NotIdentifiedError:
        if not terms.of_time_alone:
            raise
        # As in treated * time with a rate for each period: the baseline is the main effect of time already.
        kept = [place for place, column in enumerate(terms.columns) if column not in terms.of_time_alone]
        fewer = replace(terms, columns=[terms.columns[place] for place in kept])
        spec, solver = _checked(panel, fewer, zero_terms, matrix[:, kept], options)
        names = listing(dict.fromkeys(column.term for column in terms.of_time_alone))
        notes.append(f"The term {names} was left out, since the baseline already describes it.")
    return replace(spec, zero_terms=zero_terms, dropped=dropped, notes=[*notes, *spec.notes]), solver


def _zero_terms(panel: Panel, options: Options) -> tuple[Terms, dict[str, Any]]:
    """Those of any formula in `zero_inflation`, and the reference levels that are left for the mean's terms."""
    reference = dict(options.reference or {})
    if options.zero_formula is None:
        return Terms(), reference

    def levels_for(part: Options) -> dict[str, Any]:
        names = {panel.column(name, "a covariate").name for name in part.columns if panel.has_column(name)}
        return {name: level for name, level in reference.items() if panel.column(name, "`reference`").name in names}

    of_zeros = Options(formula=options.zero_formula)
    of_mean = levels_for(Options(formula=options.formula, covariates=options.covariates))
    terms, _ = build_terms(panel, terms_of(of_zeros).terms, levels_for(of_zeros))
    return terms, {
        name: level for name, level in reference.items() if name in of_mean or name not in levels_for(of_zeros)
    }


def _of_subjects(panel: Panel, matrix: Array) -> tuple[Array, Array]:
    """Each subject's first row, and flags for the columns that never change within a subject."""
    subject = panel.data["subject"].cat.codes.to_numpy()
    values = matrix[run_starts(subject)]
    return values, (values[subject] == matrix).all(axis=0)


def _zero_traits(panel: Panel, terms: Terms) -> Traits | None:
    if not terms.columns:
        return None
    values, is_fixed = _of_subjects(panel, terms.matrix(panel.data))
    if terms.time_range is not None or not is_fixed.all():
        names = listing(dict.fromkeys(np.array(terms.owners)[~is_fixed].tolist() or terms.owners))
        raise InputError(
            f"In zero_inflation, {names} changes within subjects, but a subject is either at risk or never. Use its "
            "value at entry."
        )
    centred = values - values.mean(axis=0)
    if np.linalg.matrix_rank(centred / np.maximum(centred.std(axis=0), 1e-150)) < len(terms.columns):
        raise InputError(
            f"In zero_inflation, the terms {listing(terms.names)} are collinear or constant. Leave one out."
        )
    return Traits(terms.names, values)


def _specified(
    panel: Panel,
    terms: Terms,
    matrix: Array,
    options: Options,
    log_weights: Array | float,
    traits: Traits | None = None,
) -> Specification:
    data = panel.data
    layout = build_layout(
        subject=data["subject"].cat.codes.to_numpy(),
        event=data["event"].cat.codes.to_numpy(),
        start=data["start"].to_numpy(),
        end=data["end"].to_numpy(),
        covariates=matrix,
        offset=log_exposure(panel, options.exposure) + log_weights,
        traits=traits,
    )
    sampling = sampling_of(panel, options)
    layout = replace(layout, weights=sampling.weights, cluster=sampling.cluster, stratum=sampling.stratum)
    return replace(specify(layout, panel.events, terms, options), fitted_rows=panel, notes=sampling.notes)


def _specified_with_the_dead(panel: Panel, terms: Terms, options: Options) -> Specification:
    extended = extend_after_death(panel, terms, options)
    spec = _specified(extended.panel, terms, terms.matrix(extended.panel.data), options, extended.log_weights)
    layout = replace(spec.model.layout, after_death=extended.after_death)
    with_the_dead = spec.with_model(layout, terms, options)
    notes = [*spec.notes, *extended.notes]
    return replace(with_the_dead, observed_rows=panel, censoring_by=extended.censoring_by, notes=notes)


def _specified_jointly(panel: Panel, terms: Terms, options: Options) -> Specification:
    """The hazard of death gets those of the mean's columns that do not change within subjects."""
    everyone, endings, has_counts = with_the_uncounted(panel, options)
    matrix = terms.matrix(everyone.data)
    values, is_fixed = _of_subjects(everyone, matrix)
    if terms.time_range is not None:
        is_fixed &= [TIME not in column.inputs for column in terms.columns]
    of_death = replace(terms, columns=list(compress(terms.columns, is_fixed)))
    deaths = everyone.data.groupby("subject", observed=True).head(1).assign(count=endings[:, 2])
    deaths["event"] = pd.Categorical(["death"] * len(deaths))
    require_finite_effects(replace(panel, data=deaths), of_death, values[:, is_fixed])

    traits = Traits(of_death.names, values[:, is_fixed], endings, None if has_counts.all() else has_counts)
    log_weights = np.where(has_counts, 0.0, _NO_EXPOSURE)[everyone.data["subject"].cat.codes]
    spec = _specified(everyone, terms, matrix, options, log_weights, traits)
    notes = list(spec.notes)
    if not is_fixed.all():
        changing = listing(dict.fromkeys(compress(terms.owners, ~is_fixed)))
        notes.append(f"The hazard of death does not depend on {changing}, which changes within subjects.")
    return replace(spec, observed_rows=panel, notes=notes)


def _checked(
    panel: Panel, terms: Terms, zero_terms: Terms, matrix: Array, options: Options
) -> tuple[Specification, Solver]:
    require_finite_effects(panel, terms, matrix)
    if options.estimand == MARGINAL:
        spec = _specified_with_the_dead(panel, terms, options)
    elif options.joint:
        spec = _specified_jointly(panel, terms, options)
    else:
        spec = _specified(panel, terms, matrix, options, 0.0, _zero_traits(panel, zero_terms))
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
