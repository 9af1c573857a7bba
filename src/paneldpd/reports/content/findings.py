"""An analysis in plain words, generated from its results."""

import numpy as np
import pandas as pd

from paneldpd.errors import join_words
from paneldpd.estimation.estimate import Estimate
from paneldpd.inference.hypotheses import constraint_tests
from paneldpd.labels import p_text, rounded, with_interval
from paneldpd.prediction.means import window_totals
from paneldpd.reports.content.alternatives import of_leading_term
from paneldpd.sensitivity.verdicts import NOT_SIGNIFICANT, SENSITIVE, Sensitivity

LEVEL = 0.05
_MOST_LEADING = 6  # Effects that get a sentence though they are not significant.


def of_effects(sensitivity: Sensitivity, main: str | None) -> list[str]:
    """The effects of the column `main` come first, whatever their verdicts."""
    spec = sensitivity.main.spec
    effects = sensitivity.effects()
    leading = of_leading_term(sensitivity.main, main)
    notable = (effects["verdict"] != NOT_SIGNIFICANT).to_numpy()
    first = leading & (notable | (leading.cumsum() <= _MOST_LEADING))
    shown = pd.concat([effects[first], effects[notable & ~first]])
    sentences = [_of_effect(str(name), effect) for name, effect in shown.iterrows()]
    others = effects.index[~first & ~notable].tolist()
    if others:
        sentences.append(f"There is no significant effect of {join_words(others)}.")
    if any(len(term) > 1 for term in spec.terms.terms):
        sentences.append(
            "An effect that is also in an interaction holds where the other term is 0, or at its reference level."
        )
    return sentences


def _of_effect(name: str, effect: pd.Series) -> str:
    if effect["verdict"] == SENSITIVE:
        return f"These data do not settle the effect of {name}: it is sensitive. {effect['reason']}"
    if np.isnan(effect["p_value"]):
        return f"{name} has a rate ratio of {rounded(effect['rate_ratio'])}. {effect['reason']}"
    ratio = with_interval(effect["rate_ratio"], effect["lower"], effect["upper"])
    meaning = NOT_SIGNIFICANT if effect["verdict"] == NOT_SIGNIFICANT else f"a {effect['verdict']} rate"
    return f"{name} has a rate ratio of {ratio}, {p_text(effect['p_value'])}: {meaning}. {effect['reason']}".strip()


def of_rates(estimate: Estimate) -> str:
    spec = estimate.spec
    first, last = spec.model.baseline.window
    who = "a subject with average covariates" if spec.terms.columns else "a subject"
    if spec.options.exposure:
        who += " and unit exposure"
    if spec.paths.individual:
        who += f", with {join_words(spec.paths.individual)} held at the average throughout,"
    opening = f"From time {first:g} to {last:g}, {who} can expect {_totals(estimate)}"
    if estimate.is_mle or not estimate.mle.converged:
        return f"{opening}."
    return f"{opening} with outliers down-weighted, and {_totals(estimate.mle)} on all the data."


def _totals(estimate: Estimate) -> str:
    rows = window_totals(estimate).itertuples()
    return join_words([f"{with_interval(row.mean, row.lower, row.upper)} {row.Index} events" for row in rows])


def of_order(estimate: Estimate) -> list[str]:
    if estimate.spec.constraints is None:
        return []
    if estimate.active_constraints:
        opening = f"The estimates are held at {join_words(estimate.active_constraints)}."
    else:
        opening = "The estimates meet the constraints without being made to."
    p_value = constraint_tests(estimate)["p_value"].iloc[1]
    plain = p_value
    if estimate.mle.converged and estimate.mle.spec.constraints:
        plain = constraint_tests(estimate.mle)["p_value"].iloc[1]
    if (p_value <= LEVEL) != (plain <= LEVEL):
        return [
            f"{opening} Whether the data contradict the constraints depends on the outlying values: "
            f"{p_text(p_value)} with them down-weighted, and {p_text(plain)} on all the data."
        ]
    if not estimate.active_constraints:
        return [opening]
    if pd.isna(p_value):
        return [f"{opening} The constraints could not be tested."]
    relation = "are contradicted by" if p_value <= LEVEL else "are consistent with"
    return [f"{opening} The constraints {relation} the data ({p_text(p_value)})."]


def of_checks(checks: pd.DataFrame, others: pd.DataFrame, sensitivity: Sensitivity) -> list[str]:
    """Which checks fail, and what the best of the other models makes of the effect."""
    if checks.empty:
        return []
    is_sensitive = bool(sensitivity.effect_warnings)
    failed = [f"“{name}”" for name in checks.index[checks["verdict"] == "fails"]]
    doubtful = checks.index[checks["verdict"] == "doubtful"].tolist()
    if not failed and is_sensitive:
        return ["The checks of the model pass, but they cannot settle a sensitive effect."]
    if not failed and doubtful:
        return [f"No check of the model fails, though {join_words(doubtful)} may be in doubt."]
    if not failed:
        return ["No check of the model fails."]

    sentence = f"The model fails the {'checks' if len(failed) > 1 else 'check'} {join_words(failed, 9)}."
    sound = others.dropna(subset=["aic", "estimate"])
    gain = others["aic"].iloc[0] - sound["aic"].min()
    if not gain > 2:
        return [sentence]
    best = sound.loc[sound["aic"].idxmin()]
    sentence += f" With {best['model']} the AIC is {gain:,.0f} lower"
    if is_sensitive:  # One more estimate of the effect would pass for the answer.
        return [f"{sentence}."]
    by = "by the default estimator " if sensitivity.main.estimator.is_dpd else ""
    return [f"{sentence}, and {by}{best['parameter']} is {with_interval(*best[['estimate', 'lower', 'upper']])}."]


def of_unusual(unusual: pd.DataFrame) -> str:
    names = unusual.index[unusual["unusual"]].tolist()
    if not names:
        return "No subject stands out from the fitted model."
    if len(names) > len(unusual) / 5:
        return f"Of {len(unusual):,} subjects, {len(names):,} are improbable. So many point to a fault of the model."
    verb = "is" if len(names) == 1 else "are"
    return f"Of {len(unusual):,} subjects, {len(names):,} {verb} unusual under the fitted model: {join_words(names)}."
