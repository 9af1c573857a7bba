"""A batch of data sets on one layout. Subjects with equal designs and counts are collapsed into one weighted *row*."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import helper, kernel
from paneldpd.core.model.layout import Layout

_LOG_FACTORIAL = gammaln(np.arange(2048) + 1.0)
_HASH_MULTIPLIER = 0x1E3779B97F4A7C15
_EMPTY = -1


class Samples(NamedTuple):
    counts: Array  # (data sets, cells), or (1, cells) when only the weights differ
    first_row: Array  # (data sets, designs + 1) where each design's rows begin
    first_cell: Array  # (data sets, rows) where the row's counts begin
    weight: Array  # (data sets, rows), summing to 1; unused rows have 0
    total: Array  # (data sets, rows) N
    constant: Array  # (data sets, rows) −Σ log n!
    design: Array  # (data sets, rows)
    row: Array  # (data sets, subjects) each subject's row, or −1 if a resample left it out

    def subject_weights(self) -> Array:
        """(data sets, subjects): each row's weight, shared equally among its subjects."""
        present = self.row >= 0
        flat_row = self._flat_index(np.maximum(self.row, 0))
        members = np.bincount(flat_row.ravel(), present.ravel(), self.row.size)
        return np.where(present, self.weight.take(flat_row) / members[flat_row], 0)

    def pooled(self, layout: Layout, factors: Array, robustness: Array) -> Array:
        """`subject_weights` times `factors`, with a row's weight moved to its first subject, to save work.

        Only subjects whose counts all have a `robustness` weight of 1 are pooled.
        """
        weights = self.subject_weights() * factors
        designs = len(layout.first_member) - 1
        if designs == layout.subjects:  # No two subjects are equal.
            return weights
        least = np.minimum.reduceat(robustness, layout.first_cell[:-1], axis=1)
        full_weight = np.broadcast_to(least == 1, weights.shape)

        first_cell_of_row = self.first_cell.take(self._flat_index(np.maximum(self.row, 0)))
        first_of_row = self._flat_index(layout.cell_subject[first_cell_of_row])
        itself = self._flat_index(np.arange(layout.subjects))
        receiver = np.where(full_weight & full_weight.take(first_of_row), first_of_row, itself)
        return np.bincount(receiver.ravel(), weights.ravel(), weights.size).reshape(weights.shape)

    def of(self, rows: Array) -> "Samples":
        """Those of the data sets `rows`."""
        return Samples(self.counts_of(rows), *(part[rows] for part in self[1:]))

    def reweighted(self, layout: Layout, factors: Array) -> "Samples":
        """With each row's weight multiplied by its subjects' common factor (data sets, subjects)."""
        return self._replace(weight=self.weight * factors.take(self._flat_index(layout.cell_subject[self.first_cell])))

    def counts_of(self, rows: Array) -> Array:
        """(B, cells) for the data sets `rows`."""
        return self.counts[rows % len(self.counts)]

    def _flat_index(self, column: Array) -> Array:
        """Where each data set's columns lie in a flattened (data sets, subjects) array."""
        data_sets, subjects = self.row.shape
        return column + subjects * np.arange(data_sets)[:, None]


def log_factorials(counts: Array) -> Array:
    if counts.max() < len(_LOG_FACTORIAL):
        return _LOG_FACTORIAL[counts]
    return gammaln(counts + 1.0)


def tally(layout: Layout, counts: Array, multiplicity: Array | None = None) -> Samples:
    """Collapse counts (data sets, cells). `multiplicity` (data sets, subjects) describes resamples."""
    weights = np.ones((1, layout.subjects)) if multiplicity is None else multiplicity.astype(float, order="C")
    if layout.weights is not None:
        weights *= layout.weights
    data_sets = max(len(counts), len(weights))
    shape = (data_sets, layout.subjects)
    samples = Samples(
        counts=np.require(counts, np.int64, ["C", "W"]),
        first_row=np.zeros((data_sets, len(layout.first_member)), np.int64),
        first_cell=np.zeros(shape, np.int64),
        weight=np.zeros(shape),
        total=np.zeros(shape, np.int64),
        constant=np.zeros(shape),
        design=np.zeros(shape, np.int64),
        row=np.full(shape, -1),
    )
    most_members = int(np.diff(layout.first_member).max())
    hash_table = np.empty(4 * most_members, np.int64)
    _collapse(samples, weights, layout.first_cell, layout.members, layout.first_member, hash_table)
    np.divide(samples.weight, layout.subjects, out=samples.weight)
    return samples


def cell_sums(layout: Layout, samples: Samples) -> tuple[Array, Array]:
    """For each cell of the distinct designs (data sets, cells): the weighted sum of its counts, and its weight."""
    shape = (len(samples.weight), len(layout.designs.event))
    observed = np.zeros(shape)
    weight = np.zeros(shape)
    _sum_by_cell(samples, layout.designs.first_cell, observed, weight)
    return observed, weight


@kernel
def _collapse(
    samples: Samples, weights: Array, first_cell: Array, members: Array, first_member: Array, hash_table: Array
) -> None:
    """Fill in `samples`. Within each design, a hash table of rows finds the subjects with equal counts."""
    for data_set in range(len(samples.weight)):
        counts = samples.counts[data_set % len(samples.counts)]
        subject_weights = weights[data_set % len(weights)]
        rows = 0
        for design in range(len(first_member) - 1):
            capacity = _clear(hash_table, first_member[design + 1] - first_member[design])
            for member in range(first_member[design], first_member[design + 1]):
                subject = members[member]
                if subject_weights[subject] == 0:
                    continue
                first = first_cell[subject]
                cells = first_cell[subject + 1] - first
                key, total, constant = _summarise(counts, first, cells)

                slot = (key >> 36) & (capacity - 1)
                while hash_table[slot] != _EMPTY:
                    if _are_equal(counts, first, samples.first_cell[data_set, hash_table[slot]], cells):
                        break
                    slot = (slot + 1) & (capacity - 1)
                if hash_table[slot] == _EMPTY:
                    hash_table[slot] = rows
                    samples.first_cell[data_set, rows] = first
                    samples.design[data_set, rows] = design
                    samples.total[data_set, rows] = total
                    samples.constant[data_set, rows] = constant
                    rows += 1
                samples.weight[data_set, hash_table[slot]] += subject_weights[subject]
                samples.row[data_set, subject] = hash_table[slot]
            samples.first_row[data_set, design + 1] = rows


@helper
def _clear(hash_table: Array, entries: int) -> int:
    """Empty enough slots for the table to stay half empty. Returns their number, a power of 2."""
    capacity = 2
    while capacity < 2 * entries:
        capacity *= 2
    for slot in range(capacity):
        hash_table[slot] = _EMPTY
    return capacity


@helper
def _summarise(counts: Array, first: int, cells: int) -> tuple[int, int, float]:
    """A subject's hash key, N and −Σ log n!."""
    key = 0
    total = 0
    constant = 0.0
    for c in range(cells):
        n = counts[first + c]
        key = (key + n) * _HASH_MULTIPLIER
        total += n
        if n < len(_LOG_FACTORIAL):
            constant -= _LOG_FACTORIAL[n]
        else:
            constant -= math.lgamma(n + 1.0)
    return key, total, constant


@helper
def _are_equal(counts: Array, first: int, other_first: int, cells: int) -> bool:
    differing_bits = 0
    for c in range(cells):
        differing_bits |= counts[first + c] ^ counts[other_first + c]
    return differing_bits == 0


@kernel
def _sum_by_cell(samples: Samples, first_cell: Array, observed: Array, weight: Array) -> None:
    for data_set in range(len(samples.weight)):
        counts = samples.counts[data_set % len(samples.counts)]
        first_row = samples.first_row[data_set]
        for design in range(len(first_cell) - 1):
            for cell in range(first_cell[design], first_cell[design + 1]):
                place = cell - first_cell[design]
                count_sum = 0.0
                weight_sum = 0.0
                for row in range(first_row[design], first_row[design + 1]):
                    count_sum += samples.weight[data_set, row] * counts[samples.first_cell[data_set, row] + place]
                    weight_sum += samples.weight[data_set, row]
                observed[data_set, cell] = count_sum
                weight[data_set, cell] = weight_sum
