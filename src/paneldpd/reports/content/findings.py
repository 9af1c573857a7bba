"""What the checks of a model found, in a sentence or two."""

import pandas as pd

from paneldpd.errors import join_words
from paneldpd.inference.checks import VARIATION_CHECKS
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

    sentences = [f"The model fails the {'checks' if len(failed) > 1 else 'check'} of {join_words(failed, 9)}."]
    sentences += _unexplained(checks[(checks["verdict"] == "fails") & (checks["setting"] == "")].index, names)
    sound = others.dropna(subset=["aic", "estimate"])
    gain = others["aic"].iloc[0] - sound["aic"].min()
    if gain > 2:
        best = sound.loc[sound["aic"].idxmin()]
        sentence = f"The best of the other models in the appendix has an AIC that is {gain:,.0f} lower"
        if not is_sensitive:  # One more estimate of a sensitive effect would pass for the answer.
            by = ", by the default estimator" if sensitivity.main.estimator.is_dpd else ""
            value = with_interval(*best[["estimate", "lower", "upper"]])
            sentence += f", and gives {value} for {best['parameter']}{by}"
        sentences.append(f"{sentence}.")
    if sensitivity.main.spec.terms.columns and not is_sensitive:
        sentences += _whether_it_matters(others)
    return sentences


def _unexplained(checks: pd.Index, names: Names) -> list[str]:
    """Of the failures that no setting cures."""
    sentences = []
    of_variation = [check_name(check, names) for check in checks if check in VARIATION_CHECKS]
    if of_variation:
        sentences.append(
            f"No model on offer explains {join_words(of_variation)}. The intervals of the effects allow for that, "
            "but prediction limits do not."
        )
    if "visits" in checks:
        sentences.append(
            "No model on offer explains why the rate goes with how subjects were observed. If events prompt visits or "
            "dropout, any of the estimates may be biased."
        )
    return sentences


def _whether_it_matters(others: pd.DataFrame) -> list[str]:
    """Whether the leading effects keep their significance under every model that could be fitted."""
    rows = others.dropna(subset="estimate")
    if rows["model"].nunique() < 2:
        return []
    sides = (rows["lower"] > 1).astype(int) - (rows["upper"] < 1).astype(int)
    varies = sides.groupby(rows["parameter"], sort=False).nunique() > 1
    models = f"the {rows['model'].nunique()} models in the appendix"
    if varies.any():
        return [f"The conclusion on {join_words(varies.index[varies].tolist())} differs among {models}."]
    return [f"The conclusion on {join_words(varies.index.tolist())} is the same under {models}."]


def of_unusual(unusual: pd.DataFrame) -> str:
    names = unusual.index[unusual["unusual"]].tolist()
    if not names:
        return "No subject stands out from the fitted model."
    if len(names) > len(unusual) / 5:
        return f"Of {len(unusual):,} subjects, {len(names):,} are improbable. So many point to a fault of the model."
    verb = "is" if len(names) == 1 else "are"
    return f"Of {len(unusual):,} subjects, {len(names):,} {verb} unusual under the fitted model: {join_words(names)}."
