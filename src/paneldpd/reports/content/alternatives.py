"""The obvious other models, each with its AIC and the main effect under it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.design.named_model import listed_constraints
from paneldpd.errors import InputError
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.checks import DOUBTFUL, Check, setting_text
from paneldpd.labels import USABLE
from paneldpd.prediction.means import window_totals
from paneldpd.reports.content.cells import intervals
from paneldpd.reports.content.effects import of_leading_term
from paneldpd.reports.names import Names, capitalised

_MOST_SHOWN = 3  # Effects for each model.
_COLUMNS = ["model", "aic", "status", "parameter", "estimate", "lower", "upper"]


def alternatives(estimate: Estimate, checks: Sequence[Check], main: str | None) -> pd.DataFrame:
    """A row for each model and each effect of the column `main`. Without covariates, the expected events stand in.

    They are the default estimator's, unless `estimate` is the plain MLE.
    """
    frames = []
    for setting, changes in {setting_text(changes): changes for changes in _changes(estimate, checks)}.items():
        about: dict[str, Any] = {"model": setting or "as configured"}
        other, is_unrestricted = _fitted(estimate, changes)
        if other is None:
            frames.append(pd.DataFrame([about | {"status": "not_estimable"}]))
            continue
        if is_unrestricted:
            about["model"] += ", with no constraints"
        about |= {"aic": np.nan if other.why_no_likelihood else other.aic, "status": other.status_name}
        frames.append(_main_effects(other, main).assign(**about) if other.converged else pd.DataFrame([about]))
    return pd.concat(frames, ignore_index=True).reindex(columns=_COLUMNS)


def side_by_side(table: pd.DataFrame, names: Names) -> pd.DataFrame:
    """As text, with a row for each model."""
    rows = table.assign(text=intervals(table[["estimate", "lower", "upper"]])).dropna(subset="parameter")
    across = rows.pivot(index="model", columns="parameter", values="text")
    across.columns = [capitalised(names.parameters.get(name, name)) for name in across.columns]
    models = table.drop_duplicates("model").set_index("model")
    shown = pd.DataFrame({"AIC": models["aic"]}).dropna(axis=1, how="all").join(across).reset_index()
    notes = models["status"].str.replace("_", " ").where(~models["status"].isin(USABLE), "").tolist()
    return shown.assign(note=notes) if any(notes) else shown


def _fitted(estimate: Estimate, changes: Mapping[str, Any]) -> tuple[Estimate | None, bool]:
    """The other model, if it can be fitted, and whether it lacks some parameter that the constraints name."""
    if "formula" in changes:
        changes = {"covariates": (), **changes}
    constraints = len(listed_constraints(estimate.spec.options))
    with suppress(InputError):
        other = estimate.variant(**changes) if changes else estimate.by_likelihood
        if len(listed_constraints(other.spec.options)) == constraints:
            return other, False
    if constraints:
        with suppress(InputError):
            return estimate.variant(constraints=(), **changes), True
    return None, False


def _changes(estimate: Estimate, checks: Sequence[Check]) -> Iterator[Mapping[str, Any]]:
    options = estimate.spec.options
    layout = estimate.spec.model.layout
    yield {}
    yield from (neighbour.changes for neighbour in estimate.spec.family.neighbours(layout) if not neighbour.on_trial)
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
