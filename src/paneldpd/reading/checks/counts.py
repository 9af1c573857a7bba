"""Counts that are not what they were taken for: totals, running totals, or only those that are not 0."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from paneldpd.core.arrays import Array
from paneldpd.errors import listing, plural, quoted
from paneldpd.read_options import ReadOptions
from paneldpd.reading.columns.counts import Noise, lacks_zeros, poisson_noise
from paneldpd.reading.columns.names import has_death_name
from paneldpd.reading.columns.rows import greatest_by
from paneldpd.reading.conversion import Values
from paneldpd.reading.evidence import LARGE_MAJORITY, MANY, SAMPLE, SEVERAL
from paneldpd.reading.intervals.cells import before, codes_of, follows_on, visit_totals
from paneldpd.reading.intervals.schedule import common_schedule
from paneldpd.reading.roles import Roles
from paneldpd.reading.table import Table, row_list

_STEPS_THAT_CONVINCE = 8
_MOST_SLIPS = 0.05  # The share of a running total's steps that may fall through mistakes.
_ADVICE_ON_EVENT_TIMES = (
    "The model assumes that events do not prompt visits, and its trend is then too flat. If the times are those of "
    "the events, set `event_times`; unset it (false) to keep them as visits."
)
_ONES_WITHOUT_ZEROS = 10  # Where this many counts are 1, some would be 0.
_SHARE_OF_ONES = 0.1  # In a large file they must also be this share of the counts.
_PROMPTED_SHARE = 0.7  # Visits that events prompt have one at least this often.
_DROP_AT_LAST_VISIT = 0.4  # The last visit is not prompted, so its share with an event is lower by this much.
_RARER_AT_LAST_VISIT = 10  # Or, with single events, it is this many times lower.
_MISSED_BY_CHANCE = 7  # Where this many are expected, none is seen once in 1,000 times.
_DROP_ON_SCHEDULE = 0.5  # The share of scheduled rows with an event is lower by this much than that of the others.
_UNSEEN_WITH_SKIPPED_IDS = 0.5  # Gaps in the ids are evidence too, so hardly any need be expected.
_UNSEEN_IN_A_LISTING = 3.0  # A listing often lacks those with no events, so fewer need be expected.
_SPARSEST_IDS = 3  # Ids spread over more than this many times their number were never consecutive.
_CHANCE_OF_COMING_LAST = 0.01  # Below it, events did not all fall in last intervals by luck.
_FALLS_FOR_A_SLIP = 4  # Independent counts would fall this many times for each fall that is seen.
_FURTHER_FALLS = 15  # And this many times more, so that a small file does not pass by chance.
_TOO_LITTLE_NOISE = 0.02  # Poisson counts keep this close to their means only so often.
_UNREMARKABLE_FALLS = 5  # If fewer are expected, it is no surprise to see none.
_SLOWEST_STEADY_GROWTH = 0.8  # A running total at a steady rate grows as a power of time between this and the next.
_FASTEST_STEADY_GROWTH = 1.25


def check_missing_zeros(cells: pd.DataFrame, values: Values, options: ReadOptions) -> Iterator[str]:
    """Counts that exist because of their events overstate the rate."""
    counts = cells["count"].to_numpy()
    events = cells["event"].cat.categories
    never_zero = [event for code, event in enumerate(events) if _has_no_zeros(counts[codes_of(cells, "event") == code])]
    finding = f"No count of {listing(never_zero)} is 0, though many are small"
    if _has_no_zeros(counts):
        never_zero = list(events)
        finding = "No count is 0, though many are small"
    given = values.cells
    if never_zero and (given["count"].isna() & (given["end"] > 0) & given["event"].isin(never_zero)).any():
        if options.empty_is_zero is None and options.absent != "merged":
            yield f"{finding}, and some are empty. If those mean 0, set `empty_is_zero`. If not, unset it (false)."
    elif options.absent is not None:
        return
    elif never_zero:
        yield (
            f"{finding}, so rows of zeros seem to have been left out. If so, set `absent` to 'zero', and add a row for "
            "each subject with no events. If not, set it to 'merged'."
        )
    else:
        yield from _triggered_visits(cells.head(SAMPLE))


def _has_no_zeros(counts: Array) -> bool:
    if not len(counts) or counts.min() == 0:
        return False
    return lacks_zeros(counts) or (counts == 1).sum() >= max(_ONES_WITHOUT_ZEROS, _SHARE_OF_ONES * len(counts))


def _triggered_visits(cells: pd.DataFrame) -> Iterator[str]:
    schedule = common_schedule(cells)
    if schedule is not None:
        yield from _triggered_extra_visits(cells, schedule)
        return
    totals, is_last = visit_totals(cells)
    if (~is_last).sum() < MANY:
        return
    inner = (totals[~is_last] > 0).mean()
    final = (totals[is_last] > 0).mean()
    most_have_events = inner >= _PROMPTED_SHARE and final < inner - _DROP_AT_LAST_VISIT
    # As with event times that have further rows where a covariate changes.
    only_inner_have_events = cells["count"].max() == 1 and final < inner / _RARER_AT_LAST_VISIT
    if (most_have_events or only_inner_have_events) and is_last.sum() * inner >= _MISSED_BY_CHANCE:
        yield (
            f"Visits seem to be triggered by events: {inner:.0%} of those before a subject's last have one, and "
            f"{final:.0%} of the last. {_ADVICE_ON_EVENT_TIMES}"
        )


def _triggered_extra_visits(cells: pd.DataFrame, schedule: Array) -> Iterator[str]:
    """As with event times whose rows were also split at fixed times."""
    is_scheduled = np.isin(cells["end"], schedule)
    has_later_visit = np.roll(follows_on(cells), -1)
    extra_cells = cells[~is_scheduled & has_later_visit]
    if len(extra_cells) < _STEPS_THAT_CONVINCE:
        return
    extra = visit_totals(extra_cells)[0] > 0
    scheduled = visit_totals(cells[is_scheduled])[0] > 0
    if (
        len(extra) >= _STEPS_THAT_CONVINCE
        and extra.mean() >= LARGE_MAJORITY
        and scheduled.mean() < extra.mean() - _DROP_ON_SCHEDULE
    ):
        yield (
            f"Rows seem to end at events: {extra.mean():.0%} of those that end off the schedule have one, and "
            f"{scheduled.mean():.0%} of those on it. {_ADVICE_ON_EVENT_TIMES}"
        )


def check_deaths_as_events(values: Values) -> Iterator[str]:
    """A status that is 1 for a composite of events and death. It is for exact times."""
    if values.follow_up is None:
        return
    cells = values.cells
    subject = codes_of(cells, "subject")
    died = values.follow_up.died
    is_at_death = (cells["count"] > 0) & (cells["end"] == values.follow_up.until[subject]) & died[subject]
    together = len(np.unique(subject[is_at_death]))
    if together >= max(SEVERAL, LARGE_MAJORITY * died.sum()):
        yield (
            f"Of {plural(int(died.sum()), 'death')}, {together:,} come at the very time of an event, and those events "
            f"were counted: {row_list(cells.index[is_at_death])}. If they only record the death, give those rows a "
            "status of 0, or remove them from a listing."
        )


def check_subjects_without_events(cells: pd.DataFrame, roles: Roles) -> Iterator[str]:
    """A listing of events has no row for a subject who had none."""
    rows = roles.rows
    totals = np.bincount(codes_of(cells, "subject"), cells["count"])
    if totals.min() == 0 or rows.options.subjects is not None:
        return
    # How many were never seen, from the f1 seen once and the f2 seen twice: f1(f1 − 1) / (2(f2 + 1)) is the
    # bias-corrected form of Chao's lower bound.
    once = (totals == 1).sum()
    twice = (totals == 2).sum()
    unseen = once * (once - 1) / (2 * (twice + 1))
    expected = max(unseen, len(totals) * np.exp(-totals.mean()))
    needed: float = _MISSED_BY_CHANCE
    if roles.is_log:
        needed = _UNSEEN_WITH_SKIPPED_IDS if _skips_numbers(cells["subject"].cat.categories) else _UNSEEN_IN_A_LISTING
    if expected >= needed:
        yield (
            f"Every subject has an event, though {once:,} have only one, so those with none seem to be left out. "
            "The rates are then too high. Give everyone in a table of `subjects`, or add a row for each one who had "
            "none."
        )
    elif roles.is_log:
        rows.table.notes.append("Every subject here has an event. If others had none, list everyone in `subjects`.")


def _skips_numbers(labels: pd.Index) -> bool:
    """As in S01, S02, S04."""
    numbers = pd.to_numeric(labels.str.extract(r"(\d{1,9})$", expand=False)).dropna().unique()
    return bool(len(numbers) and len(numbers) < np.ptp(numbers) + 1 < _SPARSEST_IDS * len(numbers))


def check_terminal_types(cells: pd.DataFrame) -> Iterator[str]:
    """An event type after which a subject is never seen again is death or withdrawal, and does not recur."""
    counts = cells["count"].to_numpy()
    event = codes_of(cells, "event")
    types = cells["event"].cat.categories
    for code, name in enumerate(types):
        is_event = (event == code) & (counts > 0)
        if len(types) == 1 or not is_event.any() or counts[is_event].max() > 1:
            continue
        subject = codes_of(cells, "subject")
        events = cells[is_event]
        last_times = greatest_by(cells["end"].to_numpy(), subject, subject.max() + 1)[subject[is_event]]
        are_last = (events["end"] == last_times).all()
        chance = ((events["end"] - events["start"]) / last_times).prod()
        if (are_last and len(events) >= SEVERAL and chance < _CHANCE_OF_COMING_LAST) or (
            has_death_name(name) and events["subject"].is_unique
        ):
            finding = "it comes only at the end of follow-up" if are_last else "no subject has it twice"
            yield (
                f"{quoted(name)} was read as a recurrent event, but {finding}. If it marks death, or another end of "
                "all events, name it with `terminal`."
            )


def check_running_totals(cells: pd.DataFrame, table: Table) -> Iterator[str]:
    counts = cells["count"].to_numpy()
    previous = before(cells["count"])
    is_step = follows_on(cells) & (previous > 0)
    event = codes_of(cells, "event")
    types = cells["event"].cat.categories
    is_fall = is_step & (counts < previous)
    for code in range(len(types)):
        steps = np.count_nonzero(is_step & (event == code))
        falls = cells.index[is_fall & (event == code)]
        if steps < _STEPS_THAT_CONVINCE or len(falls) > _MOST_SLIPS * steps:
            continue
        if len(falls):
            of_type = cells[event == code]
            if _expected_falls(of_type, _noise(of_type)) > _FALLS_FOR_A_SLIP * len(falls) + _FURTHER_FALLS:
                yield (
                    f"The counts of {quoted(types[code])} look cumulative: they fall in only {len(falls):,} of "
                    f"{steps:,} steps ({row_list(falls)}). If they are running totals, correct those rows and set "
                    "`cumulative`."
                )
            continue
        finding = f"they never fall, in {plural(int(steps), 'step')}. If they are running totals, set `cumulative`."
        if _a_rising_rate_explains(cells[event == code]):
            table.notes.append(f"The counts of {quoted(types[code])} rise steeply: {finding}")
        else:
            yield f"The counts of {quoted(types[code])} look cumulative: {finding}"


def _a_rising_rate_explains(cells: pd.DataFrame) -> bool:
    """Running totals share their noise, so they keep closer to subject × visit means than Poisson counts can."""
    counts = cells["count"].to_numpy(float)
    end = cells["end"].to_numpy()
    noise = _noise(cells)
    if noise.degrees_of_freedom < 1 or noise.percentile < _TOO_LITTLE_NOISE:
        return False

    # At a steady rate, a running total grows in step with the time.
    later = np.flatnonzero(follows_on(cells))
    growth = np.log(counts[later].sum() / counts[later - 1].sum()) / np.log(end[later].sum() / end[later - 1].sum())
    return bool(
        _expected_falls(cells, noise) < _UNREMARKABLE_FALLS
        and not _SLOWEST_STEADY_GROWTH < growth < _FASTEST_STEADY_GROWTH
    )


def _expected_falls(cells: pd.DataFrame, noise: Noise) -> float:
    """How many falls independent counts with these means, and with this much noise, would have had."""
    later = np.flatnonzero(follows_on(cells))
    dispersion = max(noise.pearson / max(noise.degrees_of_freedom, 1), 1)
    rises = noise.means[later] - noise.means[later - 1]
    spreads = np.sqrt(dispersion * (noise.means[later] + noise.means[later - 1]))
    with np.errstate(divide="ignore"):  # A subject with no events has no spread, and no falls.
        return float(special.ndtr(-(rises + 0.5) / spreads).sum())


def _noise(cells: pd.DataFrame) -> Noise:
    lengths = (cells["end"] - cells["start"]).to_numpy()
    return poisson_noise(cells["count"].to_numpy(float), codes_of(cells, "subject"), lengths)
