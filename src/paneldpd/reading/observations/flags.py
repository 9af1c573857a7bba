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
_NOT_OBSERVED = re.compile(
    r"noshow|missed|skipped|^dna$|cancel|not(done|attend|assessed|performed|seen)|[lbw]ocf|carried|imputed"
)
_OBSERVED = re.compile(r"attend|observed|(visit|assessment)(done|occur|complete|performed)")
_NO = {"0", "n", "no", "false", "f"}
_MOST_LEVELS = 8  # A visit has few fates: done, by telephone, missed, cancelled, and so on.
_SAMPLE = 1000  # Rows enough to see that a column has more.
_ONES_FOR_A_ZERO = 0.25  # Where zeros are real, there are more ones than this for each.
_EVIDENCE = 7  # As minus a log: a chance of 1 in 1,000, which is overstated since each subject's own rows set it.


def unobserved_rows(rows: Rows, name: str, count_columns: list[str], end: str, among: Array) -> str | None:
    """What shows that a column marks some rows, `among` those given, as not observed, and what to do about them."""
    if name in rows.table.flags or rows.table.frame[name].array[:_SAMPLE].unique().size > _MOST_LEVELS:
        return None
    found = rows.labels(name).array
    if not varies_within(pd.Series(found.codes), rows.codes):
        return None
    counts = np.nansum([rows.values(column) for column in count_columns], axis=0)
    previous = rows.previous(end)
    is_repeat = (previous >= 0) & (counts == counts[previous])
    patterns = {"nothing was counted": counts == 0, "each count repeats the last": is_repeat}
    for code, level in enumerate(found.categories[:_MOST_LEVELS]):
        is_marked = (found.codes == code) & among
        if not 0 < is_marked.mean() <= MOST:
            continue
        findings = [
            f"where {words}" for words, holds in patterns.items() if _is_sign(rows, is_marked, holds, counts, end)
        ]
        if _says_unobserved(name, level):
            findings.append("which may mean that nothing was observed")
        if findings:
            return (
                f"is {quoted(level)} in {row_list(rows.table.frame.index[is_marked])}, {findings[0]}. If those visits "
                f"were not observed, set `exclude` to {quoted(f'{name}={level}')}. If they were, name it with "
                "`covariates`"
            )
    return None


def _is_sign(rows: Rows, is_marked: Array, holds: Array, counts: Array, end: str) -> bool:
    """Whether a pattern holds on every marked row, beyond chance and with no innocent cause."""
    if (is_marked & ~holds).any():
        return False
    is_last = rows.is_last(end)
    is_first = rows.previous(end) < 0
    if is_first[is_marked].all() or is_last[is_marked].all():
        return False  # The mark is about entry or exit.
    # A column that follows from the counts, as the worst injury does, marks all the zeros though 1 is common.
    if not (holds & ~is_marked & ~is_last).any() and (counts == 1).sum() > _ONES_FOR_A_ZERO * is_marked.sum():
        return False
    chances = np.bincount(rows.codes, holds) / np.bincount(rows.codes)
    return bool(-np.log(chances[rows.codes[is_marked]]).sum() >= _EVIDENCE)


def _says_unobserved(name: str, level: str) -> bool:
    if plain(level) in _YES:
        return bool(_NOT_OBSERVED.search(plain(name)))
    if plain(level) in _NO:
        return bool(_OBSERVED.search(plain(name)))
    return bool(_NOT_OBSERVED.search(plain(level)))
