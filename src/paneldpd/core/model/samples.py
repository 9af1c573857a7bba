"""A batch of data sets on one layout, with equal subjects collapsed into weighted rows."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from paneldpd.core.arrays import Array
from paneldpd.core.compiled import kernel
from paneldpd.core.model.layout import Layout

_LOG_FACTORIAL = gammaln(np.arange(2048) + 1.0)


class Samples(NamedTuple):
    counts: Array  # (data sets, cells), or (1, cells) when only the weights differ
    first_row: Array  # (data sets, designs + 1)
    first_cell: Array  # (data sets, rows) where the row's counts begin
    weight: Array  # (data sets, rows), summing to 1; unused rows have 0
    total: Array  # (data sets, rows) N
    constant: Array  # (data sets, rows) −Σ log n!
    design: Array  # (data sets, rows)
    row: Array  # (data sets, subjects) each subject's row, or −1 if a resample left it out

    def subject_weights(self) -> Array:
        """(data sets, subjects): each row's weight, shared equally among its subjects."""
        place = np.maximum(self.row, 0) + np.arange(0, self.row.size, self.row.shape[1])[:, None]
        members = np.bincount(place.ravel(), (self.row >= 0).ravel(), self.row.size)
        return np.where(self.row >= 0, self.weight.take(place) / members[place], 0)

    def pooled(self, layout: Layout, factors: Array, robustness: Array) -> Array:
        """`subject_weights` times `factors`, but one subject stands for those of its row whose says are all 1."""
        weights = self.subject_weights() * factors
        if len(layout.first_member) > layout.subjects:  # No two are alike.
            return weights
        full = np.broadcast_to(np.minimum.reduceat(robustness, layout.first_cell[:-1], axis=1) == 1, weights.shape)
        places = np.arange(weights.size).reshape(weights.shape)
        first = layout.cell_subject[self.first_cell.take(np.maximum(self.row, 0) + places[:, :1])] + places[:, :1]
        places = np.where(full & full.take(first), first, places)
        return np.bincount(places.ravel(), weights.ravel(), weights.size).reshape(weights.shape)

    def counts_of(self, rows: Array) -> Array:
        return self.counts[rows % len(self.counts)]


def log_factorials(counts: Array) -> Array:
    return _LOG_FACTORIAL[counts] if counts.max() < len(_LOG_FACTORIAL) else gammaln(counts + 1.0)


def tally(layout: Layout, counts: Array, multiplicity: Array | None = None) -> Samples:
    """Collapse counts (data sets, cells). `multiplicity` (data sets, subjects) describes resamples."""
    multiplicity = np.ones((1, layout.subjects)) if multiplicity is None else multiplicity.astype(float, order="C")
    if layout.weights is not None:
        multiplicity *= layout.weights
    shape = (max(len(counts), len(multiplicity)), layout.subjects)
    samples = Samples(
        np.require(counts, np.int64, ["C", "W"]),
        np.zeros((shape[0], len(layout.first_member)), np.int64),
        np.zeros(shape, np.int64),
        np.zeros(shape),
        np.zeros(shape, np.int64),
        np.zeros(shape),
        np.zeros(shape, np.int64),
        np.full(shape, -1),
    )
    slots = np.empty(4 * int(np.diff(layout.first_member).max()), np.int64)
    _collapse(samples, multiplicity, layout.first_cell, layout.members, layout.first_member, slots)
    np.divide(samples.weight, layout.subjects, out=samples.weight)
    return samples


def cell_sums(layout: Layout, samples: Samples) -> tuple[Array, Array]:
    """For each cell of the distinct designs (data sets, cells): the weighted sum of its counts, and its weight."""
    observed, weight = np.zeros((2, len(samples.weight), len(layout.designs.event)))
    _sum_by_cell(samples, layout.designs.first_cell, observed, weight)
    return observed, weight


@kernel
def _collapse(
    samples: Samples, multiplicity: Array, first_cell: Array, members: Array, first_member: Array, slots: Array
) -> None:
    for data_set in range(len(samples.weight)):
        counts = samples.counts[data_set % len(samples.counts)]
        repeats = multiplicity[data_set % len(multiplicity)]
        rows = 0
        for design in range(len(first_member) - 1):
            capacity = 2
            while capacity < 2 * (first_member[design + 1] - first_member[design]):
                capacity *= 2
            for slot in range(capacity):
                slots[slot] = -1
            for member in range(first_member[design], first_member[design + 1]):
                subject = members[member]
                if repeats[subject] == 0:
                    continue
                first, cells = first_cell[subject], first_cell[subject + 1] - first_cell[subject]
                key, total, constant = 0, 0, 0.0
                for c in range(cells):
                    n = counts[first + c]
                    key, total = (key + n) * 0x1E3779B97F4A7C15, total + n
                    constant -= _LOG_FACTORIAL[n] if n < len(_LOG_FACTORIAL) else math.lgamma(n + 1.0)
                slot = (key >> 36) & (capacity - 1)
                while slots[slot] >= 0:
                    other, difference = samples.first_cell[data_set, slots[slot]], 0
                    for c in range(cells):
                        difference |= counts[first + c] ^ counts[other + c]
                    if difference == 0:
                        break
                    slot = (slot + 1) & (capacity - 1)
                if slots[slot] < 0:
                    slots[slot] = rows
                    samples.first_cell[data_set, rows], samples.design[data_set, rows] = first, design
                    samples.total[data_set, rows], samples.constant[data_set, rows] = total, constant
                    rows += 1
                samples.weight[data_set, slots[slot]] += repeats[subject]
                samples.row[data_set, subject] = slots[slot]
            samples.first_row[data_set, design + 1] = rows


@kernel
def _sum_by_cell(samples: Samples, first_cell: Array, observed: Array, weight: Array) -> None:
    for data_set in range(len(samples.weight)):
        counts, first_row = samples.counts[data_set % len(samples.counts)], samples.first_row[data_set]
        for design in range(len(first_cell) - 1):
            for cell in range(first_cell[design], first_cell[design + 1]):
                place, count, share = cell - first_cell[design], 0.0, 0.0
                for row in range(first_row[design], first_row[design + 1]):
                    count += samples.weight[data_set, row] * counts[samples.first_cell[data_set, row] + place]
                    share += samples.weight[data_set, row]
                observed[data_set, cell], weight[data_set, cell] = count, share
