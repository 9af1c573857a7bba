"""The analyses of a trial that a command or a configuration asks for beside its fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import pandas as pd

from paneldpd.design.specification import Specification
from paneldpd.errors import InputError
from paneldpd.estimation.estimate import Estimate
from paneldpd.options import GroupOptions
from paneldpd.prediction.standardised import levels_of
from paneldpd.trials.first_event import first_event
from paneldpd.trials.imputation import Imputer


def requested_analyses(
    estimate: Estimate, by: str | None, options: GroupOptions, seed: int
) -> dict[str, Callable[[], pd.DataFrame]]:
    """For each table's name, a function that makes it."""

    @cache
    def imputer() -> Imputer:
        if by is None:
            raise InputError("Imputation compares a trial's arms. Put them in the model, and name them with `by`.")
        # The tables show δ = 1 too, from which a conclusion is said to change.
        return Imputer(estimate, by, replace(options, deltas=sorted({1.0, *options.deltas})), seed)

    def imputations() -> pd.DataFrame:
        """Each comparison's assumptions stand together."""
        return pd.concat(map(imputer().under, options.impute)).sort_index(kind="stable").reset_index(drop=True)

    requests: dict[str, Callable[[], pd.DataFrame]] = {}
    if options.first_event:
        requests["first_event"] = partial(_first_events, estimate.spec, by)
    if options.impute:
        requests["imputation"] = imputations
    if options.tipping_point:
        requests["tipping_point"] = lambda: imputer().tipping_point()
    return requests


def baseline_covariates(spec: Specification, by: str | None) -> list[str]:
    """The model's others that never change, for which the hazard ratios are adjusted."""
    return [name for name in spec.terms.covariates if name not in (by, *spec.paths.periods, *spec.paths.individual)]


def _first_events(spec: Specification, by: str | None) -> pd.DataFrame:
    if spec.options.weights or spec.options.strata:
        raise InputError("The time to first event takes no sampling weights or strata. Leave first_event out.")
    reference = {name: each.levels[0] for name, each in spec.terms.covariates.items() if each.levels}
    if by is not None:
        reference[by] = str(levels_of(spec, by)[0])
    covariates = baseline_covariates(spec, by)
    return first_event(spec.observed, by, covariates=covariates, reference=reference, cluster=spec.options.cluster)
