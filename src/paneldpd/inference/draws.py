"""The bootstrap's refits → bias, MSE, intervals and p-values. It does not load the engine."""

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.labels import USABLE

PARTS = ["trend", "between", "within"]
STATISTICS = ["T", *PARTS]
_GROUP = ["gamma", "restricted"]


def _by_estimator(draws: pd.DataFrame) -> list[tuple[dict[str, object], pd.Series, pd.DataFrame]]:
    """For each γ and restriction: its labels, the fit to the data, and the refits in order."""
    return [
        (
            dict(zip(_GROUP, key, strict=True)),
            own[own["scheme"] == "data"].iloc[0],
            own[own["scheme"] != "data"].sort_values("sample"),
        )
        for key, own in draws.groupby(_GROUP, dropna=False)
    ]


def summarise(draws: pd.DataFrame) -> pd.DataFrame:
    """Bias and MSE around the fit to the data, and 95% percentile intervals. Failed refits are counted, not used."""
    names, frames = draws.columns[: draws.columns.get_loc(STATISTICS[0])], []
    for labels, parent, refits in _by_estimator(draws):
        estimate = parent[names].astype(float) * (1 if parent["status"] in USABLE else np.nan)
        for scheme in ("parametric", "subjects"):
            own = refits[refits["scheme"] == scheme]
            values = own.loc[own["status"].isin(USABLE), names]
            errors = values - estimate
            measures = {
                "estimate": estimate,
                "bias": errors.mean(),
                "bias_mcse": errors.sem(),
                "mse": (errors**2).mean(),
                "mse_mcse": (errors**2).sem(),
                "se": values.std(),
                "lower": values.quantile(0.025),
                "upper": values.quantile(0.975),
            }
            tallies = {
                "samples": len(own),
                "failed": len(own) - len(values),
                "at_bound": (own["status"] == "at_bound").sum(),
            }
            frames.append(pd.DataFrame({**labels, "scheme": scheme, "parameter": names, **measures, **tallies}))
    return pd.concat(frames, ignore_index=True)


def goodness_of_fit(draws: pd.DataFrame) -> pd.DataFrame:
    frames = []
    for labels, parent, refits in _by_estimator(draws):
        own = refits[refits["scheme"] == "parametric"]
        usable = own["status"].isin(USABLE)
        table = p_values(parent[STATISTICS].to_numpy(float), own.loc[usable, STATISTICS].to_numpy())
        frames.append(pd.DataFrame({**labels, **table, "failed": (~usable).sum()}))
    return pd.concat(frames, ignore_index=True)


def p_values(observed: Array, simulated: Array) -> pd.DataFrame:
    """For each statistic, and for `combined`: the least p-value of the three parts, itself calibrated."""
    pooled = pd.DataFrame(np.vstack([observed, simulated]), columns=STATISTICS).round(9)
    tails = pooled.rank(method="max", ascending=False) / len(pooled)
    least = tails[PARTS].min(axis=1)
    return pd.DataFrame(
        {
            "statistic": [*STATISTICS, "combined"],
            "value": [*observed, least[0]] if len(simulated) else np.nan,
            "p_value": [*tails.iloc[0], (least <= least[0]).mean()] if len(simulated) else np.nan,
            "samples": len(simulated),
        }
    )
