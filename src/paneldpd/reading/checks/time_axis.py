"""Times that do not count from the start of follow-up, or that lie far from the rest."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, quoted
from paneldpd.reading.checks.codes import is_code
from paneldpd.reading.conversion import Values
from paneldpd.reading.evidence import MANY, ROUNDING, SAMPLE, SEVERAL
from paneldpd.reading.intervals.cells import follows_on
from paneldpd.reading.roles import Roles
from paneldpd.reading.table import as_text, row_list

_FEWEST_SUBJECTS = 10
_DISTANT_START = 15  # Nobody enters this many times the study's length after its origin.
_ENOUGH_EVENTS = 10  # Fewer may bunch by chance.
_LAST_TENTH = 0.9  # No plausible trend puts every event after this share of the time.
_LONG_FIRST_INTERVAL = 5  # Times the usual length. Schedules seldom begin with their longest gap.
_SHORTFALL_OF_EVENTS = 4  # Its rate must also be this many times lower than later ones.
_IMPOSSIBLE_FIRST_INTERVAL = 25  # Times the usual length. Beyond it the warning becomes an error.
_SHORT_FIRST_INTERVAL = 15  # The usual length is this many times its own, as with day 1 before monthly visits.
_COMPARABLE_COUNTS = 0.5  # Yet it holds this share of a later interval's events.
_UNITS_APART = 4  # The nearest units, weeks and months, differ by more than this factor.
_SUBJECTS_FOR_A_CODE = 5  # At most one in this many has a code for a time.
_LEAST_SHARED_CODE = 77  # A smaller time that many subjects have is taken at its word.
_LEAST_JUMP = 1.3  # A far time is at least this many times the last of the rest.
_JUMP_TO_A_CODE = 3  # A 99 within this many times the last of the rest may be a real time.
_SUBJECTS_FOR_A_SLIP = 20  # At most one in this many has a mistyped time.
_JUMP_TO_A_SLIP = 2.5  # Times the last of the rest, which even exponential follow-up seldom gives.
_SPREADS_TO_A_SLIP = 10  # It also lies this many times the top quarter's range beyond them.
_ROWS_FOR_A_FALL = 50  # With more than one fall in this many rows, the file has no order to break.


def check_origin(cells: pd.DataFrame, roles: Roles, exact_times: bool) -> Iterator[str]:
    """Calendar years and serial dates do not count from the start of follow-up."""
    if roles.rows.options.origin is not None:
        return
    where = f"column {quoted(roles.columns['end'])}" if "end" in roles.columns else "`visits`"
    first = cells["start"].min()
    last = cells["end"].max()
    if first > _DISTANT_START * (last - first):
        own_origin = quoted(roles.columns.get("start") or roles.columns.get("entry"))
        yield (
            f"The times in {where} run from {first:g} to {last:g}, like calendar years or serial dates, but the "
            f"baseline counts time from 0. Set `origin` to when follow-up began: {first:g}, or a column such as "
            f"{own_origin} for each subject's own. Set it to 0 to keep them."
        )
    elif (
        exact_times
        and cells["count"].sum() >= _ENOUGH_EVENTS
        and cells["end"][cells["count"] > 0].min() > _LAST_TENTH * last
    ):
        yield f"Every event in {where} is in the last tenth of the time from 0. Set `origin` to when follow-up began."
    if not exact_times:
        yield from _first_interval(cells.head(SAMPLE), where, roles.rows.table.source)


def _first_interval(cells: pd.DataFrame, where: str, source: str) -> Iterator[str]:
    """One that is far longer or shorter than the others should hold far more or fewer events."""
    start = cells["start"].to_numpy()
    end = cells["end"].to_numpy()
    counts = cells["count"].to_numpy()
    is_first = ~follows_on(cells) & (start == 0)
    if not is_first.any() or is_first.all():
        return
    usual_length = np.median((end - start)[~is_first])
    first_length = np.median(end[is_first])
    length_ratio = first_length / usual_length
    count_ratio = (counts[is_first].mean() + ROUNDING) / (counts[~is_first].mean() + ROUNDING)
    if length_ratio > _LONG_FIRST_INTERVAL and count_ratio < length_ratio / _SHORTFALL_OF_EVENTS:
        message = (
            f"The first interval in {where} runs from 0 to {first_length:g}, and later ones last about "
            f"{usual_length:g}, yet their counts are alike. Set `origin` to when follow-up began, perhaps "
            f"{end.min() - usual_length:g}, or name each subject's with `entry`. Set `origin` to 0 if the first counts "
            "do cover all that time."
        )
        if length_ratio > _IMPOSSIBLE_FIRST_INTERVAL:
            raise InputError(f"{source}: {message}")
        yield message
    elif (
        length_ratio < 1 / _SHORT_FIRST_INTERVAL
        and count_ratio > _COMPARABLE_COUNTS
        and counts[is_first].sum() >= _ENOUGH_EVENTS
    ):
        yield (
            f"The first interval in {where} lasts only {first_length:g}, against {usual_length:g} later, yet holds as "
            f"many events. If those are baseline counts, set `origin` to {first_length:g} and set `baseline_counts`. "
            "Otherwise set `origin` to 0."
        )


def check_units(values: Values, roles: Roles) -> Iterator[str]:
    """Times in months beside a follow-up in days all fall at its very start."""
    if "follow_up" not in roles.columns or "end" not in roles.columns:
        return
    times = values.times.since_origin["end"]
    follow_up = values.times.since_origin["follow_up"]
    is_known = (times > 0) & (follow_up > 0)
    if is_known.sum() >= MANY and (times[is_known] < follow_up[is_known] / _UNITS_APART).all():
        yield (
            f"Every time in column {quoted(roles.columns['end'])} is in the first quarter of its subject's follow-up, "
            f"which is in column {quoted(roles.columns['follow_up'])}. If the two are in different units, convert one."
        )


def check_order_of_visits(values: Values, roles: Roles) -> Iterator[str]:
    """With a time beside each count, two visits that come in one order for most subjects should do so for all."""
    times = values.times.since_origin
    for place, (first, second) in enumerate(pairwise(roles.counts)):
        if not (isinstance(first.time, str) and isinstance(second.time, str)):
            continue
        falls = times[place + 1] < times[place]
        rises = times[place + 1] > times[place]
        if 0 < falls.sum() < rises.sum() / 2:
            yield (
                f"Column {quoted(second.time)} comes before column {quoted(first.time)} in "
                f"{row_list(roles.rows.table.frame.index[falls])}, so those visits were sorted by time. If that is a "
                "slip, correct it."
            )
            return


def check_far_times(values: Values, roles: Roles) -> Iterator[str]:
    """A mistyped year, or a code such as 99 for an unscheduled visit, adds a long time with few events."""
    rows = roles.rows
    frame = rows.table.frame
    columns: dict[str | int, str] = {
        role: roles.columns[role] for role in ("end", "follow_up") if role in roles.columns
    }
    columns |= {place: count.time for place, count in enumerate(roles.counts) if isinstance(count.time, str)}
    for key, name in columns.items():
        times = values.times.since_origin[key]
        is_far = _is_far(times, roles, name)
        if not is_far.any():
            continue
        written = frame[name][is_far]
        text = as_text(written.iloc[0])
        finding = (
            f"Column {quoted(name)} has {quoted(text)}, at time {times[is_far][0]:g}, while all the others end by "
            f"{np.nanmax(times[~is_far]):g}: {row_list(written.index)}."
        )
        if np.isin(rows.values(name)[is_far], rows.numbers.missing_numbers).any():
            raise InputError(
                f"{rows.table.source}: {finding} That is a code in `missing_values`, but every row needs its time. "
                "Fill it in, or remove the row."
            )
        yield f"{finding} If that is a code or a slip, correct it, or set `exclude` to {quoted(f'{name}={text}')}."
        return


def _is_far(times: Array, roles: Roles, name: str) -> Array:
    """Beyond a gap that the spread of the subjects' last times cannot explain."""
    rows = roles.rows
    last_times = np.sort(rows.greatest(times))
    last_times = last_times[last_times > 0]
    if len(last_times) < _FEWEST_SUBJECTS:
        return np.zeros(len(times), bool)
    latest = last_times[-1]
    if latest >= _LEAST_SHARED_CODE and is_code(latest):  # Every subject may have it, as for a row called "Overall".
        earlier = np.unique(times[times < latest])
        if len(earlier) > 1 and latest > _JUMP_TO_A_CODE * earlier[-1]:
            return times == latest
    first_candidate = len(last_times) - max(2, len(last_times) // _SUBJECTS_FOR_A_CODE)
    ratios = last_times[first_candidate:] / last_times[first_candidate - 1 : -1]
    place = first_candidate + ratios.argmax()
    rest = last_times[:place]
    is_beyond = times > rest[-1]
    if not is_beyond.any() or times[is_beyond].min() < _LEAST_JUMP * rest[-1]:
        return np.zeros(len(times), bool)

    nearest = times[is_beyond].min()
    written = np.unique(rows.values(name)[is_beyond])
    are_codes = nearest > _JUMP_TO_A_CODE * rest[-1] and len(written) <= SEVERAL and all(map(is_code, written))
    are_few = len(last_times) - place <= max(2, len(last_times) // _SUBJECTS_FOR_A_SLIP)
    spread = rest[-1] - np.quantile(rest, 0.75)
    are_isolated = are_few and nearest > max(_JUMP_TO_A_SLIP * rest[-1], rest[-1] + _SPREADS_TO_A_SLIP * spread)
    return is_beyond & (are_codes or are_isolated or _breaks_the_order(times, is_beyond, roles))


def _breaks_the_order(times: Array, is_beyond: Array, roles: Roles) -> bool:
    """Whether the only times that fall within a subject, in the file's order, are those after a far one."""
    order = roles.rows.by_subject
    falls = (np.diff(times[order]) < 0) & (np.diff(roles.rows.codes[order]) == 0)
    return bool(0 < falls.sum() <= len(times) / _ROWS_FOR_A_FALL and is_beyond[order][:-1][falls].all())
