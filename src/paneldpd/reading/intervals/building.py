"""From rows of (subject, event, start, end, count) to sound intervals.

The frames here are sorted by subject, event and end, and indexed by the source's row numbers.
"""

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, plural, quoted
from paneldpd.options import ReadOptions
from paneldpd.reading.conversion import Values
from paneldpd.reading.intervals.event_times import end_at_events, on_a_grid
from paneldpd.reading.intervals.schedule import baseline_columns, common_schedule, scheduled_starts, with_zeros
from paneldpd.reading.roles import NUMBERING, Roles
from paneldpd.reading.table import Problems, Table


def build_intervals(values: Values, table: Table, roles: Roles, options: ReadOptions) -> pd.DataFrame:
    """The plain form: the intervals that were observed, with the other columns."""
    cells, others, problems = values.cells, values.others, values.problems
    subjects = cells["subject"].cat.categories
    cells = cells[cells["start"].notna() & cells["end"].notna() & (cells["subject"] != "") & (cells["event"] != "")]
    if cells.empty:
        problems.raise_if_any()
    baseline = None
    early = (cells["end"] <= (0 if values.has_starts else cells["start"])).to_numpy()
    if options.baseline_counts:
        baseline, cells = baseline_columns(cells[early], table), cells[~early]
    elif (screening := early & (cells["end"] < 0).to_numpy() & cells["count"].isna().to_numpy()).any():
        table.notes.append(
            f"Left out {plural(cells.index[screening].nunique(), 'row')} from before entry, with no counts."
        )
        cells = cells[~screening]
    table.event_times = _are_event_times(cells, roles, options)
    cells = (
        _from_events(cells, values, table, roles) if table.event_times else _from_visits(cells, values, table, options)
    )
    cells = cells[cells["count"].notna()]
    if cells.empty:
        raise InputError(f"{table.source} has no observed counts: every one is empty.")

    cells = cells.assign(subject=_in_use(cells["subject"]), count=cells["count"].astype(np.int64))
    if len(lost := subjects.difference(cells["subject"].cat.categories)):
        table.notes.append(f"Left out {plural(len(lost), 'subject')} with no observed count: {listing(lost, 5)}.")
    rows = others.index.get_indexer(cells.index)
    columns = {name: column.array.take(rows) for name, column in others.items()}
    if baseline is not None:
        rows = baseline.index.get_indexer(cells["subject"].cat.categories)[cells["subject"].cat.codes]
        columns |= {name: column.to_numpy()[rows] for name, column in baseline.items()}
    return pd.concat([cells, pd.DataFrame(columns, cells.index)], axis=1) if columns else cells


def visit_totals(cells: pd.DataFrame) -> tuple[Array, Array]:
    """For each of a subject's times: its events of all types, and whether it is the subject's last."""
    subject, end = cells["subject"].cat.codes.to_numpy(), cells["end"].to_numpy()
    order = np.lexsort((end, subject))
    firsts = np.flatnonzero(np.append(True, (np.diff(subject[order]) != 0) | (np.diff(end[order]) != 0)))
    totals = np.add.reduceat(np.nan_to_num(cells["count"].to_numpy(float))[order], firsts)
    return totals, np.append(np.diff(subject[order][firsts]) != 0, True)


def _are_event_times(cells: pd.DataFrame, roles: Roles, options: ReadOptions) -> bool:
    if not roles.counts or options.event_times is not None:
        return not roles.counts or bool(options.event_times)
    if options.visits is not None or options.cumulative or cells.empty or (cells["count"] > 1).mean() > 0.1:
        return False
    totals, last = visit_totals(cells[cells["end"] > 0] if (cells["end"] > 0).any() else cells)
    # Tied events have a row each, and so are single events too.
    return end_at_events(np.minimum(totals, 1) if cells["count"].max() == 1 else totals, last)


def _from_events(cells: pd.DataFrame, values: Values, table: Table, roles: Roles) -> pd.DataFrame:
    problems, kinds = values.problems, cells["event"].cat.categories
    if values.first_visit_is_entry and (cells["count"][cells["end"] == 0] > 0).any():
        raise InputError(f"{table.source}: events have dates, so say when follow-up began, with `entry` or `origin`.")
    unknown = cells[cells["count"].isna() & (cells["end"] > cells["start"])]
    problems.add(unknown.index, lambda _: "its status is empty", "Give 1 for an event, or 0 for the end of follow-up.")
    cells = cells.assign(count=cells["count"].fillna(0))
    if not values.has_starts:
        cells = cells.assign(start=previous_visits(cells, cells["start"].to_numpy()))
    by_time = cells.iloc[np.lexsort((cells["start"], cells["end"], cells["subject"].cat.codes))]
    together = (np.diff(by_time["subject"].cat.codes) == 0) & (
        by_time["start"].to_numpy()[1:] < by_time["end"].to_numpy()[:-1]
    )
    if len(kinds) > 1 and ("event" in roles.columns) and not (values.has_starts and together.mean() > 0.2):
        # The rows take turns, so each is a time at risk for every type.
        cells = pd.concat(
            by_time.assign(
                event=pd.Categorical([kind] * len(by_time), kinds), count=by_time["count"] * (by_time["event"] == kind)
            )
            for kind in kinds
        )
    cells = cells.iloc[np.lexsort((cells["start"], cells["end"], cells["event"].cat.codes, cells["subject"].cat.codes))]
    tied = follows_on(cells) & (cells["end"].to_numpy() == before(cells["end"]))
    check_order(cells[~tied & (cells["start"] != cells["end"])], problems)
    problems.raise_if_any()
    kept = [name for name in values.others if roles.why.get(name) != NUMBERING]
    rows, changes = values.others.index.get_indexer(cells.index), np.zeros(len(cells), bool)
    for name in kept:
        changes |= np.diff(pd.factorize(values.others[name])[0][rows], prepend=0) != 0
    table.notes.append("The rows end at events, not at visits, so the events were counted into a fine grid of times.")
    cells = on_a_grid(cells, changes & ~tied, table.source)
    lone = cells[(cells["start"] == cells["end"]) & (cells["count"] > 0)]
    problems.add(lone.index, lambda _: "an event has no time at risk before or after it", "Correct the times.")
    problems.raise_if_any()
    return cells[cells["start"] < cells["end"]]


def _from_visits(cells: pd.DataFrame, values: Values, table: Table, options: ReadOptions) -> pd.DataFrame:
    problems, cumulative = values.problems, options.cumulative
    cells = cells[~check_repeats(cells, values)]
    if not values.has_starts:
        cells = _with_starts(cells, table, options)
    elif options.absent == "zero":
        first = np.full(len(cells), cells["start"].min())
        if (scheduled_starts(cells, first, np.unique(cells["end"])) != cells["start"]).any():
            raise InputError(
                f"{table.source}: to fill `absent` rows, all subjects' intervals must follow one schedule."
            )
        cells = _with_starts(cells.assign(start=first), table, options)
    instant = cells["start"] == cells["end"]
    if values.first_visit_is_entry and not cumulative and (cells["count"][instant] > 0).any():
        problems.raise_if_any()
        raise InputError(
            f"{table.source}: visits are dates, and first visits have counts, so it is unknown when follow-up began. "
            "Name a column of entry dates with `entry`, or give one date for all with `origin`. If the first visit is "
            "the baseline, set `baseline_counts`."
        )
    unobserved = int((cells["count"].isna() & ~instant).sum())
    if cumulative:
        cells = increments(cells, problems)
    entries = ((cells["start"] == cells["end"]) & ~(cells["count"] > 0)).to_numpy()
    cells = cells[~entries]
    check_order(cells, problems)
    problems.raise_if_any()
    if entries.any():
        table.notes.append(f"Left out {plural(int(entries.sum()), 'interval')} of no length, such as entry visits.")
    if unobserved:
        fate = "joined to the next interval, if any" if cumulative else "taken as unobserved, not as zero"
        table.notes.append(f"{plural(unobserved, 'empty count')}: {fate}.")
    return cells


def _with_starts(cells: pd.DataFrame, table: Table, options: ReadOptions) -> pd.DataFrame:
    """An interval starts at the subject's previous visit or, if `absent` says so, at the previous scheduled one."""
    if options.absent in ("unobserved", "zero") and not options.cumulative:
        schedule = np.unique(cells["end"])
        if len(schedule) > max(len(cells) / 2, 2):
            raise InputError(
                f"{table.source}: `absent` needs visit times that the subjects share, and these have their own."
            )
        cells = with_zeros(cells, schedule, table) if options.absent == "zero" else cells
        return cells.assign(start=scheduled_starts(cells, cells["start"].to_numpy(), schedule))
    entry = cells["start"].to_numpy()
    cells = cells.assign(start=previous_visits(cells, entry))
    if options.absent is None and not options.cumulative and (shared := common_schedule(cells)) is not None:
        usual = shared[np.unique(cells["end"], return_counts=True)[1] >= len(cells) / len(shared) / 2]
        if len(
            long := cells[cells["start"] < scheduled_starts(cells, entry, usual)].drop_duplicates(["subject", "end"])
        ):
            subject, _, start, end, _ = long.iloc[0]
            table.warnings.append(
                f"{plural(len(long), 'interval')} ran over a visit that has no row: for subject {quoted(subject)}, "
                f"the count at {end:g} was taken to cover {start:g} to {end:g}. If so, set `absent` to 'merged'. "
                "If each count covers only its own period, set it to 'unobserved', or to 'zero' if rows of zeros "
                "were left out."
            )
    return cells


def _in_use(column: pd.Series) -> pd.Series:
    return (
        column
        if np.bincount(column.cat.codes, minlength=len(column.cat.categories)).all()
        else column.cat.remove_unused_categories()
    )


def follows_on(cells: pd.DataFrame) -> Array:
    """Whether each row continues the series of the row before."""
    same = (np.diff(cells["subject"].cat.codes) == 0) & (np.diff(cells["event"].cat.codes) == 0)
    return np.concatenate([[False], same])[: len(cells)]


def before(column: pd.Series) -> Array:
    return np.roll(column.to_numpy(), 1)


def previous_visits(cells: pd.DataFrame, entry: Array) -> Array:
    """For each row the time of its subject's last visit, for any event type, or else `entry`."""
    subject, end = cells["subject"].cat.codes.to_numpy(), cells["end"].to_numpy()
    order = np.lexsort((end, subject))
    subject, end = subject[order], end[order]
    new_subject = np.diff(subject, prepend=-1) != 0
    new_visit = new_subject | (np.diff(end, prepend=np.nan) != 0)
    start = np.where(new_subject, entry[order], np.roll(end, 1))[new_visit][np.cumsum(new_visit) - 1]
    return start[np.argsort(order)]


def check_repeats(cells: pd.DataFrame, values: Values) -> Array:
    repeated = follows_on(cells) & (cells["end"].to_numpy() == before(cells["end"]))
    wrong, earlier = cells[repeated], np.roll(cells.index, 1)[repeated]
    remedy = "Remove one, or add their counts together. If rows are events at exact times, set `event_times`."
    if len(wrong) >= len(cells) / 3:
        for name, column in values.others.items():
            if (
                column.nunique() <= limits.EVENT_TYPES
                and (column[wrong.index].to_numpy() != column[earlier].to_numpy()).all()
            ):
                remedy = (
                    f"Column {quoted(name)} tells them apart. Name it with `event` if it holds event types, or "
                    "with `end` if it is the time."
                )
                break
    values.problems.add(
        wrong.index,
        lambda k: f"{quoted(wrong['event'].iloc[k])} at time {wrong['end'].iloc[k]:g} repeats row {earlier[k]}",
        remedy,
    )
    return repeated


def check_order(cells: pd.DataFrame, problems: Problems) -> None:
    def describe(rows: pd.DataFrame, place: int) -> str:
        return f"the interval from {rows['start'].iloc[place]:.10g} to {rows['end'].iloc[place]:.10g}"

    negative = cells[cells["start"] < 0]
    problems.add(
        negative.index,
        lambda k: f"{describe(negative, k)} has a negative time",
        "Set `origin` to the time at which follow-up begins, or `baseline_counts` if the row comes before that.",
    )
    backwards = cells[cells["end"] < cells["start"]]
    problems.add(
        backwards.index,
        lambda k: f"{describe(backwards, k)} runs backwards",
        "Its end must come after its start. If the row comes before follow-up, set `baseline_counts`.",
    )
    empty = cells[cells["end"] == cells["start"]]
    problems.add(
        empty.index,
        lambda k: f"{describe(empty, k)} has no length, but a count of {empty['count'].iloc[k]:g}",
        "If it was counted before follow-up, set `baseline_counts`. If follow-up began earlier, set `origin`.",
    )
    # Times that a spreadsheet added up can differ in their last digits.
    overlaps = follows_on(cells) & (cells["start"].to_numpy() < before(cells["end"]) * (1 - 1e-12))
    wrong, earlier = cells[overlaps], np.roll(cells.index, 1)[overlaps]
    problems.add(
        wrong.index,
        lambda k: f"{describe(wrong, k)} overlaps that of row {earlier[k]}",
        "Their starts are the same. If that column holds the entry, name it with `entry`. If counts are running "
        "totals, set `cumulative`."
        if (wrong["start"].to_numpy() == before(cells["start"])[overlaps]).all()
        else "Correct the times.",
    )


def increments(cells: pd.DataFrame, problems: Problems) -> pd.DataFrame:
    """Running totals → counts. A total after an empty one covers both intervals, so they become one."""
    follows, start, end = follows_on(cells), cells["start"].to_numpy(), cells["end"].to_numpy()
    start = np.where(follows, np.maximum(start, np.roll(end, 1)), start)
    known = cells["count"].notna().to_numpy()
    opens = ~follows | np.roll(known, 1)
    cells = cells.assign(start=start[opens][np.cumsum(opens) - 1])[known]
    totals, previous = cells["count"].to_numpy(), np.where(follows_on(cells), before(cells["count"]), 0)
    falls = np.flatnonzero(totals < previous)
    problems.add(
        cells.index[falls],
        lambda k: (
            f"the cumulative count of {quoted(cells['event'].iloc[falls[k]])} falls from "
            f"{previous[falls[k]]:g} to {totals[falls[k]]:g}"
        ),
        "Correct it, or unset `cumulative`.",
    )
    # A total at entry is where the count starts from.
    return cells.assign(count=np.where(cells["start"] == cells["end"], 0, totals - previous))
