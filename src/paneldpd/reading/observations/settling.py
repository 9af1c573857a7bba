"""Roles and rows together: the roles show which rows are no observations, and are decided again without them."""

from dataclasses import replace

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, quoted
from paneldpd.read_options import ReadOptions
from paneldpd.reading.columns.names import named_column
from paneldpd.reading.conventions import adam
from paneldpd.reading.observations.totals import find_totals
from paneldpd.reading.roles import Roles, decide_roles
from paneldpd.reading.table import Table, is_blank


def settle_roles(table: Table, options: ReadOptions) -> Roles:
    try:
        roles = decide_roles(replace(table, notes=[*table.notes], warnings=[*table.warnings]), options)
    except InputError as error:
        raise InputError(adam.whole_command(table, options) or str(error)) from None
    is_total = find_totals(roles)
    is_line = _further_lines(roles)
    if is_total.any():
        table.leave_out(is_total, "with the sums of other rows or a like summary", table.warnings)
    elif is_line.any():
        table.leave_out(is_line, f"with the same {quoted(options.event_id)} as an earlier one", table.notes)
    else:
        return roles
    return settle_roles(table, options)


def _further_lines(roles: Roles) -> Array:
    """Of a subject's rows that share an `event_id` and an event type, all but the earliest."""
    rows = roles.rows
    is_line = np.zeros(len(rows.codes), bool)
    if rows.options.event_id is None:
        return is_line
    if not roles.lists_events:
        raise InputError(f"{rows.table.source}: `event_id` needs a row for each event, and `follow_up`.")
    name = named_column(rows.table, rows.options.event_id, "event_id")
    keys = [name, *(roles.columns[role] for role in ("subject", "event") if role in roles.columns)]
    order = np.argsort(rows.times(roles.columns["end"]), kind="stable")
    is_line[order] = rows.table.frame.iloc[order].duplicated(keys)
    return is_line & ~is_blank(rows.table.frame[name])
