"""A robust fit beside the fit to all the data, as a table and in words."""

from collections.abc import Callable

import pandas as pd

from paneldpd.errors import join_words, plural
from paneldpd.estimation.down_weighted import down_weighted
from paneldpd.estimation.estimate import Estimate


def plain_label(estimate: Estimate) -> str:
    """What tables call the fit with nothing down-weighted."""
    return "MLE" if estimate.spec.has_distribution else "unscreened"


def with_mle(estimate: Estimate, table_of: Callable[[Estimate], pd.DataFrame]) -> pd.DataFrame:
    """A table of estimates and intervals, with the MLE's joined on unless they are the same."""
    if estimate.is_mle:
        return table_of(estimate)
    label = plain_label(estimate)
    plain = table_of(estimate.mle).drop(columns="se", errors="ignore")
    return table_of(estimate).join(plain.set_axis([label, f"{label} lower", f"{label} upper"], axis=1))


def down_weighted_numbers(estimate: Estimate) -> str:
    """Such as "3 counts and 1 subject"."""
    table = down_weighted(estimate)
    numbers = {
        "count": int((table["what"] == "count").sum()),
        "subject": table.loc[table["what"] == "subject", "subject"].nunique(),
    }
    return join_words([plural(number, what) for what, number in numbers.items() if number])


def what_down_weighting_did(estimate: Estimate) -> list[str]:
    return [*_of_the_screen(estimate), *_against_mle(estimate)]


def _of_the_screen(estimate: Estimate) -> list[str]:
    if not estimate.estimator.screens:
        return []
    if estimate.is_mle:
        return [f"Nothing was down-weighted, so this is {estimate.spec.family.words.fit} to all the data."]
    counts = estimate.spec.counts[0]
    return [
        f"Down-weighted or excluded: {down_weighted_numbers(estimate)}. That leaves out "
        f"{(1 - estimate.robustness) @ counts:,.0f} of the {counts.sum():,} events, so the fitted means describe the "
        "rest and not the whole population."
    ]


def _against_mle(estimate: Estimate) -> list[str]:
    if estimate.is_mle or not estimate.converged:
        return []
    label = plain_label(estimate)
    plain = f"{estimate.spec.family.words.fit} to all the data ({label})"
    if not estimate.mle.converged:
        return [f"There is no comparison, since {plain} failed: {estimate.mle.status_name}."]
    sentences = []
    if estimate.estimator.gamma > 0:
        sentences.append(
            f"DPD describes the bulk of the data, not the population's mean: this fit expects "
            f"{estimate.means.sum():,.0f} events, and {estimate.panel.totals.sum():,} were seen."
        )
    table = with_mle(estimate, Estimate.summary)
    is_fixed = table["se"] <= 1e-6 * table["estimate"].abs()
    far = table[~is_fixed & ((table["estimate"] - table[label]).abs() > table["se"])]
    moved = [f"{name} from {row[label]:.3g} to {row['estimate']:.3g}" for name, row in far.iterrows()]
    if moved:
        return [*sentences, f"Against {plain}, this fit moves {join_words(moved)}."]
    return [*sentences, f"Against {plain}, no estimate moves by a whole standard error."]
