"""What speaks against the column that was taken for the subject."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, quoted
from paneldpd.reading.checks.steps import FEWEST, Steps, unused_columns
from paneldpd.reading.columns import names
from paneldpd.reading.columns.rows import sort_order
from paneldpd.reading.roles import BY_NAME, Roles

_OF_A_SUBJECT = re.compile(
    r"(site|cent(re|er)|clinic|hospital|practice|school|farm|herd|region|country|study|trial|cohort|sex|gender)"
    r"(id|no|code|name)?"
)


def rival_subjects(roles: Roles, steps: Steps) -> Iterator[str]:
    """Every subject has one row. Another column may group the rows into subjects with rising times."""
    rows = roles.rows
    subject = roles.columns["subject"]
    if len(rows.codes) < 4 * FEWEST or rows.subject_count < len(rows.codes) or roles.is_log:
        return
    times = pd.factorize(steps.times)[0]
    visits = pd.factorize(times * steps.type_count + steps.types)[0]
    for name in unused_columns(roles):
        groups = pd.factorize(rows.table.frame[name])[0]
        if groups.min() < 0 or not FEWEST <= groups.max() + 1 <= len(groups) / 1.5:
            continue
        if pd.Index(groups * len(visits) + visits).has_duplicates:
            continue
        if _evidence_of_subjects(groups, visits, steps.times) < 12:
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
    is_sorted_by_time = (np.diff(times) >= 0).mean() > 0.95
    if rises.all() and not is_sorted_by_time:
        evidence += special.gammaln(sizes + 1).sum()
    return float(evidence)


def reused_ids(roles: Roles, steps: Steps) -> str | None:
    """A column that should belong to a subject splits its rows into runs, each with times of its own."""
    rows = roles.rows
    for name in unused_columns(roles):
        is_of_a_subject = _OF_A_SUBJECT.fullmatch(names.key(name))
        if not (is_of_a_subject or steps.falls.sum() >= 3) or names.has_time_name(name) or not rows.varies(name):
            continue
        levels = pd.factorize(rows.table.frame[name])[0]
        changes = levels[steps.later] != levels[steps.earlier]
        restarts = not roles.is_log and steps.falls.sum() >= 3 and changes[steps.falls].all()
        if restarts and steps.falls[changes].mean() > 0.7 and changes.mean() < 0.7:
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
    if steps.falls.sum() < max(FEWEST, 0.2 * roles.rows.subject_count):
        return None
    comes_back = steps.later - steps.earlier > 10 * np.median(steps.later - steps.earlier)
    if not comes_back[steps.falls].all() or steps.falls[comes_back].mean() < 0.7:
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
    return bool(alternating >= 3 and alternating > (changes_by_subject > 0).sum() / 3)
