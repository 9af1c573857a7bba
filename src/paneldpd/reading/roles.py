"""Decide each column's role."""

from typing import NamedTuple

from paneldpd import limits
from paneldpd.errors import InputError, listing, quoted
from paneldpd.options import ReadOptions, as_list
from paneldpd.reading import columns
from paneldpd.reading.columns import CountColumn
from paneldpd.reading.table import Table
from paneldpd.reading.values import NumberReader


class Roles(NamedTuple):
    columns: dict[str, str]  # For subject, event, start, end, count and entry, as far as the table has them.
    counts: list[CountColumn]
    others: list[str]  # They may serve as covariates.


def decide_roles(table: Table, options: ReadOptions) -> Roles:
    named = {role: getattr(options, role) for role in columns.ROLES}
    counts, covariates, visits = as_list(options.counts), as_list(options.covariates), options.visits
    covariates = [columns.named_column(table, name, "covariates") for name in covariates]
    counts = list(dict.fromkeys(columns.named_column(table, name, "counts") for name in counts))
    found = [CountColumn(name, name) for name in counts] if visits is None else columns.visit_columns(table, visits)
    wanted = (
        ["subject", "event", "entry"]
        if visits is not None
        else ["subject", "start", "end", "entry"]
        if counts
        else list(named)
    )
    if found and all(column.event for column in found) and "event" in wanted:
        wanted.remove("event")
    if idle := [role for role, name in named.items() if name is not None and role not in wanted]:
        raise InputError(f"`{idle[0]}` has no use beside `{'counts' if visits is None else 'visits'}`. Leave one out.")
    roles = columns.find_roles(
        table, {role: named[role] for role in wanted}, [*covariates, *(column.name for column in found)]
    )
    columns.require_roles(table, roles, ["subject", "end"] if visits is None else ["subject"])
    numbers = NumberReader(table, options.decimal, table.frame.columns.drop(roles["subject"]))

    if not found:
        if "event" in roles and named["event"] is None and not columns.is_event_column(table, roles, numbers):
            del roles["event"]
        if "event" in roles:
            columns.require_roles(table, roles, ["count"])
            found = [CountColumn(roles["count"], None)]
        else:
            names = [roles["count"]] if named["count"] else columns.infer_counts(table, roles, covariates, numbers)
            found = [CountColumn(name, name) for name in names]
            roles.pop("count", None)
    if "event" not in roles:
        found = [column._replace(event=column.event or "count") for column in found]
    if any(role != name for role, name in roles.items()) or "count" not in roles:
        parts = [f"{role} {quoted(name)}" for role, name in roles.items() if role != "count"]
        table.notes.append(f"Columns: {', '.join(parts)}; counts {listing(column.name for column in found)}.")
    if len(table.frame) * len(found) > limits.COUNTS:
        raise InputError(f"{table.source} has more than {limits.COUNTS:,} counts, which is the limit.")
    used = {*roles.values(), *(column.name for column in found)}
    return Roles(roles, found, [name for name in table.frame.columns if name not in used])
