"""What looks wrong in a panel that could be read."""

import difflib
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, plural, quoted
from paneldpd.options import ReadOptions
from paneldpd.panel import PLAIN_COLUMNS
from paneldpd.reading.counts import lacks_zeros
from paneldpd.reading.intervals.building import before, follows_on, visit_totals
from paneldpd.reading.intervals.schedule import common_schedule
from paneldpd.reading.roles import Roles
from paneldpd.reading.table import Table, as_text, plain

_STEPS_THAT_CONVINCE = 8
_CODE = re.compile(r"9+[789]?|77+|88+|66+|-[1789]|-\d\d+")
_MOST_LABELS = 200  # To compare in pairs.


def check(cells: pd.DataFrame, table: Table, roles: Roles, options: ReadOptions) -> list[str]:
    """The warnings. What is beyond doubt wrong raises an error instead."""
    _refuse_totals(cells, table.source)
    time = f"column {quoted(roles.columns['end'])}" if "end" in roles.columns else "`visits`"
    return [
        *(_time_axis(cells, table, time, roles) if options.origin is None else []),
        *(_running_totals(cells) if options.cumulative is None else []),
        *(
            _missing_rows(cells)
            if options.absent is None and options.event_times is None and not table.event_times
            else []
        ),
        *(_codes(cells) if options.missing_values is None else []),
        *_near_labels(cells),
    ]


def _refuse_totals(cells: pd.DataFrame, source: str) -> None:
    totals = np.bincount(cells["subject"].cat.codes, cells["count"])
    if len(totals) < 5 or 2 * totals.max() != totals.sum() or totals.max() < 20:
        return
    own = (cells["subject"].cat.codes == totals.argmax()).to_numpy()
    if not (cells["count"] * np.where(own, 1, -1)).groupby([cells["event"], cells["end"]]).sum().any():
        raise InputError(
            f"{source}, row {cells.index[own][0]}: the counts of subject {quoted(cells['subject'][own].iloc[0])} "
            "are the totals of all the others, so it is a summary. Remove it."
        )


def _time_axis(cells: pd.DataFrame, table: Table, time: str, roles: Roles) -> Iterator[str]:
    """Times must count from the start of follow-up, which calendar years and serial dates do not."""
    start, end, counts = (cells[name].to_numpy() for name in ("start", "end", "count"))
    if start.min() > 15 * (end.max() - start.min()):
        yield (
            f"The times in {time} run from {start.min():g} to {end.max():g}, like calendar years or serial dates, "
            f"but the baseline counts time from 0. Set `origin` to when follow-up began: {start.min():g}, or a "
            f"column such as {quoted(roles.columns.get('start') or roles.columns.get('entry'))} for each subject's "
            "own. Set it to 0 to keep them."
        )
    elif table.event_times and counts.sum() >= 10 and end[counts > 0].min() > 0.9 * end.max():
        yield f"Every event in {time} is in the last tenth of the time from 0. Set `origin` to when follow-up began."
    first = ~follows_on(cells) & (start == 0)
    if table.event_times or not first.any() or first.all():
        return
    usual, opening = np.median((end - start)[~first]), np.median(end[first])
    gain = (counts[first].mean() + 1e-9) / (counts[~first].mean() + 1e-9)  # An honest first interval's grows with it.
    if opening > 5 * usual and gain < opening / usual / 4:
        text = (
            f"The first interval in {time} runs from 0 to {opening:g}, and later ones last about {usual:g}, yet "
            f"their counts are alike. Set `origin` to when follow-up began, perhaps {end.min() - usual:g}, or name "
            "each subject's with `entry`. Set `origin` to 0 if the first counts do cover all that time."
        )
        if opening > 25 * usual:
            raise InputError(f"{table.source}: {text}")
        yield text
    elif opening < usual / 15 and gain > 0.5 and counts[first].sum() >= 10:
        yield (
            f"The first interval in {time} lasts only {opening:g}, against {usual:g} later, yet holds as many "
            f"events. If those are baseline counts, set `origin` to {opening:g} and set `baseline_counts`. "
            "Otherwise set `origin` to 0."
        )


def _missing_rows(cells: pd.DataFrame) -> Iterator[str]:
    """Rows that exist because of their events overstate the rate."""
    counts = cells["count"].to_numpy()
    if lacks_zeros(counts) or (counts.min() > 0 and (counts == 1).sum() >= max(10, 0.1 * len(counts))):
        yield (
            "No count is 0, though many are small, so rows of zeros seem to have been left out. If so, set `absent` to "
            "'zero', and add a row for each subject with no events. If not, set it to 'merged'."
        )
    elif common_schedule(cells) is None:
        totals, last = visit_totals(cells)
        inner, final = (totals[~last] > 0).sum() / max((~last).sum(), 1), (totals[last] > 0).mean()
        # The second case is that of event times with further rows where a covariate changes.
        triggered = (inner >= 0.7 and final < inner - 0.4) or (counts.max() == 1 and final < inner / 10)
        if (~last).sum() >= 20 and last.sum() * inner >= 7 and triggered:
            yield (
                f"Visits seem to be triggered by events: {inner:.0%} of those before a subject's last have one, and "
                f"{final:.0%} of the last. The model assumes that they are not, and its trend is then too flat. If "
                "the times are those of the events, set `event_times`; unset it (false) to keep them as visits."
            )


def _codes(cells: pd.DataFrame) -> Iterator[str]:
    for event, counts in cells["count"].groupby(cells["event"], observed=True):
        if found := [code for code in _stray_codes(counts.to_numpy(), 3) if code != "9"]:
            yield (
                f"The count {listing(found)} of {quoted(event)} looks like a code for a missing value. If so, list "
                "it in `missing_values`."
            )
    for name in cells.columns[len(PLAIN_COLUMNS) :]:
        if cells[name].dtype == float and (found := _stray_codes(cells[name].dropna().to_numpy(), 1)):
            yield (
                f"The value {listing(found)} of {quoted(name)} looks like a code for a missing value. If so, list "
                "it in `missing_values`."
            )


def _stray_codes(values: Array, gap: float) -> list[str]:
    """Values such as 999 and −99 that lie `gap` times the others' range beyond them."""
    distinct = np.unique(values)
    ends = {value for value in (*distinct[:3], *distinct[-3:]) if _CODE.fullmatch(as_text(value))}
    if not ends or len(rest := distinct[~np.isin(distinct, list(ends))]) < 2:
        return []
    low, high = rest[0] - gap * np.ptp(rest), rest[-1] + gap * np.ptp(rest)
    return [as_text(value) for value in sorted(ends) if not low <= value <= high or (value <= -9 and rest[0] >= 0)]


def _near_labels(cells: pd.DataFrame) -> Iterator[str]:
    for name in (name for name in cells if cells[name].dtype == "category"):
        labels, what = (
            cells[name].cat.categories,
            {"subject": "subjects", "event": "event types"}.get(name, f"levels of {quoted(name)}"),
        )
        # In a subject's label, punctuation can matter: 1-11 is not 11-1.
        keys = (
            labels.str.normalize("NFKC").str.casefold().str.replace(r"\s+", "", regex=True)
            if name == "subject"
            else labels.map(_spelling)
        )
        alike = list(labels[keys.duplicated(keep=False)])
        if name != "subject" and len(labels) <= _MOST_LABELS:
            alike += _misspelt(cells[name].value_counts())
        if alike:
            yield (
                f"The {what} {listing(dict.fromkeys(alike), 6)} are nearly equal, but were kept apart. If they are "
                "one, spell them one way."
            )


def _spelling(label: str) -> str:
    return plain(label) if re.fullmatch(r"[^\W\d]+([ _-]+[^\W\d]+)*\.?", label) else label


def _misspelt(uses: pd.Series) -> list[str]:
    """A rare label beside a common one that is nearly the same word. Labels that differ in a number do not count."""
    words, found = (
        {label: label.casefold() for label in uses.index if len(label) > 2 and not re.search(r"\d", label)},
        [],
    )
    for rare, word in words.items():
        common = [
            other
            for other in words
            if uses[other] >= 3 * uses[rare] > 0 and words[other].split()[-1:] != [words[other][-1]]
        ]
        found += [
            label
            for other in common
            if difflib.SequenceMatcher(None, word, words[other]).ratio() >= 0.84
            for label in (other, rare)
        ]
    return found


def _running_totals(cells: pd.DataFrame) -> list[str]:
    previous, event = before(cells["count"]), cells["event"].cat.codes.to_numpy()
    steps = follows_on(cells) & (previous > 0)
    falls = steps & (cells["count"].to_numpy() < previous)
    return [
        f"The counts of {quoted(name)} look cumulative: they never fall, in {plural(int(number), 'step')}. "
        "If they are running totals, set `cumulative`."
        for code, name in enumerate(cells["event"].cat.categories)
        if (number := steps[event == code].sum()) >= _STEPS_THAT_CONVINCE and not falls[event == code].any()
    ]
