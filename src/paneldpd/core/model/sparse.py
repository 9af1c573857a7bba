"""The covariates of the distinct designs as sparse rows, so that a factor with many levels costs little."""

from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array

_MOST_NONZERO = 0.25  # A covariate that leaves its least value in a larger share of the rows is stored in full.


class SparseRows(NamedTuple):
    """A matrix in compressed sparse row form. Column 0 is a constant 1. Covariate k is column 1 + k, plus shift[k]."""

    row: Array  # (cells,) Neighbours with equal covariates share one.
    first: Array  # (rows + 1,) where each row begins in the next two
    column: Array
    entry: Array
    shift: Array  # (covariates,) The least value, where most cells have it: centring has moved an indicator's 0 there.

    def effects(self, effects: Array) -> Array:
        """Those of the columns, from those of the covariates (..., covariates)."""
        constant = (effects * self.shift).sum(axis=-1, keepdims=True)
        return np.concatenate([constant, effects], axis=-1)


def sparse_rows(covariates: Array) -> SparseRows:
    """From (covariates, cells)."""
    differs_from_last = (covariates[:, 1:] != covariates[:, :-1]).any(axis=0)
    begins_row = np.append(True, differs_from_last)
    row = begins_row.cumsum() - 1
    covariates = covariates.compress(begins_row, axis=1)
    columns = 1 + len(covariates)
    rows = covariates.shape[1]

    least = covariates.min(axis=1, keepdims=True, initial=np.inf)
    stored = np.ones((columns, rows), bool)
    np.not_equal(covariates, least, out=stored[1:])
    is_dense = np.count_nonzero(stored[1:], axis=1) > _MOST_NONZERO * rows
    stored[1:][is_dense] = True
    shift = np.where(is_dense, 0, least[:, 0])

    matrix = np.ones((rows, columns))
    np.subtract(covariates.T, shift, out=matrix[:, 1:])
    first = np.append(0, stored.sum(axis=0).cumsum())
    column = np.arange(columns, dtype=np.uint32)
    if is_dense.all():
        return SparseRows(row, first, np.tile(column, rows), matrix.ravel(), shift)
    return SparseRows(row, first, np.broadcast_to(column, matrix.shape)[stored.T], matrix[stored.T], shift)
