"""An analysis in plain words, generated from its results."""

import pandas as pd

from paneldpd.errors import plural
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


def _series(words: list[str], most: int = 5) -> str:
    words = words if len(words) <= most else [*words[:most], f"{len(words) - most:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"


def findings(result: Fit, mle: Fit, goodness: pd.DataFrame, unusual: pd.DataFrame) -> list[str]:
    failed = [] if result.converged else ["The fit failed, so nothing below should be relied on. See the warnings."]
    return [
        *failed,
        _rates(result),
        *_effects(result),
        *_order(result),
        _fit(goodness),
        _unusual(unusual),
        *_against_mle(result, mle),
    ]


def _rates(result: Fit) -> str:
    first, last = result.panel.data["start"].min(), result.panel.data["end"].max()
    totals = [
        f"{row.mean:.3g} {row.event} events (95% interval {row.lower:.3g} to {row.upper:.3g})"
        for row in result.predict([last]).itertuples()
    ]
    who = "a subject with average covariates" if len(result.rate_ratios()) else "a subject"
    return f"From time {first:g} to {last:g}, {who} can expect {_series(totals)}."


def _clear(ratios: pd.DataFrame) -> pd.Series:
    return (ratios["lower"] > 1) | (ratios["upper"] < 1)


def _effects(result: Fit) -> list[str]:
    ratios = result.rate_ratios()
    clear = _clear(ratios)
    said = [
        f"{name} goes with a {'higher' if row['rate_ratio'] > 1 else 'lower'} rate: its rate ratio is "
        f"{row['rate_ratio']:.3g} ({row['lower']:.3g} to {row['upper']:.3g})."
        for name, row in ratios[clear].head(8).iterrows()
    ]
    return said + (
        [f"There is no clear effect of {_series(ratios.index[~clear].tolist())}."] if not clear.all() else []
    )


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
    return [f"The estimates are held at {_series(result.active_constraints)}. The constraints {verdict}."]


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
    return (
        f"Of {len(unusual):,} subjects, {len(names):,} {'is' if len(names) == 1 else 'are'} unusual under the "
        f"fitted model: {_series(names)}."
    )


def against_mle(result: Fit, mle: Fit) -> pd.DataFrame:
    """Both fits' estimates, and their gap in the robust fit's standard errors."""
    robust, plain = result.summary(), mle.summary()
    shift = (robust["estimate"] - plain["estimate"]) / robust["se"].where(
        robust["se"] > 1e-6 * robust["estimate"].abs()
    )
    return pd.DataFrame(
        {
            "MLE": plain["estimate"],
            "MLE se": plain["se"],
            "robust": robust["estimate"],
            "robust se": robust["se"],
            "shift in se": shift,
        }
    )


def _against_mle(result: Fit, mle: Fit) -> list[str]:
    if result.gamma == 0:
        return ["The reported fit is the maximum likelihood fit (γ = 0)."]
    table = against_mle(result, mle)
    moved = [
        f"{name} from {row['MLE']:.3g} to {row['robust']:.3g}"
        for name, row in table[table["shift in se"].abs() > 1].iterrows()
    ]
    said = [
        f"Against maximum likelihood, the robust fit moves {_series(moved)}."
        if moved
        else "Maximum likelihood gives much the same estimates: none moves by a standard error."
    ]
    robust, plain = _clear(result.rate_ratios()), _clear(mle.rate_ratios())
    for fit, other, flags in (
        ("the robust fit", "maximum likelihood", robust & ~plain),
        ("maximum likelihood", "the robust fit", plain & ~robust),
    ):
        if flags.any():
            said.append(
                f"The conclusions differ: the effect of {_series(flags.index[flags].tolist())} is clear under "
                f"{fit}, but not under {other}."
            )
    return said
