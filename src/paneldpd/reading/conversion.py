"""Convert each column as its role demands, and stack the counts."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, join_words, listing, quoted
from paneldpd.options import ReadOptions
from paneldpd.panel import PLAIN_COLUMNS
from paneldpd.reading import values
from paneldpd.reading.columns import varies_within
from paneldpd.reading.roles import Roles
from paneldpd.reading.table import Problems, Table, as_text, plain
from paneldpd.reading.times import Times, read_times

_SUMMARY = re.compile(r"(grand|sub)?totals?|sum|mean|average|overall")


class Values(NamedTuple):
    cells: pd.DataFrame  # A row for each count. Without a column of starts, `start` is the subject's entry.
    others: pd.DataFrame  # A row for each of the table's.
    has_starts: bool
    first_visit_is_entry: bool
    problems: Problems  # They wait for those of the intervals, so that one error lists them all.


def convert(table: Table, roles: Roles, options: ReadOptions) -> Values:
    name = roles.columns.get("subject")
    numbers = values.NumberReader(table, options, [other for other in table.frame.columns if other != name])
    subjects = values.labels(
        table.labelled(name) if name else pd.Series(np.arange(len(table.frame)) + 1, table.frame.index)
    )
    codes, problems = subjects.cat.codes.to_numpy(), Problems(table.source, subjects)
    problems.add_values(subjects, subjects == "", "", "Every row needs its subject.")
    if _SUMMARY.fullmatch(plain(subjects.iloc[-1])):
        problems.add(
            subjects.index[-1:],
            lambda _: "it looks like a summary of the rows above",
            "Remove it, or rename the subject.",
        )
    times = read_times(table, roles.columns, codes, numbers, problems, options)
    cells = (_stack if roles.counts else _log_of_events)(table, roles, subjects, times, numbers, problems)
    cells = cells.iloc[np.lexsort((cells["end"], cells["event"].cat.codes, cells["subject"].cat.codes))]
    _check_event_types(cells["event"].cat.categories, table.source)
    others = _other_columns(table, roles, codes, numbers)
    return Values(cells, others, "start" in times.by_role, times.first_visit_is_entry, problems)


def _other_columns(table: Table, roles: Roles, subjects: Array, numbers: values.NumberReader) -> pd.DataFrame:
    others, carried, coded = {}, [], []
    for name in roles.others:
        column, labels = numbers.without_codes(table.frame[name]), table.labels.get(name, {})
        if labels and (seen := set(column.dropna())) & set(labels):
            if seen <= set(labels):
                column = column.map(labels).astype(
                    pd.CategoricalDtype(list(dict.fromkeys(labels[code] for code in sorted(seen))))
                )
            else:
                coded += [
                    f"{as_text(code)} in {quoted(name)} ({quoted(labels[code])})" for code in sorted(seen & set(labels))
                ]
        column = values.covariate(column, numbers)
        if column.hasnans and column.nunique() > 1 and not varies_within(column, subjects):
            filled = column.groupby(subjects).transform("first")
            carried += [name] * bool(filled.count() > column.count())
            column = filled
        others[f"{name}_" if name in PLAIN_COLUMNS else name] = column
    if carried:
        table.notes.append(f"Each subject's one value of {listing(carried)} was carried to its other rows.")
    if coded:
        table.warnings.append(
            f"Only some values have labels, so the codes were read as numbers: {join_words(coded)}. If one means "
            "unknown, list it in `missing_values`."
        )
    return pd.DataFrame(others, table.frame.index)


def _cells(subjects: pd.Series, events: pd.Categorical, times: Times, end: Array, counts: Array) -> pd.DataFrame:
    """The table's rows, repeated as often as `counts` needs."""
    repeats, start = (
        len(counts) // len(subjects),
        times.by_role.get("start", times.by_role.get("entry", np.zeros(len(subjects)))),
    )
    subject = pd.Categorical.from_codes(np.tile(subjects.cat.codes, repeats), dtype=subjects.dtype)
    columns = {"subject": subject, "event": events, "start": np.tile(start, repeats), "end": end, "count": counts}
    return pd.DataFrame(columns, pd.Index(np.tile(subjects.index, repeats), name="row"))


def _stack(
    table: Table, roles: Roles, subjects: pd.Series, times: Times, numbers: values.NumberReader, problems: Problems
) -> pd.DataFrame:
    """A row for each count."""
    if "event" in roles.columns:
        events = values.labels(table.labelled(roles.columns["event"]))
        problems.add_values(events, events == "", "", "Every row needs its event type.")
        codes = np.tile(events.cat.codes, len(roles.counts))
    else:
        events = values.labels(pd.Series([column.event for column in roles.counts]))
        codes = np.repeat(events.cat.codes.to_numpy(), len(subjects))
    ends = [times.by_role["end"] if column.time is None else column.time - times.origin for column in roles.counts]
    counts = [_read_counts(table, column.name, numbers, problems) for column in roles.counts]
    kinds = pd.Categorical.from_codes(codes, dtype=events.dtype)
    return _cells(subjects, kinds, times, np.concatenate(ends), np.concatenate(counts))


def _log_of_events(
    table: Table, roles: Roles, subjects: pd.Series, times: Times, numbers: values.NumberReader, problems: Problems
) -> pd.DataFrame:
    """A count of 1 for each row that has a time, and one of 0 at the end of follow-up."""
    if times.first_visit_is_entry:
        raise InputError(f"{table.source}: events have dates, so say when follow-up began, with `entry` or `origin`.")
    when, until, limit = times.by_role["end"], times.by_role["follow_up"], table.frame[roles.columns["follow_up"]]
    differs = until > pd.Series(until).groupby(subjects.cat.codes.to_numpy()).transform("min").to_numpy()
    problems.add_values(
        limit, differs, "differs from the subject's other rows", "Give each subject one end of follow-up."
    )
    problems.add_values(limit, when > until, "comes before the row's event", "Correct one of the two.")
    happened = np.isfinite(when)
    if not happened.any():
        raise InputError(f"{table.source} has no events: column {quoted(roles.columns['end'])} is empty.")
    events = table.labelled(roles.columns["event"]) if "event" in roles.columns else pd.Series("event", subjects.index)
    events = values.labels(events.astype(object).where(happened, events[happened].iloc[0]))
    problems.add_values(events, events == "", "", "Every event needs its type.")
    kinds = pd.Categorical.from_codes(np.tile(events.cat.codes, 2), dtype=events.dtype)
    return _cells(
        subjects, kinds, times, np.append(np.where(happened, when, until), until), np.append(happened, 0 * until)
    )


def _check_event_types(events: pd.Index, source: str) -> None:
    if len(events) > limits.EVENT_TYPES:
        raise InputError(
            f"{source} has {len(events):,} event types, over the limit of {limits.EVENT_TYPES}. Is `event` "
            "the right column?"
        )
    alike = events[events.str.normalize("NFKC").str.casefold().duplicated(keep=False)]
    if len(alike):
        raise InputError(
            f"{source}: the event types {listing(alike)} differ only in letter case or character width. Spell each "
            "type one way."
        )


def _read_counts(table: Table, name: str, numbers: values.NumberReader, problems: Problems) -> Array:
    column = numbers.without_codes(table.frame[name])
    spanned = column.index.isin(table.merged.get(name, []))
    problems.add_values(column, spanned, "is merged with the row above", "Give each visit its own count.")
    counts = numbers.checked(
        column, problems, "Give a whole number, 0 for none. If it means not observed, list it in `missing_values`."
    )
    for code, label in table.labels.get(name, {}).items():
        # A label on a count that has a neighbour just below, such as 1 for "Once", only names the number.
        if isinstance(code, int | float) and code > 0 and not (counts == code - 1).any():
            remedy = "If it means not observed, list it in `missing_values`. Otherwise remove the label."
            problems.add_values(column, counts == code, f"is labelled {quoted(label)}", remedy)
    problems.add_values(
        column, counts < 0, "is negative", "Correct it, or list it in `missing_values` if it is a code."
    )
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
