"""Who was observed when. Subjects with equal cells share a *design*, and so one power sum."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from paneldpd.core.arrays import Array


class Designs(NamedTuple):
    """The cells of each distinct design, one design after another."""

    first_cell: Array  # (designs + 1,)
    event: Array  # (cells,)
    interval: Array  # (cells,) index into the layout's distinct intervals
    covariates: Array  # (cells, covariates), centred and scaled
    offset: Array  # (cells,) centred log exposure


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

    @property
    def subjects(self) -> int:
        return len(self.members)

    @property
    def cells(self) -> int:
        return len(self.design_cell)

    def subject_sums(self, values: Array) -> Array:
        """(..., cells) → (..., subjects)."""
        return np.add.reduceat(values, self.first_cell[:-1], axis=-1)

    def to_cells(self, values: Array) -> Array:
        """(..., subjects) → (..., cells)."""
        return np.repeat(values, np.diff(self.first_cell), axis=-1)


def build_layout(subject: Array, event: Array, start: Array, end: Array, covariates: Array, offset: Array) -> Layout:
    """Arrange cells that are sorted by subject. `subject` and `event` are codes from 0."""
    first_cell = np.append(np.flatnonzero(np.diff(subject, prepend=-1)), len(subject))
    times = np.unique(np.concatenate([np.unique(start), np.unique(end)]))
    pair = np.searchsorted(times, start) * len(times) + np.searchsorted(times, end)
    pairs = np.unique(pair)
    interval = np.searchsorted(pairs, pair)

    sizes = np.diff(first_cell)
    place = np.arange(len(subject)) - np.repeat(first_cell[:-1], sizes)
    prints = np.add.reduceat(_fingerprint([place, event, interval, offset, *covariates.T]), first_cell[:-1])
    _, example, design = np.unique(prints, return_index=True, return_inverse=True)
    # Number designs as they appear, so that a pass over them reads memory in order.
    design = np.argsort(np.argsort(example))[design]
    example = np.sort(example)
    kept = np.flatnonzero(np.repeat(np.arange(len(sizes)) == example[design], sizes))
    design_first_cell = np.concatenate([[0], np.cumsum(sizes[example])])

    centre, scale = covariates.mean(axis=0), covariates.std(axis=0)
    scale[scale == 0] = 1
    return Layout(
        events=int(event.max()) + 1,
        starts=times[pairs // len(times)],
        ends=times[pairs % len(times)],
        designs=Designs(
            design_first_cell,
            event[kept].astype(np.int64),
            interval[kept],
            np.ascontiguousarray((covariates[kept] - centre) / scale),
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


def _fingerprint(columns: list[Array]) -> Array:
    """64 well-mixed bits for each row. A million designs collide with a chance of 3e-8."""
    state = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        state += (column + 0.0).view(np.uint64)
        state ^= state >> np.uint64(32)
        state *= np.uint64(0x9E3779B97F4A7C15)
        state ^= state >> np.uint64(29)
        state *= np.uint64(0xD6E8FEB86659FD93)
    return state ^ (state >> np.uint64(32))
