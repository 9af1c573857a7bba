"""Who is in the analysis, and how they were sampled: complete cases, weights and clusters."""

from dataclasses import replace

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.design.covariates import DROP_ADVICE, positive_column, report
from paneldpd.errors import InputError, listing, plural, quoted
from paneldpd.options import Options
from paneldpd.panel import Panel


def analysed_rows(panel: Panel, options: Options) -> tuple[Panel, list[str]]:
    """The panel less the rows that `missing` drops or that have no weight, and sentences on whose they were."""
    said = []
    if options.missing == "drop":
        empty = {name: panel.column(name, "the model").isna() for name in options.columns}
        if lacking := [name for name, rows in empty.items() if rows.any()]:
            panel, words = _without(panel, np.any(list(empty.values()), axis=0), f"no value of {listing(lacking)}")
            said.append(words)
    if options.weights is not None and (idle := panel.column(options.weights, "the weights") == 0).any():
        panel, words = _without(panel, idle.to_numpy(), "a weight of 0")
        said.append(words)
    return panel, said


def _without(panel: Panel, rows: Array, cause: str) -> tuple[Panel, str]:
    if rows.all():
        raise InputError(f"{panel.source}: every row has {cause}, so nothing is left to fit.")
    data, touched = panel.data[~rows], panel.data["subject"][rows].unique()
    data = data.assign(subject=data["subject"].cat.remove_unused_categories())
    stays = np.isin(touched, data["subject"].cat.categories)
    parts = [
        f"{words}{plural(len(names), 'subject')} ({listing(names, 30)})"
        for words, names in (("", touched[~stays]), ("some visits of ", touched[stays]))
        if len(names)
    ]
    return replace(panel, data=data), (
        f"Dropped for having {cause}: {' and '.join(parts)}. That is {rows.sum():,} of the {len(rows):,} counts."
    )


def subject_weights(panel: Panel, name: str | None) -> Array | None:
    """With mean 1, so that their unit does not matter."""
    if name is None:
        return None
    values = positive_column(panel, name, "the weights", "A sampling weight must be a number from 0 up.")
    weights = _one_each(panel, panel.column(name, "the weights"), values, "A subject has one sampling weight.")
    return weights / weights.mean()


def subject_clusters(panel: Panel, name: str | None) -> Array | None:
    if name is None or name == "subject":
        return None
    column = panel.column(name, "the clusters")
    report(panel, [(column, column.isna(), "", f"Every subject needs a cluster.{DROP_ADVICE}")])
    codes = _one_each(panel, column, pd.factorize(column)[0], "A subject belongs to one cluster.")
    if not codes.any():
        raise InputError(f"{panel.source}: {quoted(name)} has one value, and standard errors need several clusters.")
    return codes


def _one_each(panel: Panel, column: pd.Series, values: Array, remedy: str) -> Array:
    subject = panel.data["subject"].cat.codes.to_numpy()
    own = values[np.flatnonzero(np.diff(subject, prepend=-1))]
    report(panel, [(column, values != own[subject], "differs from the subject's first value", remedy)])
    return own
