"""A robust fit beside maximum likelihood on all the data, as a table and in words."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import pandas as pd

from paneldpd.errors import join_words, plural
from paneldpd.inference.wald import effect_p_values
from paneldpd.labels import p_text

if TYPE_CHECKING:
    from paneldpd.api.result import Fit


def with_mle(result: "Fit", table: Callable[["Fit"], pd.DataFrame]) -> pd.DataFrame:
    """A table of the fit's estimates, with the MLE's joined on unless they are the same."""
    if result._mle is result:
        return table(result)
    plain = table(result._mle).drop(columns=["se", "p_value"], errors="ignore")
    return table(result).join(plain.set_axis(["MLE", "MLE lower", "MLE upper"], axis=1))


def effects(result: "Fit") -> pd.DataFrame:
    """The rate ratios with their p-values."""
    return result.rate_ratios().assign(p_value=effect_p_values(result._sandwich))


def is_clear(ratios: pd.DataFrame) -> pd.Series:
    """+1 or −1 where a rate ratio's interval lies above or below 1, and otherwise 0."""
    return (ratios["lower"] > 1).astype(int) - (ratios["upper"] < 1)


def what_was_set_aside(result: "Fit") -> list[str]:
    """For the default estimator."""
    if result._screening is None:
        return []
    if result._mle is result:
        return ["Nothing was set aside, so this is the maximum likelihood fit to all the data."]
    table, counts = result.set_aside, result.panel.data["count"].to_numpy()
    sizes = {
        "count": (table["what"] == "count").sum(),
        "subject": table.loc[table["what"] == "subject", "subject"].nunique(),
    }
    return [
        "Set aside, wholly or in part: "
        f"{join_words([plural(int(size), what) for what, size in sizes.items() if size])}. "
        f"That leaves out {(1 - result._say) @ counts:,.0f} of the {counts.sum():,} events, so the fitted means "
        "describe the rest and not the whole population."
    ]


def against_mle(result: "Fit") -> list[str]:
    mle = result._mle
    if mle is result or not result.converged:
        return []
    if not mle.converged:
        return [f"Maximum likelihood on all the data failed ({mle.status}), so the two cannot be compared."]
    said = []
    if result.gamma > 0:
        said.append(
            f"DPD describes the bulk of the data, not the population's mean: this fit expects "
            f"{result._means.sum():,.0f} events, and {result.panel.totals.sum():,} were seen."
        )
    table = with_mle(result, type(result).summary)
    far = (table["estimate"] - table["MLE"]).abs() > table["se"].where(table["se"] > 1e-6 * table["estimate"].abs())
    moved = [f"{name} from {row['MLE']:.3g} to {row['estimate']:.3g}" for name, row in table[far].iterrows()]
    said.append(
        f"Against maximum likelihood (MLE) on all the data, this fit moves {join_words(moved)}."
        if moved
        else "Maximum likelihood (MLE) on all the data gives much the same: no estimate moves by a standard error."
    )
    return said + _conclusions(result, mle)


def _conclusions(result: "Fit", mle: "Fit") -> list[str]:
    robust, plain = is_clear(result.rate_ratios()), is_clear(mle.rate_ratios())
    plain = plain.set_axis(robust.index)
    cases = {
        "is clear in this fit, but not under maximum likelihood": (robust != 0) & (plain == 0),
        "is clear under maximum likelihood, but not in this fit": (robust == 0) & (plain != 0),
        "is clear in both fits, but in opposite directions": robust * plain < 0,
    }
    said = [
        f"The conclusions differ: the effect of {join_words(flags.index[flags].tolist())} {words}."
        for words, flags in cases.items()
        if flags.any()
    ]
    if result._spec.constraints and mle._spec.constraints:
        own, other = (fit.test_constraints()["p_value"] for fit in (result, mle))
        said += [
            f"The conclusions differ: the test of {test} has {p_text(own[test])} in this fit, and "
            f"{p_text(other[test])} under maximum likelihood."
            for test in own.index[((own <= 0.05) & (other > 0.05)) | ((own > 0.05) & (other <= 0.05))]
        ]
    return said
