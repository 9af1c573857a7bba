"""Rows that the option `exclude` names."""

import numpy as np

from paneldpd.errors import InputError, listing, plural, quoted
from paneldpd.read_options import ReadOptions
from paneldpd.reading.columns.names import named_column
from paneldpd.reading.columns.rows import Rows
from paneldpd.reading.columns.status import has_value
from paneldpd.reading.table import Table


def leave_out_excluded(table: Table, options: ReadOptions, conditions: list[str]) -> None:
    """Each condition is COLUMN=VALUE. With no value, it names the rows in which that column is empty."""
    if not conditions:
        return
    rows = Rows(table, options, table.subject)
    is_excluded = np.zeros(len(table.frame), bool)
    for condition in conditions:
        given, sign, value = condition.partition("=")
        name = named_column(table, given, "exclude")
        matches = has_value(rows, name, [value.strip()])
        if not sign or not matches.any():
            raise InputError(
                f"{table.source}: no row has {quoted(condition)}. Give `exclude` as COLUMN=VALUE. Column "
                f"{quoted(name)} has {listing(rows.labels(name).cat.categories)}."
            )
        is_excluded |= matches
        table.flags.append(name)

    lost = rows.subject_count - len(np.unique(rows.codes[~is_excluded]))
    if lost and options.subjects is None and any(map(rows.varies, table.flags)):
        table.warnings.append(
            f"`exclude` leaves {plural(lost, 'subject')} with no row. If they were followed and had no other events, "
            "give everyone in a table of `subjects`."
        )
    table.leave_out(is_excluded, f"with {listing(conditions)}", table.notes)
