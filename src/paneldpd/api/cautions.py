"""What a fit warns of, and what to try."""

from typing import TYPE_CHECKING

import numpy as np

from paneldpd.core.search.misfit import misses
from paneldpd.core.search.scp import Status
from paneldpd.errors import listing, plural, quoted
from paneldpd.estimation.intervals import LARGE_SHORTFALL

if TYPE_CHECKING:
    from paneldpd.api.result import Fit

_FAILURES = {
    Status.NOT_IDENTIFIED: "The objective is flat at the estimate, so the data do not fix every parameter.",
    Status.NOT_CONVERGED: "The fit did not converge, and these estimates are not a minimum.",
    Status.INFEASIBLE: "The search found no point that meets the constraints, and these estimates break them.",
}
_AT_ZERO = {
    "frailty_variance": "{} is estimated as 0: subjects differ no more than chance would make them.",
    "dispersion": "{} is estimated as 0: counts vary between visits no more than Poisson counts do.",
    "delta": "{} is estimated as 0: the counts show no clumping.",
    "kappa": "{} is estimated as 0: the variance grows no faster than the mean.",
}
_FEW_DEGREES = 4


def warnings_of(result: "Fit") -> list[str]:
    found = [*result._spec.dropped, *_failure(result), *_limits(result)]
    if result._choice is not None and result._choice.on_edge[0]:
        found.append(edge_warning(str(result._rule), result.gamma))
    if result._spec.constraints and result._spec.constraints.compares_levels:
        layout = result._spec.model.layout
        zero, values = -layout.covariate_centre / layout.covariate_scale, layout.designs.covariates
        apart = (zero < values.min(axis=1) - 1e-9) | (zero > values.max(axis=1) + 1e-9)
        if outside := np.array(result._spec.terms.names)[apart].tolist():
            found.append(
                f"Constraints on the mean hold at covariates 0, which is outside the range of {listing(outside)}. "
                "Write typical_total or typical_mean for the average subject, or center() these in a formula."
            )
    return [*found, *_exposure(result), *_crowds(result), *_few_subjects(result)]


def edge_warning(rule: str, gamma: float) -> str:
    cause = (
        "Either outliers are many, or the model does not fit."
        if rule == "auto"
        else "Its criterion may be lower beyond it."
    )
    return f"{rule if rule == 'auto' else rule.upper()} chose γ = {gamma:g}, on the edge of its grid. {cause}"


def _failure(result: "Fit") -> list[str]:
    if result.gamma > 0:
        advice = "Leave gamma out for the default estimator, or try a smaller γ"
        advice += " or unit 'count'." if result._spec.model.distribution.joint else "."
    elif result._status == Status.MISFIT:
        advice = "Try another form of the covariates, such as their logs or categories, or frailty 'none'."
    else:
        advice = "Try a simpler model."
    if result._status != Status.MISFIT:
        return [f"{_FAILURES[result._status]} {advice}"] if result._status in _FAILURES else []
    miss = next(misses(result._solver, result._solution.x, result._solver.all_rows))
    where = f" with {result._spec.groups[miss.partition - 1][1][miss.group]}" if miss.partition else ""
    expected = format(miss.expected, ",.0f" if miss.expected < 1e12 else ".1e")
    return [
        f"The fit misses the data, so do not use it: it expects {expected} "
        f"{quoted(result._spec.events[miss.event])} events{where}, and {miss.observed:,.0f} were seen. {advice}"
    ]


def _limits(result: "Fit") -> list[str]:
    spec, values = result._spec, result.params.to_numpy()
    found = []
    for place in np.flatnonzero(result._solver.at_bounds(result._solution.x, result._solver.all_rows)[0]):
        name = spec.parameters[place]
        if place >= spec.model.mean_size and values[place] == 0:
            found.append(_AT_ZERO[name.head].format("The frailty variance" if name.event is None else name))
        else:
            found.append(
                f"{name} stopped at the limit of its range ({values[place]:.3g}), so its interval is one-sided."
            )
    return found


def _exposure(result: "Fit") -> list[str]:
    """The baseline already grows with an interval's length."""
    if result._spec.options.exposure is None:
        return []
    layout = result._spec.model.layout
    length, exposure = np.log(layout.ends - layout.starts)[layout.designs.interval], layout.designs.offset
    if length.std() < 0.05 or exposure.std() < 0.025 or np.corrcoef(length, exposure)[0, 1] < 0.8:
        return []
    return [
        f"The exposure {quoted(result._spec.options.exposure)} follows the intervals' lengths, which the model already "
        "allows for, so they count twice. Leave `exposure` out, or give the share of each interval that was at risk."
    ]


def _crowds(result: "Fit") -> list[str]:
    if result._screening is None:
        return []
    found = []
    for verdicts, noun in ((result._screening.counts, "count"), (result._screening.totals, "total")):
        if (kept := int(((verdicts.crowded > 0) & (verdicts.robustness >= 0.5)).sum())) > 2:
            found.append(
                f"{plural(kept, noun)} lie far above the rest, but are too many to be outliers, and were kept. "
                "The data may hold two populations, or lack a covariate."
            )
    return found


def _few_subjects(result: "Fit") -> list[str]:
    if not result.converged:
        return []
    inflation, degrees_of_freedom = (part[0] for part in result._sandwich.parameter_correction)
    if not (thin := (inflation >= LARGE_SHORTFALL) | (degrees_of_freedom < _FEW_DEGREES)).any():
        return []
    return [
        f"Very few {'subjects' if result._spec.model.layout.cluster is None else 'clusters'} bear on "
        f"{listing(result.params.index[thin])}. The intervals allow for that, but are rough: do not rebuild them "
        "from the standard errors."
    ]
