"""What speaks against the column that was taken for the time, or against the way it was read."""

from collections.abc import Iterator

import numpy as np

from paneldpd.errors import InputError, listing, quoted
from paneldpd.reading.checks.steps import Steps, unused_columns
from paneldpd.reading.columns import names
from paneldpd.reading.dates import holds_dates
from paneldpd.reading.evidence import (
    ALL_BUT_SLIPS,
    ALL_BUT_SOME,
    FEWEST,
    LARGE_MAJORITY,
    MANY,
    MOST,
    ROUNDING,
    SAMPLE,
    SEVERAL,
)
from paneldpd.reading.roles import BY_NAME, NUMBERING, Roles

_MOST_VISITS = 50
_SHARE_OF_UNIT_GAPS = 0.6  # The other gaps may be real ones, where a period is missing.
_SHARE_THAT_DISAGREE = 0.2  # Two clocks that differ for fewer subjects than this have slips, not different meanings.
_FALLS_OF_A_CLOCK = 0.02  # A column that the file is sorted by falls at fewer steps than this.
_FEWEST_FALLS = 0.15  # Gap times fall at about half the steps. Below this share the rows are sorted, with slips.
_MOST_FALLS = 0.85  # Above this share they are sorted from the latest down.
_TIMES_FOR_A_VISIT = 1.5  # A schedule has hardly more distinct times than one subject has rows.


def unit_gaps(roles: Roles, steps: Steps) -> Iterator[str]:
    """Periods such as 1 to 3 and 4 to 6 include their first unit, which (start, end] leaves out."""
    if "start" not in roles.columns or roles.rows.options.gap_times:
        return
    earlier, later = steps.by_time
    start = roles.columns["start"]
    gaps = roles.rows.times(start)[later] - roles.rows.times(roles.columns["end"])[earlier]
    if (gaps == 1).sum() >= FEWEST and (gaps == 1).mean() > _SHARE_OF_UNIT_GAPS and not (gaps == 0).any():
        yield (
            f"Each interval starts exactly 1 after the one before it ends, and that unit was taken as not at risk. If "
            f"the periods include their first day or month, subtract 1 from column {quoted(start)}."
        )


def unused_start(roles: Roles, steps: Steps) -> Iterator[str]:
    """A column that always lies between a row's end and the one before may be its start, after a gap or late entry."""
    rows = roles.rows
    if "start" in roles.columns or roles.is_log or rows.options.gap_times or len(steps.later) < FEWEST:
        return
    earlier, later = steps.by_time
    has_entry = "entry" in roles.columns or rows.options.origin is not None
    entry = [roles.columns["entry"]] if "entry" in roles.columns else []
    for name in [*entry, *unused_columns(roles)]:
        if name in roles.declared or roles.why.get(name) == NUMBERING or names.key(name) in names.VISIT_NUMBERS:
            continue
        starts = rows.times(name)
        if not (starts <= steps.times)[rows.is_listed].all() or (starts < steps.times).mean() < LARGE_MAJORITY:
            continue
        gaps = starts[later] - steps.times[earlier]
        enters_late = not has_entry and (rows.least(starts) > 0).any()
        if (gaps >= 0).all() and (gaps.any() or enters_late):
            yield (
                f"Each interval was taken to start where the one before ended, but column {quoted(name)} may be its "
                "start, with late entry or gaps. If so, name it with `start`. If not, name it with `covariates`."
            )
            return


def labelled_times(roles: Roles, steps: Steps) -> Iterator[str]:
    """Codes such as 1, 2, 3 were taken for times, but their labels may be Month 1, Month 3, Month 6."""
    rows = roles.rows
    times, first_rows = np.unique(steps.times[:SAMPLE], return_index=True)
    if not SEVERAL <= len(times) <= _MOST_VISITS or (np.diff(times) != 1).any():
        return
    for name in [steps.end, *unused_columns(roles)]:
        texts = rows.table.labelled(name).iloc[first_rows].astype(str)
        numbers = texts.str.extract(r"(\d+(?:\.\d+)?)", expand=False).astype(float).to_numpy()
        gaps = np.diff(numbers[np.isfinite(numbers)])
        are_times = len(gaps) >= 2 and (gaps > 0).all() and texts.map(names.has_time_name).mean() > MOST
        if are_times and np.ptp(gaps) > 0:
            yield (
                f"The times are the codes in column {quoted(steps.end)}, which are evenly spaced, but column "
                f"{quoted(name)} calls them {listing(texts, 4)}. Put the real times in a column, and name it with "
                "`end`."
            )
            return


def gaps_out_of_order(roles: Roles, steps: Steps) -> Iterator[str]:
    """Gap times are added up in the file's order, so that must be the order in time."""
    rows = roles.rows
    for name in unused_columns(roles):
        if roles.why.get(name) == NUMBERING or names.key(name) in names.VISIT_NUMBERS:
            falls = rows.values(name)[steps.later] < rows.values(name)[steps.earlier]
            if falls.any():
                yield (
                    f"Gap times were added up in the file's order, but column {quoted(name)} falls "
                    f"({steps.place(steps.later[falls])}). Sort each subject's rows by time."
                )
                return
    if len(roles.counts) == 1:
        status = rows.values(roles.counts[0].name)
        closes_early = status[steps.earlier] == 0
        closings = np.bincount(rows.codes, status == 0)
        if closes_early.any() and closings.max() == 1 and closings.mean() > MOST and len(closings) >= 2 * FEWEST:
            yield (
                "Gap times were added up in the file's order, but a row that ends follow-up is not its subject's last "
                f"({steps.place(steps.earlier[closes_early])}). Sort each subject's rows by time."
            )


def rival_time(roles: Roles, steps: Steps) -> str | None:
    """Another column orders the visits otherwise than the chosen time does, or is the real time of numbered visits."""
    rows = roles.rows
    if roles.is_log:
        return None
    is_chosen_by_name = roles.why[steps.end] == BY_NAME
    if _is_visit_number(roles, steps):
        _require_real_time(roles, steps)
    earlier, later = steps.by_time
    for name in unused_columns(roles):
        is_dated = holds_dates(rows.table.frame[name])
        is_usual = names.has_name_of(name, "end")
        if not (is_usual or is_dated):
            continue
        rival = rows.times(name)
        disagrees = rival[later] < rival[earlier]
        disagreeing = len(np.unique(rows.codes[later[disagrees]]))
        if disagreeing < max(SEVERAL, _SHARE_THAT_DISAGREE * len(np.unique(rows.codes[later]))):
            continue
        rival_steps = rival[steps.later] - rival[steps.earlier]
        follows_the_file = (rival_steps < 0).mean() < _FALLS_OF_A_CLOCK
        is_its_gap = (np.abs(rival_steps - steps.times[steps.later]) <= 1).mean() > ALL_BUT_SOME and is_dated
        # A month or a day of the week starts again, so it says nothing unless the file keeps to it.
        is_a_clock = is_usual and (is_dated or names.key(name) in (*names.VISIT_NUMBERS, "year"))
        if not (is_its_gap or is_a_clock or (follows_the_file and steps.are_arranged)):
            continue
        message = (
            f"The times in column {quoted(steps.end)} do not rise with column {quoted(name)} "
            f"({steps.place(later[disagrees])}). Name the time since the origin, or the date, with `end`. If each time "
            "is since the previous row, set `gap_times`. If it restarts each year, give a date."
        )
        if is_chosen_by_name and (is_its_gap or (is_a_clock and follows_the_file)):
            raise InputError(f"{rows.table.source}: {message}")
        return message
    return None


def _is_visit_number(roles: Roles, steps: Steps) -> bool:
    """Whether the column that its name made the time only numbers the visits."""
    if roles.why[steps.end] != BY_NAME or not names.key(steps.end).startswith(("visit", *names.VISIT_NAMES)):
        return False
    if holds_dates(roles.rows.table.frame[steps.end]):
        return False
    return bool((np.diff(np.unique(steps.times[np.isfinite(steps.times)])) == 1).all())


def unused_gaps(roles: Roles, steps: Steps) -> str | None:
    """Numbered visits are taken as evenly spaced, while a column may hold the time between them."""
    rows = roles.rows
    if not _is_visit_number(roles, steps):
        return None
    for name in unused_columns(roles):
        lengths = rows.values(name)
        if name in roles.declared or not names.has_time_name(name) or names.has_name_of(name, "end"):
            continue
        if (lengths > 0).mean() > MOST and not (lengths[steps.later] <= 0).any() and rows.varies(name):
            return (
                f"{quoted(steps.end)} numbers the visits, so they were taken as evenly spaced. If {quoted(name)} is "
                "the time since the previous visit, name it with `end` and set `gap_times`. If not, name it with "
                "`covariates`."
            )
    return None


def _require_real_time(roles: Roles, steps: Steps) -> None:
    """A visit's number is a poor time where the table has the real one."""
    rows = roles.rows
    visit = steps.times
    earlier, later = steps.by_time
    rises = visit[later] > visit[earlier]
    earlier = earlier[rises]
    later = later[rises]
    for name in unused_columns(roles):
        if name in roles.declared or roles.why.get(name) == NUMBERING or names.has_covariate_name(name):
            continue
        paces = (rows.values(name)[later] - rows.values(name)[earlier]) / (visit[later] - visit[earlier])
        is_dated = holds_dates(rows.table.frame[name]) and rows.varies(name)
        rises_unevenly = len(paces) and (paces > 0).all() and np.ptp(paces) > 0
        if is_dated or (rises_unevenly and (names.has_time_name(name) or len(paces) >= MANY)):
            raise InputError(
                f"{rows.table.source}: {quoted(steps.end)} numbers the visits, and {quoted(name)} may be their real "
                "time. Name the one to use with `end`."
            )


def falling_times(roles: Roles, steps: Steps) -> str | None:
    """Gap times go up and down within a subject. So do shuffled rows, but those seldom keep a subject together."""
    rows = roles.rows
    if rows.options.gap_times is not None or "start" in roles.columns or holds_dates(rows.table.frame[steps.end]):
        return None
    if steps.falls.sum() < FEWEST or not _FEWEST_FALLS < steps.falls.mean() < _MOST_FALLS:
        return None
    finding = f"The times in column {quoted(steps.end)} fall within subjects ({steps.place(steps.later[steps.falls])})"
    advice = "If each is the time since the previous row, set `gap_times`. If the rows are only out of order, unset it."
    if _closes_in_file_order(roles, steps):
        raise InputError(
            f"{rows.table.source}: {finding}, though only a subject's last row ends without an event. {advice}"
        )
    if roles.is_log:
        totals = np.bincount(rows.codes, np.nan_to_num(steps.times))
        fit_as_gaps = (totals[rows.codes] <= rows.times(roles.columns["follow_up"]) * (1 + ROUNDING)).all()
        return f"{finding}, and add up to no more than follow-up. {advice}" if fit_as_gaps else None
    earlier, later = steps.by_time
    repeats = (steps.times[earlier] == steps.times[later]).any()
    is_a_schedule = not repeats and len(np.unique(steps.times)) <= _TIMES_FOR_A_VISIT * np.bincount(steps.series).max()
    if is_a_schedule or not steps.are_arranged:
        return None
    return f"{finding}, so the rows were sorted. {advice}"


def _closes_in_file_order(roles: Roles, steps: Steps) -> bool:
    rows = roles.rows
    if len(roles.counts) == 1:
        is_event = rows.values(roles.counts[0].name) == 1
    elif roles.closing_labels:
        is_event = ~rows.table.labelled(roles.columns["event"]).astype(str).isin(roles.closing_labels).to_numpy()
    else:
        return False
    closing = ~is_event[steps.later]
    return bool(is_event[steps.earlier].mean() > ALL_BUT_SLIPS and (closing & steps.falls).sum() >= FEWEST)
