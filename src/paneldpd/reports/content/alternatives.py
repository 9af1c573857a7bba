"""The obvious other models, each with its AIC and the main effect under it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.errors import InputError
from paneldpd.estimation.estimate import Estimate, estimate_panel
from paneldpd.estimators import MLE, SCREENED
from paneldpd.inference.checks import DOUBTFUL, Check, setting_text
from paneldpd.prediction.means import window_totals

_MOST_SHOWN = 3  # Effects for each model.
_COLUMNS = ["model", "aic", "status", "parameter", "estimate", "lower", "upper"]


def alternatives(estimate: Estimate, checks: Sequence[Check], main: str | None) -> pd.DataFrame:
    """A row for each model and each effect of the column `main`. Without covariates, the expected events stand in.

    They are the default estimator's, unless `estimate` is the plain MLE.
    """
    options = replace(estimate.spec.options, unit="subject")
    estimator = MLE if estimate.is_mle and not estimate.estimator.screens else SCREENED
    frames = []
    for setting, changes in {setting_text(changes): changes for changes in _changes(estimate, checks)}.items():
        about: dict[str, Any] = {"model": setting or "as configured"}
        covariates = () if "formula" in changes else options.covariates
        try:
            other = estimate_panel(estimate.panel, replace(options, covariates=covariates, **changes), estimator)
        except InputError as error:
            frames.append(pd.DataFrame([about | {"status": f"refused: {error}"}]))
            continue
        about |= {"aic": np.nan if other.why_no_likelihood else other.aic, "status": other.status_name}
        frames.append(_main_effects(other, main).assign(**about) if other.converged else pd.DataFrame([about]))
    return pd.concat(frames, ignore_index=True).reindex(columns=_COLUMNS)


def of_leading_term(estimate: Estimate, main: str | None) -> np.ndarray:
    """Flags the effects of the term `main` or, if there is no such term, of the first."""
    owners = estimate.spec.terms.owners
    term = main if main in owners else next(iter(owners), "")
    return np.tile(np.array([owner == term for owner in owners], bool), len(estimate.spec.events))


def _changes(estimate: Estimate, checks: Sequence[Check]) -> Iterator[Mapping[str, Any]]:
    options = estimate.spec.options
    layout = estimate.spec.model.layout
    specified = estimate.spec.model.distribution.specified
    yield {}
    if options.frailty != "gamma":
        yield {"frailty": "gamma"}
    if specified and len(layout.series.first) < layout.cells:
        yield {"dispersion": not options.dispersion}
    if specified and layout.events > 1 and options.frailty != "none":
        yield {"shared_frailty": not options.shared_frailty}
    if options.baseline_name == "power" and len(layout.ends) > 2:
        yield {"baseline": "piecewise" if len(layout.ends) <= 6 else "spline"}
    cures = [
        {key: value for key, value in check.cure.items() if key not in ("gamma", "unit")}
        for check in sorted(checks, key=lambda check: -check.p_value)
        if check.p_value <= DOUBTFUL
    ]
    yield from cures
    yield {key: value for cure in cures for key, value in cure.items()}


def _main_effects(estimate: Estimate, main: str | None) -> pd.DataFrame:
    """A product with time changes what the main effect means, so it is shown beside it."""
    columns = estimate.spec.terms.columns
    if not columns:
        totals = window_totals(estimate).rename(columns={"mean": "estimate"}).reset_index()
        return totals.assign(parameter="total[" + totals["event"] + "]").head(_MOST_SHOWN)
    leading = of_leading_term(estimate, main)
    inputs = columns[int(leading.argmax())].inputs
    over_time = [inputs < column.inputs and bool(column.inputs & estimate.spec.paths.known) for column in columns]
    table = estimate.rate_ratios()[leading | np.tile(over_time, len(estimate.spec.events))]
    return table.reset_index().rename(columns={"rate_ratio": "estimate"}).head(_MOST_SHOWN)
