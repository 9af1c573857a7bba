"""The fit in which a factor has an effect of its own in each subgroup, and the test that it needs none."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from paneldpd.constraints.parser import Name
from paneldpd.core.arrays import Array, independent_columns
from paneldpd.design.formula import as_written, terms_of
from paneldpd.design.sample import analysed_rows
from paneldpd.design.specification import Specification, listed_constraints
from paneldpd.design.terms import build_terms
from paneldpd.errors import InputError, listing, quoted
from paneldpd.estimation.estimate import Estimate, estimate_panel
from paneldpd.inference.hypotheses import tests_of_effects
from paneldpd.nonparametric.sample import group_codes
from paneldpd.options import Options
from paneldpd.panel import Panel

Gaps = Mapping[tuple[str, object], str]  # By event type and level of the factor: why a subgroup has no rate for it.


class Subgroups(NamedTuple):
    estimate: Estimate  # With the interaction.
    column: str
    codes: Array  # (cells,) each one's subgroup
    levels: list[object]
    subjects: list[int]  # In each.
    gaps: list[Gaps]
    p_values: list[float]  # Of the interaction, for each event type.
    notes: list[str]


def subgroups(main: Estimate, by: str, within: str) -> Subgroups:
    """If the model lacks the interaction, it is fitted again with it, by the same estimator."""
    if isinstance(within, list | tuple):
        raise InputError("`within` takes one column here. Call `contrasts` for each, or give the list to `report`.")
    within = str(main.panel.column(within, "`within`").name)
    if within == by:
        raise InputError(f"by and within are both {quoted(by)}. `within` names the subgroups, such as sex or region.")
    estimate = main
    panel = main.spec.observed
    notes: list[str] = []
    if not _interaction(main.spec, by, within).any():
        panel, notes = analysed_rows(panel, replace(main.spec.options, formula=None, covariates=[by, within]))
        group_codes(panel, within)
        estimate, left_out = _with_interaction(main, panel, by, within)
        notes += left_out
    if not estimate.converged:
        raise InputError(f"The fit with an effect of {by} for each {within} failed ({estimate.status_name}).")

    spec = estimate.spec
    held = spec.constraints.texts.tolist() if spec.constraints else []
    is_free = np.array([_held_at_zero(name) not in held for name in spec.parameters])
    tested = [places[is_free[places]] for places in spec.effect_places[:, _interaction(spec, by, within)]]
    p_values = [tests_of_effects(estimate, [places])[0].p_value if len(places) else np.nan for places in tested]

    codes, levels = group_codes(panel, within)
    subjects = panel.data["subject"].groupby(codes).nunique().tolist()
    gaps = [_gaps(panel, codes == code, by, f"{within} = {level}") for code, level in enumerate(levels)]
    fitted_codes, fitted_levels = group_codes(estimate.panel, within)
    codes = np.array([levels.index(level) for level in fitted_levels])[fitted_codes]
    return Subgroups(
        estimate, within, codes, levels, subjects, gaps if estimate is not main else [{}] * len(gaps), p_values, notes
    )


def _gaps(panel: Panel, among: Array, by: str, subgroup: str) -> Gaps:
    codes, levels = group_codes(panel, by)
    gaps = {}
    for event, (code, level) in product(panel.events, enumerate(levels)):
        counts = panel.data["count"][among & (codes == code) & (panel.data["event"] == event)]
        if counts.empty:
            gaps[event, level] = f"No subject with {subgroup} has {by} = {level}."
        elif not counts.any():
            gaps[event, level] = f"The subjects with {subgroup} and {by} = {level} had no events."
    return gaps


def _held_at_zero(name: Name) -> str:
    return f"{name} == 0"


def _interaction(spec: Specification, by: str, within: str) -> Array:
    return np.array([{by, within} <= column.inputs for column in spec.terms.columns], bool)


def _with_interaction(main: Estimate, panel: Panel, by: str, within: str) -> tuple[Estimate, list[str]]:
    spec = main.spec
    options = spec.options
    column = panel.data[within]
    subgroup = as_written(within)
    if column.dtype != "category" and column.nunique() > 2:
        subgroup = f"C({subgroup})"
    formula = options.formula or " + ".join(map(as_written, spec.terms.covariates))

    # With the interaction, a constraint on these effects or on the mean would hold in the first subgroup alone.
    involved = {column.name for column in spec.terms.columns if column.inputs & {by, within}}
    kept = []
    left_out = []
    for constraint in listed_constraints(options):
        system = spec.constraint_system([constraint])
        if isinstance(constraint, str) and not system.compares_levels and not system.heads & involved:
            kept.append(constraint)
        else:
            left_out.append(system.texts[0] if callable(constraint) else constraint)
    notes = [f"The effects within {within} were fitted without the constraint {listing(left_out)}."] if left_out else []

    # The rate of a cell with no events tends to 0, and its rows then say nothing of the others.
    has_events = panel.data.groupby(["event", by, within], observed=True)["count"].transform("max") > 0
    if not has_events.all():
        panel = panel.subset(has_events.to_numpy())
    if panel.data[within].nunique() > 1:
        formula += f" + {as_written(by)} * {subgroup}"
    options = replace(options, formula=formula, covariates=(), constraints=kept)
    try:
        held = [_held_at_zero(name) for name in _aliased(panel, options)]
        estimate = estimate_panel(panel, replace(options, constraints=[*kept, *held]), main.estimator)
    except InputError as error:
        raise InputError(f"The effect of {by} cannot be fitted for each {within}. {error}") from None
    return estimate, notes


def _aliased(panel: Panel, options: Options) -> list[Name]:
    """The effects whose columns repeat earlier ones, as with an empty cell or nested factors."""
    terms, matrix = build_terms(panel, terms_of(options).terms, options.reference or {})
    aliased = []
    for event in panel.events:
        columns = matrix[panel.data["event"] == event]
        columns = columns - columns.mean(axis=0)
        is_new = independent_columns(columns.T @ columns)
        aliased += [Name(name, event) for name, new in zip(terms.names, is_new, strict=True) if not new]
    return aliased
