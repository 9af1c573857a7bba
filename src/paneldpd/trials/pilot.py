"""What a pilot study's fit says about the design of the next."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from paneldpd.errors import InputError
from paneldpd.estimation.estimate import Estimate
from paneldpd.prediction.standardised import marginal_means


def pilot_values(estimate: Estimate, by: str | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `sample_size`. A given `rate` is in the user's own unit of time, so it takes no follow-up."""
    spec = estimate.spec
    values = dict(given)
    if {"rate", "frailty_variance"} <= values.keys():
        return values
    if not estimate.converged:
        raise InputError(f"The pilot's fit failed ({estimate.status_name}), so it gives no rate or variance.")
    if "frailty_variance" not in values:
        if not spec.family.is_paper_model:
            raise InputError(
                "The sample size is for negative binomial totals, and the pilot's model is another. Fit it with a "
                "gamma frailty alone, or give `frailty_variance`."
            )
        values["frailty_variance"] = float(spec.model.variance(estimate.x)[0])
    if "rate" not in values:
        if len(spec.events) > 1:
            raise InputError("The pilot has several event types. Fit the primary one alone, or give its `rate`.")
        first, last = spec.model.baseline.window
        values.setdefault("follow_up", last - first)
        time = min(first + _planned_time(values), last)  # A rate that changes is averaged over the time planned.
        values["rate"] = marginal_means(estimate, by or next(iter(spec.factors), None), time, 0.95)["rate"].iloc[0]
    return values


def _planned_time(design: Mapping[str, Any]) -> float:
    """A subject's on average. It is infinite for values that `sample_size` will refuse by name."""
    try:
        time = float(np.mean(design["follow_up"]) + np.mean(design.get("accrual", 0)) / 2)
    except (TypeError, ValueError):
        return np.inf
    return time if time > 0 else np.inf
