"""Who is in the analysis, and how they were sampled: complete cases, weights, clusters and strata."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.design.covariates import DROP_ADVICE, positive_column, report
from paneldpd.errors import InputError, listing, plural, quoted
from paneldpd.options import TIME, Options, as_list
from paneldpd.panel import Panel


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
    if options.weights is not None:
        zero_weight = panel.column(options.weights, "the weights") == 0
        if zero_weight.any():
            panel, message = _drop_rows(panel, zero_weight.to_numpy(), cause="a weight of 0")
            messages.append(message)
    return _without_unusable_endings(panel, options), messages


def _without_unusable_endings(panel: Panel, options: Options) -> Panel:
    """A subject with no counted interval has only its ending, to which the same rules apply."""
    endings = panel.endings
    if endings is None:
        return panel
    unusable = np.zeros(len(endings), bool)
    if options.missing == "drop":
        names = [panel.column(name, "the model").name for name in options.columns if panel.has_column(name)]
        unusable |= endings.filter(items=names).isna().any(axis=1).to_numpy()
    if options.weights is not None:
        unusable |= (endings[panel.column(options.weights, "the weights").name] == 0).to_numpy()
    return panel.with_endings(endings[~unusable | endings["subject"].isin(panel.subjects)])


def _drop_rows(panel: Panel, rows: Array, cause: str) -> tuple[Panel, str]:
    if rows.all():
        raise InputError(f"{panel.source}: every row has {cause}, so nothing is left to fit.")
    kept = panel.subset(~rows)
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
    row_codes, names = pd.factorize(column)
    stratum = one_per_subject(panel, column, row_codes, remedy="A subject belongs to one stratum.")
    if cluster is not None:
        # Surveys number their clusters anew in each stratum.
        _, examples, cluster = np.unique(
            stratum * (cluster.max() + 1) + cluster, return_index=True, return_inverse=True
        )
        stratum = stratum[examples]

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
