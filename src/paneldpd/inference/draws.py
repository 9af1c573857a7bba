"""The bootstrap's refits → bias, MSE, intervals and p-values. It does not load the engine."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.labels import USABLE

PARTS = ["trend", "between", "within"]
STATISTICS = ["T", *PARTS]


def _by_estimator(draws: pd.DataFrame) -> Iterator[tuple[dict[str, object], pd.Series, pd.DataFrame]]:
    """For each γ and restriction: its labels, the fit to the data, and the refits in order."""
    for (gamma, restricted), rows in draws.groupby(["gamma", "restricted"], dropna=False):
        is_data = rows["scheme"] == "data"
        yield {"gamma": gamma, "restricted": restricted}, rows[is_data].iloc[0], rows[~is_data].sort_values("sample")


def summarise(draws: pd.DataFrame) -> pd.DataFrame:
    """Bias and MSE around the fit to the data, and 95% percentile intervals. Failed refits are counted, not used."""
    names = draws.columns[: draws.columns.get_loc(STATISTICS[0])]
    frames = []
    for labels, parent, refits in _by_estimator(draws):
        estimate = parent[names].astype(float)
        if parent["status"] not in USABLE:
            estimate[:] = np.nan
        for scheme in ("parametric", "subjects"):
            of_scheme = refits[refits["scheme"] == scheme]
            values = of_scheme.loc[of_scheme["status"].isin(USABLE), names]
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
                "samples": len(of_scheme),
                "failed": len(of_scheme) - len(values),
                "at_bound": (of_scheme["status"] == "at_bound").sum(),
            }
            frames.append(pd.DataFrame({**labels, "scheme": scheme, "parameter": names, **measures}))
    return pd.concat(frames, ignore_index=True)


def goodness_of_fit(draws: pd.DataFrame) -> pd.DataFrame:
    frames = []
    for labels, parent, refits in _by_estimator(draws):
        parametric = refits[refits["scheme"] == "parametric"]
        usable = parametric["status"].isin(USABLE)
        table = p_values(parent[STATISTICS].to_numpy(float), parametric.loc[usable, STATISTICS].to_numpy())
        frames.append(pd.DataFrame({**labels, **table, "failed": (~usable).sum()}))
    return pd.concat(frames, ignore_index=True)


def p_values(observed: Array, simulated: Array) -> pd.DataFrame:
    """For each statistic, and for `combined`: the least p-value of the three parts, itself calibrated."""
    table = pd.DataFrame({"statistic": [*STATISTICS, "combined"], "value": np.nan, "p_value": np.nan})
    if len(simulated):
        pooled = pd.DataFrame(np.vstack([observed, simulated]), columns=STATISTICS).round(9)
        tails = pooled.rank(method="max", ascending=False) / len(pooled)
        least = tails[PARTS].min(axis=1)
        table["value"] = [*observed, least[0]]
        table["p_value"] = [*tails.iloc[0], (least <= least[0]).mean()]
    return table.assign(samples=len(simulated))
