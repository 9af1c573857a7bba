"""The obvious other models, each with its AIC and the main effect under it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.api.comparison import effects
from paneldpd.api.result import Fit
from paneldpd.design.specification import prepare
from paneldpd.errors import InputError
from paneldpd.inference.checks import DOUBTFUL, Check, setting_text

_MOST_SHOWN = 3  # Effects for each model.
_COLUMNS = ["model", "aic", "status", "parameter", "estimate", "lower", "upper"]


def alternatives(result: Fit, checks: Sequence[Check], main: str | None) -> pd.DataFrame:
    """A row for each model and each effect of the column `main`. Without covariates, the expected events stand in.

    They are the default estimator's, unless `result` is the plain MLE.
    """
    options, frames = replace(result._spec.options, unit="subject"), []
    gamma = 0.0 if result._mle is result and result._screening is None else None
    for changes in {setting_text(own): own for own in _changes(result, checks)}.values():
        about: dict[str, Any] = {"model": setting_text(changes) or "as configured"}
        try:
            changed = replace(options, covariates=() if "formula" in changes else options.covariates, **changes)
            fit = Fit._of(*prepare(result.panel, changed), gamma)
        except InputError as error:
            frames.append(pd.DataFrame([about | {"status": f"refused: {error}"}]))
            continue
        about |= {"aic": np.nan if fit._no_likelihood else fit.aic, "status": fit.status}
        frames.append(_main_effects(fit, main).assign(**about) if fit.converged else pd.DataFrame([about]))
    return pd.concat(frames, ignore_index=True).reindex(columns=_COLUMNS)


def _changes(result: Fit, checks: Sequence[Check]) -> Iterator[Mapping[str, Any]]:
    options, layout = result._spec.options, result._spec.model.layout
    yield {}
    if options.frailty != "gamma":
        yield {"frailty": "gamma"}
    if len(layout.series.first) < layout.cells:
        yield {"dispersion": not options.dispersion}
    if layout.events > 1 and options.frailty != "none":
        yield {"shared_frailty": not options.shared_frailty}
    if options.baseline == "power" and len(layout.ends) > 2:
        yield {"baseline": "piecewise" if len(layout.ends) <= 6 else "spline"}
    cures = [
        {key: value for key, value in check.cure.items() if key not in ("gamma", "unit")}
        for check in sorted(checks, key=lambda check: -check.p_value)
        if check.p_value <= DOUBTFUL
    ]
    yield from cures
    yield {key: value for cure in cures for key, value in cure.items()}


def _main_effects(fit: Fit, main: str | None) -> pd.DataFrame:
    terms = fit._spec.terms
    if not terms.names:
        totals = fit.predict([fit.panel.data["end"].max()]).rename(columns={"mean": "estimate"})
        return totals.assign(parameter="total[" + totals["event"] + "]").head(_MOST_SHOWN)
    term = main if main in terms.owners else terms.owners[0]
    table = effects(fit)[np.tile(np.array(terms.owners) == term, len(fit.panel.events))]
    return table.reset_index().rename(columns={"rate_ratio": "estimate"}).head(_MOST_SHOWN)
