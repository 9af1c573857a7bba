"""The fit in which a factor has an effect of its own in each subgroup, and the test that it needs none."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.design.formula import as_written
from paneldpd.design.specification import Specification, listed_constraints
from paneldpd.errors import InputError, listing, quoted
from paneldpd.estimation.estimate import Estimate, estimate_panel
from paneldpd.inference.hypotheses import tests_of_effects
from paneldpd.nonparametric.sample import group_codes


class Subgroups(NamedTuple):
    estimate: Estimate  # With the interaction.
    column: str
    codes: Array  # (cells,) each one's subgroup
    levels: list[object]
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
    notes: list[str] = []
    if not _interaction(main.spec, by, within).any():
        estimate, notes = _with_interaction(main, by, within)
    if not estimate.converged:
        raise InputError(f"The fit with an effect of {by} for each {within} failed ({estimate.status_name}).")
    places = estimate.spec.effect_places[:, _interaction(estimate.spec, by, within)]
    p_values = [test.p_value for test in tests_of_effects(estimate, list(places))]
    codes, levels = group_codes(estimate.panel, within)
    return Subgroups(estimate, within, codes, levels, p_values, notes)


def _interaction(spec: Specification, by: str, within: str) -> Array:
    return np.array([{by, within} <= column.inputs for column in spec.terms.columns], bool)


def _with_interaction(main: Estimate, by: str, within: str) -> tuple[Estimate, list[str]]:
    spec = main.spec
    options = spec.options
    column = spec.observed.data[within]
    if column.notna().all():  # Otherwise the fit says which rows lack it, or drops them.
        group_codes(spec.observed, within)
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

    options = replace(options, formula=f"{formula} + {as_written(by)} * {subgroup}", covariates=(), constraints=kept)
    try:
        estimate = estimate_panel(spec.observed, options, main.estimator)
    except InputError as error:
        raise InputError(f"The effect of {by} cannot be fitted for each {within}. {error}") from None
    return estimate, [*notes, *estimate.spec.dropped]
