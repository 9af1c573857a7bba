"""`read_panel`: any usual shape of table → the plain long form."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, plural, quoted, require_choice
from paneldpd.panel import PLAIN_COLUMNS, Panel
from paneldpd.reading import columns, intervals, values
from paneldpd.reading.columns import CountColumn, Visits
from paneldpd.reading.formats import from_frame, load_table
from paneldpd.reading.table import Problems, Table, as_text

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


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
    require_choice("time_unit", time_unit, DAYS_IN)
    if decimal is not None:
        require_choice("decimal", decimal, ".,")
    named = {"subject": subject, "event": event, "start": start, "end": end, "count": count, "entry": entry}
    counts, covariates = as_list(counts), as_list(covariates)
    given = {as_text(name).casefold() for name in (*named.values(), *counts, *covariates) if name}
    if isinstance(source, pd.DataFrame):
        table = from_frame(source, "The data frame")
    elif isinstance(source, str | os.PathLike):
        table = load_table(
            Path(source).expanduser(), encoding, sheet, lambda name: columns.is_usual(name) or name.casefold() in given
        )
    else:
        raise InputError(f"read_panel needs a path or a DataFrame, not a {type(source).__name__}.")

    roles, count_columns, numbers = _understand(table, named, counts, covariates, visits, decimal)
    subjects = values.labels(table.frame[roles["subject"]])
    problems = Problems(table.source, subjects)
    problems.add_values(subjects, subjects == "", "", "Every row needs its subject.")
    if subjects.iloc[-1].casefold() in ("total", "totals", "sum", "grand total", "mean", "average"):
        problems.add(
            subjects.index[-1:],
            lambda _: "it looks like a summary of the rows above",
            "Remove it, or rename the subject.",
        )
    times = _read_times(table, roles, subjects, numbers, problems, time_unit, date_format)
    cells = _stack(table, roles, count_columns, subjects, times, numbers, problems)
    cells = _settle_intervals(cells, table, problems, bool(cumulative), "entry" not in times and "first_visit" in times)

    used = {*roles.values(), *(column.name for column in count_columns)}
    for name in table.frame.columns.difference(list(used), sort=False):
        column = values.covariate(table.frame[name], numbers)
        cells[f"{name}_" if name in PLAIN_COLUMNS else name] = column.array.take(
            table.frame.index.get_indexer(cells.index)
        )
    cautions = intervals.cumulative_warnings(cells) if cumulative is None else []
    for caution in cautions:
        warnings.warn(f"{table.source}: {caution}", stacklevel=2)
    return Panel(cells, table.source, tuple(table.notes), tuple(cautions))


def as_list(names: str | Sequence[str] | None) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def _understand(
    table: Table,
    named: Mapping[str, str | None],
    counts: list[str],
    covariates: list[str],
    visits: Visits | None,
    decimal: str | None,
) -> tuple[dict[str, str], list[CountColumn], values.NumberReader]:
    """Decide the table's shape: which columns have a role, and which hold counts."""
    covariates = [columns.named_column(table, name, "covariates") for name in covariates]
    counts = list(dict.fromkeys(columns.named_column(table, name, "counts") for name in counts))
    found = [CountColumn(name, name) for name in counts] if visits is None else columns.visit_columns(table, visits)
    wanted = (
        ["subject", "event", "entry"]
        if visits is not None
        else ["subject", "start", "end", "entry"]
        if counts
        else list(named)
    )
    if found and all(column.event for column in found) and "event" in wanted:
        wanted.remove("event")
    if idle := [role for role, name in named.items() if name is not None and role not in wanted]:
        raise InputError(f"`{idle[0]}` has no use beside `{'counts' if visits is None else 'visits'}`. Leave one out.")
    roles = columns.find_roles(
        table, {role: named[role] for role in wanted}, [*covariates, *(column.name for column in found)]
    )
    columns.require_roles(table, roles, ["subject", "end"] if visits is None else ["subject"])
    numbers = values.NumberReader(table, decimal, table.frame.columns.drop(roles["subject"]))

    if not found:
        if "event" in roles and named["event"] is None and not columns.is_event_column(table, roles, numbers):
            del roles["event"]
        if "event" in roles:
            columns.require_roles(table, roles, ["count"])
            found = [CountColumn(roles["count"], None)]
        else:
            names = [roles["count"]] if named["count"] else columns.infer_counts(table, roles, covariates, numbers)
            found = [CountColumn(name, name) for name in names]
            roles.pop("count", None)
    if "event" not in roles:
        found = [column._replace(event=column.event or "count") for column in found]
    if any(role != name for role, name in roles.items()) or "count" not in roles:
        parts = [f"{role} {quoted(name)}" for role, name in roles.items() if role != "count"]
        table.notes.append(f"Columns: {', '.join(parts)}; counts {listing(column.name for column in found)}.")
    if len(table.frame) * len(found) > limits.COUNTS:
        raise InputError(f"{table.source} has more than {limits.COUNTS:,} counts, which is the limit.")
    return roles, found, numbers


def _read_times(
    table: Table,
    roles: Mapping[str, str],
    subjects: pd.Series,
    numbers: values.NumberReader,
    problems: Problems,
    time_unit: str,
    date_format: str | None,
) -> dict[str, Array]:
    """The start, end and entry of each row, as far as the table has them. Dates count from entry."""
    present = {role: table.frame[roles[role]] for role in ("start", "end", "entry") if role in roles}
    if "end" not in present or not (date_format or values.holds_dates(present["end"])):
        # An entry date, or an entry beside explicit starts, says nothing more about numeric times.
        if "entry" in present and ("start" in present or values.holds_dates(present["entry"])):
            del present["entry"]
        for column in present.values():
            if "date" in str(column.name).casefold():
                remedy = "Format it as a date, set `date_format`, or rename the column if it holds times."
                problems.add_values(
                    column, numbers.read(column).values > 10_000, "looks like a date as a number", remedy
                )
        return {
            role: numbers.checked(column, problems, "Give the time as a number.", required=True)
            for role, column in present.items()
        }
    days = dict(zip(present, values.read_days(list(present.values()), date_format, problems), strict=True))
    origin_role = next(role for role in ("entry", "start", "end") if role in days)
    origin = pd.Series(days[origin_role]).groupby(subjects.cat.codes.to_numpy()).transform("min").to_numpy()
    if origin_role == "entry":
        problems.add_values(
            present["entry"],
            days["entry"] > origin,
            "differs from the subject's other rows",
            "Give each subject one entry.",
        )
    what = {"entry": "entry", "start": "first start", "end": "first visit"}[origin_role]
    table.notes.append(f"Dates were turned into {time_unit} since each subject's {what}.")
    times = {role: (day - origin) / DAYS_IN[time_unit] for role, day in days.items()}
    return times | ({"first_visit": origin} if origin_role == "end" else {})


def _stack(
    table: Table,
    roles: Mapping[str, str],
    count_columns: list[CountColumn],
    subjects: pd.Series,
    times: Mapping[str, Array],
    numbers: values.NumberReader,
    problems: Problems,
) -> pd.DataFrame:
    """A row for each count, sorted by subject, event type and time."""
    frame, repeats = table.frame, len(count_columns)
    if "event" in roles:
        events = values.labels(frame[roles["event"]])
        problems.add_values(events, events == "", "", "Every row needs its event type.")
        event_codes = np.tile(events.cat.codes, repeats)
    else:
        events = values.labels(pd.Series([column.event for column in count_columns]))
        event_codes = np.repeat(events.cat.codes.to_numpy(), len(frame))
    _check_event_types(events.cat.categories, table.source)
    cells = pd.DataFrame(
        {
            "subject": pd.Categorical.from_codes(np.tile(subjects.cat.codes, repeats), dtype=subjects.dtype),
            "event": pd.Categorical.from_codes(event_codes, dtype=events.dtype),
            "start": np.tile(times.get("start", times.get("entry", np.zeros(len(frame)))), repeats),
            "end": np.concatenate(
                [times["end"] if column.time is None else np.full(len(frame), column.time) for column in count_columns]
            ),
            "count": np.concatenate([_read_counts(frame[column.name], numbers, problems) for column in count_columns]),
        },
        index=pd.Index(np.tile(frame.index, repeats), name="row"),
    )
    cells = cells.iloc[np.lexsort((cells["end"], event_codes, cells["subject"].cat.codes))]
    if "start" not in times:
        cells["start"] = intervals.previous_visits(cells, cells["start"].to_numpy())
    return cells


def _check_event_types(events: pd.Index, source: str) -> None:
    if len(events) > limits.EVENT_TYPES:
        raise InputError(
            f"{source} has {len(events):,} event types, over the limit of {limits.EVENT_TYPES}. Is `event` "
            "the right column?"
        )
    alike = events[events.str.casefold().duplicated(keep=False)]
    if len(alike):
        raise InputError(
            f"{source}: the event types {listing(alike)} differ only in letter case. Spell each type one way."
        )


def _read_counts(column: pd.Series, numbers: values.NumberReader, problems: Problems) -> Array:
    counts = numbers.checked(column, problems, "Give a whole number, or leave it empty if it was not observed.")
    problems.add_values(column, counts < 0, "is negative", "Correct it, or leave it empty if it is a code for missing.")
    problems.add_values(
        column,
        (counts > 0) & (np.abs(counts - counts.round()) > 1e-9),
        "is not a whole number",
        "Give the number of events, not a rate.",
    )
    problems.add_values(column, counts > limits.COUNT, f"is over the limit of {limits.COUNT:,}", "Correct it.")
    if isinstance(column.dtype, pd.StringDtype) and not numbers.declared:
        thousands = column.str.fullmatch(r"\s*[1-9][0-9]{0,2}[.,]000\s*") & (counts < 1000)
        if thousands.any() and column.str.fullmatch(r"\s*[0-9]+\s*").any():
            problems.add_values(
                column, thousands, "could be a decimal or be in thousands", "Set `decimal` to '.' or ','."
            )
    return counts.round()


def _settle_intervals(
    cells: pd.DataFrame, table: Table, problems: Problems, cumulative: bool, first_visit_is_entry: bool
) -> pd.DataFrame:
    """Check the intervals, and keep those that were observed."""
    subjects = cells["subject"].cat.categories
    cells = cells[cells["start"].notna() & cells["end"].notna() & (cells["subject"] != "") & (cells["event"] != "")]
    cells = cells[~intervals.check_repeats(cells, problems)]
    instant = cells["start"] == cells["end"]
    if first_visit_is_entry and not cumulative and (cells["count"][instant] > 0).any():
        problems.raise_if_any()
        raise InputError(
            f"{table.source}: visits are dates, and first visits have counts, so it is unknown when follow-up began. "
            "Name a column of entry dates with `entry`, or add a row with empty counts for each subject's entry."
        )
    unobserved = int((cells["count"].isna() & ~instant).sum())
    if cumulative:
        cells = intervals.increments(cells, problems)
    entries = ((cells["start"] == cells["end"]) & ~(cells["count"] > 0)).to_numpy()
    cells = cells[~entries]
    intervals.check_order(cells, problems)
    problems.raise_if_any()
    cells = cells[cells["count"].notna()]
    if cells.empty:
        raise InputError(f"{table.source} has no observed counts: every one is empty.")

    if entries.any():
        table.notes.append(f"Left out {plural(int(entries.sum()), 'interval')} of no length, such as entry visits.")
    if unobserved:
        fate = "joined to the next interval, if any" if cumulative else "taken as unobserved, not as zero"
        table.notes.append(f"{plural(unobserved, 'empty count')}: {fate}.")
    cells = cells.assign(subject=_in_use(cells["subject"]), count=cells["count"].astype(np.int64))
    if len(lost := subjects.difference(cells["subject"].cat.categories)):
        table.notes.append(f"Left out {plural(len(lost), 'subject')} with no observed count: {listing(lost, 5)}.")
    return cells


def _in_use(column: pd.Series) -> pd.Series:
    return (
        column
        if np.bincount(column.cat.codes, minlength=len(column.cat.categories)).all()
        else column.cat.remove_unused_categories()
    )
