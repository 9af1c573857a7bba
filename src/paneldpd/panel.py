"""Panel counts that have been read and checked."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from paneldpd.errors import plural

PLAIN_COLUMNS = ["subject", "event", "start", "end", "count"]


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Counts in the plain long form, a row for each subject, event type and interval (start, end].

    Make one with `read_panel`. `data` is sorted by those three, and its index holds the row of the
    source that each count came from. `notes` says how the source was understood.
    """

    data: pd.DataFrame
    source: str
    notes: tuple[str, ...] = field(default=())
    warnings: tuple[str, ...] = field(default=())

    @cached_property
    def subjects(self) -> list[str]:
        return self.data["subject"].cat.categories.tolist()

    @cached_property
    def events(self) -> list[str]:
        return self.data["event"].cat.categories.tolist()

    @property
    def covariates(self) -> list[str]:
        """The other columns. A fit uses only those that it is given."""
        return self.data.columns[len(PLAIN_COLUMNS) :].tolist()

    @cached_property
    def totals(self) -> pd.Series:
        counts = np.bincount(self.data["event"].cat.codes, self.data["count"], len(self.events))
        return pd.Series(counts.astype(np.int64), self.events, name="total")

    @cached_property
    def visits(self) -> int:
        return int((~self.data.duplicated(["subject", "end"])).sum())

    def __repr__(self) -> str:
        totals = ", ".join(f"{event} {total:,}" for event, total in self.totals.items())
        lines = [
            f"{self.source}: {plural(len(self.subjects), 'subject')}, {plural(self.visits, 'visit')}, "
            f"times {self.data['start'].min():g} to {self.data['end'].max():g}",
            f"{plural(len(self.events), 'event type')}, with totals: {totals}",
            *([f"Other columns: {', '.join(self.covariates)}"] if self.covariates else []),
            *self.notes,
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)
