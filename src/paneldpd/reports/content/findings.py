"""An analysis in plain words, generated from its results."""

import numpy as np
import pandas as pd

from paneldpd.api.comparison import effects, is_clear
from paneldpd.api.result import Fit
from paneldpd.errors import join_words
from paneldpd.labels import p_text, rounded, with_interval

LEVEL = 0.05
_MOST_SENTENCES = 6
_SCHEMES = {"subjects": "resampling the subjects", "parametric": "the bootstrap that trusts the model"}


def of_effects(result: Fit, main: str | None) -> list[str]:
    """The effects of the column `main` come first, whatever their p-values."""
    terms, table = result._spec.terms, effects(result)
    leading = np.tile(
        np.array(terms.owners) == (main if main in terms.owners else next(iter(terms.owners), "")),
        len(result.panel.events),
    )
    clear = is_clear(table) != 0
    shown = pd.concat([table[leading], table[~leading & clear]]).head(_MOST_SENTENCES)
    said = [
        f"{name} has a rate ratio of {with_interval(*row.iloc[:3])}, {p_text(row['p_value'])}: "
        + (
            f"a {'higher' if row['rate_ratio'] > 1 else 'lower'} rate."
            if clear[name]
            else "the data do not rule out no effect."
        )
        if row["lower"] < row["upper"]
        else f"{name} has a rate ratio of {rounded(row['rate_ratio'])}, which the constraints fix."
        for name, row in shown.iterrows()
    ]
    others = table.index[~clear].difference(shown.index, sort=False).tolist()
    said += [f"There is no clear effect of {join_words(others)}."] if others else []
    products = any(len(term) > 1 for term in terms.terms)
    return (
        said
        + ["An effect that is also in an interaction holds where the other term is 0, or at its reference level."]
        * products
    )


def of_rates(result: Fit) -> str:
    first, last = result.panel.data["start"].min(), result.panel.data["end"].max()
    totals = [
        f"{with_interval(row.mean, row.lower, row.upper)} {row.event} events"
        for row in result.predict([last]).itertuples()
    ]
    who = "a subject with average covariates" if len(result.rate_ratios()) else "a subject"
    said = (
        f"From time {first:g} to {last:g}, {who}{' and unit exposure' * bool(result._spec.options.exposure)} can "
        f"expect {join_words(totals)}"
    )
    if result._mle is result or not result._mle.converged:
        return f"{said}."
    plain = join_words([rounded(mean) for mean in result._mle.predict([last])["mean"]])
    return f"{said}, leaving out what had little or no say. With all the data, maximum likelihood gives {plain}."


def of_order(result: Fit) -> list[str]:
    if result.constraints.empty:
        return []
    if not result.active_constraints:
        return ["The estimates meet the constraints without being made to."]
    against = result.test_constraints()["p_value"].iloc[1]
    verdict = (
        "could not be tested"
        if pd.isna(against)
        else f"{'are contradicted by' if against <= LEVEL else 'are consistent with'} the data ({p_text(against)})"
    )
    return [f"The estimates are held at {join_words(result.active_constraints)}. The constraints {verdict}."]


def of_intervals(result: Fit, bootstrap: pd.DataFrame) -> list[str]:
    """Where the bootstrap and the sandwich disagree on whether an effect is clear."""
    ratios, others = result.rate_ratios(), dict[str, list[str]]()
    for scheme, words in _SCHEMES.items():
        rows = bootstrap[bootstrap["scheme"] == scheme].set_index("parameter")
        with np.errstate(over="ignore"):
            other = np.exp(rows.loc[ratios.index, ["lower", "upper"]])
        for name in ratios.index[(is_clear(other) != is_clear(ratios)) & other["lower"].notna()]:
            others.setdefault(name, []).append(f"{_limits(other.loc[name])} from {words}")
    return [
        f"Our intervals disagree on whether {name} has an effect, so treat it as borderline: "
        f"{join_words([f'{_limits(ratios.loc[name])} from the sandwich', *texts])}."
        for name, texts in others.items()
    ][:_MOST_SENTENCES]


def _limits(row: pd.Series) -> str:
    """With the digits that it takes to tell a limit from 1."""
    return " to ".join(
        f"{limit:.4f}" if abs(limit - 1) < 0.005 else rounded(limit) for limit in row[["lower", "upper"]]
    )


def of_checks(checks: pd.DataFrame, others: pd.DataFrame, by_dpd: bool) -> list[str]:
    """Which checks fail, and what the best of the other models makes of the answer."""
    failed, doubtful = (checks.index[checks["verdict"] == verdict].tolist() for verdict in ("fails", "doubtful"))
    if not failed:
        return [
            f"No check of the model fails{f', though {join_words(doubtful)} may be in doubt' if doubtful else ''}."
        ] * bool(len(checks))
    said = [f"The model fails the check{'s' * (len(failed) > 1)} {join_words([f'“{name}”' for name in failed], 9)}."]
    sound = others.dropna(subset=["aic", "estimate"])
    if len(sound) and (gain := others["aic"].iloc[0] - sound["aic"].min()) > 2:
        best = sound.loc[sound["aic"].idxmin()]
        said.append(
            f"With {best['model']} the AIC is {gain:,.0f} lower, and "
            f"{'by the default estimator ' * by_dpd}{best['parameter']} is "
            f"{with_interval(*best[['estimate', 'lower', 'upper']])}."
        )
    return [" ".join(said)]


def of_unusual(unusual: pd.DataFrame) -> str:
    names = unusual.index[unusual["unusual"]].tolist()
    if not names:
        return "No subject stands out from the fitted model."
    if len(names) > len(unusual) / 5:
        return f"Of {len(unusual):,} subjects, {len(names):,} are improbable. So many point to a fault of the model."
    return (
        f"Of {len(unusual):,} subjects, {len(names):,} {'is' if len(names) == 1 else 'are'} unusual under the "
        f"fitted model: {join_words(names)}."
    )
