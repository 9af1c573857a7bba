"""Convert each column as its role demands, and stack the counts."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing
from paneldpd.options import ReadOptions
from paneldpd.panel import PLAIN_COLUMNS
from paneldpd.reading import values
from paneldpd.reading.columns import CountColumn
from paneldpd.reading.roles import Roles
from paneldpd.reading.table import Problems, Table

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


class Values(NamedTuple):
    cells: pd.DataFrame  # A row for each count. Without a column of starts, `start` is the subject's entry.
    others: pd.DataFrame  # A row for each of the table's.
    has_starts: bool
    first_visit_is_entry: bool
    problems: Problems  # They wait for those of the intervals, so that one error lists them all.


def convert(table: Table, roles: Roles, options: ReadOptions) -> Values:
    numbers = values.NumberReader(table, options.decimal, table.frame.columns.drop(roles.columns["subject"]))
    subjects = values.labels(table.frame[roles.columns["subject"]])
    problems = Problems(table.source, subjects)
    problems.add_values(subjects, subjects == "", "", "Every row needs its subject.")
    if subjects.iloc[-1].casefold() in ("total", "totals", "sum", "grand total", "mean", "average"):
        remedy = "Remove it, or rename the subject."
        problems.add(subjects.index[-1:], lambda _: "it looks like a summary of the rows above", remedy)
    times = _read_times(table, roles.columns, subjects, numbers, problems, options.time_unit, options.date_format)
    cells = _stack(table, roles.columns, roles.counts, subjects, times, numbers, problems)
    others = {
        f"{name}_" if name in PLAIN_COLUMNS else name: values.covariate(table.frame[name], numbers)
        for name in roles.others
    }
    return Values(cells, pd.DataFrame(others, table.frame.index), "start" in times, "first_visit" in times, problems)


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
    return cells.iloc[np.lexsort((cells["end"], event_codes, cells["subject"].cat.codes))]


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
