"""Columns that say of some rows that nothing was observed: a visit not done, or a value carried forward."""

import re

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.errors import quoted
from paneldpd.reading.columns.rows import Rows, sort_order
from paneldpd.reading.evidence import MOST, SAMPLE
from paneldpd.reading.table import is_blank, plain, row_list

_YES = {"1", "y", "yes", "true", "t", "x", "checked"}
_NOT_OBSERVED = re.compile(
    r"noshow|missed|^dna$|cancel|notdone|notattend|notassessed|notperformed|notseen|[lbw]ocf|carried|imputed"
)
_OBSERVED = re.compile(r"attend|observed|(visit|assessment)(done|occur|complete|performed)")
_NO = {"0", "n", "no", "false", "f"}
_MOST_LEVELS = 6  # A visit has few fates: done, by telephone, missed, cancelled, and so on.
_EVIDENCE = 7  # As minus a log: a chance of 1 in 1,000, which is overstated since each subject's own rows set it.


def unobserved_rows(rows: Rows, name: str, counts: Array, end: str) -> str | None:
    """What shows that a column marks rows which were not observed, and what to do. `counts` has each row's total."""
    column = rows.table.frame[name]
    if name in rows.table.flags or column.head(SAMPLE).nunique() > _MOST_LEVELS:
        return None
    if not rows.varies(name) and not is_blank(column).any():
        return None
    found = rows.labels(name).array
    order = np.arange(len(counts))[sort_order(rows.codes, rows.times(end))]
    previous = np.empty_like(order)
    previous[order] = np.roll(order, 1)
    is_later = rows.codes[previous] == rows.codes
    has_next = ~rows.is_last(end)
    patterns = {"nothing was counted": ~(counts > 0), "each count repeats the last": counts == counts[previous]}

    for code, level in enumerate(found.categories):
        is_marked = (found.codes == code) & rows.is_listed
        if is_marked.mean() > MOST or np.isnan(counts[is_marked]).all():
            continue
        finding = "which may mean that nothing was observed" if _says_unobserved(name, level) else None
        for words, holds in patterns.items():
            # A column that follows from the counts, such as the worst injury, has the pattern nowhere else. One that
            # marks only first rows or only last ones is about entry or exit.
            is_within = is_later[is_marked].any() and has_next[is_marked].any()
            if is_within and holds[is_marked].all() and (holds & has_next)[~is_marked].any():
                chances = np.bincount(rows.codes, holds) / np.bincount(rows.codes)
                if -np.log(chances[rows.codes[is_marked]]).sum() >= _EVIDENCE:
                    finding = f"where {words}"
        if finding:
            return (
                f"is {quoted(level)} in {row_list(column.index[is_marked])}, {finding}. If those visits were not "
                f"observed, set `exclude` to {quoted(f'{name}={level}')}. If they were, name it with `covariates`"
            )
    return None


def _says_unobserved(name: str, level: str) -> bool:
    if plain(level) in _YES:
        return bool(_NOT_OBSERVED.search(plain(name)))
    if plain(level) in _NO:
        return bool(_OBSERVED.search(plain(name)))
    return bool(_NOT_OBSERVED.search(plain(level)))
