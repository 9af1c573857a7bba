"""`read_panel`: any usual shape of table → the plain long form, in steps that each finish before the next.

load → settle the columns' roles and the rows → test the roles → convert values → build intervals → check
"""

import os
import warnings
from collections.abc import Iterator, Sequence
from typing import IO, Any

import pandas as pd

from paneldpd.errors import InputError
from paneldpd.options import as_list
from paneldpd.panel import Panel
from paneldpd.read_options import Origin, ReadOptions, Visits
from paneldpd.reading.checks import codes, counts, time_axis
from paneldpd.reading.checks.roles import check_roles
from paneldpd.reading.conversion import Values, convert
from paneldpd.reading.covariates import panel_name, spellings
from paneldpd.reading.intervals.building import Intervals, build_intervals
from paneldpd.reading.observations.settling import settle_roles
from paneldpd.reading.roles import Roles
from paneldpd.reading.subjects import load_study


def read_panel(
    source: str | os.PathLike[str] | pd.DataFrame | IO[Any] | Any,
    *,
    subject: str | Sequence[str] | None = None,
    event: str | None = None,
    start: str | None = None,
    end: str | None = None,
    count: str | None = None,
    entry: str | None = None,
    counts: Sequence[str] | None = None,
    covariates: Sequence[str] = (),
    visits: Visits | None = None,
    cumulative: bool | None = None,
    time_unit: str = "days",
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    origin: Origin | None = None,
    event_times: bool | None = None,
    follow_up: str | None = None,
    baseline_counts: bool = False,
    absent: str | None = None,
    missing_values: Sequence[Any] | None = None,
    subjects: str | os.PathLike[str] | pd.DataFrame | IO[Any] | Any | None = None,
    terminal: str | float | Sequence[str | float] | None = None,
    gap_times: bool | None = None,
    resume: str | None = None,
    empty_is_zero: bool | None = None,
    exclude: Sequence[str] = (),
    event_id: str | None = None,
) -> Panel:
    """Read panel counts from a file or a DataFrame. Print the result to see how it was understood.

    Parameters
    ----------
    source : path, file or table
        CSV, TSV, Excel, Parquet, SAS, Stata, SPSS or R, perhaps compressed or zipped. Or a pandas, Polars or Arrow
        table.
    subject : str or list of str, optional
        The column of subjects, or several that make one label, such as a site and an id.
    event, start, end, count, entry : str, optional
        Columns whose names are not the usual ones. `end` is the visit's time or date. Without `start`, an interval
        starts at the previous visit, `entry` or 0.
    counts : list of str, optional
        With a row for each visit, the columns that hold counts, one for each event type.
    covariates : list of str
        Columns that do not hold counts.
    visits : str or mapping, optional
        With a row for each subject, a pattern such as "{event}_{time}", or {column: time}, or
        {event: {column: time}}. A time may be the name of a column, or `end` a pattern such as "date{time}".
    cumulative : bool, optional
        Whether counts are running totals. If it is not given, counts that look so get a warning.
    time_unit : {"days", "weeks", "months", "years"}
        The unit into which dates are turned.
    date_format : str, optional
        As for strptime, such as "%d/%m/%Y".
    decimal : {".", ","}, optional
        The decimal mark, where the file leaves it in doubt.
    encoding : str, optional
        The code page of a text file.
    sheet : str, optional
        The sheet of a workbook, or the table in an archive or an R file.
    origin : number, date or str, optional
        When follow-up begins, if times do not count from it. It may be a column.
    event_times : bool, optional
        Whether rows end at events, and not at visits. If it is not given, the content decides.
    follow_up : str, optional
        The column with each subject's end of follow-up. With no counts, each row is then one event.
    baseline_counts : bool
        Keep counts at or before entry out of the intervals, as columns such as `baseline_cold`.
    absent : {"merged", "unobserved", "zero"}, optional
        What a scheduled visit with no row means. If it is not given, the visit is merged into the next interval, with
        a warning.
    missing_values : list, optional
        Codes such as 999 that mean unknown in counts and covariates. With it, text such as "NA" is a level unless it
        is listed.
    subjects : path, file or table, optional
        A second table, with a row for each subject, also for those who have none in `source`.
    terminal : str, number or list, optional
        What marks death, or another end of all events: a status code, an event type, a column of flags or of dates,
        or "COLUMN=VALUE". It is never counted as an event, and the panel gets `endings`.
    gap_times : bool, optional
        Whether each time is since the subject's previous row. If it is not given, times that look so get a warning
        or an error.
    resume : str, optional
        The column with the time or date at which a subject is at risk again after each event.
    empty_is_zero : bool, optional
        Whether an empty count is 0. If it is not given it is unobserved, with a warning if no count is 0.
    exclude : list of str
        Rows to leave out, each as "COLUMN=VALUE". With no value, those in which the column is empty.
    event_id : str, optional
        With a row for each event, a column such as a claim's number. A subject's rows that share one are one event.

    Returns
    -------
    Panel
        The counts in the plain long form, with notes on how the source was understood.

    Raises
    ------
    InputError
        With the rows at fault and what to change.

    Examples
    --------
    >>> from importlib.resources import files
    >>> from paneldpd import read_panel
    >>> panel = read_panel(files("paneldpd") / "epilepsy.csv")
    >>> len(panel.subjects), panel.visits
    (59, 236)

    A row for each subject, and a column for each visit:

    >>> import pandas as pd
    >>> wide = pd.DataFrame({"id": ["A", "B"], "falls_4": [1, 0], "falls_8": [2, 1]})
    >>> read_panel(wide, visits="{event}_{time}").data.to_numpy().tolist()[:2]
    [['A', 'falls', 0.0, 4.0, 1], ['A', 'falls', 4.0, 8.0, 2]]
    """
    options = ReadOptions(
        subject=subject,
        event=event,
        start=start,
        end=end,
        count=count,
        entry=entry,
        counts=as_list(counts),
        covariates=as_list(covariates),
        visits=visits,
        cumulative=cumulative,
        time_unit=time_unit,
        date_format=date_format,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        origin=origin,
        event_times=event_times,
        follow_up=follow_up,
        baseline_counts=baseline_counts,
        absent=absent,
        missing_values=None if missing_values is None else as_list(missing_values),
        subjects=subjects,
        terminal=terminal,
        gap_times=gap_times,
        resume=resume,
        empty_is_zero=empty_is_zero,
        exclude=exclude,
        event_id=event_id,
    )
    panel = to_panel(settle_roles(load_study(source, options), options))
    for warning in panel.warnings:
        warnings.warn(f"{panel.source}: {warning}", stacklevel=2)
    return panel


def to_panel(roles: Roles) -> Panel:
    table = roles.rows.table
    doubts = check_roles(roles)
    try:
        values = convert(roles)
        intervals = build_intervals(values, roles)
    except InputError as error:
        if not doubts:
            raise
        raise InputError("\n".join([str(error), *doubts])) from None  # A wrong role may be the cause of the rest.
    doubts += _check(intervals, values, roles)
    texts_of_numbers = spellings(roles, values.others)
    return Panel(
        data=intervals.data,
        source=table.source,
        notes=tuple(table.notes),
        warnings=(*table.warnings, *doubts),
        endings=intervals.endings,
        exact_times=intervals.exact is not None,
        labels=_labels(values, roles),
        spellings=texts_of_numbers,
        **(intervals.exact._asdict() if intervals.exact else {}),
    )


def _check(intervals: Intervals, values: Values, roles: Roles) -> Iterator[str]:
    """An option that was set has answered its question, and turns its check off."""
    data = intervals.data
    table = roles.rows.table
    options = roles.rows.options
    exact_times = intervals.exact is not None
    yield from time_axis.check_origin(data, roles, exact_times)
    yield from time_axis.check_far_times(values, roles)
    yield from time_axis.check_units(values, roles)
    yield from time_axis.check_order_of_visits(values, roles)
    if exact_times:
        yield from counts.check_deaths_as_events(values)
    missing_zeros = []
    if not exact_times:
        if options.cumulative is None:
            yield from counts.check_running_totals(data, table)
        if options.event_times is None:
            missing_zeros = list(counts.check_missing_zeros(data, values, options))
    yield from missing_zeros or counts.check_subjects_without_events(data, roles)
    yield from counts.check_terminal_types(data)
    if options.missing_values is None:
        yield from codes.check_codes(data)
    yield from codes.check_labels(data)


def _labels(values: Values, roles: Roles) -> dict[str, str]:
    """The file's own words for the event types and the other columns, and the unit of time."""
    column_labels = roles.rows.table.column_labels
    labels = {"time": values.times.unit} if values.times.unit else {}
    labels |= {count.name: column_labels.get(count.name, "") for count in roles.counts if count.event == count.name}
    labels |= {panel_name(name): column_labels.get(name, "") for name in roles.others if panel_name(name) != "time"}
    return {name: label for name, label in labels.items() if label and label != name}
