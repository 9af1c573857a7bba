"""What in the table contradicts the roles that its columns were given.

These come before the intervals are built, since sorting would hide the file's own order.
"""

from collections.abc import Iterator

import numpy as np

from paneldpd.errors import InputError, quoted
from paneldpd.reading.checks import event_logs, subjects, time_column
from paneldpd.reading.checks.steps import Steps, unused_columns
from paneldpd.reading.columns import names
from paneldpd.reading.conventions import adam
from paneldpd.reading.evidence import ALL_BUT_SLIPS, FEWEST, SEVERAL
from paneldpd.reading.observations.flags import unobserved_rows
from paneldpd.reading.roles import BY_NAME, Roles


def check_roles(roles: Roles) -> list[str]:
    """The warnings."""
    _refuse_flag_as_entry(roles)
    if "end" not in roles.columns:
        return list(subjects.odd_labels(roles))
    _refuse_length_as_count(roles)
    steps = Steps(roles)
    warnings = [
        *time_column.unit_gaps(roles, steps),
        *time_column.unused_start(roles, steps),
        *time_column.labelled_times(roles, steps),
        *event_logs.closing_labels(roles),
        *event_logs.subjects_left_open(roles),
        *event_logs.opening_label(roles),
        *event_logs.outcomes_as_types(roles),
        *event_logs.lines_of_one_event(roles, steps),
        *adam.unused_flags(roles.rows, roles.has_count & (steps.times > 0)),
        *_unobserved_visits(roles, steps),
        *subjects.odd_labels(roles),
    ]
    if roles.is_log and not roles.rows.options.event_times:
        warnings += [*event_logs.counts_beside_a_log(roles), *event_logs.rows_that_are_no_events(roles)]
    if roles.rows.options.gap_times:
        return [*warnings, *time_column.gaps_out_of_order(roles, steps)]
    if not len(steps.later):
        return [*warnings, *subjects.rival_subjects(roles, steps)]
    # One fault can show in several of these ways, so the first is enough.
    explanations = (
        subjects.reused_ids,
        time_column.rival_time,
        subjects.restarts,
        time_column.falling_times,
        time_column.unused_gaps,
    )
    for explain in explanations:
        explanation = explain(roles, steps)
        if explanation:
            return [*warnings, explanation]
    return warnings


def _unobserved_visits(roles: Roles, steps: Steps) -> Iterator[str]:
    rows = roles.rows
    for name in (*unused_columns(roles), *filter(roles.has_vague_name, roles.columns.values())):
        if name in roles.declared:
            continue
        finding = unobserved_rows(rows, name, [column.name for column in roles.counts], steps.end, roles.has_count)
        if finding:
            yield f"Column {quoted(name)} {finding}."
            return


def _refuse_flag_as_entry(roles: Roles) -> None:
    name = roles.columns.get("entry")
    if name is None or roles.why[name] != BY_NAME or names.has_time_name(name) or names.key(name) == "entry":
        return
    values = roles.rows.values(name)
    if np.isin(values, (0, 1)).all() and values.any():
        raise InputError(
            f"{roles.rows.table.source}: column {quoted(name)} has only 0 or 1, so it may be a flag and not the time "
            "of entry. Name it with `covariates` or `entry`."
        )


def _refuse_length_as_count(roles: Roles) -> None:
    if "start" not in roles.columns:
        return
    rows = roles.rows
    start = roles.columns["start"]
    end = roles.columns["end"]
    lengths = rows.times(end) - rows.times(start)
    if len(lengths) < 2 * FEWEST or not np.ptp(lengths) > 1:
        return
    for column in roles.counts:
        excess = rows.values(column.name) - lengths
        if max((excess == 0).mean(), (excess == 1).mean()) > ALL_BUT_SLIPS and len(np.unique(lengths)) > SEVERAL:
            raise InputError(
                f"{rows.table.source}: column {quoted(column.name)} equals {quoted(end)} less {quoted(start)}, so it "
                f"is a length of time and not a count. If each row is one episode, name {quoted(start)} with `end`, "
                f"{quoted(end)} with `resume`, and the column with each subject's end of follow-up with `follow_up`."
            )
