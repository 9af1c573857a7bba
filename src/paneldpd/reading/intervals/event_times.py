"""Rows that end at events, and not at visits → intervals.

Fitted as visits they reverse the trend, since every short interval then holds an event. So the events are counted into
a fine grid of times that owes nothing to them, on which the likelihood is nearly that of the exact times.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array, run_starts
from paneldpd.errors import InputError, plural, quoted
from paneldpd.reading.columns.rows import greatest_by
from paneldpd.reading.conversion import NO_ORIGIN, Values
from paneldpd.reading.covariates import panel_name
from paneldpd.reading.intervals.cells import check_order, codes_of, follows_on, previous_visits
from paneldpd.reading.roles import NUMBERING, Roles
from paneldpd.reading.table import Table, row_list

_STEPS = 40
_HALVINGS = 5  # The first step is halved again and again, since a power law changes fastest there.
_SHARE_OF_OVERLAPS = 0.2  # A run for each type overlaps at most steps. Fewer than this are slips in a single run.


class ExactTimes(NamedTuple):
    """What a panel keeps of them, under the same names."""

    grid: tuple[float, ...]
    first_times: dict[str, dict[str, float]]
    pauses: tuple[tuple[str, str, float, float], ...]


def from_event_times(cells: pd.DataFrame, values: Values, roles: Roles) -> tuple[pd.DataFrame, ExactTimes]:
    """The cells on a grid. Until then a cell is a span of time at risk, with any events at its end."""
    table = roles.rows.table
    problems = values.problems
    if values.times.first_visit_is_entry and (cells["count"][cells["end"] == 0] > 0).any():
        raise InputError(f"{table.source}: {NO_ORIGIN}")
    unknown = cells[cells["count"].isna() & (cells["end"] > cells["start"])]
    problems.add(unknown.index, lambda _: "its status is empty", "Give 1 for an event, or 0 for the end of follow-up.")
    is_early = (cells["end"] < 0) & (cells["count"] > 0)
    remedy = "Correct its time or `origin`, or set `baseline_counts` to keep such events as a covariate."
    problems.add(cells.index[is_early], lambda _: "the event comes before follow-up begins", remedy)
    spans = cells.assign(count=cells["count"].fillna(0))[~is_early]

    takes_turns = _types_take_turns(spans, values, roles)
    if values.follow_up:
        spans = _until_end_of_follow_up(spans, values, roles, takes_turns)
    if not values.has_starts:
        spans = spans.assign(start=previous_visits(spans, spans["start"].to_numpy()))
    if takes_turns:
        spans = _for_every_type(spans, values.closing_types, table)
    spans = _sorted(spans)
    is_tied = follows_on(spans) & (np.diff(spans["end"], prepend=np.nan) == 0)
    check_order(spans[~is_tied & (spans["start"] != spans["end"])], problems)
    problems.raise_if_any()

    spans = spans.assign(start=spans["start"].mask(is_tied, spans["end"]))
    pauses = _gaps_after_events(spans)
    if "resume" in roles.columns:
        spans, episodes = _less_time_not_at_risk(spans, cells, values, roles)
        pauses = pd.concat([pauses, episodes])
    if not (spans["end"] > spans["start"]).any():
        raise InputError(f"{table.source} has no time at risk: every subject's follow-up ends when it begins.")
    grid = _grid(spans)
    exact = ExactTimes(tuple(grid.tolist()), _first_times(spans), _as_tuples(pauses))
    spans = _with_instants_moved(spans, values, roles)
    table.notes.append("The rows end at events, not at visits, so the events were counted into a fine grid of times.")
    return _on_the_grid(spans, _covariates_change(spans, values, roles), grid, table.source), exact


def _first_times(spans: pd.DataFrame) -> dict[str, dict[str, float]]:
    by_type = spans[spans["count"] > 0].groupby("event", observed=True)
    return {str(event): rows.groupby(rows["subject"].astype(str))["end"].min().to_dict() for event, rows in by_type}


def _gaps_after_events(spans: pd.DataFrame) -> pd.DataFrame:
    """A gap that opens with an event of any type is the episode. Any other is time that was not observed."""
    ends_on_event = spans.groupby(["subject", "end"], observed=True)["count"].transform("max").to_numpy() > 0
    gaps = spans.assign(start=np.roll(spans["end"], 1), end=spans["start"])
    return gaps[follows_on(spans) & np.roll(ends_on_event, 1)]


def _as_tuples(pauses: pd.DataFrame) -> tuple[tuple[str, str, float, float], ...]:
    lasting = pauses.loc[pauses["end"] > pauses["start"], ["subject", "event", "start", "end"]]
    return tuple(lasting.astype({"subject": str, "event": str}).itertuples(index=False, name=None))


def _sorted(spans: pd.DataFrame) -> pd.DataFrame:
    """Of spans that end together, one that only closes follow-up comes last."""
    keys = (spans["count"] == 0, spans["start"], spans["end"], codes_of(spans, "event"), codes_of(spans, "subject"))
    return spans.iloc[np.lexsort(keys)]


def _types_take_turns(spans: pd.DataFrame, values: Values, roles: Roles) -> bool:
    """Whether a subject has one run of rows for all event types, and not a run for each."""
    if "event" not in roles.columns or len(spans["event"].cat.categories) == 1:
        return False
    if not values.has_starts:
        return True
    by_time = spans.iloc[np.lexsort((spans["start"], spans["end"], codes_of(spans, "subject")))]
    same_subject = np.diff(codes_of(by_time, "subject")) == 0
    overlaps = same_subject & (by_time["start"].to_numpy()[1:] < by_time["end"].to_numpy()[:-1])
    return not overlaps.mean() > _SHARE_OF_OVERLAPS


def _until_end_of_follow_up(spans: pd.DataFrame, values: Values, roles: Roles, takes_turns: bool) -> pd.DataFrame:
    """Stop each subject's time at risk at death or the end of follow-up, and add any that its rows do not cover."""
    assert values.follow_up
    until = values.follow_up.until
    limit = until[codes_of(spans, "subject")]
    is_late = (spans["end"] > limit) & (spans["count"] > 0)
    late = spans[is_late]
    values.problems.add(
        late.index,
        lambda place: (
            f"the subject's death or end of follow-up, at {limit[is_late][place]:g}, comes before the row's event, at "
            f"{late['end'].iloc[place]:g}"
        ),
        "Correct one of the two.",
    )
    spans = spans.assign(start=np.fmin(spans["start"], limit), end=np.fmin(spans["end"], limit))

    # A closing span continues each series' last row. A subject with no events has only a row with no time.
    everyone = values.cells.sort_values("end", kind="stable", na_position="first")
    closing = everyone.drop_duplicates("subject" if takes_turns else ["subject", "event"], keep="last")
    closing_end = until[codes_of(closing, "subject")]
    start = closing["start"]
    if values.has_starts:
        start = np.fmin(closing["end"].fillna(0), closing_end)
    closing = closing.assign(start=start, end=closing_end, count=0.0)
    return pd.concat([spans, closing[closing["end"].notna() & closing["start"].notna()]])


def _for_every_type(spans: pd.DataFrame, closing_types: list[str], table: Table) -> pd.DataFrame:
    """Each span is a time at risk for every type, whichever of them ends it."""
    types = spans["event"].cat.categories
    _check_size(len(spans) * len(types), table.source)
    copies = []
    for code, name in enumerate(types):
        if name not in closing_types:
            event = pd.Categorical.from_codes(np.full(len(spans), code), types)
            copies.append(spans.assign(event=event, count=spans["count"].where(spans["event"] == name, 0)))
    if not copies:
        raise InputError(f"{table.source} has no events but the terminal one.")
    return pd.concat(copies)


def _less_time_not_at_risk(
    spans: pd.DataFrame, cells: pd.DataFrame, values: Values, roles: Roles
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The spans at risk, and the rest: after an event of any type, the time until that in the column `resume`."""
    table = roles.rows.table
    episodes = _episodes(cells[cells["count"] > 0], values, roles)
    ends = pd.DataFrame({"subject": codes_of(spans, "subject"), "end": spans["end"].to_numpy()}).sort_values("end")
    earlier = pd.merge_asof(ends, episodes, left_on="end", right_on="onset", by="subject", allow_exact_matches=False)
    resumes = earlier["resume"].set_axis(ends.index).sort_index().to_numpy()

    is_inside = (spans["end"] < resumes).to_numpy()
    merged = spans[is_inside & (spans["count"] > 0)]
    if len(merged):
        table.warnings.append(
            f"Left out {plural(int(merged['count'].sum()), 'event')} that began before the subject was at risk again, "
            f"as part of the episode before: {row_list(merged.index)}."
        )
    table.notes.append(f"After each event, the time until {quoted(roles.columns['resume'])} is not at risk.")
    at_risk = spans.assign(start=np.fmax(spans["start"], resumes))[~is_inside]
    return at_risk, spans.assign(end=np.minimum(spans["end"], resumes))


def _episodes(events: pd.DataFrame, values: Values, roles: Roles) -> pd.DataFrame:
    """In order of `onset`, with the time by which the subject has recovered from this event and all before it."""
    table = roles.rows.table
    subject = codes_of(events, "subject")
    onset = events["end"].to_numpy()
    places = table.frame.index.get_indexer(events.index)
    resume = values.times.since_origin["resume"][places]
    column = table.frame[roles.columns["resume"]].iloc[places]
    is_open = np.isnan(resume)
    is_last = onset == greatest_by(onset, subject, roles.rows.subject_count)[subject]
    remedy = "Give the time or date at which the subject is at risk again, and not the episode's length."
    values.problems.add_values(column, (resume < onset) | (is_open & ~is_last), "comes before the row's event", remedy)
    values.problems.raise_if_any()
    if is_open.any():
        table.warnings.append(
            f"Column {quoted(column.name)} is empty for {plural(int(is_open.sum()), 'last event')}, so the episode was "
            f"taken to outlast follow-up: {row_list(events.index[is_open])}."
        )
    episodes = pd.DataFrame({"subject": subject, "onset": onset, "resume": np.where(is_open, np.inf, resume)})
    episodes = episodes.sort_values("onset")
    return episodes.assign(resume=episodes.groupby("subject")["resume"].cummax())


def _with_instants_moved(spans: pd.DataFrame, values: Values, roles: Roles) -> pd.DataFrame:
    """Spans with a length. An event that has none, as on the first day or in a tie, joins its nearest neighbour."""
    has_length = (spans["end"] > spans["start"]).to_numpy()
    instants = np.flatnonzero(~has_length & (spans["count"] > 0).to_numpy())
    lasting = spans[has_length]
    series = np.cumsum(~follows_on(spans))
    following = np.minimum(np.cumsum(has_length)[instants], len(lasting) - 1)
    preceding = np.maximum(np.cumsum(has_length)[instants] - 1, 0)
    time = spans["end"].to_numpy()[instants]

    def distance(neighbour: Array, edge: str) -> Array:
        apart = np.abs(lasting[edge].to_numpy()[neighbour] - time)
        return np.where(series[has_length][neighbour] == series[instants], apart, np.inf)

    back = distance(preceding, "end")
    ahead = distance(following, "start")
    nearest = np.minimum(back, ahead)
    if "resume" not in roles.columns:
        stranded = spans.index[instants[np.isfinite(nearest) & (nearest > 0)]]
        values.problems.add(stranded, lambda _: "an event has no time at risk before or after it", "Correct the times.")
        values.problems.raise_if_any()
    lost = spans.iloc[instants[np.isinf(nearest)]]
    if len(lost):
        roles.rows.table.warnings.append(
            f"Left out {plural(int(lost['count'].sum()), 'event')} of subjects with no time at risk at all: "
            f"{row_list(lost.index)}."
        )

    counts = spans["count"].to_numpy()[instants] * np.isfinite(nearest)
    at_end = np.bincount(preceding, counts * (back <= ahead), len(lasting))
    at_start = np.bincount(following, counts * (back > ahead), len(lasting))
    return lasting.assign(count=lasting["count"] + at_end, count_at_start=at_start)


def _covariates_change(spans: pd.DataFrame, values: Values, roles: Roles) -> Array:
    """Whether each span differs from the one before in any column. `Panel.for_columns` undoes needless cuts."""
    numbering = {panel_name(name) for name, why in roles.why.items() if why == NUMBERING}
    places = values.others.index.get_indexer(spans.index)
    changes = np.zeros(len(spans), bool)
    for name, column in values.others.items():
        if name not in numbering:
            changes[1:] |= np.diff(pd.factorize(column)[0][places]) != 0
    return changes


def _grid(spans: pd.DataFrame) -> Array:
    start = spans["start"].to_numpy()
    end = spans["end"].to_numpy()
    step = (end.max() - start.min()) / _STEPS
    steps = np.concatenate([[0], 0.5 ** np.arange(_HALVINGS, 0, -1), np.arange(1, _STEPS), [_STEPS + 1]])
    grid = start.min() + step * steps
    # Times in whole days say only that an event fell in the day before, so the grid does not cut into one.
    if step >= 2 and not (end % 1).any() and not (start % 1).any():
        return np.unique(grid.round())
    return grid


def _on_the_grid(spans: pd.DataFrame, changes: Array, grid: Array, source: str) -> pd.DataFrame:
    """Join spans into unbroken runs with the same covariates, and cut each run at the grid's times."""
    start = spans["start"].to_numpy()
    end = spans["end"].to_numpy()
    opens_run = ~follows_on(spans) | (start > np.roll(end, 1)) | changes
    run = np.cumsum(opens_run) - 1
    first_spans = run_starts(run)
    run_start = start[first_spans]
    run_end = np.maximum.reduceat(end, first_spans)

    first_step = np.searchsorted(grid, run_start, "right") - 1
    sizes = np.searchsorted(grid, run_end, "left") - first_step
    _check_size(sizes.sum(), source)
    offset = np.cumsum(sizes) - sizes - first_step  # A run's cell in step k of the grid is number offset + k.
    cell_run = np.repeat(np.arange(len(sizes)), sizes)
    cell_step = np.arange(len(cell_run)) - offset[cell_run]

    cell_at_end = offset[run] + np.searchsorted(grid, end, "left") - 1
    cell_at_start = offset[run] + np.searchsorted(grid, start, "right") - 1
    counts = np.bincount(cell_at_end, spans["count"], len(cell_run))
    counts += np.bincount(cell_at_start, spans["count_at_start"], len(cell_run))
    cells = spans[["subject", "event"]].iloc[first_spans[cell_run]]
    return cells.assign(
        start=np.maximum(grid[cell_step], run_start[cell_run]),
        end=np.minimum(grid[cell_step + 1], run_end[cell_run]),
        count=counts,
    )


def _check_size(cells: int, source: str) -> None:
    if cells > limits.COUNTS:
        raise InputError(
            f"{source} would have more than {limits.COUNTS:,} counts on its grid of times, which is the limit."
        )
