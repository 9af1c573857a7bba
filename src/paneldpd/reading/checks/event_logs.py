"""What speaks against taking each row for one event."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from paneldpd.errors import InputError, listing, plural, quoted
from paneldpd.reading.checks.steps import Steps, unused_columns
from paneldpd.reading.columns import names
from paneldpd.reading.columns.status import NO_EVENT, has_value
from paneldpd.reading.evidence import FEWEST, LARGE_MAJORITY, MANY, SEVERAL
from paneldpd.reading.roles import BY_NAME, Roles
from paneldpd.reading.table import plain, row_list

_ROWS_AT_A_VISIT = 10  # With more rows than this to each distinct time, the times are a schedule.
_CHANCE_OF_STAND_INS = 0.001  # Below it, single rows did not gather at the ends of follow-up by luck.
_FEWEST_LINES = 2  # One repeat of an id may be a slip.
_EXCESS_OF_COPIES = 4  # Events cluster in time, so copies must be this many times the ties that chance gives.


def counts_beside_a_log(roles: Roles) -> Iterator[str]:
    """Each row was taken for one event, but the rows may be visits."""
    rows = roles.rows
    times = rows.times(roles.columns["end"])
    has_schedule = len(times) >= MANY and len(np.unique(times)) < len(times) / _ROWS_AT_A_VISIT
    everyone_has_rows = np.isfinite(times).all()
    for name in roles.free_in_rows:
        values = rows.values(name)[np.isfinite(rows.values(name))]
        if not len(values) or (values % 1).any() or (values < 0).any() or not rows.varies(name):
            continue
        is_measure = names.has_time_name(name) or names.has_covariate_name(name)
        may_be_visits = values.min() == 0 and (has_schedule or (everyone_has_rows and not is_measure))
        if not (may_be_visits or (names.has_count_name(name) and not is_measure)):
            continue
        message = (
            f"Each row was taken for one event, but column {quoted(name)} may hold counts. If it does, name it with "
            "`counts`. If not, set `event_times`."
        )
        if rows.options.subjects is not None or roles.terminal:  # Those are reasons to name `follow_up` for visits.
            raise InputError(f"{rows.table.source}: {message}")
        yield message
        return


def rows_that_are_no_events(roles: Roles) -> Iterator[str]:
    """Each row was taken for one event, but some may only close follow-up, or stand for a subject with none."""
    rows = roles.rows
    times = rows.times(roles.columns["end"])
    closes = times == rows.times(roles.columns["follow_up"])
    if closes.sum() >= max(FEWEST, LARGE_MAJORITY * rows.subject_count):
        yield (
            "Each row was taken for one event, but nearly every subject has one at the very end of follow-up. If "
            "those rows only close it, remove them. If they are events, set `event_times`."
        )
    is_dated = np.isfinite(times)
    events = np.bincount(rows.codes, is_dated)
    is_alone = events[rows.codes] == 1
    is_at_an_end = closes | (rows.values(roles.columns["end"]) == 0)
    is_stand_in = is_alone & is_at_an_end
    # Among subjects with several rows, this share of the events falls at an end of follow-up by chance.
    usual_share = (is_at_an_end[~is_alone].sum() + 1) / ((~is_alone).sum() + 2)
    p_value = special.bdtrc(is_stand_in.sum() - 1, is_alone.sum(), usual_share)
    if is_dated.all() and is_stand_in.sum() >= SEVERAL and p_value < _CHANCE_OF_STAND_INS:
        yield (
            f"{is_stand_in.sum():,} subjects have a single row, at time 0 or at the very end of follow-up, and each "
            f"was taken for an event: {row_list(rows.table.frame.index[is_stand_in])}. If they had none, leave those "
            "times empty, or name a column of 1 and 0 with `count` beside `follow_up`. If they are events, set "
            "`event_times`."
        )


def lines_of_one_event(roles: Roles, steps: Steps) -> Iterator[str]:
    """Rows that share a subject and a time may be the lines of one claim, or copies that a merge made."""
    rows = roles.rows
    if not roles.lists_events or rows.options.event_id is not None:
        return
    earlier, later = steps.by_time
    is_tie = steps.times[earlier] == steps.times[later]
    for name in unused_columns(roles):
        if name in roles.declared:
            continue
        # An id repeats within a subject's ties and hardly anywhere else, or is a label that no two subjects share.
        keys = pd.DataFrame({"series": steps.series, "id": rows.labels(name).array})
        is_repeat = keys.duplicated() & (keys["id"] != "")
        is_line = is_repeat & keys.assign(time=steps.times).duplicated()
        labelled = keys[keys["id"] != ""].assign(series=rows.codes[keys["id"] != ""]).drop_duplicates()
        is_id = labelled["id"].is_unique and len(labelled) >= MANY and not (rows.values(name) % 1 > 0).any()
        if is_id and not names.has_time_name(name):
            is_line = is_repeat
        if is_line.sum() >= max(_FEWEST_LINES, LARGE_MAJORITY * is_repeat.sum()) and rows.varies(name):
            yield (
                f"{plural(int(is_line.sum()), 'row')} share their subject and {quoted(name)} with another, and "
                f"each was taken for an event: {row_list(rows.table.frame.index[is_line])}. To count them once, set "
                f"`event_id` to {quoted(name)}. If they are separate events, name it with `covariates`."
            )
            return

    is_dated = np.isfinite(steps.times)
    events = np.bincount(steps.series, is_dated)
    ties_by_chance = (events * (events - 1) / 2).sum() / len(np.unique(steps.times[is_dated]))
    if is_tie.sum() >= FEWEST + _EXCESS_OF_COPIES * ties_by_chance and not rows.options.event_times:
        yield (
            f"{is_tie.sum():,} rows are copies of others in subject and time, and each was taken for an event: "
            f"{row_list(rows.table.frame.index[later[is_tie]])}. To count one event at each time, set `event_id` to "
            f"{quoted(steps.end)}. If they are separate events, set `event_times`."
        )


def closing_labels(roles: Roles) -> Iterator[str]:
    """One label may mean that follow-up ended. Of several, one may be death, or an event after all."""
    unexplained = [label for label in roles.closing_labels if plain(label) not in NO_EVENT]
    if roles.terminal:
        unexplained = [
            label for label in unexplained if label.casefold() not in map(str.casefold, roles.terminal.values)
        ]
    if len(roles.closing_labels) < 2 and not any(map(names.has_death_name, unexplained)):
        return
    if unexplained:
        yield (
            f"Column {quoted(roles.columns['event'])} has {listing(unexplained)} only on subjects' last rows, so that "
            "was taken for the end of follow-up and not for an event. If one marks death, name it with `terminal`."
        )


def subjects_left_open(roles: Roles) -> Iterator[str]:
    """Where a label closes most subjects' rows, the others may have lost that row."""
    if not roles.closing_labels or "follow_up" in roles.columns:
        return
    rows = roles.rows
    event = roles.columns["event"]
    closes = rows.labels(event).isin(roles.closing_labels).to_numpy()
    if roles.terminal:
        closes = closes | has_value(rows, event, roles.terminal.values)
    is_open = np.bincount(rows.codes, closes | ~rows.is_listed) == 0
    if not is_open.any():
        return
    message = (
        f"Follow-up was taken to end at the last event for {plural(int(is_open.sum()), 'subject')} with no row that "
        f"closes it: {listing(rows.subjects.cat.categories[is_open], 5)}. If it went on, the rate is too high: add "
        "those rows."
    )
    if roles.terminal:  # They may be those who died.
        rows.table.notes.append(message)
    else:
        yield message


def opening_label(roles: Roles) -> Iterator[str]:
    """An event type that most subjects have once, on their first row, may be the start of follow-up."""
    if roles.counts or "event" not in roles.columns:
        return
    rows = roles.rows
    times = rows.times(roles.columns["end"])
    is_first = times == rows.least(times)[rows.codes]
    labels = rows.labels(roles.columns["event"])
    if (~is_first).sum() < FEWEST or not is_first.any():
        return
    label = labels[is_first].mode()[0]
    has_label = (labels == label).to_numpy()
    is_closing = label in roles.closing_labels
    if (
        not is_closing
        and is_first[has_label].all()
        and has_label.sum() >= max(FEWEST, LARGE_MAJORITY * rows.subject_count)
    ):
        yield (
            f"{quoted(label)} was read as an event, but it comes only on subjects' first rows. If it marks the start "
            "of follow-up, remove those rows, and give their times in a column that `origin` or `entry` names."
        )


def outcomes_as_types(roles: Roles) -> Iterator[str]:
    """In a listing of adverse events, the outcome says how each ended and not what it was."""
    name = roles.columns.get("event")
    if name and roles.is_log and roles.why[name] == BY_NAME and names.key(name) == "outcome":
        yield (
            f"Column {quoted(name)} was taken for the event types. If it only describes the events, name it with "
            "`covariates`. If it does give their types, name it with `event`."
        )
