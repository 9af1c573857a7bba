"""Ratios and differences of standardised means. Without interactions, a ratio is the model's own rate ratio."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import pandas as pd

from paneldpd.contrasts.multiplicity import Adjusted, adjusted
from paneldpd.contrasts.subgroups import subgroups
from paneldpd.core.arrays import Array
from paneldpd.estimation.intervals import require_level
from paneldpd.inference.hypotheses import pooled_factors
from paneldpd.inference.mortality import deaths_in_levels
from paneldpd.options import GroupOptions
from paneldpd.prediction.standardised import Linearised, checked_time, factor_name, levels_of, standardised_means
from paneldpd.reading.table import as_text
from paneldpd.sensitivity.deaths import remark_on_pair
from paneldpd.sensitivity.verdicts import SENSITIVE, VERDICTS, Sensitivity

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
    main = sensitivity.main
    wanted = Comparisons(factor_name(main, by), pairs, adjust, checked_time(main.spec, time), level, margin)
    if within is None:
        return main.with_estimand(_table(sensitivity, wanted, among=None))

    found = subgroups(main, wanted.by, within)
    for note in found.notes:
        warnings.warn(note, stacklevel=3)
    if found.estimate is not main:
        sensitivity = Sensitivity(found.estimate)
    p_values = dict(zip(main.spec.events, found.p_values, strict=True))
    cell_subject = found.estimate.spec.model.layout.cell_subject
    frames = []
    for code, subgroup in enumerate(found.levels):
        table = _table(sensitivity, replace(wanted, subgroup={found.column: subgroup}), among=found.codes == code)
        table.insert(1, "subgroup", subgroup)
        subjects = len(np.unique(cell_subject[found.codes == code]))
        frames.append(table.assign(subjects=subjects, interaction_p_value=table["event"].map(p_values)))
    # Each comparison's subgroups stand together.
    return main.with_estimand(pd.concat(frames).sort_index(kind="stable").reset_index(drop=True))


def _table(sensitivity: Sensitivity, wanted: Comparisons, among: Array | None) -> pd.DataFrame:
    """Each event type's comparisons are one family."""
    estimate = sensitivity.main
    groups = levels_of(estimate.spec, wanted.by)
    means = standardised_means(estimate, wanted.by, groups, wanted.time, among)
    pairs = [pair for pair in combinations(range(len(groups)), 2) if wanted.pairs == "all" or pair[0] == 0]
    reference, compared = np.transpose(pairs)
    duration = wanted.time - estimate.spec.model.baseline.window[0]

    frames = []
    for place, event in enumerate(estimate.spec.events):
        of_event = np.eye(len(means.values))[place * len(groups) :]
        signs = of_event[compared] - of_event[reference]
        log_ratios = means.combined(signs / means.values, signs @ np.log(means.values))
        differences = means.combined(signs / duration, signs @ means.values / duration)
        keys = {"event": event, "level": [groups[k] for k in compared], "reference": [groups[k] for k in reference]}
        table = pd.DataFrame({**keys, **_ratio_columns(log_ratios, wanted), **_difference_columns(differences, wanted)})
        table = table.assign(**_verdict_columns(sensitivity, table, log_ratios.gradients, wanted))
        if wanted.margin is not None:
            table["margin_p_value"] = _margin_p_values(log_ratios, wanted)
        frames.append(table)
    return pd.concat(frames, ignore_index=True)


def _ratio_columns(log_ratios: Linearised, wanted: Comparisons) -> dict[str, Array]:
    """The p-values have the safeguard of `inference.hypotheses`."""
    to_pooled = pooled_factors(log_ratios.estimate, log_ratios.gradients)
    margins, family = _margins(log_ratios, wanted, to_pooled)
    with np.errstate(over="ignore"):
        return {
            "rate_ratio": np.exp(log_ratios.values),
            "lower": np.exp(log_ratios.values - margins),
            "upper": np.exp(log_ratios.values + margins),
            "p_value": family.p_values,
        }


def _margin_p_values(log_ratios: Linearised, wanted: Comparisons) -> Array:
    shifted = replace(log_ratios, values=log_ratios.values - np.log(wanted.margin or 1))
    halves = _margins(shifted, wanted, 1.0)[1].p_values / 2
    return np.where(shifted.values < 0, halves, 1 - halves)


def _difference_columns(differences: Linearised, wanted: Comparisons) -> dict[str, Array]:
    margins, _ = _margins(differences, wanted, 1.0)
    return {
        "difference": differences.values,
        "difference_se": differences.errors(),
        "difference_lower": differences.values - margins,
        "difference_upper": differences.values + margins,
    }


def _margins(quantities: Linearised, wanted: Comparisons, to_pooled: Array | float) -> tuple[Array, Adjusted]:
    covariance = quantities.covariance()
    inflation, degrees_of_freedom = quantities.correction()
    is_free = quantities.errors() > _FIXED * np.linalg.norm(quantities.gradients, axis=1)
    with np.errstate(all="ignore"):
        errors = np.where(is_free, quantities.errors() * np.sqrt(inflation), 0)
        statistics = np.where(is_free, quantities.values / (errors * np.sqrt(to_pooled)), np.nan)
    family = adjusted(statistics, degrees_of_freedom, covariance, wanted.adjust, wanted.level)
    return family.critical_values * errors, family


def _verdict_columns(
    sensitivity: Sensitivity, table: pd.DataFrame, gradients: Array, wanted: Comparisons
) -> dict[str, list[str]]:
    """A contrast is sensitive if any effect that it is made of is."""
    spec = sensitivity.main.spec
    effects = sensitivity.effects(wanted.level)
    slopes = np.abs(gradients[:, spec.effect_places.ravel()])
    deaths = None if spec.observed.endings is None else deaths_in_levels(spec, wanted.by, wanted.subgroup)
    verdicts = []
    reasons = []
    for row, slope in zip(table.itertuples(), slopes, strict=True):
        parts = effects[slope > 1e-6 * slope.max()]
        sensitive = parts.loc[parts["verdict"] == SENSITIVE, "reason"]
        sign = int(np.sign(row.rate_ratio - 1)) if row.p_value < 1 - wanted.level else 0
        verdicts.append(SENSITIVE if len(sensitive) else VERDICTS[sign])
        is_one_effect = len(parts) == 1 and not wanted.subgroup
        if is_one_effect and np.isclose(parts["rate_ratio"].item(), row.rate_ratio):
            reasons.append(parts["reason"].iloc[0])
        elif len(sensitive):
            reasons.append(" ".join(f"For {name}: {reason}" for name, reason in sensitive.items()))
        elif deaths is not None:
            reasons.append(remark_on_pair(deaths, as_text(row.level), as_text(row.reference), sign))
        else:
            reasons.append("")
    return {"verdict": verdicts, "reason": reasons}
