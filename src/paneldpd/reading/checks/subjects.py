"""What speaks against the column that was taken for the subject."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing, quoted
from paneldpd.reading.checks.steps import Steps, unused_columns
from paneldpd.reading.columns import names
from paneldpd.reading.columns.rows import sort_order
from paneldpd.reading.evidence import ALL_BUT_SLIPS, FEWEST, SEVERAL
from paneldpd.reading.roles import BY_NAME, Roles

_OF_A_SUBJECT = re.compile(
    r"(site|cent(re|er)|clinic|hospital|practice|school|farm|herd|region|country|study|trial|cohort|sex|gender)"
    r"(id|no|code|name)?"
)
_SHARE_OF_SUMMARIES = 0.1  # If more labels than this lack a number, subjects are named in several ways.
_ROWS_OF_A_SERIES = 4  # The file must have room for a few subjects with this many visits each.
_LEAST_MEAN_VISITS = 1.5  # A column with fewer rows to a value hardly groups them.
_EVIDENCE_OF_SUBJECTS = 12  # As minus a log: a chance of 6 in a million, since every column is tried.
_RESTARTING_SHARE = 0.7  # A second subject's times mostly start below the first's last. Few other steps change level.
_SHARE_THAT_RETURN = 0.2  # Reused ids affect at least this share of the subjects. Fewer are rows added late.
_FAR_DOWN = 10  # A row comes back if it lies this many times the usual distance below the one before.
_MOVERS_FOR_ONE_SPLIT = 3  # More than one in this many of those who change level must change back.


def rival_subjects(roles: Roles, steps: Steps) -> Iterator[str]:
    """Every subject has one row. Another column may group the rows into subjects with rising times."""
    rows = roles.rows
    subject = roles.columns["subject"]
    if len(rows.codes) < _ROWS_OF_A_SERIES * FEWEST or rows.subject_count < len(rows.codes) or roles.is_log:
        return
    times = pd.factorize(steps.times)[0]
    visits = pd.factorize(times * steps.type_count + steps.types)[0]
    for name in unused_columns(roles):
        groups = pd.factorize(rows.table.frame[name])[0]
        if groups.min() < 0 or not FEWEST <= groups.max() + 1 <= len(groups) / _LEAST_MEAN_VISITS:
            continue
        if pd.Index(groups * len(visits) + visits).has_duplicates:
            continue
        if _evidence_of_subjects(groups, visits, steps.times) < _EVIDENCE_OF_SUBJECTS:
            continue
        message = (
            f"Every row has its own {quoted(subject)}, so each is a subject with one visit, but column {quoted(name)} "
            f"groups the rows into {groups.max() + 1:,} series of visits. Name the right one with `subject`."
        )
        if roles.why[subject] == BY_NAME and np.ptp(rows.values(subject)) == len(groups) - 1:
            raise InputError(f"{rows.table.source}: {message}")
        yield message
        return


def _evidence_of_subjects(groups: Array, visits: Array, times: Array) -> float:
    """Minus the log of the chance that no group has a visit twice, or that all have their times in order."""
    sizes = np.bincount(groups)
    shares = np.bincount(visits)
    chance_of_a_match = (shares * (shares - 1)).sum() / (len(visits) * (len(visits) - 1))
    evidence = (sizes * (sizes - 1) / 2).sum() * chance_of_a_match
    order = sort_order(groups)
    rises = (np.diff(times[order]) >= 0)[np.diff(groups[order]) == 0]
    is_sorted_by_time = (np.diff(times) >= 0).mean() > ALL_BUT_SLIPS
    if rises.all() and not is_sorted_by_time:
        evidence += special.gammaln(sizes + 1).sum()
    return float(evidence)


def reused_ids(roles: Roles, steps: Steps) -> str | None:
    """A column that should belong to a subject splits its rows into runs, each with times of its own."""
    rows = roles.rows
    for name in unused_columns(roles):
        is_of_a_subject = _OF_A_SUBJECT.fullmatch(names.key(name))
        if not (is_of_a_subject or steps.falls.sum() >= SEVERAL) or names.has_time_name(name) or not rows.varies(name):
            continue
        levels = pd.factorize(rows.table.frame[name])[0]
        changes = levels[steps.later] != levels[steps.earlier]
        restarts = not roles.is_log and steps.falls.sum() >= SEVERAL and changes[steps.falls].all()
        if restarts and steps.falls[changes].mean() > _RESTARTING_SHARE and changes.mean() < _RESTARTING_SHARE:
            first = steps.later[steps.falls]
        elif is_of_a_subject and _is_split(roles, steps, levels):
            first = steps.later[changes]
        else:
            continue
        return (
            f"Column {quoted(name)} splits a subject's rows into runs with times of their own ({steps.place(first)}), "
            f"as when sites reuse ids. If those are different subjects, set `subject` to both {quoted(name)} and "
            f"{quoted(roles.columns['subject'])}."
        )
    return None


def restarts(roles: Roles, steps: Steps) -> str | None:
    """Ids that come back further down the file, with times from the beginning again."""
    if not roles.counts or "start" in roles.columns:
        return None
    if steps.falls.sum() < max(FEWEST, _SHARE_THAT_RETURN * roles.rows.subject_count):
        return None
    comes_back = steps.later - steps.earlier > _FAR_DOWN * np.median(steps.later - steps.earlier)
    if not comes_back[steps.falls].all() or steps.falls[comes_back].mean() < _RESTARTING_SHARE:
        return None
    returns = np.zeros(len(steps.times), np.intp)
    returns[steps.later[comes_back]] = 1
    blocks = pd.Series(returns).groupby(steps.series).cumsum().to_numpy()
    if not _is_split(roles, steps, blocks):  # Baseline rows that were added at the foot come before all the others.
        return None
    return (
        f"Ids come back further down the file, with times that start again ({steps.place(steps.later[steps.falls])}), "
        "and their rows were sorted together. If those are different subjects, give them different labels."
    )


def _is_split(roles: Roles, steps: Steps, levels: Array) -> bool:
    """A subject who moves changes level once. Two subjects with one id alternate."""
    earlier, later = steps.by_time
    changes = (levels[later] != levels[earlier]) & (np.minimum(levels[later], levels[earlier]) >= 0)
    changes_by_subject = np.bincount(roles.rows.codes[later], changes)
    alternating = (changes_by_subject > 1).sum()
    return bool(alternating >= SEVERAL and alternating > (changes_by_subject > 0).sum() / _MOVERS_FOR_ONE_SPLIT)


def odd_labels(roles: Roles) -> Iterator[str]:
    """A mean, a median or a mistyped total is no sum of other rows. But it has a word where subjects have numbers."""
    labels = roles.rows.subjects.cat.categories
    odd = labels[~labels.str.contains("[0-9]") & (labels != "")]
    if "subject" in roles.columns and 0 < len(odd) <= _SHARE_OF_SUMMARIES * len(labels):
        conditions = " and ".join(quoted(f"{roles.columns['subject']}={label}") for label in odd[:SEVERAL])
        yield (
            f"Unlike the other subjects, {listing(odd)} has no number. If those rows sum up others, as a total or a "
            f"mean does, set `exclude` to {conditions}."
        )
