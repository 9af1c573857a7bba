"""The paper's four claims, judged by the ratio of two estimators' mean losses on the same data sets.

`evidence` gives a ratio for each scenario, `outcome` says what one ratio shows, and `verdict` sums up several outcomes.
The table from `verdicts` is `claims.csv`, and the page reads its verdicts from that file.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.paper.performance import SCENARIO, clean_data_once, is_fixed
from paneldpd.paper.scenarios import CLEAN, PAPER_DESIGNS
from paneldpd.studies.measures import ratio_of_means

MLE_BEST_WHEN_CLEAN = "The MLE is best on clean data"
DPD_BEST_WHEN_CONTAMINATED = "DPD is best under contamination"
CONSTRAINTS_HELP = "Constraints lower the MSE"
GSM_BEATS_IWJ = "GSM beats IWJ"
CLAIMS = (MLE_BEST_WHEN_CLEAN, DPD_BEST_WHEN_CONTAMINATED, CONSTRAINTS_HELP, GSM_BEATS_IWJ)
COUNTS = ["agree", "disagree", "comparisons"]
OUTCOMES = ["for", "against", "negligible", "inconclusive"]
SETTINGS = ["paper", "added"]
_CRITICAL_VALUE = 3.0  # Monte Carlo standard errors. There are many comparisons, so two would be too few.
_NEGLIGIBLE = 0.05  # One loss must exceed the other by more than this share to matter.
_VERDICT_COLUMNS = [
    *["claim", "design", "contamination", *COUNTS, "verdict", "setting", "setting_verdict"],
    *[f"scenarios_{name}" for name in OUTCOMES],
    *["least_ratio", "least_ratio_mcse", "greatest_ratio", "greatest_ratio_mcse"],
]


class _Method(NamedTuple):
    estimator: str  # A γ, or the rule that chooses it.
    restricted: bool


class _Errors(NamedTuple):
    """Of one method in one scenario. They are NaN where a fit failed."""

    squared: Array  # (parameters, replicates)
    loss: Array  # (replicates,)


def evidence(fits: pd.DataFrame) -> pd.DataFrame:
    """For fits at one ε, in the order of `with_errors`: a row for each claim, scenario and pair of estimators.

    `ratio` is the mean loss of the one that the claim holds to be worse, over that of the better. The counts are of
    parameters whose MSEs differ significantly, and so agree or disagree with the claim.
    """
    fixed_gammas = list(fits.loc[is_fixed(fits), "estimator"].unique())
    totals = [name for name in fits["parameter"].unique() if name.startswith("total")]
    needed = [*SCENARIO, "estimator", "restricted", "parameter", "square", "loss"]
    fits = clean_data_once(fits.loc[~fits["parameter"].isin(totals), needed])

    rows = []
    for (design, contamination, epsilon), scenario_fits in fits.groupby(SCENARIO):
        errors = _errors_by_method(scenario_fits)
        for claim, better, worse in _comparisons(fixed_gammas, epsilon):
            if better not in errors or worse not in errors:
                continue
            comparison = _compare(errors[better], errors[worse])
            if comparison is not None:
                methods = (better.estimator, worse.estimator, better.restricted)
                rows.append((claim, design, contamination, epsilon, *methods, *comparison))
    columns = ["claim", *SCENARIO, "better", "worse", "restricted", "ratio", "ratio_mcse", *COUNTS]
    return pd.DataFrame(rows, columns=columns)


def _errors_by_method(fits: pd.DataFrame) -> dict[_Method, _Errors]:
    parameters = fits["parameter"].nunique()
    squared = fits["square"].to_numpy()
    loss = fits["loss"].to_numpy()
    errors = {}
    for (estimator, restricted), rows in fits.groupby(["estimator", "restricted"]).indices.items():
        rows = rows.reshape(parameters, -1)
        # A fit's loss is repeated in each parameter's row.
        errors[_Method(estimator, restricted)] = _Errors(squared=squared[rows], loss=loss[rows[0]])
    return errors


def _comparisons(fixed_gammas: list[str], epsilon: float) -> Iterator[tuple[str, _Method, _Method]]:
    """Each claim, with the method that it holds to be better and the other."""
    for restricted in (False, True):
        mle = _Method("0", restricted)
        for gamma in fixed_gammas:
            if gamma == "0":
                continue
            dpd = _Method(gamma, restricted)
            if epsilon == 0:
                yield MLE_BEST_WHEN_CLEAN, mle, dpd
            else:
                yield DPD_BEST_WHEN_CONTAMINATED, dpd, mle
        yield GSM_BEATS_IWJ, _Method("gsm", restricted), _Method("iwj", restricted)
    for gamma in fixed_gammas:
        yield CONSTRAINTS_HELP, _Method(gamma, restricted=True), _Method(gamma, restricted=False)


def _compare(better: _Errors, worse: _Errors) -> tuple[float, float, int, int, int] | None:
    """The ratio, its Monte Carlo error and the `COUNTS`, from the replicates that both methods could fit."""
    paired = np.isfinite(better.squared[0] + worse.squared[0])
    if paired.sum() < 2:
        return None
    ratio, ratio_mcse = ratio_of_means(worse.loss, better.loss)

    gains = worse.squared[:, paired] - better.squared[:, paired]
    mean_gain = gains.mean(axis=1)
    margin = _CRITICAL_VALUE * gains.std(axis=1, ddof=1) / np.sqrt(paired.sum())
    # Estimators that coincide differ by the optimiser's tolerance, however consistently.
    negligible = 1e-3 * worse.squared[:, paired].mean(axis=1)
    threshold = np.maximum(margin, negligible)
    return ratio, ratio_mcse, (mean_gain > threshold).sum(), (mean_gain < -threshold).sum(), len(mean_gain)


def _deciding(ratios: pd.DataFrame) -> pd.DataFrame:
    """The rows that answer each claim: restricted fits if there are any, with DPD at `deciding_gamma`."""
    compares_rules = ratios["claim"] == GSM_BEATS_IWJ
    return restricted_if_any(ratios[compares_rules | (larger_gamma(ratios) == deciding_gamma(ratios))])


def restricted_if_any(ratios: pd.DataFrame) -> pd.DataFrame:
    """For each claim and design, the rows of restricted fits, or all rows if it has none."""
    any_restricted = ratios.groupby(["claim", "design"])["restricted"].transform("max")
    return ratios[ratios["restricted"] == any_restricted]


def deciding_gamma(ratios: pd.DataFrame) -> float:
    """The least fixed γ above 0, at which DPD loses least efficiency. It is 0 if the run has no other."""
    gammas = larger_gamma(ratios)
    return min(gammas[gammas > 0], default=0.0)


def larger_gamma(ratios: pd.DataFrame) -> pd.Series:
    """Of each row's two estimators. It is NaN for rules."""
    return ratios[["better", "worse"]].apply(pd.to_numeric, errors="coerce").max(axis=1)


def outcome(ratio: float, mcse: float) -> str:
    """One of `OUTCOMES`. The larger loss must exceed the smaller by 5%, and by three Monte Carlo errors."""
    if ratio >= 1:
        side = "for"
        excess = ratio - 1
        margin = _CRITICAL_VALUE * mcse
    else:  # The inverse is judged, so that the rule is as strict against a claim as for it.
        side = "against"
        excess = 1 / ratio - 1
        margin = _CRITICAL_VALUE * mcse / ratio**2
    if excess > _NEGLIGIBLE and excess > margin:
        return side
    if excess <= _NEGLIGIBLE and margin <= _NEGLIGIBLE:
        return "negligible"
    return "inconclusive"


def verdict(outcomes: pd.Series) -> str:
    """Only a claim that holds in every scenario is supported, and only one that fails in all is contradicted."""
    if outcomes.empty:
        return "not tested"
    is_for = outcomes == "for"
    is_against = outcomes == "against"
    if is_for.all():
        return "supported"
    if is_against.all():
        return "contradicted"
    if is_for.any() and is_against.any():
        return "mixed"
    if is_for.any():
        return "partly supported"
    if is_against.any():
        return "partly contradicted"
    return "no clear difference"


def setting_of(rows: pd.DataFrame) -> Array:
    """For each row, whether its design and contamination are both the paper's own, or one of them was added."""
    in_paper = rows["design"].isin(PAPER_DESIGNS) & rows["contamination"].isin([CLEAN, "paper"])
    return np.where(in_paper, "paper", "added")


def judged(ratios: pd.DataFrame) -> pd.DataFrame:
    """The rows of `evidence`, each with its setting and outcome, and whether it enters the verdicts."""
    ratios = ratios.reset_index(drop=True)
    outcomes = [outcome(ratio, mcse) for ratio, mcse in zip(ratios["ratio"], ratios["ratio_mcse"], strict=True)]
    decides = ratios.index.isin(_deciding(ratios).index)
    return ratios.assign(setting=setting_of(ratios), outcome=outcomes, decides=decides)


def verdicts(ratios: pd.DataFrame) -> pd.DataFrame:
    """From the rows of `judged`: a row for each claim, design and contamination.

    `verdict` sums up the row's values of ε, and `setting_verdict` all the claim's scenarios in the row's setting.
    """
    in_order = ratios.assign(claim=pd.Categorical(ratios["claim"], categories=CLAIMS))
    deciding = ratios[ratios["decides"]]
    records = []
    for (claim, design, contamination), rows in in_order.groupby(["claim", "design", "contamination"]):
        setting = rows["setting"].iloc[0]
        whole_setting = deciding[(deciding["claim"] == claim) & (deciding["setting"] == setting)]
        outcomes = rows.loc[rows["decides"], "outcome"]
        record = {"claim": claim, "design": design, "contamination": contamination}
        record |= rows[COUNTS].sum().to_dict()
        record["verdict"] = verdict(outcomes)
        record["setting"] = setting
        record["setting_verdict"] = verdict(whole_setting["outcome"])
        record |= {f"scenarios_{name}": (outcomes == name).sum() for name in OUTCOMES}
        record |= _extreme_ratios(rows[rows["decides"]])
        records.append(record)
    return pd.DataFrame(records, columns=_VERDICT_COLUMNS)


def _extreme_ratios(rows: pd.DataFrame) -> dict[str, float]:
    if rows.empty:
        return {}
    in_order = rows.sort_values("ratio")
    return {
        "least_ratio": in_order["ratio"].iloc[0],
        "least_ratio_mcse": in_order["ratio_mcse"].iloc[0],
        "greatest_ratio": in_order["ratio"].iloc[-1],
        "greatest_ratio_mcse": in_order["ratio_mcse"].iloc[-1],
    }
