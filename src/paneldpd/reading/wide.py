"""The count columns of a table with a row for each subject."""

import difflib
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from paneldpd.errors import InputError, listing, quoted
from paneldpd.options import Visits
from paneldpd.reading.columns import CountColumn, named_column
from paneldpd.reading.counts import doubt_about, has_covariate_name, require_no_doubt
from paneldpd.reading.table import Table, as_text, plain
from paneldpd.reading.values import NumberReader

_TIME = r"(?P<time>[0-9]+(?:\.[0-9]+)?)"


def visit_columns(
    table: Table, visits: Visits, counts: Sequence[str], covariates: Sequence[str], numbers: NumberReader
) -> list[CountColumn]:
    """`counts` may name columns or event types, and keeps only those. A covariate is never a count."""
    found = _matching(table, visits) if isinstance(visits, str) else _listed(table, visits)
    if counts:
        events = {plain(column.event) for column in found if column.event}
        named = {named_column(table, name, "counts") for name in counts if plain(name) not in events}
        if stray := named - {column.name for column in found}:
            raise InputError(f"`counts` names {listing(sorted(stray))}, to which `visits` gives no time.")
        found = [column for column in found if column.name in named or plain(column.event or "") in map(plain, counts)]
    declared = {column.event for column in found if column.name in covariates}
    found = [column for column in found if column.name not in covariates]
    if isinstance(visits, str) and not counts and len({column.event for column in found}) > 1:
        found = _without_measures(table, found, declared, numbers)
    if not found:
        raise InputError(f"{table.source}: `visits` leaves no column of counts.")
    return found


def _without_measures(
    table: Table, found: list[CountColumn], declared: set[str | None], numbers: NumberReader
) -> list[CountColumn]:
    """A pattern also matches what was measured at each visit, such as bmi_3."""
    parts = defaultdict(list)
    for column in found:
        parts[str(column.event)].append(pd.Series(numbers.read(table.frame[column.name]).values).dropna())
    values = {event: pd.concat(own) for event, own in parts.items()}
    some_zero = any((column == 0).any() for column in values.values())
    values = {
        event: column
        for event, column in values.items()
        if not (event in declared and doubt_about(event, column, some_zero, True))
    }
    require_no_doubt(table, {event: column for event, column in values.items() if has_covariate_name(event)})
    table.warnings += [
        f"{quoted(event)} was read as an event type, but {doubt}. If it holds no counts, name those that do with "
        "`counts`."
        for event, column in values.items()
        if len(parts[event]) > 1 and len(column) and (doubt := doubt_about(event, column, some_zero, True))
    ]
    return [column for column in found if column.event in values]


def _matching(table: Table, visits: str) -> list[CountColumn]:
    if visits.count("{time}") != 1 or visits.count("{event}") > 1:
        raise InputError(
            f"`visits` is {quoted(visits)}, but a pattern needs {{time}} once, as in '{{event}}_{{time}}'."
        )

    def matches(pattern: str) -> list[CountColumn]:
        pattern = pattern.replace(r"\{time\}", _TIME).replace(r"\{event\}", "(?P<event>.+?)")
        hits = filter(None, (re.fullmatch(pattern, name, re.IGNORECASE) for name in table.frame.columns))
        return [CountColumn(hit[0], hit.groupdict().get("event"), float(hit["time"])) for hit in hits]

    exact = matches(re.escape(visits))
    # Another separator, or none, is a slip if the event type is known, or if no name has the pattern's own.
    loose = matches("[ _.-]*".join(map(re.escape, re.split(r"[ _.-]+", visits))))
    events, names = {plain(column.event or ""): column.event for column in exact}, {column.name for column in exact}
    slips = [
        column for column in loose if column.name not in names and (not exact or plain(column.event or "") in events)
    ]
    if not (
        found := exact
        + [column._replace(event=events.get(plain(column.event or ""), column.event)) for column in slips]
    ):
        raise InputError(
            f"{table.source} has no column like {quoted(visits)}. Its columns are {listing(table.frame.columns, 30)}."
        )
    if slips:
        table.notes.append(f"Read {listing(column.name for column in slips)} as matching {quoted(visits)}.")
    names = {column.name for column in found}
    if near := [name for name in table.frame.columns if name not in names and _nearly_a_visit(name, names)]:
        table.warnings.append(
            f"{listing(near)} nearly matches `visits`, but was not read as counts. If it holds counts, correct its "
            "name."
        )
    return found


def _nearly_a_visit(name: str, names: set[str]) -> bool:
    def stem(text: str) -> str:
        return plain(re.sub(r"[0-9]", "", text))

    stems = [own for own in map(stem, names) if len(own) > 2]
    return bool(re.search(r"[0-9]", name) and difflib.get_close_matches(stem(name), stems, cutoff=0.8))


def _listed(table: Table, visits: Mapping[str, float] | Mapping[str, Mapping[str, float]]) -> list[CountColumn]:
    columns = []
    for key, value in visits.items():
        for name, time in value.items() if isinstance(value, Mapping) else [(key, value)]:
            if not isinstance(time, int | float | np.number) or not 0 <= time < np.inf:
                raise InputError(
                    f"`visits` gives column {quoted(name)} the time {quoted(time)}, but it must be a number from 0 up."
                )
            columns.append(
                CountColumn(
                    named_column(table, name, "visits"),
                    as_text(key) if isinstance(value, Mapping) else None,
                    float(time),
                )
            )
    if not columns:
        raise InputError("`visits` names no column.")
    return columns
