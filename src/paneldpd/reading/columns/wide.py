"""The count columns of a table with a row for each subject."""

import difflib
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from paneldpd.errors import InputError, listing, quoted
from paneldpd.options import as_list
from paneldpd.read_options import ReadOptions
from paneldpd.reading.columns.counts import doubt_about, require_no_doubt
from paneldpd.reading.columns.names import CountColumn, find_column, has_covariate_name, has_time_name, named_column
from paneldpd.reading.dates import holds_dates
from paneldpd.reading.evidence import FEWEST, SAMPLE, SEVERAL
from paneldpd.reading.table import Table, as_text, plain
from paneldpd.reading.values import NumberReader

_TIME = r"(?P<time>[0-9]+(?:\.[0-9]+)?)"
_LAST_VISIT = re.compile(r"(final|last|end|exit|eos|eot|followup|fu)$")  # What stands for a number in a visit's name.
_LIKENESS_OF_A_SLIP = 0.8  # As difflib measures it: about one wrong letter in five.


def visit_columns(table: Table, options: ReadOptions, covariates: Sequence[str]) -> list[CountColumn]:
    """`counts` may name columns or event types, and keeps only those. A covariate is never a count."""
    assert options.visits is not None
    time_columns = _time_columns(table, options.end)
    if isinstance(options.visits, str):
        found = _matching(table, options.visits, set(time_columns.values()))
        _warn_of_near_matches(table, {column.name for column in found}, options.visits, covariates)
        if not time_columns and not options.counts:
            time_columns = _matched_dates(table, found, covariates)
        found = [column for column in found if column.name not in time_columns.values()]
    else:
        found = _listed(table, options.visits)
    counts = as_list(options.counts)
    if counts:
        found = _chosen(table, found, counts)
    declared_events = {column.event for column in found if column.name in covariates}
    found = [column for column in found if column.name not in covariates]
    if isinstance(options.visits, str) and not counts and len({column.event for column in found}) > 1:
        found = _without_measures(table, found, declared_events, NumberReader(table, options, table.frame.columns))
    if isinstance(options.visits, str) and not options.cumulative:
        found = _without_totals(table, found, NumberReader(table, options, table.frame.columns))
    if not found:
        raise InputError(f"{table.source}: `visits` leaves no column of counts.")
    if time_columns:
        return [_with_time_column(table, column, time_columns) for column in found]
    _warn_of_time_columns(table, found, covariates)
    return found


def _time_columns(table: Table, pattern: str | None) -> dict[float, str]:
    """Beside `visits`, `end` is a pattern for the columns that hold each visit's time or date."""
    if pattern is None:
        return {}
    if pattern.count("{time}") != 1:
        raise InputError("Beside `visits`, `end` must be a pattern for each visit's time or date, such as 'day{time}'.")
    matches = _matches(table, re.escape(pattern))
    if not matches:
        raise InputError(f"{table.source} has no column like {quoted(pattern)} for `end`.")
    return {float(column.time or 0): column.name for column in matches}


def _matched_dates(table: Table, found: list[CountColumn], covariates: Sequence[str]) -> dict[float, str]:
    """A pattern such as {event}_{time} also matches date_1. Dates are no counts, so they are the visits' times."""
    dated = [column for column in found if column.name not in covariates and holds_dates(table.frame[column.name])]
    stems = {column.event for column in dated}
    if not stems or stems == {column.event for column in found}:
        return {}
    if len(stems) > 1:
        raise InputError(
            f"{table.source}: {listing(column.name for column in dated)} hold dates. Give a pattern for the visits' "
            "own as `end`, and name the event types with `counts`."
        )
    table.notes.append(f"The visits' dates are in {listing(column.name for column in dated)}.")
    return {float(column.time or 0): column.name for column in found if column.event in stems}


def _with_time_column(table: Table, column: CountColumn, time_columns: dict[float, str]) -> CountColumn:
    if not isinstance(column.time, float) or column.time not in time_columns:
        raise InputError(f"{table.source}: `end` matches no column with the time of {quoted(column.name)}.")
    return column._replace(time=time_columns[column.time])


def _warn_of_time_columns(table: Table, found: list[CountColumn], covariates: Sequence[str]) -> None:
    """The number in a name may only number the visit, while a column beside it has the real time."""
    numbers = {column.time for column in found}
    count_names = {column.name for column in found}
    families = defaultdict(list)
    for name in table.frame:
        parts = re.fullmatch(r"(\D*)([0-9]+)(\D*)", name)
        if parts and name not in count_names and name not in covariates and float(parts[2]) in numbers:
            families[f"{parts[1]}{{time}}{parts[3]}"].append(name)
    for pattern, members in families.items():
        are_times = has_time_name(members[0]) or holds_dates(table.frame[members[0]])
        if are_times and len(members) == len(numbers) > 1:
            table.warnings.append(
                f"The times come from the columns' names, but {listing(members, 4)} may hold each subject's own. If "
                f"so, set `end` to {quoted(pattern)}. If not, name them with `covariates`."
            )


def _chosen(table: Table, found: list[CountColumn], counts: list[str]) -> list[CountColumn]:
    events = {plain(column.event) for column in found if column.event}
    chosen_events = events.intersection(map(plain, counts))
    chosen_names = {named_column(table, name, "counts") for name in counts if plain(name) not in events}
    timeless = chosen_names - {column.name for column in found}
    if timeless:
        raise InputError(f"`counts` names {listing(sorted(timeless))}, to which `visits` gives no time.")
    return [column for column in found if column.name in chosen_names or plain(column.event or "") in chosen_events]


def _without_totals(table: Table, found: list[CountColumn], numbers: NumberReader) -> list[CountColumn]:
    """A pattern also matches an event type's total that has a code for its time, such as falls_99."""
    totals = []
    for event in dict.fromkeys(column.event for column in found):
        columns = [column for column in found if column.event == event]
        counts = np.nan_to_num([numbers.read(table.frame[column.name].head(SAMPLE)).values for column in columns])
        is_sum = (2 * counts == counts.sum(axis=0)).all(axis=1) & ((counts > 0).sum(axis=1) >= FEWEST)
        if len(columns) >= SEVERAL:
            totals += [column for column, flag in zip(columns, is_sum, strict=True) if flag]
    if totals:
        table.warnings.append(
            f"Left out {listing(each.name for each in totals)}, which is the sum of the other visits."
        )
    return [column for column in found if column not in totals]


def _without_measures(
    table: Table, found: list[CountColumn], declared_events: set[str | None], numbers: NumberReader
) -> list[CountColumn]:
    """A pattern also matches what was measured at each visit, such as bmi_3."""
    values = {(column.event, column.time): numbers.read(table.frame[column.name]).values for column in found}
    candidates = pd.DataFrame(values).stack().droplevel(1)
    doubts = {event: doubt_about(event, candidates) for event in candidates}
    kept = {event: doubt for event, doubt in doubts.items() if not (doubt and event in declared_events)}
    require_no_doubt(table, {event: doubt for event, doubt in kept.items() if has_covariate_name(event)})
    for event, doubt in kept.items():
        if doubt and sum(column.event == event for column in found) > 1:
            table.warnings.append(
                f"{quoted(event)} was read as an event type, but {doubt}. If it holds no counts, name those that do "
                "with `counts`, and give a pattern for each visit's time as `end`."
            )
    return [column for column in found if column.event in kept]


def _matches(table: Table, escaped_pattern: str) -> list[CountColumn]:
    pattern = escaped_pattern.replace(r"\{time\}", _TIME).replace(r"\{event\}", "(?P<event>.+?)")
    hits = [re.fullmatch(pattern, name, re.IGNORECASE) for name in table.frame]
    return [CountColumn(hit[0], hit.groupdict().get("event"), float(hit["time"])) for hit in hits if hit]


def _matching(table: Table, visits: str, time_columns: set[str]) -> list[CountColumn]:
    if visits.count("{time}") != 1 or visits.count("{event}") > 1:
        raise InputError(
            f"`visits` is {quoted(visits)}, but a pattern needs {{time}} once, as in '{{event}}_{{time}}'."
        )
    taken = {*time_columns, *table.subject_columns}
    exact = [column for column in _matches(table, re.escape(visits)) if column.name not in taken]
    taken |= {column.name for column in exact}
    events = {plain(column.event or ""): column.event for column in exact}

    # Another separator, or none, is a slip if the event type is known, or if no name has the pattern's own.
    any_separator = "[ _.-]*".join(map(re.escape, re.split(r"[ _.-]+", visits)))
    slips = []
    for column in _matches(table, any_separator):
        event = plain(column.event or "")
        if column.name not in taken and (not exact or event in events):
            slips.append(column._replace(event=events.get(event, column.event)))
    found = exact + slips
    if not found:
        raise InputError(
            f"{table.source} has no column like {quoted(visits)}. Its columns are {listing(table.frame, 30)}."
        )
    if slips:
        table.notes.append(f"Read {listing(column.name for column in slips)} as matching {quoted(visits)}.")
    return found


def _warn_of_near_matches(table: Table, matched: set[str], visits: str, covariates: Sequence[str]) -> None:
    def stem(name: str) -> str:
        return plain(re.sub(r"[0-9]", "", name))

    stems = [text for text in map(stem, matched) if len(text) > 2]
    near = []
    for name in table.frame:
        if name in matched or name in covariates:
            continue
        is_misspelt = re.search(r"[0-9]", name) and difflib.get_close_matches(
            stem(name), stems, cutoff=_LIKENESS_OF_A_SLIP
        )
        is_named_visit = _LAST_VISIT.sub("", plain(name)) in stems and _LAST_VISIT.search(plain(name))
        if is_misspelt or is_named_visit:
            near.append(name)
    if near:
        table.warnings.append(
            f"{listing(near)} nearly matches `visits` ({quoted(visits)}), but was not read as counts. If it holds "
            "counts, correct its name."
        )


def _listed(table: Table, visits: Mapping[str, object]) -> list[CountColumn]:
    columns = []
    for key, value in visits.items():
        if isinstance(value, Mapping):
            columns += [_one_listed(table, name, as_text(key), time) for name, time in value.items()]
        else:
            columns.append(_one_listed(table, key, None, value))
    if not columns:
        raise InputError("`visits` names no column.")
    return columns


def _one_listed(table: Table, name: str, event: str | None, time: object) -> CountColumn:
    column = named_column(table, name, "visits")
    if isinstance(time, int | float | np.integer | np.floating) and 0 <= time < np.inf:
        return CountColumn(column, event, float(time))
    if isinstance(time, str) and find_column(table, time):
        return CountColumn(column, event, find_column(table, time))
    raise InputError(
        f"`visits` gives column {quoted(name)} the time {quoted(time)}, but it must be a number from 0 up, or a column."
    )
