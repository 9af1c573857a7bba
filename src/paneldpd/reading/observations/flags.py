"""Columns that say of some rows that nothing was observed: a visit not done, or a value carried forward."""

import re

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import quoted
from paneldpd.reading.columns.rows import Rows, varies_within
from paneldpd.reading.evidence import MOST
from paneldpd.reading.table import plain, row_list

_YES = {"1", "y", "yes", "true", "t", "x", "checked"}
_IMPUTED = re.compile(r"[lbw]ocf|carried|imputed")
_NOT_OBSERVED = re.compile(
    rf"noshow|missed|skipped|^dna$|cancel|not(done|attend|assessed|performed|seen)|{_IMPUTED.pattern}"
)
_OBSERVED = re.compile(r"attend|observed|occur$|(visit|assessment)(done|occur|complete|performed)")
_NO = {"0", "n", "no", "false", "f"}
_SHARE_OF_SLIPS = 0.2  # Of the visits said to be missed, no more than this have a count of their own.
_MOST_LEVELS = 12  # A visit has few fates: done, by telephone, missed, cancelled, and so on.
_SAMPLE = 1000  # Rows enough to see that a column has more.
_ONES_FOR_A_ZERO = 0.25  # Where zeros are real, there are more ones than this for each.
_CORRELATION = 0.3  # The code of a visit's fate is unrelated to the counts of the visits that took place.
_EVIDENCE = 6  # With one level, a chance of 1 in 1,000, which is overstated since each subject's own rows set it.
_EVIDENCE_OF_A_LEVEL = 1  # The levels are chosen because they fit, so each must bring this much of its own.


def unobserved_rows(rows: Rows, name: str, count_columns: list[str], end: str, among: Array) -> str | None:
    """What shows that a column marks some rows, `among` those given, as not observed, and what to do about them."""
    if rows.table.frame[name].array[:_SAMPLE].unique().size > _MOST_LEVELS:
        return None
    found = rows.labels(name).array
    if not varies_within(pd.Series(found.codes), rows.codes):
        return None
    counts = np.ones(len(among))  # In a listing, each row is one event.
    if count_columns:
        counts = np.nansum([rows.values(column) for column in count_columns], axis=0)
    previous = rows.previous(end)
    is_repeat = (previous >= 0) & (counts == counts[previous])
    patterns = {"where nothing was counted": counts == 0, "where each count repeats the last": is_repeat}

    # Where such rows have counts like the rest, it was something else that was missed, such as a dose.
    is_said = says_unobserved(rows, name) & among
    are_ordinary = ((counts > 0) & ~is_repeat)[is_said].sum() > _SHARE_OF_SLIPS * is_said.sum()
    is_imputed = any(_IMPUTED.search(plain(text)) for text in (name, *found.categories))
    if are_ordinary and not is_imputed and (counts[among] == 0).any():
        is_said[:] = False
    marks = {"which may mean that nothing was observed": is_said}
    for words, holds in patterns.items():
        exceptions = np.bincount(found.codes, among & ~holds)
        is_marked = (exceptions[found.codes] == 0) & among
        levels = len(np.unique(found.codes[is_marked]))
        if levels and _evidence(rows, is_marked, holds, counts, end) >= _EVIDENCE + _EVIDENCE_OF_A_LEVEL * levels:
            marks[words] = is_marked & ~_goes_with_counts(rows.values(name), counts, among & ~is_marked)
    words = max(marks, key=lambda words: marks[words].sum())
    is_marked = marks[words]
    if not 0 < is_marked.mean() <= MOST:
        return None
    values = list(found[is_marked].unique())
    conditions = " and ".join(quoted(f"{name}={value}") for value in values)
    return (
        f"is {' or '.join(map(quoted, values))} in {row_list(rows.table.frame.index[is_marked])}, {words}. If those "
        f"rows were not observed, set `exclude` to {conditions}. If they were, name it with `covariates`"
    )


def says_unobserved(rows: Rows, name: str) -> Array:
    """Whether each row's value says so in words, or is the yes or no with which the column's name does."""
    found = rows.labels(name).array
    answers: set[str] = set()
    if _NOT_OBSERVED.search(plain(name)):
        answers = _YES
    elif _OBSERVED.search(plain(name)):
        answers = _NO
    levels = map(plain, found.categories)
    return np.array([level in answers or bool(_NOT_OBSERVED.search(level)) for level in levels])[found.codes]


def _goes_with_counts(values: Array, counts: Array, among: Array) -> np.bool_:
    """A number that is worked out from the counts, as the change from baseline is, marks nothing."""
    pairs = pd.DataFrame({"value": values, "count": counts})[among]
    return np.abs(pairs.corr().to_numpy()[0, 1]) > _CORRELATION


def _evidence(rows: Rows, is_marked: Array, holds: Array, counts: Array, end: str) -> float:
    """Minus the log of the chance that a pattern holds on every marked row. It is 0 if there is an innocent cause."""
    is_last = rows.is_last(end)
    is_first = rows.previous(end) < 0
    if is_first[is_marked].all() or is_last[is_marked].all():
        return 0  # The mark is about entry or exit.
    # A column that follows from the counts, as the worst injury does, marks all the zeros though 1 is common.
    if not (holds & ~is_marked & ~is_last).any() and (counts == 1).sum() > _ONES_FOR_A_ZERO * is_marked.sum():
        return 0
    chances = np.bincount(rows.codes, holds) / np.bincount(rows.codes)
    return float(-np.log(chances[rows.codes[is_marked]]).sum())
