"""The columns that have no role, as numbers or categories that a model can use."""

import numpy as np
import pandas as pd

from paneldpd.errors import join_words, listing, quoted
from paneldpd.panel import PLAIN_COLUMNS
from paneldpd.reading.columns.rows import Rows, varies_within
from paneldpd.reading.roles import Roles
from paneldpd.reading.table import as_text
from paneldpd.reading.values import MISSING, distinct_texts, labels

_EXACT_INTEGERS = 2**53  # Beyond it, a float loses the last digits.


def panel_name(name: str) -> str:
    """A column's name in the panel, where five are taken."""
    return f"{name}_" if name in PLAIN_COLUMNS else name


def other_columns(roles: Roles) -> pd.DataFrame:
    """A row for each of the table's."""
    rows = roles.rows
    table = rows.table
    others = {}
    carried = []
    of_events = []
    partly_labelled: list[str] = []
    for name in roles.others:
        column = _with_labels(rows, name, partly_labelled)
        column = _typed(column, rows)
        if roles.is_log and name not in roles.declared and varies_within(column, rows.codes):
            of_events.append(name)
            continue
        if column.hasnans and column.nunique() > 1 and not varies_within(column, rows.codes):
            filled = column.groupby(rows.codes).transform("first")
            if filled.count() > column.count():
                carried.append(name)
            column = filled
        others[panel_name(name)] = column

    for name in table.frame.columns.intersection(table.unusable):
        table.notes.append(f"Left out column {quoted(name)}, which {table.unusable[name]}")
    if carried:
        table.notes.append(f"Each subject's one value of {listing(carried)} was carried to its other rows.")
    if of_events:
        table.notes.append(f"Left out {listing(of_events)}, which describe the events and not the time at risk.")
    if partly_labelled:
        table.warnings.append(
            f"Only some values have labels, so the codes were read as numbers: {join_words(partly_labelled)}. If one "
            "means unknown, list it in `missing_values`."
        )
    return pd.DataFrame(others, table.frame.index, copy=False)


def _with_labels(rows: Rows, name: str, partly_labelled: list[str]) -> pd.Series:
    """Categories in the order of their codes, if every code has a label. Otherwise the labels go to the list."""
    column = rows.numbers.without_codes(rows.table.frame[name])
    value_labels = rows.table.value_labels.get(name)
    if not value_labels:
        return column
    codes = set(column.dropna())
    labelled_codes = sorted(codes & set(value_labels))
    if codes and len(labelled_codes) == len(codes):
        levels = dict.fromkeys(value_labels[code] for code in labelled_codes)
        return column.map(value_labels).astype(pd.CategoricalDtype(list(levels)))
    partly_labelled += [f"{as_text(code)} in {quoted(name)} ({quoted(value_labels[code])})" for code in labelled_codes]
    return column


def _typed(column: pd.Series, rows: Rows) -> pd.Series:
    """Numbers if every value is one, and otherwise categories. Missing values stay missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = dict.fromkeys(filter(None, map(as_text, column.cat.categories)))
        return labels(column).cat.set_categories(list(order)).cat.remove_unused_categories()
    numbers = rows.numbers
    found = numbers.read(column)
    if not (found.unreadable | found.ambiguous).any():
        return pd.Series(found.values, column.index, copy=True)  # The numbers may be the caller's own.

    is_as_written = not numbers.missing_codes and column.name not in rows.table.value_labels
    levels = rows.labels(str(column.name)) if is_as_written else labels(column)
    empty_texts = MISSING if numbers.missing_codes is None else {""}
    empty_levels = [level for level in levels.cat.categories if level.casefold() in empty_texts]
    if empty_levels:
        levels = levels.cat.remove_categories(empty_levels)
    if {level.casefold() for level in levels.cat.categories} <= {"true", "false"}:
        return levels.map(lambda level: float(level.casefold() == "true"), na_action="ignore").astype(float)
    return levels


def spellings(roles: Roles, others: pd.DataFrame) -> dict[str, dict[str, str]]:
    """Each subject's text, for columns whose numbers would merge labels: 1.1 and 1.10, or ids of 18 digits."""
    rows = roles.rows
    found = {}
    for name in roles.others:
        written = rows.table.frame[name]
        numbers = others.get(panel_name(name))
        if numbers is None or numbers.dtype != float or written.dtype.kind in "fb":
            continue
        if written.dtype.kind in "iu" and numbers.abs().max() < _EXACT_INTEGERS:
            continue
        has_number = np.isfinite(rows.values(name)) & numbers.notna().to_numpy()
        codes, texts = distinct_texts(written[has_number])
        if len(set(texts)) == numbers.nunique():
            continue
        row_texts = pd.Series(np.array(texts, object)[codes])
        if not varies_within(row_texts, rows.codes[has_number]):
            found[panel_name(name)] = dict(zip(rows.subjects[has_number], row_texts, strict=True))
            rows.table.notes.append(
                f"Column {quoted(name)} has values that differ only as text. As clusters they stay apart, but as a "
                "covariate they are equal numbers."
            )
    return found
