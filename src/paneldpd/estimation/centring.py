"""Effects at the average of what they interact with.

In treated * age, the effect of treated is that at age 0. Its error is so large there that it would hide any fault.
"""

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.design.specification import Specification


def averaging_matrix(spec: Specification) -> Array:
    """W (columns, columns), such that Wβ has each effect at the average of its partners whose 0 is out of range."""
    columns = spec.terms.columns
    matrix = np.eye(len(columns))
    pairs = [
        (main, product)
        for product, outer in enumerate(columns)
        if len(outer.inputs) > 1 and not outer.inputs & spec.paths.known
        for main, inner in enumerate(columns)
        if inner.inputs < outer.inputs and inner.name in outer.name
    ]
    if not pairs:
        return matrix
    layout = spec.model.layout
    values = layout.designs.covariates * layout.covariate_scale[:, None] + layout.covariate_centre[:, None]
    is_zero = np.abs(values) < 1e-9 * layout.covariate_scale[:, None]
    for main, product in pairs:
        if is_zero[main].all() or not np.array_equal(
            is_zero[main], is_zero[product]
        ):  # The partner is 0 somewhere, or is another level's.
            continue
        partner = values[product, ~is_zero[main]] / values[main, ~is_zero[main]]
        if partner.min() > 0 or partner.max() < 0:
            matrix[main, product] = partner.mean()
    return matrix


def centred_columns(spec: Specification) -> Array:
    """The standardised columns (columns, cells), recoded so that their effects are those of `averaging_matrix`."""
    layout = spec.model.layout
    columns = layout.designs.covariates
    matrix = averaging_matrix(spec)
    if np.count_nonzero(matrix) > len(matrix):
        in_own_units = np.linalg.solve(matrix.T, columns * layout.covariate_scale[:, None])
        columns = in_own_units / in_own_units.std(axis=1, keepdims=True).clip(min=1e-150)
    return columns[:, layout.design_cell]
