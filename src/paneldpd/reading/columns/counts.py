"""Which numeric columns hold counts. Where that is in doubt, the reader asks."""

import re
from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, plural, quoted
from paneldpd.reading.columns import names
from paneldpd.reading.columns.rows import Rows, varies_within
from paneldpd.reading.columns.status import STATUS_NAMES
from paneldpd.reading.evidence import FEWEST, LARGE_MAJORITY, SEVERAL
from paneldpd.reading.observations.flags import unobserved_rows
from paneldpd.reading.table import Table, as_text, plain

LOG_ADVICE = (
    "If each row is one event, name the column with each subject's end of follow-up as `follow_up`, or count the "
    "events into intervals."
)
_MOST_SUMMED = 12  # Columns among which every pair is tried as the parts of a total.
_SAMPLE = 5000  # Rows enough to judge a column by.
_TOO_FEW_TO_TELL = 10  # Subjects among whom event types need not be seen to go together.
_ZERO_MARKS = {"", "none", "nil", "no", "never", "zero", "o"}  # As `plain` leaves them, so a dash is empty.
_MOST_WORDS = 50  # A column with more texts than this holds no answers to a question about counts.
_NUMBER_WORD = re.compile(r"(?i)\b(once|twice|one|two|three|\d+ (times?|or more))\b|^\d+\+?$")
_BAND = r"[<>≤≥]|\d+ ?(\+|-|–|to|or )"  # How one begins, as in >=2, 3+ or 1-2.
FRACTIONS_OF_A_MEASURE = 0.3  # Above this share they belong to a measure. Fewer are slips among counts.
_ROWS_FOR_A_NUMBER = 10  # Text with a number in more than one row of this many may be counts.
_NEVER_SMALL = 15  # Counts that vary between subjects come below this, unless the event is very common.
_CHANCE_OF_CONSTANCY = 0.3  # Above it, counts may be constant within subjects by luck.
_WIDE_VARIATION = 0.2  # A coefficient of variation that vital signs stay below.
_MOST_DISPERSION = 3  # Pearson's statistic for each degree of freedom is below this for counts, and above the next.
_LEAST_DISPERSION = 0.4
_FREEDOM_FOR_DISPERSION = 8  # With fewer degrees of freedom, that ratio says nothing.
_ERRORS_IF_WIDE = 2  # Standard errors by which a correlation must exceed 0, in a column that varies as counts do.
_ERRORS_IF_NARROW = 3  # And in one that does not.
_LEAST_CORRELATION = 0.15  # A weaker one may be significant in a large file, but shows no shared frailty.
_CHANCE_OF_COMING_LAST = 1e-4  # Below it, a flag did not fall on last rows by luck.
_EXPECTED_ABOVE_ONE = 7  # Where this many counts above 1 are expected, none is seen once in 1,000 times.
_SWITCHES_OF_A_STATE = 1.5  # A state lasts, so it switches less than this times mean·(1 − mean).
_CHANCE_OF_EVENNESS = 0.01  # Poisson counts vary so little this seldom. Two equal arms of 20 do.
_EXPECTED_ZEROS = 8  # Where this many are expected, none is seen once in 3,000 times.
_LOWEST_CEILING = 3  # Rare events often stop at 1 or 2.
_NEAR_THE_TOP = 0.1  # As a share of the range.
_CROWD_AT_THE_TOP = 0.04  # Counts have a smaller share than this near their largest value.
_SHARE_BEYOND = 0.02  # A negative binomial would put more than this share beyond a ceiling.
_EXPECTED_BEYOND = 6  # And more than this many values, of which none is seen once in 400 times.


def infer_counts(rows: Rows, end: str, candidates: list[str], why: dict[str, str]) -> list[str]:
    """The count columns of a table with a row for each visit. `why` gets the reason for each of the others."""
    table = rows.table
    columns = {}
    for name in candidates:
        found = rows.numbers.read(table.frame[name])
        reason = _why_no_counts(rows, name, found.values, found.unreadable)
        if reason:
            why[name] = reason
        else:
            table.require_usable(name)
            columns[name] = np.where(found.unreadable, 0, found.values)
    values = pd.DataFrame(columns, rows.codes)

    doubts = {name: doubt_about(name, values, rows.times(end)) for name in values}
    tops = values.max()
    is_filled = rows.is_listed & np.isfinite([rows.values(name) for name in columns]).any(axis=0)
    for name in values:
        # Beside real counts, a flag is the one that does the marking.
        other_counts = [other for other in columns if other != name and (tops[other] > 1 or tops[name] <= 1)]
        if other_counts:
            doubts[name] = unobserved_rows(rows, name, other_counts, end, is_filled) or doubts[name]
        doubts[name] = doubts[name] or _doubt_about_an_arm(rows, name, values)
        doubts[name] = doubts[name] or _doubt_about_a_flag(rows, name, end, values)
        if name in table.value_labels and set(values[name].dropna()) <= set(table.value_labels[name]):
            doubts[name] = "has a label on every value"
        if name in table.flags and len(columns) > 1:
            doubts[name] = "is named with `exclude`, as a flag is"
    require_no_doubt(table, doubts | _sums_of_others(values))
    return list(values)


def _why_no_counts(rows: Rows, name: str, values: Array, unreadable: Array) -> str | None:
    known = np.isfinite(values)
    if not known.any():
        _warn_of_number_words(rows, name)
        return "it holds no numbers"
    may_be_counts = (values == 0).any() and (values > 0).any()
    if name in rows.table.flags and not may_be_counts:
        return "named with `exclude`"
    if unreadable.any() and not rows.varies(name) and rows.labels(name)[unreadable].str.match(_BAND).all():
        return "it has bands, and is constant within subjects"
    if unreadable.sum() > known.sum() and not _has_marks_for_counts(rows, name, values, unreadable):
        return "it is mostly text"
    value_labels = rows.table.value_labels.get(name)
    if value_labels and set(values[known]) <= set(value_labels):
        are_numbers = any(_NUMBER_WORD.search(label) for label in value_labels.values())
        if not (are_numbers and 0 in value_labels and rows.varies(name)):
            return "its values are labelled categories"
    if (
        (values[known] != values[known].round()).mean() > FRACTIONS_OF_A_MEASURE
        and not rows.varies(name)
        and rows.subject_count < len(values)
    ):
        return "it has fractions, and is constant within subjects"
    if names.key(name) in names.VISIT_NUMBERS:
        return "it numbers the visits"
    is_form_status = re.search(r"(?i)\bcomplete\W*$", name.replace("_", " ")) and set(values[known]) <= {0, 1, 2}
    is_checkbox = "___" in name
    if plain(name).startswith("redcap") or names.key(name) in names.REDCAP_COLUMNS or is_form_status or is_checkbox:
        return "it is one of REDCap's own"
    on_few_rows = LARGE_MAJORITY * (rows.subject_count - 1) <= known.sum() <= len(values) / 2
    if on_few_rows and np.bincount(rows.codes[known]).max() == 1:
        return "it has one value for each subject"
    return None


def _warn_of_number_words(rows: Rows, name: str) -> None:
    """Answers such as none, once and twice are counts, which would otherwise vanish among the covariates."""
    texts = rows.labels(name).cat.categories
    words = [text for text in texts[:_MOST_WORDS] if _NUMBER_WORD.search(text)]
    has_zero = any(plain(text) in _ZERO_MARKS for text in texts[:_MOST_WORDS] if text)
    if has_zero and 2 * len(words) >= len(texts) and rows.varies(name):
        rows.table.warnings.append(
            f"Column {quoted(name)} was not read as counts, since it has words such as {listing(words[:3])}. If it "
            "holds counts, write them as numbers. If not, name it with `covariates`."
        )


def _has_marks_for_counts(rows: Rows, name: str, values: Array, unreadable: Array) -> bool:
    """Counts may have marks such as - for 0, which the user must then be told of."""
    if not rows.varies(name):
        return False
    marks = rows.table.frame[name][unreadable].map(as_text).value_counts()
    if len(marks) <= 2:
        return True
    numbers = values[np.isfinite(values)]
    if (numbers % 1).any() or (numbers < 0).any():
        return False
    if plain(marks.index[0]) in _ZERO_MARKS and marks.iloc[0] > marks.sum() / 2 and len(numbers) > marks.iloc[1:].sum():
        return True
    if len(numbers) > len(values) / _ROWS_FOR_A_NUMBER:
        rows.table.warnings.append(
            f"Column {quoted(name)} was not read as counts, since it is mostly text such as {listing(marks.index[:3])}"
            f", but it has {plural(len(numbers), 'number')}. Name it with `counts` or `covariates`."
        )
    return False


def require_no_doubt(table: Table, doubts: Mapping[str, str | None]) -> None:
    """`doubts` has every candidate, with what speaks against it if anything does."""
    unclear = {name: reason for name, reason in doubts.items() if reason}
    if not unclear:
        return
    reasons = "; ".join(f"{quoted(name)} {reason}" for name, reason in list(unclear.items())[:6])
    message = (
        f"{table.source}: it is unclear whether {listing(unclear)} holds counts or a covariate ({reasons}). "
        f"Of {listing(doubts, 30)}, name those that are counts with `counts`, or the others with `covariates`."
    )
    if table.subject_columns or any(names.has_name_of(name, "follow_up") for name in unclear):
        message += f" {LOG_ADVICE}"
    raise InputError(message)


def doubt_about(name: str, candidates: pd.DataFrame, times: Array | None = None) -> str | None:
    """What speaks against one of the candidates being counts. Their index numbers the subjects."""
    column = candidates[name].dropna()
    values = column.to_numpy()
    if names.has_covariate_name(name):
        return "has a covariate's name"
    if names.is_usual(name) and not names.has_name_of(name, "count") and names.key(name) != "event":
        return "has the name of a time or a label"
    if not len(values):
        return None
    if _is_constant_within_subjects(column):
        return "is constant within subjects"
    if (values != values.round()).mean() > FRACTIONS_OF_A_MEASURE:
        return "has fractions"
    if candidates.shape[1] == 1:
        return None
    if (
        values.min() >= _NEVER_SMALL
        and (candidates == 0).any(axis=None)
        and not _varies_like_counts(name, candidates, times)
    ):
        return "is never small"
    if names.key(name) in ("n", "size", "trials", "denominator"):
        return "may be a denominator"
    if lacks_zeros(values) and len(column) == len(candidates):
        return "is small, but never 0"
    if _has_ceiling(values):
        return "stops at a ceiling, as a score or a code does"
    return None


def _is_constant_within_subjects(column: pd.Series) -> bool:
    """With one visit each, or rare events, counts can be so by chance."""
    if not column.any() or varies_within(column, column.index.to_numpy()):
        return False
    repeats = len(column) - column.index.nunique()
    chance_of_a_match = (column.value_counts(normalize=True) ** 2).sum()
    return bool(chance_of_a_match == 1 or chance_of_a_match**repeats < _CHANCE_OF_CONSTANCY)


def _varies_like_counts(name: str, candidates: pd.DataFrame, times: Array | None) -> bool:
    """A common event goes with the others, or has Poisson noise about means that vary widely. A pulse does neither."""
    is_sampled = (candidates.index < _SAMPLE) & candidates[name].notna().to_numpy()
    sample = candidates[is_sampled]
    if len(sample) < SEVERAL:
        return False
    values = sample[name].to_numpy()
    varies_widely = values.std() > _WIDE_VARIATION * values.mean()
    if not varies_widely and values.var() > _MOST_DISPERSION * values.mean():
        return False
    correlation = sample.corr("spearman")[name].drop(name).max()
    if correlation > max(
        (_ERRORS_IF_WIDE if varies_widely else _ERRORS_IF_NARROW) / np.sqrt(len(sample)), _LEAST_CORRELATION
    ):
        return True
    if not varies_widely:
        return False
    if sample.index.nunique() <= _TOO_FEW_TO_TELL:
        return True
    noise = _noise_in_order(sample[name], np.zeros(len(values)) if times is None else times[is_sampled])
    return (
        noise.degrees_of_freedom >= _FREEDOM_FOR_DISPERSION
        and _LEAST_DISPERSION < noise.pearson / noise.degrees_of_freedom < _MOST_DISPERSION
    )


class Noise(NamedTuple):
    means: Array
    pearson: float
    degrees_of_freedom: int

    @property
    def percentile(self) -> float:
        """Of the statistic, among those of Poisson counts."""
        return float(special.chdtr(max(self.degrees_of_freedom, 1), self.pearson))


def poisson_noise(counts: Array, subjects: Array, lengths: Array) -> Noise:
    """How counts vary about subject × visit means. Each subject's are in order of time."""
    subject = pd.factorize(subjects)[0]
    visit = pd.Series(subject).groupby(subject).cumcount().to_numpy()
    totals = np.bincount(subject, counts)
    rates = np.bincount(visit, counts) / np.bincount(visit, lengths)
    shape = rates[visit] * lengths + 1e-12
    means = shape * (totals / np.bincount(subject, shape))[subject] + 1e-12
    degrees_of_freedom = (totals > 0)[subject].sum() - (totals > 0).sum() - len(rates) + 1
    return Noise(means, float(((counts - means) ** 2 / means).sum()), int(degrees_of_freedom))


def _noise_in_order(counts: pd.Series, times: Array) -> Noise:
    """The rows may come in any order. A subject's first interval is taken to be of typical length."""
    order = np.lexsort((times, counts.index))
    subjects = counts.index.to_numpy()[order]
    lengths = pd.Series(times[order]).groupby(subjects).diff()
    lengths = lengths.where(lengths > 0)
    lengths = lengths.fillna(lengths.median()).fillna(1)
    return poisson_noise(counts.to_numpy()[order], subjects, lengths.to_numpy())


def _doubt_about_an_arm(rows: Rows, name: str, candidates: pd.DataFrame) -> str | None:
    """With one row for each subject nothing is seen to be constant, but the codes of arms vary less than counts can."""
    values = candidates[name].dropna()
    if candidates.shape[1] == 1 or rows.subject_count < len(candidates) or names.key(name) in STATUS_NAMES:
        return None
    if not values.any():
        return None
    pearson = ((values - values.mean()) ** 2).sum() / values.mean()
    is_too_even = special.chdtr(len(values) - 1, pearson) < _CHANCE_OF_EVENNESS
    return "varies less than counts do, as the code of an arm does" if is_too_even else None


def _doubt_about_a_flag(rows: Rows, name: str, end: str, candidates: pd.DataFrame) -> str | None:
    """A column of 0 and 1 may be a rare event. It may also mark death, or a state such as being on a drug."""
    values = candidates[name].to_numpy()
    if np.nanmax(values) != 1:
        return None
    is_set = values == 1
    is_last = rows.is_last(end)
    has_rivals = candidates.shape[1] > 1
    if is_last[is_set].all() and is_last.mean() ** is_set.sum() < _CHANCE_OF_COMING_LAST:
        return "is 1 only on a subject's last row; if it marks death, name it with `terminal`"
    if has_rivals and names.has_death_name(name) and is_set[is_last].sum() == len(np.unique(rows.codes[is_set])):
        return "may mark death; if so, name it with `terminal`"

    mean = np.nanmean(values)
    expected_above_one = np.isfinite(values).sum() * special.pdtrc(1, mean)
    if not has_rivals or expected_above_one < _EXPECTED_ABOVE_ONE or candidates.max(axis=None) <= 1:
        return None
    in_order = np.lexsort((rows.times(end), rows.codes))
    switches = (np.diff(is_set[in_order]) != 0)[np.diff(rows.codes[in_order]) == 0]
    variance = mean * (1 - mean)  # By chance, the share of switches is twice this.
    if not len(switches) or switches.mean() < _SWITCHES_OF_A_STATE * variance:
        return "is only ever 0 or 1, as a state is"
    rows.table.warnings.append(
        f"Column {quoted(name)} was read as an event type, but it is only ever 0 or 1. Name it with `covariates` if "
        "it is one, or name the counts with `counts`."
    )
    return None


def lacks_zeros(values: Array) -> bool:
    """Whether there is no 0, where even Poisson counts with this mean would have had eight."""
    return bool(len(values) and values.min() > 0 and len(values) * np.exp(-values.mean()) >= _EXPECTED_ZEROS)


def _has_ceiling(values: Array) -> bool:
    """Counts thin out towards their largest value. These are common at it, and a negative binomial would go beyond."""
    mean = values.mean()
    top = values.max()
    if (
        top < _LOWEST_CEILING
        or mean <= 0
        or (values >= top - _NEAR_THE_TOP * np.ptp(values)).mean() < _CROWD_AT_THE_TOP
    ):
        return False
    odds = max(values.var() / mean - 1, 1e-3)
    chance_beyond = special.betainc(top + 1, mean / odds, odds / (1 + odds))
    return bool(chance_beyond > _SHARE_BEYOND and len(values) * chance_beyond > _EXPECTED_BEYOND)


def _sums_of_others(candidates: pd.DataFrame) -> dict[str, str]:
    sample = candidates.iloc[:_SAMPLE].fillna(0)
    found = {}
    for name, total in sample.items():
        if (total > 0).sum() < FEWEST:
            continue
        smaller = [other for other, part in sample.items() if other != name and part.any() and (part <= total).all()]
        choices = [smaller]
        if len(smaller) <= _MOST_SUMMED:
            choices += map(list, combinations(smaller, 2))
        for parts in choices:
            if len(parts) > 1 and sample[parts].sum(axis=1).eq(total).all():
                found[name] = f"is the total of {listing(parts)}"
    return found
