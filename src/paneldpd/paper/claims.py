"""The paper's four claims, judged by the ratio of two estimators' mean losses on the same data sets."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.paper.performance import SCENARIO, is_fixed

MLE_BEST_WHEN_CLEAN = "The MLE is best on clean data"
DPD_BEST_WHEN_CONTAMINATED = "DPD is best under contamination"
CONSTRAINTS_HELP = "Constraints lower the MSE"
GSM_BEATS_IWJ = "GSM beats IWJ"
CLAIMS = (MLE_BEST_WHEN_CLEAN, DPD_BEST_WHEN_CONTAMINATED, CONSTRAINTS_HELP, GSM_BEATS_IWJ)
COUNTS = ["agree", "disagree", "comparisons"]
_CRITICAL_VALUE = 3.0  # Monte Carlo standard errors. There are many comparisons, so two would be too few.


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
    fits = _count_clean_data_once(fits.loc[~fits["parameter"].isin(totals), needed])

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


def _count_clean_data_once(fits: pd.DataFrame) -> pd.DataFrame:
    """At ε = 0 the contaminations share their data."""
    if not (fits["epsilon"] == 0).all():
        return fits
    commonest = fits["contamination"].mode()[0]
    return fits[fits["contamination"] == commonest].assign(contamination="none")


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
    root_n = np.sqrt(paired.sum())

    better_loss = better.loss[paired]
    worse_loss = worse.loss[paired]
    ratio = worse_loss.mean() / better_loss.mean()
    ratio_mcse = np.std(worse_loss - ratio * better_loss, ddof=1) / root_n / better_loss.mean()  # The delta method.

    gains = worse.squared[:, paired] - better.squared[:, paired]
    mean_gain = gains.mean(axis=1)
    margin = _CRITICAL_VALUE * gains.std(axis=1, ddof=1) / root_n
    # Estimators that coincide differ by the optimiser's tolerance, however consistently.
    negligible = 1e-3 * worse.squared[:, paired].mean(axis=1)
    threshold = np.maximum(margin, negligible)
    return ratio, ratio_mcse, (mean_gain > threshold).sum(), (mean_gain < -threshold).sum(), len(mean_gain)


def deciding(ratios: pd.DataFrame) -> pd.DataFrame:
    """The rows that answer each claim: restricted fits if there are any, with DPD at its least γ above 0."""
    gamma = ratios[["better", "worse"]].apply(pd.to_numeric, errors="coerce").max(axis=1)
    compares_rules = gamma.isna()
    positive = gamma[gamma > 0]
    least_gamma = 0 if positive.empty else positive.min()
    ratios = ratios[compares_rules | (gamma == least_gamma)]
    any_restricted = ratios.groupby(["claim", "design"])["restricted"].transform("max")
    return ratios[ratios["restricted"] == any_restricted]


def verdict(rows: pd.DataFrame) -> str:
    """From ratios. One that is statistically significant, but within 5% of 1, does not matter."""
    margin = np.maximum(_CRITICAL_VALUE * rows["ratio_mcse"], 0.05)
    supported = (rows["ratio"] > 1 + margin).any()
    contradicted = (rows["ratio"] < 1 - margin).any()
    if supported and contradicted:
        return "mixed"
    if supported:
        return "supported"
    if contradicted:
        return "contradicted"
    return "no clear difference"


def verdicts(ratios: pd.DataFrame) -> pd.DataFrame:
    """For each claim, design and contamination: the counts of `evidence`, and the verdict of the ratios."""
    keys = ["claim", "design", "contamination"]
    in_order = ratios.assign(claim=pd.Categorical(ratios["claim"], categories=CLAIMS))
    table = in_order.groupby(keys)[COUNTS].sum().reset_index()
    verdict_of = {key: verdict(rows) for key, rows in deciding(ratios).groupby(keys)}
    table["verdict"] = [verdict_of.get(tuple(key), "not tested") for key in table[keys].to_numpy()]
    return table
