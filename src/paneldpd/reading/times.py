"""Times, dates and durations → time since the origin."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, quoted
from paneldpd.reading.columns.rows import Rows
from paneldpd.reading.conventions.adam import STUDY_DAY
from paneldpd.reading.dates import DAYS_IN, holds_dates, holds_durations, in_days, read_days
from paneldpd.reading.evidence import MOST
from paneldpd.reading.roles import Roles
from paneldpd.reading.table import Problems, as_text, is_blank

_DIGITS_OF_AN_HOUR = 4  # Finer than a second, and coarser than the rounding of days since 1970.
_SERIAL_DATE = 10_000  # No follow-up lasts this many days, and no spreadsheet's date is less.

# A role, or the place of a visit among the count columns of a table with a row for each subject.
Key = str | int
_EARLIEST_PERIOD = 190_000  # As a year and a month or week. Only numbers between 1900 and 2100 are taken for dates.
_LATEST_PERIOD = 210_000


class Times(NamedTuple):
    since_origin: dict[Key, Array]  # For each row, as far as the table has the role.
    unit: str | None = None  # It is known for dates and durations.
    first_visit_is_entry: bool = False


class _Column(NamedTuple):
    values: pd.Series
    required: bool | Array  # Where it may not be empty.


def read_times(roles: Roles, death_column: str | None, problems: Problems) -> Times:
    """`death_column` holds the times of death, if a column does."""
    rows = roles.rows
    columns = _time_columns(roles, death_column)
    visits = [column.values for key, column in columns.items() if _is_visit(key)]
    date_format = rows.options.date_format
    if rows.options.visits is not None and not isinstance(roles.counts[0].time, str):
        date_format = None  # The times are numbers in the columns' names.
    date_format = date_format or _compact_format(rows, visits)
    if not date_format and not any(map(holds_dates, visits)):
        return _from_numbers(roles, columns, problems)
    if rows.options.gap_times:
        raise InputError(f"{rows.table.source}: {quoted(visits[0].name)} holds dates, so leave `gap_times` out.")
    return _from_dates(rows, columns, date_format, problems)


def _is_visit(key: Key) -> bool:
    return key == "end" or isinstance(key, int)


def _time_columns(roles: Roles, death_column: str | None) -> dict[Key, _Column]:
    rows = roles.rows
    frame = rows.table.frame
    required: dict[str, bool | Array] = {
        "start": roles.has_count,
        "end": False if roles.is_log else roles.has_count,  # A subject with no events has no time.
        "entry": True,
        "follow_up": roles.is_log,
        "origin": True,
        "resume": False,
    }
    if death_column and roles.is_log:
        required["follow_up"] = is_blank(frame[death_column])  # Death ends it too.
    columns: dict[Key, _Column] = {}
    for role, where in required.items():
        if role in roles.columns:
            rows.table.require_usable(roles.columns[role])
            column = frame[roles.columns[role]]
            if role in ("entry", "follow_up", "origin"):
                column = _on_every_row(rows, column)
            columns[role] = _Column(column, where)
    if death_column:
        columns["death"] = _Column(frame[death_column], required=False)
    for place, count in enumerate(roles.counts):
        if isinstance(count.time, str):
            columns[place] = _Column(frame[count.time], required=rows.values(count.name) > 0)
        elif count.time is not None:
            columns[place] = _Column(pd.Series(count.time, frame.index, name=count.name), required=False)
    return columns


def _on_every_row(rows: Rows, column: pd.Series) -> pd.Series:
    """A time that belongs to the subject may stand on one of its rows alone, as on a baseline form."""
    is_empty = is_blank(column)
    if not is_empty.any() or rows.varies(str(column.name)):
        return column
    return column.mask(is_empty).groupby(rows.codes).transform("first")


def _compact_format(rows: Rows, visits: list[pd.Series]) -> str | None:
    """Dates written as numbers, such as 20220902 or 202209."""
    values = [rows.numbers.read(column).values for column in visits]
    if any((some < _EARLIEST_PERIOD).any() for some in values):
        return None
    numbers = np.unique(np.concatenate(values))
    numbers = numbers[np.isfinite(numbers)]
    if not len(numbers) or (numbers % 1).any():
        return None
    if _are_periods(numbers // 100, 12):
        return "%Y%m%d"
    if not _are_periods(numbers, 53):
        return None

    origin = rows.numbers.read(pd.Series([as_text(rows.options.origin)])).values[0]
    years = np.append(numbers, origin if origin > _EARLIEST_PERIOD else numbers[0]) // 100
    within_a_year = np.ptp(years) == 0
    name = str(visits[0].name)
    if _are_periods(numbers, 12) and not any(word in name.casefold() for word in ("week", "wk")):
        counts_months_already = rows.options.visits is not None and within_a_year and origin > _EARLIEST_PERIOD
        return None if counts_months_already else "%Y%m"
    if within_a_year and not _are_periods(numbers, 12):
        return None  # They differ by whole weeks, as they stand.
    raise InputError(
        f"{rows.table.source}: {quoted(name)} has times such as {numbers[-1]:.0f}, which look like a year and a week. "
        "Set `date_format` to '%G%V' for ISO weeks, or to '%Y%m' if they are months."
    )


def _are_periods(numbers: Array, periods_a_year: int) -> bool:
    return bool(
        ((numbers > _EARLIEST_PERIOD) & (numbers < _LATEST_PERIOD) & ((numbers - 1) % 100 < periods_a_year)).all()
    )


def _from_numbers(roles: Roles, columns: dict[Key, _Column], problems: Problems) -> Times:
    rows = roles.rows
    options = rows.options
    # An entry date, or an entry beside explicit starts, says nothing more about numeric times.
    if "entry" in columns and ("start" in columns or holds_dates(columns["entry"].values)):
        del columns["entry"]
    dated = [column.values.name for column in columns.values() if holds_dates(column.values)]
    if dated:
        raise InputError(
            f"{rows.table.source}: there are dates in {listing(dated)}, but the visits' or events' times are numbers. "
            "Name columns that are all dates, or all times since the origin."
        )
    times = {key: _numbers(rows, column, problems) for key, column in columns.items()}
    unit = None
    if any(holds_durations(column.values) for key, column in columns.items() if _is_visit(key)):
        unit = options.time_unit
        rows.table.notes.append(f"Durations were turned into {unit}.")
    elif options.time_unit != "days":
        rows.table.notes.append("The times are numbers, and were kept as they are: `time_unit` converts only dates.")
    if options.gap_times:
        _add_up_gaps(roles, times, problems)
    elif options.origin is None and _are_study_days(roles):
        rows.table.notes.append("Study days start at 1 and have no 0, so day 1 is time 0. `origin` of 0 keeps them.")
        for key, column in columns.items():
            if STUDY_DAY.fullmatch(str(column.values.name)):
                times[key] = times[key] - (times[key] > 0)

    origin: Array | float = 0.0
    if "origin" in times:
        origin = rows.least(times.pop("origin"))[rows.codes]
    elif options.origin:
        origin = rows.numbers.read(pd.Series([options.origin])).values[0]
        if np.isnan(origin):
            problems.raise_if_any()  # The times may be dates that could not be read.
            raise InputError(
                f"{rows.table.source}: `origin` is {quoted(options.origin)}, but it must be a number or a column."
            )
    if np.any(origin):
        rows.table.notes.append(f"Times count from {quoted(as_text(options.origin))}.")
        times = {key: time - origin for key, time in times.items()}
    return Times(times, unit)


def _are_study_days(roles: Roles) -> bool:
    """Whether the times have the name of CDISC's study days, and nothing shows that they count from 0."""
    rows = roles.rows
    if not STUDY_DAY.fullmatch(roles.columns.get("end", "")):
        return False
    days = rows.values(roles.columns["end"])
    later_days = np.unique(days[days > 0]).astype(int)
    are_multiples = len(later_days) > 1 and np.gcd.reduce(later_days) > 1  # As planned days are: 28, 56, 84.
    # A count on day 1 covers that day, as in a diary. If it is a baseline, the check of first intervals says so.
    counts_first_day = any((rows.values(column.name)[days == 1] > 0).any() for column in roles.counts)
    return not ((days == 0).any() or are_multiples or (counts_first_day and not rows.options.baseline_counts))


def _numbers(rows: Rows, column: _Column, problems: Problems) -> Array:
    values = column.values
    if holds_durations(values):
        times = in_days(values) / DAYS_IN[rows.options.time_unit]
        problems.add_values(values, np.isnan(times) & column.required, "", "Give the time.")
        return times
    if not isinstance(column.required, bool) and not column.required.all():
        # A visit with no count, such as "Screening", needs no time.
        values = values.mask(rows.numbers.read(values).unreadable & ~column.required)
    remedy = "Give the time as a number or as a date such as 2024-03-31, or set `date_format`, or `exclude` the row."
    times = rows.numbers.checked(values, problems, remedy, required=column.required)
    if "date" in str(values.name).casefold() and rows.options.origin is None:
        remedy = "Format it as a date, or set `origin` to the number or the column at which follow-up begins."
        problems.add_values(values, times > _SERIAL_DATE, "looks like a date as a number", remedy)
    return times


def _add_up_gaps(roles: Roles, times: dict[Key, Array], problems: Problems) -> None:
    """Each time is since the subject's previous row in the file, and the first is since entry."""
    rows = roles.rows
    frame = rows.table.frame
    gaps = pd.Series(times["end"])
    problems.add_values(frame[roles.columns["end"]], gaps < 0, "is negative", "A gap is 0 or more.")
    if "start" in times:
        remedy = "With `gap_times`, each row's clock starts at 0."
        problems.add_values(frame[roles.columns["start"]], np.abs(times.pop("start")) > 0, "is not 0", remedy)

    series = [rows.codes]
    if "event" in roles.columns and roles.counts:
        # Where each visit has a row for every event type, those rows share one gap.
        types = pd.factorize(frame[roles.columns["event"]])[0]
        totals = gaps.groupby([rows.codes, types]).sum().unstack()
        if (totals.nunique(axis=1) == 1).all() and (totals.count(axis=1) > 1).mean() > MOST:
            series.append(types)
    # Rounding keeps sums such as 0.1 + 0.2 equal to the same time on another row.
    times["end"] = (gaps.groupby(series).cumsum() + times.get("entry", 0)).round(10).to_numpy()
    rows.table.notes.append("Each time is since the subject's previous row, so they were added up in the file's order.")


def _from_dates(rows: Rows, columns: dict[Key, _Column], date_format: str | None, problems: Problems) -> Times:
    options = rows.options
    values = [column.values for column in columns.values()]
    required = [column.required for column in columns.values()]
    days = dict(zip(columns, read_days(values, date_format, problems, required), strict=True))
    if "entry" in days:
        differs = days["entry"] > rows.least(days["entry"])[rows.codes]
        remedy = "Give each subject one entry."
        problems.add_values(columns["entry"].values, differs, "differs from the subject's other rows", remedy)

    role = next((role for role in ("origin", "entry", "start") if role in days), None)
    if role is None:
        firsts = np.fmin.reduce([day for key, day in days.items() if _is_visit(key)])
        since = "each subject's first visit"
    else:
        firsts = days[role]
        words = {"entry": "entry", "start": "first start", "origin": quoted(columns[role].values.name)}
        since = f"each subject's {words[role]}"
    origin = rows.least(firsts)[rows.codes]

    if options.origin is not None and role != "origin":
        given = read_days([pd.Series([as_text(options.origin)])], date_format, Problems(""), [True])[0][0]
        if np.isfinite(given):
            origin = np.full(len(origin), given)
            since = as_text(options.origin)
            role = "origin"
        else:
            shift = _shift(rows)
            origin = origin + shift * DAYS_IN[options.time_unit]
            since = f"{shift:g} after {since}" if shift >= 0 else f"{-shift:g} before {since}"
    days.pop("origin", None)
    rows.table.notes.append(f"Dates were turned into {options.time_unit} since {since}.")
    times = {key: _across_clock_changes(day - origin) / DAYS_IN[options.time_unit] for key, day in days.items()}
    return Times(times, options.time_unit, first_visit_is_entry=role is None)


def _across_clock_changes(days: Array) -> Array:
    """Local times that were stored as UTC lie whole days apart, but for an hour where the clocks changed between."""
    whole_days = days.round()
    hours_off = (24 * np.abs(days - whole_days)).round(_DIGITS_OF_AN_HOUR)
    is_changed = (hours_off == 1) & (whole_days != 0)
    return days if (hours_off[~is_changed] > 0).any() else np.where(is_changed, whole_days, days)


def _shift(rows: Rows) -> float:
    """Beside dates, a small number for `origin` is a time since entry."""
    shift = pd.to_numeric(as_text(rows.options.origin), errors="coerce")
    if not abs(shift) < _SERIAL_DATE:
        raise InputError(
            f"{rows.table.source}: `origin` is {quoted(rows.options.origin)}. Give a date such as 2024-03-31, or a "
            "column."
        )
    return float(shift)
