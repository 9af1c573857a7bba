"""Who each row belongs to: the column of subjects, labels made of several columns, and a table of subjects."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.errors import InputError, listing, plural, quoted
from paneldpd.options import as_list
from paneldpd.read_options import ReadOptions
from paneldpd.reading.columns import names
from paneldpd.reading.columns.rows import varies_within
from paneldpd.reading.conventions import adam
from paneldpd.reading.formats.loading import load
from paneldpd.reading.observations.exclusions import leave_out_excluded
from paneldpd.reading.observations.layout import leave_out_layout
from paneldpd.reading.table import Problems, Table, as_text, check_size, is_blank, plain, row_name
from paneldpd.reading.values import labels

_JOINER = "/"
_WHOLE_NUMBER = r"^0*([0-9]+)(?:\.0+)?$"
_SUMMARY = re.compile(r"(grand|sub)?totals?|sum|mean|average|overall")
_HOLD_SEVERAL_TABLES = (".xlsx", ".xlsm", ".xls", ".zip", ".rda", ".rdata", ".xpt")


def load_study(source: Any, options: ReadOptions) -> Table:
    """One table, with its `subject` column found, and with the columns of the table of subjects if there is one."""
    table = load(source, options)
    leave_out_layout(table)
    _find_subject(table, options)
    adam.leave_out_derived(table, options)
    adam.empty_baseline_counts(table, options)
    subject_table = None if options.subjects is None else _load_subjects(source, options)

    # A condition on the table of subjects waits for the join, so that it leaves out subjects and not just their events.
    conditions = [as_text(condition) for condition in as_list(options.exclude)]
    on_subjects = []
    if subject_table:
        on_subjects = [text for text in conditions if names.find_column(subject_table, text.partition("=")[0])]
    leave_out_excluded(table, options, [text for text in conditions if text not in on_subjects])
    if subject_table:
        leave_out_layout(subject_table)
        _find_matching_subject(table, subject_table, options)
        _join(table, subject_table)
        leave_out_excluded(table, options, on_subjects)
    _refuse_summary_row(table)
    return table


def _find_subject(table: Table, options: ReadOptions) -> None:
    given = as_list(options.subject)
    if table.row_names is not None:
        if table.row_names.name in map(as_text, given):
            table.frame.insert(0, table.row_names.name, table.row_names)
        else:
            table.notes.append("The first column was taken for row names, and left out.")
    if len(given) > 1:
        _combine(table, [names.named_column(table, name, "subject") for name in given])
    elif given:
        table.subject = names.named_column(table, given[0], "subject")
    else:
        table.subject = _usual_subject(table, options)


def _refuse_summary_row(table: Table) -> None:
    if table.subject is None:
        return
    label = as_text(table.frame[table.subject].iloc[-1])
    if _SUMMARY.fullmatch(plain(label)):
        raise InputError(
            f"{table.source}, {row_name(table.frame.index[-1])}: subject {quoted(label)} looks like a summary of the "
            f"rows above. Set `exclude` to {quoted(f'{table.subject}={label}')}, or rename the subject."
        )


def _usual_subject(table: Table, options: ReadOptions) -> str | None:
    def found(given: list[Any]) -> set[str | None]:
        return {names.find_column(table, name) for name in given if name is not None}

    taken = found([*as_list(options.counts), *(getattr(options, role) for role in names.ROLES)])
    declared = found(list(options.covariates))
    candidates = [name for name in table.frame if name not in taken]
    # A model may name the subjects' own column, as its clusters.
    tiers = names.tiers_for("subject", [name for name in candidates if name not in declared])
    if not tiers and options.visits is None:
        tiers = names.tiers_for("subject", candidates)
    if not tiers and any(names.key(name) in names.REDCAP_COLUMNS for name in table.frame):
        return str(table.frame.columns[0])  # REDCap puts the record's id first, whatever it is called.
    if tiers and len(tiers[0]) > 1 and _group_alike(table.frame[tiers[0]]):
        return tiers[0][0]
    return names.best_of(tiers, "subject", table.source)


def _group_alike(columns: pd.DataFrame) -> bool:
    """Whether they are labels for the same subjects."""
    first, *others = [pd.factorize(column)[0] for _, column in columns.items()]
    return bool(1 < first.max() + 1 < len(first)) and all(np.array_equal(first, other) for other in others)


def _combine(table: Table, parts: list[str]) -> None:
    """Add a column of labels such as north/007. The parts stay, since a site may be a cluster too."""
    texts = pd.DataFrame({name: labels(table.labelled(name)).astype("str") for name in parts})
    problems = Problems(table.source)
    for _, column in texts.items():
        problems.add_values(column, column == "", "", "Every row needs each part of its subject's label.")
    problems.raise_if_any()
    combined = texts.iloc[:, 0].str.cat(texts.iloc[:, 1:], sep=_JOINER)
    if combined.nunique() < len(texts.drop_duplicates()):
        raise InputError(
            f"{table.source}: joined by {quoted(_JOINER)}, {listing(parts)} give different subjects one label. Take "
            "that character out of them."
        )
    table.subject = _JOINER.join(parts)
    table.subject_parts = parts
    table.frame[table.subject] = combined


def _load_subjects(source: Any, options: ReadOptions) -> Table:
    """`subjects` is a table of its own, or names one in the same workbook or archive."""
    given = options.subjects
    holds_several = isinstance(source, str | os.PathLike) and Path(source).suffix.lower() in _HOLD_SEVERAL_TABLES
    if holds_several and isinstance(given, str) and not Path(given).expanduser().exists() and os.sep not in given:
        table = load(source, replace(options, sheet=given))
        table.source = f"{table.source} ({given})"
        return table
    return load(given, replace(options, sheet=None), frame_name="The table of subjects")


def _find_matching_subject(table: Table, subject_table: Table, options: ReadOptions) -> None:
    """The column has the same name in both tables, or else a usual one."""
    if table.subject is None:
        raise InputError(
            f"{table.source} has no column for the subject: name it with `subject`. Its columns are "
            f"{listing(table.frame, 30)}."
        )
    if table.subject_parts:
        _combine(subject_table, [names.named_column(subject_table, name, "subject") for name in table.subject_parts])
        return
    subject_table.subject = names.find_column(subject_table, table.subject) or _usual_subject(subject_table, options)
    if subject_table.subject is None:
        names.named_column(subject_table, table.subject, "subject")


def _join(table: Table, subject_table: Table) -> None:
    """Give each row its subject's columns, and add a row for each subject that has none."""
    assert table.subject and subject_table.subject
    row_labels = labels(table.labelled(table.subject)).astype("str")
    known = labels(subject_table.labelled(subject_table.subject)).astype("str")
    problems = Problems(subject_table.source)
    problems.add_values(known, known == "", "", "Every row needs its subject.")
    remedy = "Give each subject one row. If sites reuse ids, name both columns with `subject`."
    problems.add_values(known, known.duplicated() & (known != ""), "is on an earlier row too", remedy)
    problems.raise_if_any()

    places = _places_among(known, row_labels, table)
    problems = Problems(table.source)
    remedy = "Add the subject there, or write its label the same way in both."
    problems.add_values(row_labels, places < 0, f"is not in {subject_table.source}", remedy)
    problems.raise_if_any()

    unlisted = np.setdiff1d(np.arange(len(known)), places)
    places = np.append(places, unlisted)
    check_size(table.source, len(places), table.frame.shape[1] + subject_table.frame.shape[1])
    index = table.frame.index.append(-known.index[unlisted])
    integers = table.frame.select_dtypes("integer").columns  # As floats, long ids would lose their last digits.
    table.frame = table.frame.astype(dict.fromkeys(integers, "Int64")).reindex(index)
    table.frame[table.subject] = known.iloc[places].set_axis(index)
    table.value_labels.pop(table.subject, None)
    table.subject_rows = pd.Series(-known.index[places], index)
    for name in subject_table.frame.columns.drop(subject_table.subject):
        _add_column(table, subject_table, name, places)
    table.notes.append(
        f"{subject_table.source} has {plural(len(known), 'subject')}, of whom {len(unlisted):,} have no row here."
    )
    table.notes += [f"{subject_table.source}: {note}" for note in subject_table.notes]
    table.warnings += [f"{subject_table.source}: {warning}" for warning in subject_table.warnings]


def _places_among(known: pd.Series, row_labels: pd.Series, table: Table) -> np.ndarray:
    """Where each label is, or -1. A spreadsheet or a library may have saved 007 as 7 or 7.0 in only one table."""
    places = pd.Index(known).get_indexer(row_labels)
    if places.min() >= 0:
        return places
    known_numbers = pd.Index(known.str.replace(_WHOLE_NUMBER, r"\1", regex=True))
    row_numbers = row_labels.str.replace(_WHOLE_NUMBER, r"\1", regex=True)
    if known_numbers.has_duplicates or row_numbers.nunique() < row_labels.nunique():
        return places
    table.notes.append("The two tables write the subjects' numbers differently, so they were matched by value.")
    return known_numbers.get_indexer(row_numbers)


def _add_column(table: Table, subject_table: Table, name: str, places: np.ndarray) -> None:
    """A column that both tables have is the subject's, unless it changes between a subject's rows."""
    column = subject_table.frame[name].iloc[places].set_axis(table.frame.index)
    new_name = names.find_column(table, name) or name
    if new_name in table.frame:
        listed = table.frame[new_name]
        if varies_within(listed, places):
            new_name = f"{name}_subject"
            table.notes.append(f"Both tables have {quoted(name)}. That of the subjects is now {quoted(new_name)}.")
        elif listed.dtype.kind == column.dtype.kind:
            differs = ~is_blank(listed) & (listed.map(as_text) != column.map(as_text)).to_numpy()
            if differs.any():
                table.warnings.append(
                    f"Both tables have {quoted(name)}, and they differ, first in row {listed.index[differs][0]}. "
                    "That of the subjects was used."
                )
    table.frame[new_name] = column
    table.subject_columns.append(new_name)
    for ours, theirs in (
        (table.value_labels, subject_table.value_labels),
        (table.column_labels, subject_table.column_labels),
        (table.unusable, subject_table.unusable),
    ):
        _carry_over(ours, new_name, theirs.get(name))


def _carry_over(about: dict[str, Any], name: str, value: Any) -> None:
    about.pop(name, None)
    if value:
        about[name] = value
