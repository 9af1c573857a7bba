"""Who was observed when.

A *cell* is one event type in one interval of one subject, and holds one count. Subjects with equal cells share a
*design*, and so one power sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array, group_sums, run_starts
from paneldpd.core.compiled import kernel
from paneldpd.core.model.after_death import AfterDeath
from paneldpd.core.model.sparse import SparseRows, sparse_rows
from paneldpd.core.model.strata import centred_in_strata, design_degrees_of_freedom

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
class Traits:
    """What a family needs to know of each subject beside its cells. Subjects who differ in it share no design."""

    names: Sequence[str]
    values: Array  # (subjects, names) the covariates of the family's own regression
    endings: Array | None = None  # (subjects, 3) the times of entry and exit, and 1 for a death
    has_counts: Array | None = None  # (subjects,) if some have only a cell that stands in, with no exposure

    def standardised(self, values: Array) -> Array:
        return (values - self._centre) / self._scale

    def in_own_units(self, effects: Array) -> tuple[Array, Array]:
        """Those (..., names) of the standardised values, and what they add where the covariates are 0 (..., 1)."""
        effects = effects / self._scale
        return effects, -(effects * self._centre).sum(axis=-1, keepdims=True)

    @property
    def columns(self) -> list[Array]:
        return [*self.values.T, *(() if self.endings is None else self.endings.T)]

    @cached_property
    def _centre(self) -> Array:
        return self.values.mean(axis=0)

    @cached_property
    def _scale(self) -> Array:
        return self.values.std(axis=0)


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
    stratum: Array | None = None  # Codes from 0, for the units and then for any that lie outside the analysis.
    after_death: AfterDeath | None = None  # If some cells stand for the time after a death.
    traits: Traits | None = None

    @property
    def subjects(self) -> int:
        return len(self.members)

    @property
    def cells(self) -> int:
        return len(self.design_cell)

    @property
    def units(self) -> int:
        """The number of independent units: clusters, or else subjects."""
        if self.cluster is None:
            return self.subjects
        return int(self.cluster.max()) + 1

    @property
    def degrees_of_freedom(self) -> int:
        """Those of the sampling design."""
        return design_degrees_of_freedom(self.units, self.stratum)

    @cached_property
    def observed(self) -> Array | None:
        """Flags the cells that hold a real count, unless all do."""
        if self.after_death is not None:
            return self.after_death.observed
        if self.traits is not None and self.traits.has_counts is not None:
            return self.to_cells(self.traits.has_counts)
        return None

    @cached_property
    def sparse(self) -> SparseRows:
        return sparse_rows(self.designs.covariates)

    @cached_property
    def sparse_designs(self) -> Designs | None:
        """The designs with the columns of `sparse`, stored in full. None if too few are mostly 0 to save any time."""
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
    def scheduled_ends(self) -> Array:
        """(intervals,) the times by which periods and knots are placed: `ends`, unless a death or dropout set one."""
        if self.after_death is None:
            return self.ends
        edges = self.after_death.edges
        return edges[np.searchsorted(edges, self.ends)]

    @cached_property
    def cell_scheduled_end(self) -> Array:
        return self.scheduled_ends[self.designs.interval[self.design_cell]]

    @cached_property
    def series(self) -> Series:
        subject = self.cell_subject
        first = run_starts(subject * self.events + self.cell_event)
        length = np.diff(first, append=self.cells)
        return Series(first, length, subject[first], self.cell_event[first])

    @cached_property
    def has_own_intervals(self) -> bool:
        """Whether no two counts of one event type share an interval, as when subjects have their own visits."""
        places = self.designs.interval.astype(np.intp) * self.events + self.designs.event
        return bool(np.bincount(places[self.design_cell]).max() == 1)

    def periods(self, most: int) -> Array:
        """For each cell a period from 0 up, by its end. Periods hold about equal numbers of cells."""
        # Only the distinct intervals are sorted, which may be far fewer than the cells.
        interval = self.designs.interval[self.design_cell]
        order = np.argsort(self.scheduled_ends)
        ends = self.scheduled_ends[order]
        edges = ends[np.diff(ends, append=np.inf) > 0]
        if len(edges) > most:
            cells_so_far = np.bincount(interval)[order].cumsum()
            ranks = (np.arange(1, most + 1) * self.cells + most - 1) // most  # Rounded up.
            edges = np.unique(ends[np.searchsorted(cells_so_far, ranks)])
        period = np.empty_like(order)
        period[order] = np.searchsorted(edges, ends)
        return period[interval]

    def subject_sums(self, values: Array) -> Array:
        """(..., cells) → (..., subjects)."""
        return np.add.reduceat(values, self.first_cell[:-1], axis=-1)

    def unit_sums(self, values: Array) -> Array:
        """(..., subjects) → (..., units)."""
        if self.cluster is None:
            return values
        sums = group_sums(values.reshape(-1, self.subjects), self.cluster, self.units)
        return sums.reshape(*values.shape[:-1], -1)

    def unit_deviations(self, errors: Array) -> Array:
        """The subjects' parts of an error (..., subjects) → the units', whose squares sum to its variance."""
        sums = self.unit_sums(errors)
        if self.stratum is None:
            return sums
        return centred_in_strata(sums, self.stratum)

    def with_covariates(self, covariates: Array) -> "Layout":
        """The same cells and sampling, with other columns (cells, covariates)."""
        layout = self._rebuilt(slice(None), self.cell_subject, covariates, self.traits)
        layout = replace(layout, weights=self.weights, cluster=self.cluster, stratum=self.stratum)
        return replace(layout, after_death=self.after_death)

    def only(self, cells: Array) -> "Layout":
        """Some of the cells, with their subjects numbered anew, and no sampling design or traits."""
        subject = np.unique(self.cell_subject[cells], return_inverse=True)[1]
        return self._rebuilt(cells, subject, self.designs.covariates[:, self.design_cell[cells]].T, None)

    def _rebuilt(self, cells: Array | slice, subject: Array, covariates: Array, traits: Traits | None) -> "Layout":
        design_cell = self.design_cell[cells]
        interval = self.designs.interval[design_cell]
        offset = self.designs.offset[design_cell] + self.offset_centre
        return build_layout(
            subject, self.cell_event[cells], self.starts[interval], self.ends[interval], covariates, offset, traits
        )

    def to_cells(self, values: Array) -> Array:
        """(..., subjects) → (..., cells)."""
        return np.repeat(values, np.diff(self.first_cell), axis=-1)


def build_layout(
    subject: Array,
    event: Array,
    start: Array,
    end: Array,
    covariates: Array,
    offset: Array,
    traits: Traits | None = None,
) -> Layout:
    """Arrange cells that are sorted by subject. `subject` and `event` are codes from 0."""
    first_cell = np.append(run_starts(subject), len(subject))
    sizes = np.diff(first_cell)
    place_in_subject = np.arange(len(subject)) - np.repeat(first_cell[:-1], sizes)
    interval, interval_example = distinct_rows([start, end])

    # The first subject with each design is its example, and only the examples' cells are kept.
    columns = [place_in_subject, event, interval, offset, *covariates.T]
    if traits is not None:
        columns += [values.repeat(sizes) for values in traits.columns]
    design, example = distinct_runs(columns, first_cell[:-1])
    kept: Array | slice = slice(None)
    if len(example) < len(sizes):
        is_example = np.arange(len(sizes)) == example[design]
        kept = np.repeat(is_example, sizes)

    centre = covariates.mean(axis=0)
    standardised, scale = _standardise(covariates[kept], centre)
    designs = Designs(
        first_cell=np.append(0, np.cumsum(sizes[example])),
        event=event[kept].astype(np.int64),
        interval=interval[kept],
        covariates=standardised.T,
        offset=offset[kept] - offset.mean(),
    )
    return Layout(
        events=int(event.max()) + 1,
        starts=start[interval_example],
        ends=end[interval_example],
        designs=designs,
        first_cell=first_cell,
        design_cell=np.repeat(designs.first_cell[design], sizes) + place_in_subject,
        members=np.argsort(design, kind="stable"),
        first_member=np.append(0, np.cumsum(np.bincount(design))),
        covariate_centre=centre,
        covariate_scale=scale,
        offset_centre=float(offset.mean()),
        traits=traits,
    )


def _standardise(covariates: Array, centre: Array) -> tuple[Array, Array]:
    """The columns less `centre`, over their root mean squares about it; and those scales."""
    columns = np.subtract(covariates, centre, order="F")
    scale = np.sqrt(np.einsum("ij,ij->j", columns, columns) / len(columns))
    scale[scale == 0] = 1
    columns /= scale
    return columns, scale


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
    fingerprints = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        values = np.add(column, 0.0, dtype=float)  # Adding 0 turns −0 into 0.
        _mix(fingerprints, values.view(np.uint64))
    return fingerprints


def _distinct(fingerprints: Array) -> tuple[Array, Array]:
    """A number for each row, and each number's first row. Numbers follow the rows, so memory is read in order."""
    rows = len(fingerprints)
    numbers = np.empty(rows, np.int64)
    first_rows = np.empty(rows, np.int64)
    hash_table = np.zeros(2 ** (2 * rows).bit_length(), np.int32)
    count = _number(fingerprints, hash_table, numbers, first_rows)
    return numbers, first_rows[:count]


@kernel
def _mix(fingerprints: Array, bits: Array) -> None:
    """Fold a column into the fingerprints. The shifts and multiplications spread each bit over all 64."""
    for row in range(len(fingerprints)):
        state = fingerprints[row] + bits[row]
        state = (state ^ (state >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(29))) * np.uint64(0xD6E8FEB86659FD93)
        fingerprints[row] = state ^ (state >> np.uint64(32))


@kernel
def _number(fingerprints: Array, hash_table: Array, numbers: Array, first_rows: Array) -> int:
    """Returns the number of distinct rows. The table holds rows counted from 1, so that 0 is an empty slot."""
    count = 0
    mask = len(hash_table) - 1
    for row in range(len(fingerprints)):
        slot = np.int64(fingerprints[row]) & mask
        while hash_table[slot] != 0 and fingerprints[hash_table[slot] - 1] != fingerprints[row]:
            slot = (slot + 1) & mask
        if hash_table[slot] != 0:
            numbers[row] = numbers[hash_table[slot] - 1]
        else:
            hash_table[slot] = row + 1
            numbers[row] = count
            first_rows[count] = row
            count += 1
    return count
