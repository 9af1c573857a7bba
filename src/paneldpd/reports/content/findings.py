"""What the checks of a model found, in a sentence or two."""

import pandas as pd

from paneldpd.errors import join_words
from paneldpd.labels import with_interval
from paneldpd.reports.names import Names
from paneldpd.sensitivity.verdicts import Sensitivity

_CHECKS = {
    "trend": "the trend over time",
    "between": "the variation between subjects",
    "within": "the variation between visits",
    "types": "the link between event types",
    "visits": "non-informative observation",
}


def check_name(check: str, names: Names) -> str:
    if check in _CHECKS:
        return _CHECKS[check]
    if check.endswith(" over time"):
        return f"a constant effect of {names.column(check.removesuffix(' over time'))}"
    return f"the form of {names.column(check.removeprefix('form of '))}"


def of_checks(checks: pd.DataFrame, others: pd.DataFrame, sensitivity: Sensitivity, names: Names) -> list[str]:
    """Which checks fail, and what the best of the other models makes of the effect."""
    if checks.empty:
        return []
    is_sensitive = bool(sensitivity.effect_warnings)
    failed = [check_name(name, names) for name in checks.index[checks["verdict"] == "fails"]]
    doubtful = [check_name(name, names) for name in checks.index[checks["verdict"] == "doubtful"]]
    if not failed and is_sensitive:
        return ["The checks of the model pass, but they cannot settle a sensitive effect."]
    if not failed and doubtful:
        return [f"No check of the model fails, though there is some doubt about {join_words(doubtful)}."]
    if not failed:
        return ["No check of the model fails."]

    sentence = f"The model fails the {'checks' if len(failed) > 1 else 'check'} of {join_words(failed, 9)}."
    sound = others.dropna(subset=["aic", "estimate"])
    gain = others["aic"].iloc[0] - sound["aic"].min()
    if not gain > 2:
        return [sentence]
    best = sound.loc[sound["aic"].idxmin()]
    sentence += f" The best of the other models in the appendix has an AIC that is {gain:,.0f} lower"
    if is_sensitive:  # One more estimate of the effect would pass for the answer.
        return [f"{sentence}."]
    value = with_interval(*best[["estimate", "lower", "upper"]])
    by = ", by the default estimator" if sensitivity.main.estimator.is_dpd else ""
    return [f"{sentence}, and gives {value} for {best['parameter']}{by}."]


def of_unusual(unusual: pd.DataFrame) -> str:
    names = unusual.index[unusual["unusual"]].tolist()
    if not names:
        return "No subject stands out from the fitted model."
    if len(names) > len(unusual) / 5:
        return f"Of {len(unusual):,} subjects, {len(names):,} are improbable. So many point to a fault of the model."
    verb = "is" if len(names) == 1 else "are"
    return f"Of {len(unusual):,} subjects, {len(names):,} {verb} unusual under the fitted model: {join_words(names)}."
