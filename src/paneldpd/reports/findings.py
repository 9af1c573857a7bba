"""An analysis in plain words, generated from its results."""

import pandas as pd

from paneldpd.errors import plural, series
from paneldpd.estimation.comparison import against_mle, is_clear, what_was_set_aside
from paneldpd.estimation.result import Fit

LEVEL = 0.05
MEANINGS = {
    "T": "the paper's statistic, the mean relative gap between counts and their means",
    "trend": "whether the mean follows the fitted curve over time",
    "between": "whether subjects differ from each other as the frailty says",
    "within": "whether a subject's counts vary no more than chance allows",
    "combined": "the three parts together",
}
_MISFITS = {
    "trend": "the counts do not follow the fitted mean over time and event types (try another baseline)",
    "between": "subjects differ in a way that the frailty does not describe (try more covariates, or another frailty)",
    "within": "counts vary more within a subject than one constant frailty allows",
}


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def findings(result: Fit, goodness: pd.DataFrame, unusual: pd.DataFrame) -> list[str]:
    if not result.converged:
        return [f"The fit failed, so there are no findings. {result.warnings[0]}"]
    return [
        _rates(result),
        *_effects(result),
        *_order(result),
        *what_was_set_aside(result),
        *against_mle(result),
        _fit(goodness),
        _unusual(unusual),
    ]


def _rates(result: Fit) -> str:
    first, last = result.panel.data["start"].min(), result.panel.data["end"].max()
    totals = [
        f"{_rounded(row.mean)} {row.event} events (95% interval {_rounded(row.lower)} to {_rounded(row.upper)})"
        for row in result.predict([last]).itertuples()
    ]
    who = "a subject with average covariates" if len(result.rate_ratios()) else "a subject"
    said = f"From time {first:g} to {last:g}, {who} can expect {series(totals)}"
    if result._mle is result:
        return f"{said}."
    plain = series([_rounded(mean) for mean in result._mle.predict([last])["mean"]])
    return f"{said}, leaving out what had little or no say. With all the data, maximum likelihood gives {plain}."


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e12 else f"{value:.3g}"


def _effects(result: Fit) -> list[str]:
    ratios = result.rate_ratios()
    clear = is_clear(ratios) != 0
    said = [
        f"{name} goes with a {'higher' if row['rate_ratio'] > 1 else 'lower'} rate: its rate ratio is "
        f"{row['rate_ratio']:.3g} ({row['lower']:.3g} to {row['upper']:.3g})."
        for name, row in ratios[clear].head(8).iterrows()
    ]
    return said + ([f"There is no clear effect of {series(ratios.index[~clear].tolist())}."] if not clear.all() else [])


def _order(result: Fit) -> list[str]:
    if result.constraints.empty:
        return []
    against = result.test_constraints()["p_value"].iloc[1]
    if not result.active_constraints:
        return ["The estimates meet the constraints without being made to."]
    verdict = (
        "could not be tested"
        if pd.isna(against)
        else f"{'are contradicted by' if against <= LEVEL else 'are consistent with'} the data ({p_text(against)})"
    )
    return [f"The estimates are held at {series(result.active_constraints)}. The constraints {verdict}."]


def _fit(goodness: pd.DataFrame) -> str:
    p, samples = goodness.set_index("statistic")["p_value"], int(goodness["samples"].iloc[0])
    if p["combined"] <= LEVEL:
        causes = "; ".join(text for part, text in _MISFITS.items() if p[part] <= LEVEL)
        return (
            f"The model fits poorly ({p_text(p['combined'])}): {causes}. Unusual subjects can cause this too. "
            "Prefer the sandwich or resampling intervals to those that assume the model."
        )
    if (samples + 1) * LEVEL < len(_MISFITS):
        return (
            f"With {plural(samples, 'bootstrap sample')}, goodness of fit cannot be judged "
            f"({p_text(p['combined'])}). Raise the bootstrap size."
        )
    return f"The goodness-of-fit test finds no fault with the model ({p_text(p['combined'])})."


def _unusual(unusual: pd.DataFrame) -> str:
    names = unusual.index[unusual["unusual"]].tolist()
    if not names:
        return "No subject stands out from the fitted model."
    if len(names) > len(unusual) / 5:
        return f"Of {len(unusual):,} subjects, {len(names):,} are improbable. So many point to a fault of the model."
    return (
        f"Of {len(unusual):,} subjects, {len(names):,} {'is' if len(names) == 1 else 'are'} unusual under the "
        f"fitted model: {series(names)}."
    )
