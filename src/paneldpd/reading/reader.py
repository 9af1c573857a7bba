"""`read_panel`: any usual shape of table → the plain long form, in steps that each finish before the next.

load a table → decide each column's role → convert values → build intervals → check
"""

import os
import warnings
from collections.abc import Sequence
from typing import IO, Any

import pandas as pd

from paneldpd.options import Origin, ReadOptions, Visits, as_list
from paneldpd.panel import Panel
from paneldpd.reading.checks import check
from paneldpd.reading.conversion import convert
from paneldpd.reading.formats.loading import load
from paneldpd.reading.intervals.building import build_intervals
from paneldpd.reading.roles import Roles, decide_roles
from paneldpd.reading.table import Table


def read_panel(
    source: str | os.PathLike[str] | pd.DataFrame | IO[Any] | Any,
    *,
    subject: str | None = None,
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
) -> Panel:
    """Read panel counts from a file or a DataFrame. Print the result to see how it was understood.

    Args:
        source: A path or an open file: CSV, TSV, Excel, Parquet, SAS, Stata, SPSS or R, perhaps compressed or zipped.
            Or a pandas, Polars or Arrow table.
        subject, event, start, end, count, entry: Columns whose names are not the usual ones. `end` is the
            visit's time or date. Without `start`, an interval starts at the previous visit, `entry` or 0.
        counts: With a row for each visit, the columns that hold counts, one for each event type.
        covariates: Columns that do not hold counts.
        visits: With a row for each subject, a pattern such as "{event}_{time}", or {column: time},
            or {event: {column: time}}.
        cumulative: Whether counts are running totals. If it is not given, counts that look so get a warning.
        time_unit: "days", "weeks", "months" or "years", into which dates are turned.
        date_format: As for strptime, such as "%d/%m/%Y".
        decimal: "." or ",", where the file leaves it in doubt.
        encoding: The code page of a text file.
        sheet: The sheet of a workbook, or the table in an archive or an R file.
        origin: When follow-up begins, if times do not count from it: a number, a date, or a column.
        event_times: Whether rows end at events, and not at visits. If it is not given, the content decides.
        follow_up: With a row for each event, the column with each subject's end of follow-up.
        baseline_counts: Keep counts at or before entry out of the intervals, as columns such as `baseline_cold`.
        absent: A scheduled visit with no row is "merged" into the next interval, "unobserved" or "zero". If it is not
            given it is merged, with a warning.
        missing_values: Codes such as 999 that mean unknown in counts and covariates. With it, text such as "NA" is a
            level unless it is listed.

    Raises:
        InputError: With the rows at fault and what to change.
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
        missing_values=[missing_values] if isinstance(missing_values, str | int | float) else missing_values,
    )
    table = load(source, options)
    panel = to_panel(table, decide_roles(table, options), options)
    for caution in panel.warnings:
        warnings.warn(f"{table.source}: {caution}", stacklevel=2)
    return panel


def to_panel(table: Table, roles: Roles, options: ReadOptions) -> Panel:
    cells = build_intervals(convert(table, roles, options), table, roles, options)
    cautions = check(cells, table, roles, options)
    return Panel(cells, table.source, tuple(table.notes), (*table.warnings, *cautions))
