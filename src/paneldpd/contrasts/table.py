"""Ratios and differences of standardised means. Without interactions, a ratio is the model's own rate ratio."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from paneldpd.contrasts.multiplicity import Adjusted, adjusted, one_sided
from paneldpd.contrasts.subgroups import Gaps, subgroups
from paneldpd.core.arrays import Array
from paneldpd.estimation.intervals import require_level
from paneldpd.inference.hypotheses import guarded_p_value, pooled_factors
from paneldpd.inference.mortality import deaths_in_pair
from paneldpd.options import GroupOptions
from paneldpd.prediction.standardised import Linearised, checked_time, factor_name, levels_of, standardised_means
from paneldpd.sensitivity.deaths import beside_deaths
from paneldpd.sensitivity.rivals import LIMITS, direction
from paneldpd.sensitivity.verdicts import NOT_ESTIMABLE, RANGE, Sensitivity, with_judgement

_WIDEST_MARGIN = 3
_FIXED = 1e-7  # A log ratio with a smaller error is fixed by the constraints.


@dataclass(frozen=True)
class Comparisons:
    """Which contrasts are wanted."""

    by: str
    pairs: str
    adjust: str
    time: float
    level: float
    margin: float | None
    subgroup: Mapping[str, object] = field(default_factory=dict)  # Its column and value, if they are within one.
    gaps: Gaps = field(default_factory=dict)


def contrasts(
    sensitivity: Sensitivity,
    by: str,
    pairs: str = "reference",
    adjust: str = "none",
    within: str | None = None,
    time: float | None = None,
    level: float = 0.95,
    margin: float | None = None,
) -> pd.DataFrame:
    GroupOptions(pairs=pairs, adjust=adjust, margin=margin)  # It checks them.
    require_level(level)
    if margin is not None and not 1 / _WIDEST_MARGIN <= margin <= _WIDEST_MARGIN:
        warnings.warn(
            f"The margin of {margin:g} was taken as a rate ratio, and is an unusual one. For a rate at most 15% "
            "higher, give 1.15, and not a percentage or a log.",
            stacklevel=4,
        )
    main = sensitivity.main
    wanted = Comparisons(factor_name(main, by), pairs, adjust, checked_time(main.spec, time), level, margin)
    if within is None:
        return _in_order(_table(sensitivity, wanted, among=None))

    found = subgroups(main, wanted.by, within)
    for note in found.notes:
        warnings.warn(note, stacklevel=4)
    if found.estimate is not main:
        sensitivity = Sensitivity(found.estimate)
    p_values = dict(zip(main.spec.events, found.p_values, strict=True))
    frames = []
    for code, subgroup in enumerate(found.levels):
        within_it = replace(wanted, subgroup={found.column: subgroup}, gaps=found.gaps[code])
        table = _table(sensitivity, within_it, among=found.codes == code)
        table.insert(1, "subgroup", subgroup)
        frames.append(table.assign(subjects=found.subjects[code], interaction_p_value=table["event"].map(p_values)))
    # Each comparison's subgroups stand together.
    return _in_order(pd.concat(frames).sort_index(kind="stable").reset_index(drop=True))


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    last = [name for name in ("estimand", *RANGE, "margin_p_value") if name in table]
    return table[[*table.columns.drop(last), *last]]


def _table(sensitivity: Sensitivity, wanted: Comparisons, among: Array | None) -> pd.DataFrame:
    """Each event type's comparisons are one family."""
    estimate = sensitivity.main
    groups = levels_of(estimate.spec, wanted.by)
    if among is not None and not among.any():  # It has no events, so all its contrasts are among the gaps.
        among = None
    means = standardised_means(estimate, wanted.by, groups, wanted.time, among)
    pairs = [pair for pair in combinations(range(len(groups)), 2) if wanted.pairs == "all" or pair[0] == 0]
    reference, compared = np.transpose(pairs)
    duration = wanted.time - estimate.spec.model.baseline.window[0]

    frames = []
    for place, event in enumerate(estimate.spec.events):
        gaps = [[wanted.gaps[event, groups[k]] for k in pair if (event, groups[k]) in wanted.gaps] for pair in pairs]
        is_estimable = np.array([not found for found in gaps])
        of_event = np.eye(len(means.values))[place * len(groups) :]
        signs = (of_event[compared] - of_event[reference]) * is_estimable[:, None]  # The rest count in no family.
        log_ratios = means.combined(signs / means.values, signs @ np.log(means.values))
        differences = means.combined(signs / duration, signs @ means.values / duration)
        keys = {"event": event, "level": [groups[k] for k in compared], "reference": [groups[k] for k in reference]}
        table = pd.DataFrame({**keys, **_ratio_columns(log_ratios, wanted), **_difference_columns(differences, wanted)})
        table = with_judgement(estimate, table, _judged(sensitivity, table, log_ratios, wanted))
        if wanted.margin is not None:
            table["margin_p_value"] = _margin_p_values(log_ratios, wanted)
        table.loc[~is_estimable, table.drop(columns=list(keys)).select_dtypes(float).columns] = np.nan
        table.loc[~is_estimable, "verdict"] = NOT_ESTIMABLE
        table.loc[~is_estimable, "reason"] = [" ".join(found) for found in gaps if found]
        frames.append(table)
    return pd.concat(frames, ignore_index=True)


def _ratio_columns(log_ratios: Linearised, wanted: Comparisons) -> dict[str, Array]:
    """The p-values have the safeguards of `inference.hypotheses`."""
    estimate = log_ratios.estimate
    errors, degrees_of_freedom = _errors(log_ratios)
    with np.errstate(all="ignore"):
        statistics = log_ratios.values / errors / np.sqrt(pooled_factors(estimate, log_ratios.gradients))
    for place in np.flatnonzero(errors > 0).tolist():
        df = degrees_of_freedom[place]
        p_value = 2 * stdtr(df, -abs(statistics[place]))
        guarded = guarded_p_value(estimate, p_value, df, partial(log_ratios.near, place))
        if guarded > p_value:
            statistics[place] = stdtrit(df, guarded / 2)
    family = _family(log_ratios, np.where(errors > 0, statistics, np.nan), wanted)
    margins = family.critical_values * errors
    with np.errstate(over="ignore"):
        limits = np.exp([log_ratios.values, log_ratios.values - margins, log_ratios.values + margins])
    return {**dict(zip(LIMITS, limits, strict=True)), "p_value": family.p_values}


def _margin_p_values(log_ratios: Linearised, wanted: Comparisons) -> Array:
    errors, degrees_of_freedom = _errors(log_ratios)
    statistics = (log_ratios.values - np.log(wanted.margin or 1)) / np.where(errors > 0, errors, np.nan)
    return one_sided(statistics, degrees_of_freedom, _family(log_ratios, statistics, wanted).p_values)


def _difference_columns(differences: Linearised, wanted: Comparisons) -> dict[str, Array]:
    errors, _ = _errors(differences)
    margins = _family(differences, np.where(errors > 0, 0, np.nan), wanted).critical_values * errors
    return {
        "difference": differences.values,
        "difference_se": differences.errors,
        "difference_lower": differences.values - margins,
        "difference_upper": differences.values + margins,
    }


def _errors(quantities: Linearised) -> tuple[Array, Array]:
    """With the small-sample correction, and its degrees of freedom. One that the constraints fix has the error 0."""
    inflation, degrees_of_freedom = quantities.correction
    is_free = quantities.errors > _FIXED * np.linalg.norm(quantities.gradients, axis=1)
    with np.errstate(invalid="ignore"):
        return np.where(is_free, quantities.errors * np.sqrt(inflation), 0), degrees_of_freedom


def _family(quantities: Linearised, statistics: Array, wanted: Comparisons) -> Adjusted:
    degrees_of_freedom = quantities.correction.degrees_of_freedom
    return adjusted(statistics, degrees_of_freedom, quantities.covariance, wanted.adjust, wanted.level)


def _judged(
    sensitivity: Sensitivity, table: pd.DataFrame, log_ratios: Linearised, wanted: Comparisons
) -> dict[str, list]:
    spec = sensitivity.main.spec
    weights = (log_ratios.gradients[:, spec.effect_places] * spec.model.layout.covariate_scale).reshape(len(table), -1)
    judged = sensitivity.of_contrasts(table.assign(se=log_ratios.errors), weights, wanted.level)
    if spec.observed.endings is not None:
        for row, sign, reason in zip(table.itertuples(), direction(table, wanted.level), judged["reason"], strict=True):
            if sign:
                reason += beside_deaths(
                    deaths_in_pair(spec, wanted.by, (row.reference, row.level), wanted.subgroup), sign
                )
    return judged
