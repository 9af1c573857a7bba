"""Times, dates and durations → time since the origin."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, quoted
from paneldpd.options import ReadOptions
from paneldpd.reading import values
from paneldpd.reading.table import Problems, Table, as_text

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_ROLES = ("start", "end", "entry", "follow_up", "origin")


class Times(NamedTuple):
    by_role: dict[str, Array]  # For each row, as far as the table has the role.
    origin: Array  # What was taken from them, in their own units.
    first_visit_is_entry: bool


def read_times(
    table: Table,
    roles: Mapping[str, str],
    subjects: Array,
    numbers: values.NumberReader,
    problems: Problems,
    options: ReadOptions,
) -> Times:
    present = {role: table.frame[roles[role]] for role in _ROLES if role in roles}
    optional = roles["end"] if "follow_up" in roles else ""  # A subject with no events has no time.
    if "end" in present:
        form = options.date_format or _compact_format(numbers.read(present["end"]).values)
        if form or values.holds_dates(present["end"]):
            return _from_dates(table, present, subjects, problems, options, form, optional)
    # An entry date, or an entry beside explicit starts, says nothing more about numeric times.
    if "entry" in present and ("start" in present or values.holds_dates(present["entry"])):
        del present["entry"]
    times = {}
    for role, column in present.items():
        if pd.api.types.infer_dtype(column).startswith("timedelta"):
            times[role] = (pd.to_timedelta(column) / pd.Timedelta(days=DAYS_IN[options.time_unit])).to_numpy(float)
            problems.add_values(column, np.isnan(times[role]) & (column.name != optional), "", "Give the time.")
            table.notes += [f"Durations were turned into {options.time_unit}."] * (role == "end")
            continue
        if "date" in str(column.name).casefold() and options.origin is None:
            remedy = "Format it as a date, or set `origin` to the number or the column at which follow-up begins."
            problems.add_values(column, numbers.read(column).values > 10_000, "looks like a date as a number", remedy)
        times[role] = numbers.checked(column, problems, "Give the time as a number.", required=column.name != optional)
    if "origin" in times:
        origin = _least(times.pop("origin"), subjects)
    else:
        origin = np.full(len(subjects), numbers.read(pd.Series([options.origin or 0])).values[0])
        if np.isnan(origin[0]):
            raise InputError(
                f"{table.source}: `origin` is {quoted(options.origin)}, but it must be a number or a column."
            )
    table.notes += [f"Times count from {quoted(as_text(options.origin))}."] * bool(origin.any())
    return Times({role: time - origin for role, time in times.items()}, origin, False)


def _compact_format(numbers: Array) -> str | None:
    """Dates written as numbers, such as 20220902 or 202209."""
    numbers = np.unique(numbers[np.isfinite(numbers)])
    for form, months in (("%Y%m%d", numbers // 100), ("%Y%m", numbers)):
        if (
            len(numbers)
            and ((numbers % 1 == 0) & (months > 190_000) & (months < 210_000) & ((months - 1) % 100 < 12)).all()
        ):
            return form
    return None


def _least(times: Array, subjects: Array) -> Array:
    return pd.Series(times).groupby(subjects).transform("min").to_numpy()


def _from_dates(
    table: Table,
    present: dict[str, pd.Series],
    subjects: Array,
    problems: Problems,
    options: ReadOptions,
    form: str | None,
    optional: str,
) -> Times:
    days = dict(zip(present, values.read_days(list(present.values()), form, problems, optional), strict=True))
    role = next(role for role in ("origin", "entry", "start", "end") if role in days)
    origin = _least(days[role], subjects)
    what = {"entry": "entry", "start": "first start", "end": "first visit"}.get(role) or quoted(present[role].name)
    since = f"each subject's {what}"
    if "entry" in days:
        differs = days["entry"] > _least(days["entry"], subjects)
        problems.add_values(
            present["entry"], differs, "differs from the subject's other rows", "Give each subject one entry."
        )
    if options.origin is not None and role != "origin":
        own = Problems(table.source)
        given = values.read_days([pd.Series([as_text(options.origin)])], form, own)[0]
        shift = pd.to_numeric(options.origin, errors="coerce") if own.found else np.nan
        if own.found and not abs(shift) < 10_000:
            raise InputError(
                f"{table.source}: `origin` is {quoted(options.origin)}. Give a date such as 2024-03-31, or a column."
            )
        if own.found:  # A small number is a time since entry, as the warnings about the first interval give it.
            origin, since = origin + shift * DAYS_IN[options.time_unit], f"{shift:g} after {since}"
        else:
            origin, since, role = np.repeat(given, len(subjects)), as_text(options.origin), "origin"
    days.pop("origin", None)
    table.notes.append(f"Dates were turned into {options.time_unit} since {since}.")
    return Times(
        {name: (day - origin) / DAYS_IN[options.time_unit] for name, day in days.items()}, origin, role == "end"
    )
