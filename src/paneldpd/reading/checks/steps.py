"""Successive rows of a subject, in the file's order and in the order of their times."""

from functools import cached_property

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import quoted
from paneldpd.reading.columns.rows import sort_order
from paneldpd.reading.roles import Roles
from paneldpd.reading.table import row_name

_STEPS_FOR_A_RETURN = 4  # Shuffled rows go back to an earlier subject at every other step, and arranged ones far less.


class Steps:
    """Pairs of successive rows of one subject, and of one event type if each has its own counts."""

    def __init__(self, roles: Roles) -> None:
        self.rows = roles.rows
        self.end = roles.columns["end"]
        self.times = self.rows.times(self.end)
        self.types = np.zeros(len(self.times), np.int8)
        if "event" in roles.columns and not roles.closing_labels:
            self.types = self.rows.labels(roles.columns["event"]).array.codes
        self.type_count = int(self.types.max()) + 1
        self.series = self.rows.codes
        if self.type_count > 1:
            self.series = self.series * self.type_count + self.types
        self.earlier, self.later = self._pairs(sort_order(self.series))
        self.falls = self.times[self.later] < self.times[self.earlier]

    def _pairs(self, order: Array | slice) -> tuple[Array, Array]:
        series = self.series[order]
        earlier = np.flatnonzero(series[1:] == series[:-1])
        if isinstance(order, slice):
            return earlier, earlier + 1
        return order[earlier], order[earlier + 1]

    @cached_property
    def by_time(self) -> tuple[Array, Array]:
        """The earlier and the later row of each pair, once the rows are sorted by their times."""
        if not self.falls.any():
            return self.earlier, self.later
        return self._pairs(sort_order(self.series, self.times))

    @property
    def are_arranged(self) -> bool:
        """Whether the rows go subject by subject or visit by visit, so that their order is likely to mean something."""
        in_order_of_appearance = pd.factorize(self.rows.codes)[0]
        return bool((np.diff(in_order_of_appearance) < 0).sum() < len(self.later) / _STEPS_FOR_A_RETURN)

    def place(self, positions: Array) -> str:
        first = positions.min()
        return f"{row_name(self.rows.table.frame.index[first])}, subject {quoted(self.rows.subjects.iloc[first])}"


def unused_columns(roles: Roles) -> list[str]:
    return [name for name in roles.others if name not in roles.rows.table.subject_columns]
