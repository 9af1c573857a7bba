"""The covariates of the distinct designs as sparse rows."""

from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array


class SparseRows(NamedTuple):
    """Column 0 is a constant 1. Covariate k is column 1 + k, plus `shift[k]`."""

    row: Array  # (cells,) Neighbours with equal covariates share one.
    first: Array  # (rows + 1,)
    column: Array
    entry: Array
    shift: Array  # (covariates,) The least value, where most cells have it: centring has moved an indicator's 0 there.

    def effects(self, effects: Array) -> Array:
        """Those of the columns, from those of the covariates (..., covariates)."""
        return np.concatenate([(effects * self.shift).sum(axis=-1, keepdims=True), effects], axis=-1)


def sparse_rows(covariates: Array) -> SparseRows:
    """From (covariates, cells)."""
    new = np.append(True, (covariates[:, 1:] != covariates[:, :-1]).any(axis=0))
    row, covariates = new.cumsum() - 1, covariates.compress(new, axis=1)
    least = covariates.min(axis=1, keepdims=True, initial=np.inf)
    present = np.ones((1 + len(covariates), covariates.shape[1]), bool)
    np.not_equal(covariates, least, out=present[1:])
    dense = np.count_nonzero(present[1:], axis=1) > covariates.shape[1] / 4
    present[1:][dense], shift = True, np.where(dense, 0, least[:, 0])
    values = np.ones(present.shape[::-1])
    np.subtract(covariates.T, shift, out=values[:, 1:])
    first, columns = np.append(0, present.sum(axis=0).cumsum()), np.arange(len(present), dtype=np.uint32)
    if dense.all():
        return SparseRows(row, first, np.tile(columns, len(values)), values.ravel(), shift)
    return SparseRows(row, first, np.broadcast_to(columns, values.shape)[present.T], values[present.T], shift)
