"""Who was observed when. Subjects with equal cells share a *design*, and so one power sum."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, group_sums
from paneldpd.core.compiled import kernel
from paneldpd.core.model.sparse import SparseRows, sparse_rows

_MANY_INDICATORS = 5


class Designs(NamedTuple):
    """The cells of each distinct design, one design after another."""

    first_cell: Array  # (designs + 1,)
    event: Array  # (cells,)
    interval: Array  # (cells,) index into the layout's distinct intervals
    covariates: Array  # (covariates, cells), centred and scaled
    offset: Array  # (cells,) centred log exposure


class Series(NamedTuple):
    """Runs of cells that share a subject and an event type."""

    first: Array  # (series,) where each begins
    length: Array
    subject: Array
    event: Array


@dataclass(frozen=True)
class Layout:
    events: int
    starts: Array  # (intervals,) distinct intervals, in the data's unit of time
    ends: Array
    designs: Designs
    first_cell: Array  # (subjects + 1,) where each subject's counts begin
    design_cell: Array  # (cells,) the design's cell behind each count
    members: Array  # (subjects,) subjects in the order of their designs
    first_member: Array  # (designs + 1,)
    covariate_centre: Array
    covariate_scale: Array
    offset_centre: float
    weights: Array | None = None  # (subjects,) sampling weights, with mean 1
    cluster: Array | None = None  # (subjects,) codes from 0

    @property
    def subjects(self) -> int:
        return len(self.members)

    @property
    def cells(self) -> int:
        return len(self.design_cell)

    @property
    def units(self) -> int:
        """The number of independent units: clusters, or else subjects."""
        return self.subjects if self.cluster is None else int(self.cluster.max()) + 1

    @cached_property
    def sparse(self) -> SparseRows:
        return sparse_rows(self.designs.covariates)

    @cached_property
    def sparse_designs(self) -> Designs | None:
        """The designs with the sparse rows' columns, zeros and all, if those zeros repay the column of ones."""
        if len(self.covariate_centre) < _MANY_INDICATORS or np.count_nonzero(self.sparse.shift) < _MANY_INDICATORS:
            return None
        shifted = self.designs.covariates - self.sparse.shift[:, None]
        return self.designs._replace(covariates=np.insert(shifted, 0, 1.0, axis=0))

    @cached_property
    def cell_event(self) -> Array:
        return self.designs.event[self.design_cell]

    @cached_property
    def cell_subject(self) -> Array:
        return self.to_cells(np.arange(self.subjects))

    @cached_property
    def cell_end(self) -> Array:
        return self.ends[self.designs.interval[self.design_cell]]

    @cached_property
    def series(self) -> Series:
        subject = self.cell_subject
        first = np.flatnonzero(np.diff(subject * self.events + self.cell_event, prepend=-1))
        return Series(first, np.diff(first, append=self.cells), subject[first], self.cell_event[first])

    def periods(self, most: int) -> Array:
        """For each cell a period from 0 up, by its end. Periods hold about equal numbers of cells."""
        order, interval = np.argsort(self.ends), self.designs.interval[self.design_cell]
        ends, period = self.ends[order], np.empty_like(order)
        edges = ends[np.diff(ends, append=np.inf) > 0]
        if len(edges) > most:
            so_far = np.bincount(interval)[order].cumsum()
            edges = np.unique(ends[np.searchsorted(so_far, -(-np.arange(1, most + 1) * self.cells // most))])
        period[order] = np.searchsorted(edges, ends)
        return period[interval]

    def subject_sums(self, values: Array) -> Array:
        """(..., cells) → (..., subjects)."""
        return np.add.reduceat(values, self.first_cell[:-1], axis=-1)

    def unit_sums(self, values: Array) -> Array:
        """(..., subjects) → (..., units)."""
        if self.cluster is None:
            return values
        return group_sums(values.reshape(-1, self.subjects), self.cluster, self.units).reshape(*values.shape[:-1], -1)

    def to_cells(self, values: Array) -> Array:
        """(..., subjects) → (..., cells)."""
        return np.repeat(values, np.diff(self.first_cell), axis=-1)


def build_layout(subject: Array, event: Array, start: Array, end: Array, covariates: Array, offset: Array) -> Layout:
    """Arrange cells that are sorted by subject. `subject` and `event` are codes from 0."""
    first_cell = np.append(np.flatnonzero(np.diff(subject, prepend=-1)), len(subject))
    interval, intervals = distinct_rows([start, end])

    sizes = np.diff(first_cell)
    place = np.arange(len(subject)) - np.repeat(first_cell[:-1], sizes)
    design, example = distinct_runs([place, event, interval, offset, *covariates.T], first_cell[:-1])
    kept = slice(None) if len(example) == len(sizes) else np.repeat(np.arange(len(sizes)) == example[design], sizes)
    design_first_cell = np.concatenate([[0], np.cumsum(sizes[example])])

    centre = covariates.mean(axis=0)
    centred = np.subtract(covariates[kept], centre, order="F")
    scale = np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(centred))
    scale[scale == 0] = 1
    return Layout(
        events=int(event.max()) + 1,
        starts=start[intervals],
        ends=end[intervals],
        designs=Designs(
            design_first_cell,
            event[kept].astype(np.int64),
            interval[kept],
            np.divide(centred, scale, out=centred).T,
            offset[kept] - offset.mean(),
        ),
        first_cell=first_cell,
        design_cell=np.repeat(design_first_cell[design], sizes) + place,
        members=np.argsort(design, kind="stable"),
        first_member=np.concatenate([[0], np.cumsum(np.bincount(design))]),
        covariate_centre=centre,
        covariate_scale=scale,
        offset_centre=float(offset.mean()),
    )


def common_schedule(subjects: int, events: int, times: Array) -> Layout:
    """The layout of counts shaped (subjects, events, intervals), with everyone seen at `times`."""
    subject, event, visit = np.indices((subjects, events, len(times) - 1)).reshape(3, -1)
    cells = len(subject)
    return build_layout(subject, event, times[visit], times[visit + 1], np.empty((cells, 0)), np.zeros(cells))


def distinct_rows(columns: list[Array]) -> tuple[Array, Array]:
    """A number for each row of the columns, counting up as new rows appear, and each number's first row."""
    return _distinct(_fingerprints(columns))


def distinct_runs(columns: list[Array], first: Array) -> tuple[Array, Array]:
    """The same for the runs of rows that begin at `first`. The order within a run does not count."""
    return _distinct(np.add.reduceat(_fingerprints(columns), first))


def _fingerprints(columns: list[Array]) -> Array:
    """64 well-mixed bits for each row. A million different rows collide with a chance of 3e-8."""
    prints = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        _mix(prints, np.add(column, 0.0, dtype=float).view(np.uint64))  # Adding 0 turns −0 into 0.
    return prints


def _distinct(prints: Array) -> tuple[Array, Array]:
    """A number for each row, and each number's first row. Numbers follow the rows, so memory is read in order."""
    numbers, firsts = np.empty((2, len(prints)), np.int64)
    count = _number(prints, np.zeros(2 ** (2 * len(prints)).bit_length(), np.int32), numbers, firsts)
    return numbers, firsts[:count]


@kernel
def _mix(prints: Array, bits: Array) -> None:
    for row in range(len(prints)):
        state = prints[row] + bits[row]
        state = (state ^ (state >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(29))) * np.uint64(0xD6E8FEB86659FD93)
        prints[row] = state ^ (state >> np.uint64(32))


@kernel
def _number(prints: Array, slots: Array, numbers: Array, firsts: Array) -> int:
    """`slots` is a hash table of rows, counted from 1."""
    count, mask = 0, len(slots) - 1
    for row in range(len(prints)):
        slot = np.int64(prints[row]) & mask
        while slots[slot] and prints[slots[slot] - 1] != prints[row]:
            slot = (slot + 1) & mask
        if slots[slot]:
            numbers[row] = numbers[slots[slot] - 1]
        else:
            slots[slot], numbers[row], firsts[count] = row + 1, count, row
            count += 1
    return count
