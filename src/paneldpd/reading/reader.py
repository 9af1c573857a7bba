"""`read_panel`: any usual shape of table → the plain long form, in steps that each finish before the next.

load a table → decide each column's role → convert values → build intervals → check
"""

import os
import warnings
from collections.abc import Sequence

import pandas as pd

from paneldpd.options import ReadOptions, Visits, as_list
from paneldpd.panel import Panel
from paneldpd.reading.checks import cautions_about
from paneldpd.reading.conversion import convert
from paneldpd.reading.formats import load
from paneldpd.reading.intervals import build_intervals
from paneldpd.reading.roles import decide_roles


def read_panel(
    source: str | os.PathLike[str] | pd.DataFrame,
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
) -> Panel:
    """Read panel counts from a file or a DataFrame. Print the result to see how it was understood.

    Args:
        source: CSV or TSV (perhaps gzipped), Excel, Parquet, SAS, Stata or SPSS; or a DataFrame.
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
        sheet: The sheet of a workbook.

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
    )
    table = load(source, options)
    roles = decide_roles(table, options)
    values = convert(table, roles, options)
    cells = build_intervals(values, table, options)
    cautions = cautions_about(cells, options)
    for caution in cautions:
        warnings.warn(f"{table.source}: {caution}", stacklevel=2)
    return Panel(cells, table.source, tuple(table.notes), tuple(cautions))
