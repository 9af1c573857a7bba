"""A table whose subjects are known, and how its columns run within them."""

from functools import cached_property

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.read_options import ReadOptions
from paneldpd.reading.dates import days_or_nan, holds_dates, holds_durations, in_days
from paneldpd.reading.table import Table, is_blank
from paneldpd.reading.values import NumberReader, is_numeric, labels

_ROWS_TO_NUMBER = 12  # In fewer rows, counts may run 1, 2, 3 by chance.
_STEPS_TO_NUMBER = 8  # So they may in fewer steps within subjects.
# Of the steps that are 1, and of the subjects who start at the first number. The rest missed visits.
_REGULAR_SHARE = 0.6


class Rows:
    """Each column is parsed once, however many questions are asked of it."""

    def __init__(self, table: Table, options: ReadOptions, subject: str | None) -> None:
        """Without a column of subjects, each row is one."""
        self.table = table
        self.options = options
        if subject is None:
            self.subjects = labels(pd.Series(np.arange(len(table.frame)) + 1, table.frame.index))
        else:
            self.subjects = labels(table.labelled(subject))
        self.codes = self.subjects.cat.codes.to_numpy(np.intp)
        self.subject_count = len(self.subjects.cat.categories)
        self.numbers = NumberReader(table, options, [name for name in table.frame if name != subject])
        self._labels: dict[str, pd.Series] = {}
        self._values: dict[str, Array] = {}
        self._times: dict[str, Array] = {}
        self._previous: dict[str, Array] = {}

    @cached_property
    def is_listed(self) -> Array:
        """False for a row that only stands in for a subject who is in the table of subjects alone."""
        return self.table.frame.index.to_numpy() > 0

    @cached_property
    def by_subject(self) -> Array | slice:
        """The order that brings each subject's rows together, and otherwise keeps the file's."""
        return sort_order(self.codes)

    def labels(self, name: str) -> pd.Series:
        """A column's texts, or the labels of its codes, as categories."""
        if name not in self._labels:
            self._labels[name] = labels(self.table.labelled(name))
        return self._labels[name]

    def values(self, name: str) -> Array:
        """A column's numbers, and NaN where it has none."""
        if name not in self._values:
            self._values[name] = self.numbers.read(self.table.frame[name]).values
        return self._values[name]

    def times(self, name: str) -> Array:
        """As `values`, but dates and durations are in days."""
        if name not in self._times:
            column = self.table.frame[name]
            if holds_durations(column):
                self._times[name] = in_days(column)
            elif holds_dates(column):
                self._times[name] = days_or_nan(column, self.options.date_format)
            else:
                self._times[name] = self.values(name)
        return self._times[name]

    def previous(self, end: str) -> Array:
        """The place of the row before each in time. A subject's first row has -1."""
        if end not in self._previous:
            order = np.arange(len(self.codes))[sort_order(self.codes, self.times(end))]
            follows = np.diff(self.codes[order]) == 0
            self._previous[end] = np.full(len(order), -1)
            self._previous[end][order[1:][follows]] = order[:-1][follows]
        return self._previous[end]

    def varies(self, name: str) -> bool:
        return varies_within(self.table.frame[name], self.codes)

    def least(self, values: Array) -> Array:
        """For each subject. It is NaN for one that has no value."""
        return _reduce(np.fmin, values, self.codes, self.subject_count)

    def greatest(self, values: Array) -> Array:
        return greatest_by(values, self.codes, self.subject_count)

    def is_last(self, end: str) -> Array:
        """Whether each row has its subject's latest time."""
        times = np.arange(len(self.codes), dtype=float) if self.options.gap_times else self.times(end)
        return times == self.greatest(times)[self.codes]


def greatest_by(values: Array, groups: Array, size: int) -> Array:
    return _reduce(np.fmax, values, groups, size)


def _reduce(function: np.ufunc, values: Array, groups: Array, size: int) -> Array:
    result = np.full(size, np.nan)
    with np.errstate(invalid="ignore"):
        function.at(result, groups, values)
    return result


def sort_order(*keys: Array) -> Array | slice:
    """A stable order by the first key, then the second, and so on. Most files need little or no sorting."""
    if _is_sorted(keys):
        return slice(None)
    order = np.argsort(keys[0], kind="stable")
    if _is_sorted(tuple(key[order] for key in keys)):
        return order
    return np.lexsort(keys[::-1])


def _is_sorted(keys: tuple[Array, ...]) -> bool:
    tied = np.ones(max(len(keys[0]) - 1, 0), bool)
    for key in keys:
        if (tied & ~(key[1:] >= key[:-1])).any():
            return False
        tied &= key[1:] == key[:-1]
    return True


def varies_within(column: pd.Series, subjects: Array) -> bool:
    """Whether any subject has two different values. Empty cells do not count."""
    values = column.to_numpy(float, na_value=np.nan) if is_numeric(column) else pd.factorize(column)[0]
    known = ~is_blank(column)
    if not known.all():
        subjects = subjects[known]
        values = values[known]
    one_value = np.zeros(subjects.max(initial=0) + 1, values.dtype)
    one_value[subjects] = values
    return bool((one_value[subjects] != values).any())


def is_numbering(values: Array, subjects: Array) -> bool:
    """Whether a column only counts the rows, or each subject's visits, missed ones included."""
    if len(values) < _ROWS_TO_NUMBER or values.min() not in (0, 1) or values.max() < 2:
        return False
    if values.max() >= len(values) - 1 and pd.Index(values).is_unique:
        return bool(np.ptp(values) == len(values) - 1 or (np.diff(values) > 0).all())
    if ((values[1:] == values[:-1]) & (subjects[1:] == subjects[:-1])).any():
        return False
    order = sort_order(subjects, values)
    same_subject = np.diff(subjects[order]) == 0
    steps = np.diff(values[order])[same_subject]
    if len(steps) < _STEPS_TO_NUMBER or steps.min() < 1:
        return False
    firsts = values[order][np.append(True, ~same_subject)]
    return bool((steps == 1).mean() > _REGULAR_SHARE and (firsts == values.min()).mean() > _REGULAR_SHARE)
