"""Values that look like codes for a missing value, and labels that look like slips."""

import difflib
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import listing, quoted
from paneldpd.panel import PLAIN_COLUMNS
from paneldpd.reading.intervals.cells import codes_of
from paneldpd.reading.table import as_text, plain

_CODE = re.compile(r"9+[789]?|77+|88+|66+|-[1789]|-\d\d+")
_WORDS = re.compile(r"[^\W\d]+([ _-]+[^\W\d]+)*\.?")
_MOST_LABELS = 200  # To compare in pairs.
_ENUMERATOR = re.compile(r"[ivx]+|\w")  # As in Stage II, or Arm B.
_LARGEST_DIGIT = 9  # A count of one digit is taken at its word.
_RANGES_BEYOND_COUNTS = 3  # Counts have a long tail, so a code must lie this many of their ranges beyond them.
_EXTREMES = 3  # A study has a few codes, such as 997 to 999, so only this many values at each end are looked at.
_RARITY_OF_A_SLIP = 3  # The right spelling is at least this many times as common.
_SHORT_WORD = 5  # Words of up to this many letters often differ by one, as mild and wild do.


def is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(as_text(value)))


def check_codes(cells: pd.DataFrame) -> Iterator[str]:
    advice = "looks like a code for a missing value. If so, list it in `missing_values`."
    counts = cells["count"].to_numpy()
    if counts.max() > _LARGEST_DIGIT:
        for code, event in enumerate(cells["event"].cat.categories):
            found = _stray_codes(counts[codes_of(cells, "event") == code], ranges_beyond=_RANGES_BEYOND_COUNTS)
            found = [text for text in found if text != "9"]
            if found:
                yield f"The count {listing(found)} of {quoted(event)} {advice}"
    for name in cells.columns[len(PLAIN_COLUMNS) :]:
        found = _stray_codes(cells[name].to_numpy(), ranges_beyond=1) if cells[name].dtype == float else []
        if found:
            yield f"The value {listing(found)} of {quoted(name)} {advice}"


def _stray_codes(values: Array, ranges_beyond: float) -> list[str]:
    """Values such as 999 and −99 that lie beyond the others by a multiple of their range."""
    if not is_code(np.fmin.reduce(values, initial=0)) and not is_code(np.fmax.reduce(values, initial=0)):
        return []
    distinct = np.unique(values[np.isfinite(values)])
    codes = sorted(set(filter(is_code, [*distinct[:_EXTREMES], *distinct[-_EXTREMES:]])))
    rest = distinct[~np.isin(distinct, codes)]
    if len(rest) < 2:
        return []
    low = rest[0] - ranges_beyond * np.ptp(rest)
    high = rest[-1] + ranges_beyond * np.ptp(rest)
    return [as_text(code) for code in codes if not low <= code <= high or (code <= -_LARGEST_DIGIT and rest[0] >= 0)]


def check_labels(cells: pd.DataFrame) -> Iterator[str]:
    for name, column in cells.items():
        if column.dtype != "category":
            continue
        alike = _alike_subjects(column.cat.categories) if name == "subject" else _alike_levels(column)
        if alike:
            what = {"subject": "subjects", "event": "event types"}.get(name, f"levels of {quoted(name)}")
            yield (
                f"The {what} {listing(dict.fromkeys(alike), 6)} are nearly equal, but were kept apart. If they are "
                "one, spell them one way."
            )


def _alike_subjects(labels: pd.Index) -> list[str]:
    """Punctuation can matter here: 1-11 is not 11-1."""
    if labels.str.isdigit().all() and labels.str.isascii().all():
        return []
    folded = labels.str.lower() if labels.str.isascii().all() else labels.str.normalize("NFKC").str.casefold()
    keys = folded.str.replace(" ", "", regex=False)
    return list(labels[keys.duplicated(keep=False)])


def _alike_levels(column: pd.Series) -> list[str]:
    labels = column.cat.categories
    keys = pd.Index([plain(label) if _WORDS.fullmatch(label) else label for label in labels.tolist()], object)
    alike = list(labels[keys.duplicated(keep=False)])
    if not 1 < len(labels) <= _MOST_LABELS:
        return alike
    uses = column.value_counts().to_dict()
    words = [label for label in uses if len(label) > 2 and not re.search(r"\d", label)]
    for rare in words:
        for common in words:
            if uses[common] >= _RARITY_OF_A_SLIP * uses[rare] > 0 and _is_slip(rare.casefold(), common.casefold()):
                alike += [common, rare]
    return alike


def _is_slip(rare: str, common: str) -> bool:
    """Whether one letter was added, dropped or mistyped, or two were swapped."""
    differing_words = set(rare.split()) ^ set(common.split())
    if abs(len(rare) - len(common)) > 1 or len(set(rare) ^ set(common)) > 2:
        return False
    if all(map(_ENUMERATOR.fullmatch, differing_words)):
        return False
    edits = [edit for edit in difflib.ndiff(rare, common) if edit[0] != " "]
    if len(edits) == 1:
        return "a" + min(rare, common, key=len) != max(rare, common, key=len)  # Atypical is not typical.
    return len(edits) == 2 and len(rare) == len(common) > _SHORT_WORD
