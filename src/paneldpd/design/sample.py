"""Who is in the analysis, and how they were sampled: complete cases, weights, clusters and strata."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.core.arrays import Array
from paneldpd.design.covariates import DROP_ADVICE, positive_column, report
from paneldpd.errors import InputError, listing, plural, quoted
from paneldpd.options import TIME, Options, as_list
from paneldpd.panel import Panel

_FREQUENCY = "A frequency is a number of subjects, from 0 up. For sampling weights, use `weights`."


def analysed_rows(panel: Panel, options: Options) -> tuple[Panel, list[str]]:
    """The panel less the rows that `missing` drops or that have no weight, and sentences on whose they were."""
    panel = panel.for_columns(options.columns)
    messages = []
    if options.missing == "drop":
        names = [name for name in options.columns if name != TIME or panel.has_column(TIME)]
        missing = {name: panel.column(name, "the model").isna() for name in names}
        incomplete_columns = [name for name, rows in missing.items() if rows.any()]
        if incomplete_columns:
            incomplete_rows = np.any(list(missing.values()), axis=0)
            panel, message = _drop_rows(panel, incomplete_rows, cause=f"no value of {listing(incomplete_columns)}")
            messages.append(message)
    if options.frequency is not None:
        panel = panel.subset((panel.column(options.frequency, "the frequencies") != 0).to_numpy())
        if panel.data.empty:
            raise InputError(f"{panel.source}: every row has a frequency of 0, so nothing is left to fit.")
    if options.weights is not None:
        zero_weight = panel.column(options.weights, "the weights") == 0
        if zero_weight.any():
            panel, message = _drop_rows(panel, zero_weight.to_numpy(), cause="a weight of 0")
            messages.append(message)
    return _repeated(_without_unusable_endings(panel, options), options.frequency), messages


def _repeated(panel: Panel, name: str | None) -> Panel:
    """With as many copies of each subject as the column says. It then holds 1, so that nothing is copied twice."""
    if name is None:
        return panel
    values = positive_column(panel, name, "the frequencies", _FREQUENCY)
    column = panel.column(name, "the frequencies")
    report(panel, [(column, values % 1 != 0, "is not a whole number", _FREQUENCY)])
    one_per_subject(panel, column, values, remedy="A subject stands for one number of subjects.")
    if (values == 1).all():
        return panel
    if values.sum() > limits.COUNTS:
        raise InputError(f"{panel.source}: {quoted(name)} makes over {limits.COUNTS:,} counts, which is the limit.")
    everyone = panel.data if panel.endings is None else panel.endings
    frequencies = everyone.groupby("subject", observed=True)[column.name].first().fillna(1).astype(int)
    copies = {label: [label, *(f"{label} ({k + 1})" for k in range(1, n))] for label, n in frequencies.items()}

    def copied(rows: pd.DataFrame) -> pd.DataFrame:
        labels = [copy for label in rows["subject"].unique() for copy in copies[label]]
        each = rows["subject"].astype(object).map(copies).set_axis(range(len(rows))).explode()
        rows = rows.iloc[each.index].assign(subject=pd.Categorical(each, labels), **{str(column.name): 1.0})
        return rows.sort_values("subject", kind="stable")

    def by_copy(by_subject: Mapping[str, Any]) -> dict[str, Any]:
        return {copy: value for label, value in by_subject.items() for copy in copies.get(label, ())}

    return replace(
        panel,
        data=copied(panel.data),
        spellings={name: by_copy(texts) for name, texts in panel.spellings.items()},
        first_times={event: by_copy(times) for event, times in panel.first_times.items()},
        pauses=tuple((copy, *pause[1:]) for pause in panel.pauses for copy in copies.get(pause[0], ())),
    ).with_endings(None if panel.endings is None else copied(panel.endings))


def _without_unusable_endings(panel: Panel, options: Options) -> Panel:
    """A subject with no counted interval has only its ending, to which the same rules apply."""
    endings = panel.endings
    if endings is None:
        return panel
    unusable = np.zeros(len(endings), bool)
    if options.missing == "drop":
        names = [panel.column(name, "the model").name for name in options.columns if panel.has_column(name)]
        unusable |= endings.filter(items=names).isna().any(axis=1).to_numpy()
    for name in filter(None, (options.weights, options.frequency)):
        unusable |= (endings[panel.column(name, "the model").name] == 0).to_numpy()
    return panel.with_endings(endings[~unusable | endings["subject"].isin(panel.subjects)])


def _drop_rows(panel: Panel, rows: Array, cause: str) -> tuple[Panel, str]:
    if rows.all():
        raise InputError(f"{panel.source}: every row has {cause}, so nothing is left to fit.")
    kept = panel.subset(~rows)
    first_rows = panel.data.drop_duplicates("subject")
    kept = replace(kept, left_out=pd.concat([panel.left_out, first_rows[~first_rows["subject"].isin(kept.subjects)]]))
    affected = panel.data["subject"][rows].unique()
    still_present = np.isin(affected, kept.subjects)
    dropped = []
    if not still_present.all():
        dropped.append(_name_subjects(affected[~still_present]))
    if still_present.any():
        dropped.append(f"some visits of {_name_subjects(affected[still_present])}")
    message = (
        f"Dropped for having {cause}: {' and '.join(dropped)}. That is {rows.sum():,} of the {len(rows):,} counts."
    )
    return kept, message


def _name_subjects(subjects: pd.Categorical) -> str:
    return f"{plural(len(subjects), 'subject')} ({listing(subjects, most=30)})"


class Sampling(NamedTuple):
    """How the subjects were sampled. None stands for equal weights, no clusters and no strata."""

    weights: Array | None  # (subjects,)
    cluster: Array | None  # (subjects,) codes from 0
    stratum: Array | None  # (clusters, or else subjects) codes from 0
    notes: list[str]


def sampling_of(panel: Panel, options: Options) -> Sampling:
    weights = subject_weights(panel, options.weights)
    cluster = subject_clusters(panel, options.cluster)
    if options.strata is None:
        return Sampling(weights, cluster, None, [])

    column = panel.label_column(options.strata, "the strata")
    report(panel, [(column, column.isna(), "", f"Every subject needs a stratum.{DROP_ADVICE}")])
    one_per_subject(panel, column, pd.factorize(column)[0], remedy="A subject belongs to one stratum.")

    # The subjects that were dropped come last. Surveys number their clusters anew in each stratum.
    first_rows = panel.data.drop_duplicates("subject")
    sampled = replace(panel, data=pd.concat([first_rows, panel.left_out], ignore_index=True))
    clusters = [name for name in as_list(options.cluster) if "subject" not in as_list(options.cluster)]
    labels = [sampled.label_column(name, "the design") for name in (options.strata, *clusters)]
    if not clusters:
        labels.append(sampled.data["subject"])
    units, designs = pd.factorize(pd.MultiIndex.from_frame(pd.concat(labels, axis=1, ignore_index=True).dropna()))
    stratum, names = pd.factorize(designs.get_level_values(0))
    cluster = units[: len(first_rows)]
    if cluster.max() + 1 == len(cluster):
        cluster = None

    unit = "subject" if cluster is None else "cluster"
    lonely = np.bincount(stratum) == 1
    if lonely.all():
        raise InputError(
            f"{panel.source}: each stratum of {quoted(options.strata)} has one {unit}, so nothing shows the variation "
            "within strata. Merge similar strata, or leave `strata` out."
        )
    notes = []
    if lonely.any():
        notes.append(
            f"Only one {unit} is in the stratum {listing(names[lonely])} of {quoted(options.strata)}. It is set "
            "against the mean of all, which tends to overstate the errors. You could merge it with a similar stratum."
        )
    return Sampling(weights, cluster, stratum, notes)


def subject_weights(panel: Panel, name: str | None) -> Array | None:
    """Each subject's sampling weight. They are scaled to mean 1, so that their unit does not matter."""
    if name is None:
        return None
    values = positive_column(panel, name, "the weights", "A sampling weight must be a number from 0 up.")
    column = panel.column(name, "the weights")
    weights = one_per_subject(panel, column, values, remedy="A subject has one sampling weight.")
    return weights / weights.mean()


def subject_clusters(panel: Panel, names: str | Sequence[str] | None) -> Array | None:
    """Each subject's cluster, numbered from 0. None means that subjects are independent."""
    names = as_list(names)
    if not names or "subject" in names:
        return None
    parts = []
    for name in names:
        column = panel.label_column(name, "the clusters")
        report(panel, [(column, column.isna(), "", f"Every subject needs a cluster.{DROP_ADVICE}")])
        row_codes, _ = pd.factorize(column)
        parts.append(one_per_subject(panel, column, row_codes, remedy="A subject belongs to one cluster."))
    codes, _ = pd.factorize(pd.MultiIndex.from_arrays(parts))
    if not codes.any():
        raise InputError(f"{panel.source}: {listing(names)} has one value, and standard errors need several clusters.")
    return None if codes.max() + 1 == len(codes) else codes


def one_per_subject(panel: Panel, column: pd.Series, values: Array, remedy: str) -> Array:
    """From a value for each row. It is an error if a subject's rows differ."""
    subject = panel.data["subject"].cat.codes.to_numpy()
    first_rows = np.flatnonzero(np.diff(subject, prepend=-1))
    first_values = values[first_rows]
    report(panel, [(column, values != first_values[subject], "differs from the subject's first value", remedy)])
    return first_values
