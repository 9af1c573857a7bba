"""Panel counts that have been read and checked."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from paneldpd.errors import InputError, column_hint, listing, plural, quoted

PLAIN_COLUMNS = ["subject", "event", "start", "end", "count"]


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Counts in the plain long form, a row for each subject, event type and interval (start, end].

    Make one with `read_panel`. The examples of its members go on from the one below.

    Attributes
    ----------
    data : DataFrame
        `subject`, `event`, `start`, `end`, `count` and the other columns, sorted by subject, event type and time. Its
        index holds the row of the source that each count came from.
    source : str
        What messages call the source.
    notes, warnings : tuple of str
        How the source was understood, and what is in doubt.
    endings : DataFrame or None
        It is there if the panel was read with `terminal`. It has a row for each subject, also for one who died before
        any count: `subject`, the `time` of death or else the last time known alive, `died`, and the other columns as
        they were at first.
    exact_times : bool
        Whether the source's rows ended at the events themselves, not at visits.
    labels : dict
        The file's own words for columns and, under "time", the unit if dates imply it.
    grid : tuple of float
        With exact times, those between which the events were counted.
    spellings : dict
        Each subject's text in the columns whose numbers would merge labels, as with 1.1 and 1.10.
    first_times : dict
        With exact times, for each event type, the time of each subject's first event, if it had one.
    pauses : tuple
        With exact times, the subject, event type, start and end of each time after an event in which the subject was
        followed but not at risk.
    left_out : DataFrame or None
        A row for each subject that an analysis dropped. It still belongs to a survey's design.

    Examples
    --------
    >>> from importlib.resources import files
    >>> from paneldpd import read_panel
    >>> panel = read_panel(files("paneldpd") / "epilepsy.csv")
    >>> panel.data["count"].head(4).tolist()
    [5, 3, 3, 3]
    """

    data: pd.DataFrame
    source: str
    notes: tuple[str, ...] = field(default=())
    warnings: tuple[str, ...] = field(default=())
    endings: pd.DataFrame | None = None
    exact_times: bool = False
    labels: dict[str, str] = field(default_factory=dict)
    grid: tuple[float, ...] = ()
    spellings: dict[str, dict[str, str]] = field(default_factory=dict)
    first_times: dict[str, dict[str, float]] = field(default_factory=dict)
    pauses: tuple[tuple[str, str, float, float], ...] = ()
    left_out: pd.DataFrame | None = None

    @cached_property
    def subjects(self) -> list[str]:
        """The subjects' labels.

        Returns
        -------
        list of str
            Whole numbers by size, and then the rest alphabetically.

        Examples
        --------
        >>> panel.subjects[:3]
        ['1', '2', '3']
        """
        return self.data["subject"].cat.categories.tolist()

    @cached_property
    def events(self) -> list[str]:
        """The event types.

        Returns
        -------
        list of str
            In the order in which tables show them.

        Examples
        --------
        >>> panel.events
        ['seizure']
        """
        return self.data["event"].cat.categories.tolist()

    @property
    def covariates(self) -> list[str]:
        """The other columns. A fit uses only those that it is given.

        Returns
        -------
        list of str
            Their names in `data`.

        Examples
        --------
        >>> "progabide" in panel.covariates
        True
        """
        return self.data.columns[len(PLAIN_COLUMNS) :].tolist()

    @cached_property
    def totals(self) -> pd.Series:
        """The number of events of each type.

        Returns
        -------
        Series
            Indexed by event type.

        Examples
        --------
        >>> panel.totals.to_dict()
        {'seizure': 1950}
        """
        counts = np.bincount(self.data["event"].cat.codes, weights=self.data["count"], minlength=len(self.events))
        return pd.Series(counts.astype(np.int64), index=self.events, name="total")

    @cached_property
    def visits(self) -> int:
        """The number of visits. One visit may give a count of each event type.

        Returns
        -------
        int
            Over all subjects.

        Examples
        --------
        >>> panel.visits
        236
        """
        repeats_a_visit = self.data.duplicated(["subject", "end"])
        return int((~repeats_a_visit).sum())

    @cached_property
    def planned_ends(self) -> np.ndarray:
        """Each row's end. With exact times it is that of its step of the grid, which no event can have moved.

        Returns
        -------
        ndarray
            A time for each row of `data`.

        Examples
        --------
        >>> panel.planned_ends[:4].tolist()
        [2.0, 4.0, 6.0, 8.0]
        """
        ends = self.data["end"].to_numpy()
        if not self.grid:
            return ends
        return np.take(self.grid, np.searchsorted(self.grid, ends), mode="clip")

    @cached_property
    def pauses_after_events(self) -> bool:
        """Whether some event at an exact time is followed by time that is not at risk, as with `resume`.

        Returns
        -------
        bool
            Always false for visits.

        Examples
        --------
        >>> panel.pauses_after_events
        False
        """
        data = self.data
        same_series = (np.diff(data["subject"].cat.codes) == 0) & (np.diff(data["event"].cat.codes) == 0)
        before_a_gap = same_series & (data["start"].to_numpy()[1:] > data["end"].to_numpy()[:-1])
        return self.exact_times and bool(data["count"].to_numpy()[:-1][before_a_gap].any())

    def has_column(self, name: str) -> bool:
        """Whether one of the other columns has this name.

        Parameters
        ----------
        name : str
            The column's name.

        Returns
        -------
        bool
            Letter case does not matter.

        Examples
        --------
        >>> panel.has_column("Progabide")
        True
        """
        return any(column.casefold() == name.casefold() for column in self.covariates)

    def column(self, name: str, purpose: str) -> pd.Series:
        """One of the other columns. Letter case matters only where it tells two apart.

        Parameters
        ----------
        name : str
            The column's name.
        purpose : str
            What it is wanted for, as an error is to say.

        Returns
        -------
        Series
            A value for each row of `data`.

        Examples
        --------
        >>> panel.column("Progabide", "the groups").name
        'progabide'
        """
        name = unicodedata.normalize("NFC", str(name)).strip()
        if name in self.covariates:
            return self.data[name]
        matches = [column for column in self.covariates if column.casefold() == name.casefold()]
        if len(matches) == 1:
            return self.data[matches[0]]

        if self.covariates:
            available = f"Its other columns are {listing(self.covariates, most=30)}."
        else:
            available = "It has no other columns."
        hint = column_hint(name, self.covariates)
        raise InputError(f"{self.source} has no column {quoted(name)} for {purpose}.{hint} {available}")

    def numeric_column(self, name: str, purpose: str) -> pd.Series:
        """One of the other columns, which must hold numbers.

        Parameters
        ----------
        name : str
            The column's name.
        purpose : str
            What it is wanted for, as an error is to say.

        Returns
        -------
        Series
            A number for each row of `data`.

        Examples
        --------
        >>> float(panel.numeric_column("progabide", "a dose").max())
        1.0
        """
        column = self.column(name, purpose)
        if column.dtype == "category" or column.isna().all():
            raise InputError(f"{self.source}: column {quoted(name)} does not hold numbers, so it cannot be {purpose}.")
        return column

    def label_column(self, name: str, purpose: str) -> pd.Series:
        """One of the other columns, for telling groups apart, as clusters and strata do.

        Parameters
        ----------
        name : str
            The column's name.
        purpose : str
            What it is wanted for, as an error is to say.

        Returns
        -------
        Series
            A value for each row of `data`. It is text where numbers would merge labels.

        Examples
        --------
        >>> panel.label_column("progabide", "the strata").nunique()
        2
        """
        column = self.column(name, purpose)
        if column.name not in self.spellings:
            return column
        texts = self.data["subject"].astype("str").map(self.spellings[str(column.name)])
        return texts.rename(column.name)

    def subset(self, rows: np.ndarray) -> "Panel":
        """Only some rows of `data`. A subject who loses all its rows loses its ending too.

        Parameters
        ----------
        rows : ndarray
            Their positions, or a truth value for each row.

        Returns
        -------
        Panel
            A new one.

        Examples
        --------
        >>> panel.subset((panel.data["end"] <= 4).to_numpy()).visits
        118
        """
        data = self.data.iloc[rows]
        data = data.assign(subject=data["subject"].cat.remove_unused_categories())
        endings = self.endings
        if endings is not None:
            dropped = self.data["subject"].cat.categories.difference(data["subject"].cat.categories)
            endings = endings[~endings["subject"].isin(dropped)]
        return replace(self, data=data).with_endings(endings)

    def with_endings(self, endings: pd.DataFrame | None) -> "Panel":
        """The same counts, with other endings.

        Parameters
        ----------
        endings : DataFrame or None
            In the form of the attribute `endings`.

        Returns
        -------
        Panel
            A new one.

        Examples
        --------
        >>> panel.with_endings(None).endings is None
        True
        """
        if endings is not None:
            endings = endings.assign(subject=endings["subject"].cat.remove_unused_categories()).reset_index(drop=True)
        return replace(self, endings=endings)

    def for_columns(self, names: Sequence[str]) -> "Panel":
        """As it would have been read with no other columns that change over time.

        With exact times, an interval is cut wherever any column changes. A cut that only an unused column made would
        change the likelihood and the checks, so it is closed again.

        Parameters
        ----------
        names : list of str
            The columns that a model uses.

        Returns
        -------
        Panel
            This one, if there is no such cut.

        Examples
        --------
        >>> panel.for_columns(["progabide"]) is panel
        True
        """
        if not self.grid:
            return self
        data = self.data
        step = np.searchsorted(self.grid, data["end"], "left")
        continues = (data["start"].to_numpy()[1:] == data["end"].to_numpy()[:-1]) & (np.diff(step) == 0)
        used = [self.column(name, "the model") for name in names if self.has_column(name)]
        for column in (data["subject"], data["event"], *used):
            continues &= np.diff(pd.factorize(column)[0]) == 0
        if not continues.any():
            return self
        firsts = np.flatnonzero(np.append(True, ~continues))
        end = np.maximum.reduceat(data["end"].to_numpy(), firsts)
        count = np.add.reduceat(data["count"].to_numpy(), firsts)
        return replace(self, data=data.iloc[firsts].assign(end=end, count=count))

    def __repr__(self) -> str:
        totals = ", ".join(f"{event} {total:,}" for event, total in self.totals.items())
        observation = "exact event times" if self.exact_times else plural(self.visits, "visit")
        lines = [
            f"{self.source}: {plural(len(self.subjects), 'subject')}, {observation}, "
            f"times {self.data['start'].min():g} to {self.data['end'].max():g}",
            f"{plural(len(self.events), 'event type')}, with totals: {totals}",
        ]
        if self.covariates:
            lines.append(f"Other columns: {', '.join(self.covariates)}")
        lines.extend(self.notes)
        lines.extend(f"Warning: {warning}" for warning in self.warnings)
        return "\n".join(lines)
