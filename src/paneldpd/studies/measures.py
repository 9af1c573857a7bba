"""Performance measures with their Monte Carlo standard errors (Morris, White and Crowther, 2019, table 6).

A minimum enters every measure, even at a bound or where it misses the data: those are errors of the estimator.
A fit that found no minimum enters none. All three are counted.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.labels import USABLE

LEVEL = 0.95
SCORED = [*USABLE, "misfit"]  # The statuses of fits that enter the measures.

# Each of these measures is the mean of a column of `scored`.
_MEANS = {"mean": "estimate", "bias": "error", "mse": "square"}
_SHARES = {"coverage": "covered", "power": "rejects", "failures": "failed", "at_bound": "at_bound", "misfit": "misfit"}


def scored(fits: pd.DataFrame) -> pd.DataFrame:
    """Add what the measures average, from each row's `truth` and `status`. A missing interval covers nothing."""
    usable = fits["status"].isin(SCORED)
    truth = fits["truth"]
    error = (fits["estimate"] - truth).where(usable)
    covered = (fits["lower"] <= truth) & (truth <= fits["upper"])
    rejects = (fits["lower"] > 0) | (fits["upper"] < 0)
    return fits.assign(
        estimate=fits["estimate"].where(usable),
        se=fits["se"].where(usable),
        error=error,
        square=error**2,
        covered=covered.astype(float).where(usable & truth.notna()),
        rejects=rejects.astype(float).where(usable),
        failed=~usable,
        at_bound=fits["status"] == "at_bound",
        misfit=fits["status"] == "misfit",
    )


def measures(fits: pd.DataFrame, by: Sequence[str]) -> dict[str, pd.DataFrame]:
    """For each measure a row for each group of `scored` fits: `value`, `mcse`, and the `replicates` behind them."""
    # The truth may change from one replicate to the next, or be unknown.
    groups = fits.assign(deviation=fits["error"].fillna(fits["estimate"]), variance=fits["se"] ** 2).groupby(list(by))
    found = {
        name: _measure(groups[column].mean(), groups[column].sem(), groups[column].count())
        for name, column in _MEANS.items()
    }

    count = groups["deviation"].count()
    spread = groups["deviation"].std()
    found["empirical_se"] = _measure(spread, spread / np.sqrt(2 * (count - 1).clip(lower=1)), count)
    model_se = np.sqrt(groups["variance"].mean())
    found["model_se"] = _measure(model_se, groups["variance"].sem() / (2 * model_se), groups["variance"].count())

    for name, column in _SHARES.items():
        share = groups[column].mean()
        count = groups[column].count()
        found[name] = _measure(share, np.sqrt(share * (1 - share) / count), count)
    return found


def _measure(value: pd.Series, mcse: pd.Series, replicates: pd.Series) -> pd.DataFrame:
    return pd.DataFrame({"value": value, "mcse": mcse, "replicates": replicates})


def ratio_of_means(numerators: Array, denominators: Array) -> tuple[float, float]:
    """With its Monte Carlo error by the delta method. The values are paired, and a pair with a NaN is left out."""
    paired = np.isfinite(numerators + denominators)
    if paired.sum() < 2:
        return np.nan, np.nan
    numerators = numerators[paired]
    denominators = denominators[paired]
    ratio = numerators.mean() / denominators.mean()
    residuals = numerators - ratio * denominators
    return ratio, residuals.std(ddof=1) / np.sqrt(paired.sum()) / denominators.mean()
