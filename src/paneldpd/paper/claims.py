"""The paper's four claims, judged by the ratio of two estimators' mean losses on the same data sets."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.paper.performance import SCENARIO, is_fixed

CLAIMS = (
    "The MLE is best on clean data",
    "DPD is best under contamination",
    "Constraints lower the MSE",
    "GSM beats IWJ",
)
COUNTS = ["agree", "disagree", "comparisons"]
_CLEAR = 3.0  # Monte Carlo standard errors. There are many comparisons, so two would be too few.

Arm = tuple[str, bool]


def evidence(fits: pd.DataFrame) -> pd.DataFrame:
    """For fits at one ε, in the order of `with_errors`: a row for each claim, scenario and pair of estimators.

    `ratio` is the mean loss of the one that the claim holds to be worse, over that of the better. The counts are of
    parameters whose MSEs clearly agree or disagree with the claim.
    """
    fixed, rows = list(fits.loc[is_fixed(fits), "estimator"].unique()), []
    totals = [name for name in fits["parameter"].unique() if name.startswith("total")]
    fits = fits.loc[
        ~fits["parameter"].isin(totals), [*SCENARIO, "estimator", "restricted", "parameter", "square", "loss"]
    ]
    for scenario, own in _once(fits).groupby(SCENARIO):
        values, shape = own[["square", "loss"]].to_numpy(), (own["parameter"].nunique(), -1, 2)
        arms = {
            arm: values[places].reshape(shape)
            for arm, places in own.groupby(["estimator", "restricted"]).indices.items()
        }
        for claim, better, worse in _comparisons(fixed, scenario[2]):
            if (
                better in arms
                and worse in arms
                and (both := np.isfinite(arms[better] + arms[worse])[0, :, 0]).sum() > 1
            ):
                found = _compared(arms[better][:, both], arms[worse][:, both])
                rows.append((claim, *scenario, better[0], worse[0], better[1], *found))
    return pd.DataFrame(
        rows, columns=["claim", *SCENARIO, "better", "worse", "restricted", "ratio", "ratio_mcse", *COUNTS]
    )


def _compared(better: Array, worse: Array) -> tuple[float, float, int, int, int]:
    """From (parameters, replicates, 2): squared errors, and the replicate's loss."""
    (low, high), gains, root = (
        (arm[0, :, 1] for arm in (better, worse)),
        (worse - better)[..., 0],
        np.sqrt(better.shape[1]),
    )
    ratio, gain = high.mean() / low.mean(), gains.mean(axis=1)
    # Estimators that coincide differ by the optimiser's tolerance, however consistently.
    clear = np.abs(gain) > np.maximum(_CLEAR * gains.std(axis=1, ddof=1) / root, 1e-3 * worse[..., 0].mean(axis=1))
    mcse = np.std(high - ratio * low, ddof=1) / root / low.mean()
    return ratio, mcse, (clear & (gain > 0)).sum(), (clear & (gain < 0)).sum(), len(gain)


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


def verdicts(ratios: pd.DataFrame) -> pd.DataFrame:
    """For each claim, design and contamination: the counts of `evidence`, and the verdict of the ratios."""
    keys = ["claim", "design", "contamination"]
    table = ratios.assign(claim=pd.Categorical(ratios["claim"], CLAIMS)).groupby(keys)[COUNTS].sum().reset_index()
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
