"""The names and conventions of CDISC's Analysis Data Model (ADaM)."""

import os
import re
import shlex
from collections.abc import Iterator

import numpy as np

from paneldpd.core.arrays import Array
from paneldpd.errors import quoted
from paneldpd.options import as_list
from paneldpd.read_options import ReadOptions
from paneldpd.reading.columns.names import find_column, tiers_for
from paneldpd.reading.columns.rows import Rows
from paneldpd.reading.table import Table, is_blank, row_list

STUDY_DAY = re.compile(r"(?i)[a-z]{1,6}dy")  # Such as ADY, ASTDY and EOSDY.
# Flags that are Y on the records, or the subjects, that an analysis takes.
_SELECTION_FLAG = re.compile(r"(?i)(ANL\d\d|TRTEM|ITT|FAS|SAF|RAND)FL")
# For each option, its variables from the likeliest down.
_OF_VISITS = {"end": "ADT", "origin": "TRTSDT RANDDT"}
_OF_DATED_EVENTS = {"end": "ASTDT", "origin": "RANDDT TRTSDT", "follow_up": "EOSDT LSTALVDT TRTEDT"}
_OF_EVENTS_BY_DAY = {"end": "ASTDY", "follow_up": "EOSDY"}
_DEATH_BY_DAY = {"terminal": "DTHDY DTHFL"}  # A date cannot go with study days.
_OF_SUBJECTS = {"terminal": "DTHDT DTHFL", "covariates": "TRT01P TRTP TRT01A TRTA ARM"}


def leave_out_derived(table: Table, options: ReadOptions) -> None:
    """DTYPE is filled in where a record was imputed or computed from others, and is empty where it was observed."""
    name = find_column(table, "DTYPE")
    if not name or name in options.covariates or not find_column(table, "AVAL"):
        return
    is_derived = ~is_blank(table.frame[name]) & (table.frame[name] != "NA")
    parameter = table.frame.get(find_column(table, "PARAMCD"), np.zeros(len(is_derived)))
    is_derived &= ~is_derived.groupby(parameter, dropna=False).transform("all")  # Such a parameter repeats no records.
    table.leave_out(is_derived.to_numpy(), f"that {quoted(name)} marks as derived, not observed", table.warnings)


def empty_baseline_counts(table: Table, options: ReadOptions) -> None:
    """A baseline record counts the time before the study. Its row stays, since its date may be that of entry."""
    if options.baseline_counts or "CNSR" in table.frame or not {"ABLFL", "AVAL"} <= set(table.frame):
        return
    is_baseline = (table.frame["ABLFL"] == "Y").fillna(False) & ~is_blank(table.frame["AVAL"])
    if is_baseline.any():
        table.frame = table.frame.assign(AVAL=table.frame["AVAL"].mask(is_baseline))
        table.warnings.append(
            f"Left out the counts that 'ABLFL' marks as baseline: {row_list(table.frame.index[is_baseline])}. Set "
            "`baseline_counts` to keep them as covariates."
        )


def unused_flags(rows: Rows, is_record: Array) -> Iterator[str]:
    """Which records and subjects to analyse is for the study's plan to say, so the reader only points to the flags."""
    table = rows.table
    death = find_column(table, "DTHFL")
    if death and rows.options.terminal is None and (rows.labels(death) == "Y").any():
        table.notes.append(f"{quoted(death)} marks deaths, which were taken as censoring. If need be, set `terminal`.")
    if "ABLFL" in table.frame:  # A baseline record is seldom flagged for analysis.
        is_record = is_record & (rows.labels("ABLFL") != "Y")
    for name in filter(_SELECTION_FLAG.fullmatch, table.frame):
        flags = rows.labels(name)
        unflagged = flags[(flags != "Y") & (is_record | (name in table.subject_columns))]
        if len(unflagged) and name not in (*table.flags, *rows.options.covariates):
            conditions = " and ".join(quoted(f"{name}={value}") for value in unflagged.unique())
            yield (
                f"Column {quoted(name)} is not 'Y' in {row_list(unflagged.index)}, which were read like the rest. If "
                f"the analysis leaves them out, set `exclude` to {conditions}. If not, name it with `covariates`."
            )


def whole_command(table: Table, options: ReadOptions) -> str | None:
    """For a data set that cannot be read as it stands, the options that its variables call for, if any is unset."""
    forms = [_OF_DATED_EVENTS, _OF_EVENTS_BY_DAY]
    if find_column(table, "AVAL"):
        if "CNSR" in table.frame or tiers_for("end", list(table.frame)):
            return None  # The fault lies elsewhere.
        forms = [_OF_VISITS]
    for form in forms:
        needed = _variables(table, options, form)
        if len(needed) < len(form) or all(getattr(options, option) for option in form):
            continue
        given = {"subjects": options.subjects} if isinstance(options.subjects, str | os.PathLike) else {}
        of_subjects = _OF_SUBJECTS | _DEATH_BY_DAY if form is _OF_EVENTS_BY_DAY else _OF_SUBJECTS
        flags = []
        for option, value in (given | needed | _variables(table, options, of_subjects)).items():
            flags += [f"--{option.replace('_', '-')}", str(value)]
        return (
            f"{table.source} has the variables of CDISC's ADaM. Check that these are the ones to use, and run:\n"
            f"  paneldpd check {shlex.join([table.source, *flags])}\n"
            "`paneldpd fit` and `read_panel` take the same options. If a subject is not at risk during an event, also "
            "name its end, such as AENDT, with `resume`."
        )
    return None


def _variables(table: Table, options: ReadOptions, candidates: dict[str, str]) -> dict[str, str]:
    """For each option the user's column, or else the likeliest that the table has."""
    found: dict[str, str] = {}
    for option, variables in candidates.items():
        for variable in (*as_list(getattr(options, option)), *variables.split()):
            if find_column(table, variable):
                found.setdefault(option, variable)
    return found
