"""Rows that are the sums of others, whatever they are called.

A total holds half the events of the rows that it belongs with. Those are found by grouping the rows in each likely way.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.reading.evidence import ALL_BUT_SOME, LARGE_MAJORITY, MANY, MOST, SEVERAL
from paneldpd.reading.roles import Roles

_EVIDENCE = 9  # As minus a log: a chance of 1 in 8,000, since many groupings are tried.
_EVIDENCE_ALONE = 18  # What one group needs if the others have no total.
_EVIDENCE_OF_A_PART = 0.4  # Each further row with events makes it less likely, by a third, that one has half of them.
_MOST_SUBTOTALS = 100  # With more groups of subjects than this, their totals are not looked for.
_SHARE_OF_ODD_LABELS = 0.25  # Labels that more rows than this have may be those of another site.
_LEAST_SUBTOTAL = 2.5  # A total of several subjects is more than this many times the average of all.


def find_totals(roles: Roles) -> Array:
    """Whether each row is a total."""
    rows = roles.rows
    none = np.zeros(len(rows.codes), bool)
    if not roles.counts:
        return none
    counts = np.fmax([rows.values(column.name) for column in roles.counts], 0)
    events = counts.sum(axis=0)
    subject_totals = np.bincount(rows.codes, events)
    least_subtotal = max(events.sum() / (2 * _MOST_SUBTOTALS), _LEAST_SUBTOTAL * subject_totals.mean())
    has_large_subject = subject_totals.max() >= least_subtotal

    # Rows that are unlike the rest hold all the events again: twice, if there are subtotals and a grand total.
    # If one label has them all, those beside it are further summaries, such as the mean and the number of subjects.
    for is_odd in _odd_rows(roles, has_large_subject):
        rest = counts[:, ~is_odd].sum(axis=1)
        by_label = np.column_stack([np.bincount(rows.codes, column * is_odd) for column in counts])
        sums = np.vstack([by_label, by_label.sum(axis=0), by_label.sum(axis=0) / 2])
        if rest.sum() >= MANY and (sums == rest).all(axis=1).any():
            return is_odd & roles.has_count

    for groups in _groupings(roles, subject_totals, has_large_subject):
        is_sum, is_summed = _sums_within(groups, counts)
        if not is_summed.any():
            continue
        # In a group with few events, several rows have half of them. What the totals are called tells them apart.
        is_last = ~pd.Series(groups).duplicated(keep="last").to_numpy()
        for label in (*(_codes(roles, name) for name in (*roles.columns.values(), *roles.others)), is_last):
            shares = pd.Series(is_sum, dtype=float).where(is_summed[groups]).groupby(label).transform("mean")
            is_total = shares.to_numpy() >= ALL_BUT_SOME
            has_one = np.bincount(groups, is_total)[is_summed] == 1
            if has_one.mean() >= ALL_BUT_SOME and is_sum[is_total].mean() >= ALL_BUT_SOME:
                return is_total
    return none


def _odd_rows(roles: Roles, has_large_subject: bool) -> Iterator[Array]:
    """Rows with no time, and the few whose subject has no number or has other letters than most."""
    rows = roles.rows
    if "end" in roles.columns and np.isnan(rows.times(roles.columns["end"])).any():
        yield ~rows.labels(roles.columns["end"]).str.contains("[0-9]").to_numpy(bool)
    subjects = rows.subjects.cat.categories
    if has_large_subject and not subjects.str.isdigit().all():
        letters = subjects.str.replace("[^A-Za-z]", "", regex=True)
        for is_odd in (~subjects.str.contains("[0-9]"), letters != letters.value_counts().index[0]):
            if is_odd[rows.codes].mean() <= _SHARE_OF_ODD_LABELS:
                yield is_odd[rows.codes]


def _groupings(roles: Roles, subject_totals: Array, has_large_subject: bool) -> Iterator[Array]:
    """Each row's group, in each way that the subjects' totals do not rule out."""
    subject = roles.rows.codes
    are_doubled = np.count_nonzero(subject_totals % 2) < (1 - LARGE_MAJORITY) * (subject_totals > 0).sum()
    if not (are_doubled or has_large_subject):
        return
    event = _codes(roles, roles.columns.get("event"))
    time = _codes(roles, roles.columns.get("end"))
    if are_doubled:
        yield from (_crossed(subject, event), _crossed(subject, time), subject)
    for name in (None, *roles.others):
        groups = _crossed(_codes(roles, name), event)
        yield from (groups, _crossed(groups, time))


def _sums_within(groups: Array, counts: Array) -> tuple[Array, Array]:
    """Whether each row is the sum of the rest of its group, and whether each group has such a row beyond chance."""
    sums = np.array([np.bincount(groups, column) for column in counts])
    is_sum = (2 * counts == sums[:, groups]).all(axis=0)
    is_large = np.bincount(groups) >= SEVERAL
    is_tested = is_large & sums.any(axis=0)
    has_sum = is_tested & (np.bincount(groups, is_sum) > 0)
    parts = np.bincount(groups, counts.any(axis=0)) - SEVERAL
    evidence = np.log(np.fmax(sums, 1)).sum(axis=0) + _EVIDENCE_OF_A_PART * parts
    is_the_rule = has_sum.sum() > ALL_BUT_SOME * is_tested.sum() and is_large[groups].mean() > MOST
    if is_the_rule and evidence[has_sum].sum() >= _EVIDENCE:
        return is_sum, has_sum
    return is_sum, has_sum & (evidence >= _EVIDENCE_ALONE)


def _codes(roles: Roles, name: str | None) -> Array:
    """A number for each of a column's values. With no column, all rows are alike."""
    if name is None:
        return np.zeros_like(roles.rows.codes)
    return pd.factorize(roles.rows.table.frame[name], use_na_sentinel=False)[0]


def _crossed(first: Array, second: Array) -> Array:
    return pd.factorize(first * (second.max() + 1) + second)[0]
