"""The paper's four claims, tested on paired squared errors."""

from collections.abc import Iterator

import pandas as pd

from paneldpd.paper.performance import SCENARIO, is_fixed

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
    if (fits["epsilon"] == 0).all():  # The contaminations then share their data, which must count once.
        fits = fits[fits["contamination"] == fits["contamination"].mode()[0]].assign(contamination="none")
    rows = []
    for (design, contamination, epsilon), scenario in fits.groupby(SCENARIO):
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


def verdicts(table: pd.DataFrame) -> pd.DataFrame:
    """From `evidence`, a verdict for each claim, design and contamination."""
    table = table.assign(claim=pd.Categorical(table["claim"], CLAIMS))
    table = table.groupby(["claim", "design", "contamination"]).sum().reset_index()
    return table.assign(verdict=[verdict(*row) for row in table[["agree", "disagree", "comparisons"]].to_numpy()])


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


def verdict(agree: int, disagree: int, comparisons: int) -> str:
    if agree and disagree:
        return "mixed"
    if not agree and not disagree:
        return "no clear difference"
    if disagree:
        return "contradicted" if 2 * disagree >= comparisons else "contradicted in part"
    return "supported" if 2 * agree >= comparisons else "supported in part"
