"""What a fit warns of, and what to try."""

import re

import numpy as np

from paneldpd.core.search.misfit import misses
from paneldpd.core.search.scp import Status
from paneldpd.core.search.two_step import TwoStepSolver
from paneldpd.errors import listing, plural, quoted
from paneldpd.estimation.estimate import Estimate
from paneldpd.estimation.intervals import LARGE_CORRECTION
from paneldpd.estimation.tuning import edge_warning
from paneldpd.estimators import Method
from paneldpd.inference.margins import doubtful_bounds
from paneldpd.sensitivity.verdicts import Sensitivity

_FAILURES = {
    Status.NOT_IDENTIFIED: "The objective is flat at the estimate, so the data do not fix every parameter.",
    Status.NOT_CONVERGED: "The fit did not converge, and these estimates are not a minimum.",
    Status.INFEASIBLE: "The search found no point that meets the constraints, and these estimates break them.",
}
_FEW_DEGREES = 4
_LIKE_A_LOG = re.compile(r"(?i:^(log|ln)(\d*[\W_]|\d*$)|[\W_](log|ln)$|^log(pop|exp|time|py|size))|^(log|ln)[A-Z]")
_LIKE_A_COUNT = re.compile(r"(?i)n|n[_ .]\w+|num\w*|freq\w*|counts?|cases|patients|subjects|people")
# A subject rules the two-step estimator's level if it has this share of it, and this many times its share of events.
_RULING_SHARE = 0.05
_RULING_FACTOR = 5


def all_warnings(sensitivity: Sensitivity) -> list[str]:
    of_effects = [*sensitivity.effect_warnings, *sensitivity.borderline_warnings]
    return [*fit_warnings(sensitivity.main), *of_effects, *sensitivity.other_warnings]


def fit_warnings(estimate: Estimate) -> list[str]:
    """All but those of the sensitivity analysis."""
    return [
        *estimate.spec.dropped,
        *failure(estimate),
        *estimate.spec.notes,
        *_bounds(estimate),
        *_edge_of_grid(estimate),
        *_constraints_at_zero(estimate),
        *_ratios_as_logs(estimate),
        *_exposure(estimate),
        *_weights_as_counts(estimate),
        *_crowds(estimate),
        *_few_subjects(estimate),
        *_short_follow_up(estimate),
    ]


def of_standardised_means(sensitivity: Sensitivity, time: float) -> list[str]:
    """A table of means has no verdicts, so what they rest on comes with it."""
    last = sensitivity.main.spec.model.baseline.window[1]
    beyond = []
    if time > last:
        beyond.append(
            f"The data end at time {last:g}, so the means at time {time:g} rest on the baseline's form alone."
        )
    spec = sensitivity.main.spec
    if spec.observed.pauses and not spec.is_marginal:
        beyond.append(
            "The standardised rates are for time at risk, and the means are those of a subject at risk throughout. "
            "Events take time from it, so `mean_curve` has fewer."
        )
    return [*beyond, *sensitivity.other_warnings]


def failure(estimate: Estimate) -> list[str]:
    if estimate.converged or estimate.status == Status.NO_EVENTS:
        return []
    if estimate.estimator.method is Method.SUBJECT_DPD:
        advice = "Leave gamma out for the default estimator, or try a smaller γ or unit 'count'."
    elif estimate.estimator.gamma > 0:
        advice = "Leave gamma out for the default estimator, or try a smaller γ."
    elif estimate.status == Status.MISFIT:
        other_frailty = "" if np.isclose(estimate.spec.family.fixed_variance, 0) else ", or frailty 'none'"
        advice = f"Try another form of the covariates, such as their logs or categories{other_frailty}."
    else:
        advice = "Try a simpler model."
    if estimate.status != Status.MISFIT:
        return [f"{_FAILURES[estimate.status]} {advice}"]

    miss = next(misses(estimate.solver, estimate.x, estimate.solver.all_rows))
    where = ""
    if miss.partition:
        _, group_names = estimate.spec.groups[miss.partition - 1]
        where = f" with {group_names[miss.group]}"
    expected = format(miss.expected, ",.0f" if miss.expected < 1e12 else ".1e")
    return [
        f"The fit misses the data, so do not use it: it expects {expected} "
        f"{quoted(estimate.spec.events[miss.event])} events{where}, and {miss.observed:,.0f} were seen. {advice}"
    ]


def _bounds(estimate: Estimate) -> list[str]:
    values = estimate.params.to_numpy()
    solver = estimate.solver
    of_family = dict(enumerate(estimate.spec.family.parameters, start=estimate.spec.model.mean_size))
    at_bounds = solver.at_bounds(estimate.x, solver.all_rows)[0]
    idle = solver.idle(estimate.x, solver.all_rows)[0]
    if (at_bounds & ~idle).any():  # Otherwise those at their bounds are the cause.
        at_bounds = at_bounds & ~idle
    idle &= ~at_bounds
    found = []
    for place in np.flatnonzero(at_bounds).tolist():
        name = str(estimate.spec.parameters[place])
        meaning = ""
        if place in of_family:
            parameter = of_family[place]
            meaning = parameter.on_floor if estimate.x[0, place] < parameter.start else parameter.on_ceiling
            name = f"The {parameter.words}" if meaning and not parameter.of else name
        limit = f"stopped at the limit of its range ({values[place]:.3g}), so its interval is one-sided."
        found.append(f"{name} {meaning or limit}")
    if idle.any():
        found.append(f"The data then cannot identify {listing(estimate.index[idle])}: the estimate means nothing.")
    return found


def _edge_of_grid(estimate: Estimate) -> list[str]:
    if estimate.choice is None or not estimate.choice.on_edge[0]:
        return []
    return [edge_warning(str(estimate.estimator.rule), estimate.estimator.gamma)]


def _constraints_at_zero(estimate: Estimate) -> list[str]:
    spec = estimate.spec
    if not spec.constraints or not spec.constraints.compares_levels:
        return []
    layout = spec.model.layout
    zero = -layout.covariate_centre / layout.covariate_scale
    values = layout.designs.covariates
    outside = (zero < values.min(axis=1) - 1e-9) | (zero > values.max(axis=1) + 1e-9)
    if not outside.any():
        return []
    names = listing(np.array(spec.terms.names)[outside])
    return [
        f"Constraints on the mean hold at covariates 0, which is outside the range of {names}. "
        "Write typical_total or typical_mean for the average subject, or center() these in a formula."
    ]


def _ratios_as_logs(estimate: Estimate) -> list[str]:
    return doubtful_bounds(estimate, estimate.spec.constraints) if estimate.spec.constraints else []


def _weights_as_counts(estimate: Estimate) -> list[str]:
    name = estimate.spec.options.weights
    if name is None or not _LIKE_A_COUNT.fullmatch(name) or (estimate.panel.column(name, "the weights") % 1).any():
        return []
    return [
        f"The weights {quoted(name)} look like numbers of subjects. Sampling weights do not add to the sample's size: "
        "if each row stands for that many subjects, give the column as `frequency`."
    ]


def _exposure(estimate: Estimate) -> list[str]:
    name = estimate.spec.options.exposure
    if name is None:
        return []
    if _LIKE_A_LOG.search(str(name)):
        return [
            f"The exposure {quoted(name)} is named like a log. An exposure multiplies the mean, and its log is taken "
            "here, so give the size itself: if this column is an offset, every estimate is wrong."
        ]
    layout = estimate.spec.model.layout
    log_length = np.log(layout.ends - layout.starts)[layout.designs.interval]
    log_exposure = layout.designs.offset
    if log_length.std() < 0.05 or log_exposure.std() < 0.025 or np.corrcoef(log_length, log_exposure)[0, 1] < 0.8:
        return []
    return [
        f"The exposure {quoted(name)} follows the intervals' lengths, which the model already allows for, so they "
        "count twice. Leave `exposure` out, or give the share of each interval that was at risk."
    ]


def _crowds(estimate: Estimate) -> list[str]:
    if estimate.screening is None:
        return []
    found = []
    for screened, noun in ((estimate.screening.counts, "count"), (estimate.screening.totals, "total")):
        kept = int(((screened.crowded > 0) & (screened.robustness >= 0.5)).sum())
        if kept > 2:
            found.append(
                f"{plural(kept, noun)} lie far above the rest, but are too many to be outliers, and were kept. "
                "The data may hold two populations, or lack a covariate."
            )
    return found


def _few_subjects(estimate: Estimate) -> list[str]:
    if not estimate.converged:
        return []
    inflation, degrees_of_freedom = estimate.uncertainty.parameter_correction
    thin = (inflation[0] >= LARGE_CORRECTION) | (degrees_of_freedom[0] < _FEW_DEGREES)
    if not thin.any():
        return []
    units = "subjects" if estimate.spec.model.layout.cluster is None else "clusters"
    return [
        f"Very few {units} bear on {listing(estimate.index[thin])}. The intervals allow for that, but are rough: do "
        "not rebuild them from the standard errors."
    ]


def _short_follow_up(estimate: Estimate) -> list[str]:
    """The two-step estimator weighs all subjects alike, so an event in a short follow-up counts for much."""
    solver = estimate.solver
    if not isinstance(solver, TwoStepSolver) or not estimate.converged:
        return []
    series = estimate.spec.model.layout.series
    rates, weights = solver.objective.rates(estimate.x, solver.all_rows)
    totals = np.add.reduceat(estimate.spec.counts[0] * estimate.robustness, series.first)

    def shares(values: np.ndarray) -> np.ndarray:
        return values / np.bincount(series.event, values)[series.event]

    of_level = shares(rates[0] * weights[0])
    ruling = (of_level > _RULING_SHARE) & (of_level > _RULING_FACTOR * shares(totals * weights[0]))
    if not ruling.any():
        return []
    names = [estimate.panel.subjects[subject] for subject in np.unique(series.subject[ruling])]
    return [
        f"With frailty 'unspecified', events in a very short follow-up count for a great deal, as they do for "
        f"{plural(len(names), 'subject')} ({listing(names)}). See whether the estimates hold without them."
    ]
