"""Columns that say how a row ends: at an event, at death, or at the end of follow-up."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, join_words, listing, quoted
from paneldpd.reading.columns.names import find_column, key
from paneldpd.reading.columns.rows import Rows
from paneldpd.reading.evidence import ALL_BUT_SOME, LARGE_MAJORITY, MOST
from paneldpd.reading.table import Table, as_text, plain
from paneldpd.reading.values import MISSING

STATUS_NAMES = ("status", "event", "state")
CENSORING_NAMES = ("censored", "censor", "cens", "cnsr", "iscensored")
NO_EVENT = {
    "0",
    "n",
    "no",
    "false",
    "none",
    "noevent",
    "alive",
    "censored",
    "censor",
    "censoring",
    *map(plain, MISSING),
}
_ENOUGH_ROWS = 6
_MOST_CLOSING_LABELS = 10  # Follow-up ends for a few reasons, so only the commonest labels are tried.
_ROWS_FOR_A_SPLIT = 10  # Beside last rows, a status is 0 where a row was split: in up to one of this many.
_LAST_ROWS_WITH_A_CODE = 4  # Unless its name says status, a column needs this many to show a code.
_MOST_EVENT_CODES = 4  # A column called `event` with more values than this holds counts.


class Terminal(NamedTuple):
    """What the option `terminal` points to."""

    column: str | None  # None if the values are event types or status codes.
    values: list[str]  # There are none if the column is a flag, or holds the time of death.


def parse_terminal(table: Table, given: list[str]) -> Terminal | None:
    if not given:
        return None
    column = find_column(table, given[0])
    if column and len(given) == 1:
        return Terminal(column, [])
    pairs = [text.partition("=") for text in given]
    columns = {find_column(table, name) if sign else None for name, sign, _ in pairs}
    if len(columns) == 1 and None not in columns:
        return Terminal(columns.pop(), [value.strip() for _, _, value in pairs])
    return Terminal(None, given)


def has_value(rows: Rows, name: str, wanted: list[str]) -> Array:
    """Whether each row has one of these, as its text, its number or its label."""
    texts = [text.casefold() for text in wanted]
    found = rows.labels(name)
    matches = found.cat.categories.str.casefold().isin(texts)[found.cat.codes]
    return matches | np.isin(rows.values(name), pd.to_numeric(pd.Series(texts), errors="coerce").dropna())


def end_at_events(counts: Array, is_last: Array) -> bool:
    """Whether nearly every row but a subject's last ends in a single event, and most last rows do not."""
    return _inner_rows_have(counts == 1, is_last) and bool((counts[is_last] == 0).mean() > MOST)


def _inner_rows_have(condition: Array, is_last: Array) -> bool:
    inner = condition[~is_last]
    return bool(len(inner) >= _ENOUGH_ROWS and is_last.any() and inner.mean() >= ALL_BUT_SOME)


def find_status(rows: Rows, end: str, candidates: list[str], terminal: Terminal | None) -> str | None:
    """The column of status codes or words, if the rows end at events."""
    with_code = []
    if terminal and terminal.values:
        allowed = [name for name in candidates if terminal.column in (None, name)]
        with_code = [name for name in allowed if has_value(rows, name, terminal.values).any()]
    by_name = [name for name in candidates if key(name) in STATUS_NAMES]
    if rows.subject_count < len(rows.codes):  # One that never changes is about the subject, as alive or dead is.
        by_name = list(filter(rows.varies, by_name))
        with_code = list(filter(rows.varies, with_code))
    for name in by_name:
        if name in with_code:
            return name

    for name in [*by_name, *with_code]:
        is_last = rows.is_last(end)
        values = rows.values(name)
        # A column called `event` may hold counts, but one called `status` holds codes.
        is_event = values == 1 if key(name) == "event" else values > 0
        if _inner_rows_have(is_event, is_last) and (values[is_last] != 1).mean() > MOST:
            return name
        if np.isnan(values).mean() > MOST and closing_labels(rows, name, end, terminal):
            return name
    return None


def find_censoring_flag(rows: Rows, end: str, candidates: list[str]) -> str | None:
    """A status the other way round: 0 for an event, and 1 at the end of follow-up."""
    for name in candidates:
        if key(name) in CENSORING_NAMES and np.isin(rows.values(name), (0, 1)).all():
            is_last = rows.is_last(end)
            if end_at_events(1 - rows.values(name), is_last) and rows.values(name)[is_last].mean() > LARGE_MAJORITY:
                return name
    return None


def has_several_events(rows: Rows, name: str, terminal: Terminal | None) -> bool:
    """Whether a status has more to it than 0, 1 and the terminal codes."""
    is_plain = np.isin(rows.values(name), (0, 1)) | rows.table.frame[name].map(as_text).str.casefold().isin(MISSING)
    if terminal and terminal.values:
        is_plain |= has_value(rows, name, terminal.values)
    return not is_plain.all()


def closing_labels(rows: Rows, name: str, end: str, terminal: Terminal | None) -> list[str]:
    """The labels that stand for no event: 0 and its like, and those that close most subjects' rows and no others.

    It is empty if the rows do not say when follow-up ended.
    """
    found = rows.labels(name)
    is_last = rows.is_last(end)
    closes = rows.values(name) == 0
    closes |= found.cat.categories.map(plain).isin(NO_EVENT)[found.cat.codes]
    dies = np.zeros(len(found), bool)
    if terminal and terminal.values:
        dies = has_value(rows, name, terminal.values)
    is_closed = np.zeros(rows.subject_count, bool)
    is_closed[rows.codes[(closes | dies) & is_last]] = True

    # An event on the last day also comes last, but its subject has a closing row as well.
    inner_labels = set(found[~is_last])
    for label in found[~closes & ~dies].value_counts().index[:_MOST_CLOSING_LABELS]:
        has_label = (found == label).to_numpy()
        if (
            (~is_last).sum() >= _ENOUGH_ROWS
            and label not in inner_labels
            and not is_closed[rows.codes[has_label]].any()
        ):
            closes |= has_label
            is_closed[rows.codes[has_label]] = True
    if is_closed.mean() <= MOST or (closes | dies).all():
        return []
    return list(found[closes if closes.any() else dies].unique())


def refuse_codes(rows: Rows, name: str, end: str, terminal: Terminal | None, is_named: bool) -> None:
    """Stop if the only column of counts is a status with a code that is not a number of events."""
    values = rows.values(name)
    if terminal and terminal.values and terminal.column in (None, name):
        values = np.where(has_value(rows, name, terminal.values), 0, values)
    if rows.options.event_times is False or rows.options.cumulative:
        return
    if (values < 0).any() and _inner_rows_have(values == 1, rows.is_last(end)):
        raise InputError(
            f"{rows.table.source}: column {quoted(name)} is 1 on most rows and negative on others, so it may hold "
            "codes for an event and the end of follow-up. If so, name it with `event`."
        )
    if not (values > 1).any():
        return
    if (values == 0).sum() > rows.subject_count + len(values) / _ROWS_FOR_A_SPLIT:
        return  # A status is 0 about once for each subject.
    source = rows.table.source
    is_last = rows.is_last(end)
    inner_codes = np.unique(values[~is_last & (values > 0)])
    last_codes = values[is_last & (values > 1)]
    enough = 1 if key(name) in STATUS_NAMES else _LAST_ROWS_WITH_A_CODE
    if _inner_rows_have(values == 1, is_last) and len(inner_codes) == 1 and len(last_codes) >= enough:
        codes = [as_text(code) for code in np.unique(last_codes)]
        raise InputError(
            f"{source}: column {quoted(name)} has {listing(codes)} only on subjects' last rows ({len(last_codes):,} of "
            "them), so that is a code and not a number of events. If it marks death, or another end of all events, "
            f"set `terminal` to {join_words(codes)}. Otherwise recode it, as 1 for an event or 0 for none."
        )

    if not _inner_rows_have(values > 0, is_last) or inner_codes.max() == 1:
        return
    if is_named and len(inner_codes) > 1:  # One number on all the rows but the last is no count, whatever its name.
        return
    closes_otherwise = np.isin(values[is_last], inner_codes).mean() < MOST
    most_codes = _MOST_EVENT_CODES if key(name) == "event" else 1
    if key(name) in ("status", "state") or (closes_otherwise and len(inner_codes) <= most_codes):
        raise InputError(
            f"{source}: column {quoted(name)} has {listing(map(as_text, np.unique(values[values >= 0])), 6)}, which "
            "may be codes and not numbers of events. If they are codes for event types and the end of follow-up, name "
            "it with `event`, and any code for death with `terminal`. If they are counts, name it with `count` and "
            "unset `event_times`."
        )
