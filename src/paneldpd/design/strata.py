"""A survey's strata, with the clusters nested in them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.design.covariates import DROP_ADVICE, report
from paneldpd.design.sample import one_per_subject, subject_clusters, subject_weights
from paneldpd.errors import InputError, listing, quoted
from paneldpd.options import Options
from paneldpd.panel import Panel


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
