"""The paper's four claims, judged by the ratio of two estimators' mean losses on the same data sets."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from paneldpd.paper.performance import SCENARIO, is_fixed, per_fit

CLAIMS = (
    "The MLE is best on clean data",
    "DPD is best under contamination",
    "Constraints lower the MSE",
    "GSM beats IWJ",
)
_CLEAR = 3.0  # Monte Carlo standard errors. There are many comparisons, so two would be too few.

Arm = tuple[str, bool]


def evidence(fits: pd.DataFrame) -> pd.DataFrame:
    """For fits at one ε: for each claim and scenario, how many comparisons agree with it and how many disagree.

    A comparison is the MSE of one parameter at one ε for two estimators, on the same data sets.
    """
    fixed = list(fits.loc[is_fixed(fits), "estimator"].unique())
    fits = fits[~fits["parameter"].isin([name for name in fits["parameter"].unique() if name.startswith("total")])]
    rows = []
    for (design, contamination, epsilon), scenario in _once(fits).groupby(SCENARIO):
        squares = {
            arm: own.set_index(["parameter", "replicate"])["square"]
            for arm, own in scenario.groupby(["estimator", "restricted"])
        }
        for claim, better, worse in _comparisons(fixed, epsilon):
            if better in squares and worse in squares:
                gains = (squares[worse] - squares[better]).groupby("parameter")
                # Estimators that coincide differ by the optimiser's tolerance, however consistently.
                z = (gains.mean() / gains.sem()).where(
                    gains.mean().abs() > 1e-3 * squares[worse].groupby("parameter").mean(), 0
                )
                rows.append((claim, design, contamination, (z > _CLEAR).sum(), (z < -_CLEAR).sum(), len(z)))
    return pd.DataFrame(rows, columns=["claim", "design", "contamination", "agree", "disagree", "comparisons"])


def loss_ratios(fits: pd.DataFrame) -> pd.DataFrame:
    """For fits at one ε: the mean loss of the estimator that a claim holds to be worse, over that of the better."""
    fixed, rows = list(fits.loc[is_fixed(fits), "estimator"].unique()), []
    for (design, contamination, epsilon), scenario in _once(per_fit(fits)).groupby(SCENARIO):
        losses = scenario.pivot(index="replicate", columns=["estimator", "restricted"], values="loss")
        for claim, better, worse in _comparisons(fixed, epsilon):
            if better in losses and worse in losses:
                low, high = losses[[better, worse]].dropna().to_numpy().T
                if len(low) > 1:
                    ratio = high.mean() / low.mean()
                    mcse = np.std(high - ratio * low, ddof=1) / np.sqrt(len(low)) / low.mean()
                    rows.append((claim, design, contamination, epsilon, better[0], worse[0], better[1], ratio, mcse))
    return pd.DataFrame(rows, columns=["claim", *SCENARIO, "better", "worse", "restricted", "ratio", "ratio_mcse"])


def deciding(ratios: pd.DataFrame) -> pd.DataFrame:
    """The rows that answer each claim: restricted fits if there are any, with DPD at its least γ above 0."""
    gamma = ratios[["better", "worse"]].apply(pd.to_numeric, errors="coerce").max(axis=1)
    ratios = ratios[gamma.isna() | (gamma == (gamma[gamma > 0].min() if (gamma > 0).any() else 0))]
    return ratios[ratios["restricted"] == ratios.groupby(["claim", "design"])["restricted"].transform("max")]


def verdict(rows: pd.DataFrame) -> str:
    """From ratios. One that is clear, but within 5% of 1, does not matter."""
    gap = np.maximum(_CLEAR * rows["ratio_mcse"], 0.05)
    above, below = (rows["ratio"] > 1 + gap).any(), (rows["ratio"] < 1 - gap).any()
    return "mixed" if above and below else "supported" if above else "contradicted" if below else "no clear difference"


def verdicts(counts: pd.DataFrame, ratios: pd.DataFrame) -> pd.DataFrame:
    """For each claim, design and contamination: the counts of `evidence`, and the verdict of the ratios."""
    keys = ["claim", "design", "contamination"]
    table = counts.assign(claim=pd.Categorical(counts["claim"], CLAIMS)).groupby(keys).sum().reset_index()
    found = {key: verdict(rows) for key, rows in deciding(ratios).groupby(keys)}
    return table.assign(verdict=[found.get(tuple(key), "not tested") for key in table[keys].to_numpy()])


def _once(fits: pd.DataFrame) -> pd.DataFrame:
    """At ε = 0 the contaminations share their data, which must count once."""
    if (fits["epsilon"] == 0).all():
        return fits[fits["contamination"] == fits["contamination"].mode()[0]].assign(contamination="none")
    return fits


def _comparisons(fixed: list[str], epsilon: float) -> Iterator[tuple[str, Arm, Arm]]:
    """Each claim, with the estimator that it holds to be better and the other."""
    for restricted in (False, True):
        for gamma in fixed:
            if gamma != "0":
                mle, dpd = ("0", restricted), (gamma, restricted)
                yield (CLAIMS[0], mle, dpd) if epsilon == 0 else (CLAIMS[1], dpd, mle)
        yield CLAIMS[3], ("gsm", restricted), ("iwj", restricted)
    for gamma in fixed:
        yield CLAIMS[2], (gamma, True), (gamma, False)
