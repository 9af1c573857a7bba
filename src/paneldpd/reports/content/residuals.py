"""Randomised quantile residuals (Dunn and Smyth, 1996) under each count's margin, and their means in bins."""

import numpy as np
import pandas as pd
from scipy.special import betainc, ndtri

from paneldpd.core.arrays import Array
from paneldpd.estimation.estimate import Estimate

_POINTS, _BINS, _EDGE = 1200, 8, 4.0


def residual_tables(estimate: Estimate, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A sample of the residuals, and their binned means, against time, the fitted mean and each covariate."""
    data, rng, covariates = estimate.panel.data, np.random.default_rng(seed), estimate.spec.terms.covariates
    aside = estimate.robustness < (0.5 if estimate.screening else 0.1)
    base = pd.DataFrame({"event": data["event"].array, "subject": data["subject"].cat.codes.to_numpy(), "aside": aside})
    base["residual"] = _residuals(estimate, rng)
    shown = np.union1d(rng.permutation(len(base))[:_POINTS], np.flatnonzero(aside)[: _POINTS // 10])
    columns: dict[str, tuple[Array, list[str] | None]] = {
        "Time": (data["end"].to_numpy(), None),
        "Fitted mean": (estimate.means, None),
    }
    for name, own in covariates.items():
        columns[name + " " * (name in columns)] = (
            own.codes(data[name]) if own.levels else data[name].to_numpy(),
            own.levels,
        )
    points, bins = [], []
    for name, (values, levels) in columns.items():
        distinct = np.unique(values)
        few = levels is not None or len(distinct) <= _BINS
        edges = distinct if few else np.unique(np.quantile(values, np.arange(1, _BINS + 1) / _BINS))
        cells = base.assign(against=name, value=values, bin=np.searchsorted(edges, values))
        jitter = (
            rng.uniform(-0.1, 0.1, len(shown))
            * np.diff(distinct).min(initial=np.ptp(distinct))
            * few
            * (name != "Fitted mean")
        )
        points.append(cells.iloc[shown][["against", "residual", "aside"]].assign(value=values[shown] + jitter))
        means = _binned(cells[~aside])
        bins.append(
            means.assign(against=name, level=None if levels is None else [levels[int(code)] for code in means["value"]])
        )
    return pd.concat(points).round({"residual": 3}), pd.concat(bins)


def _residuals(estimate: Estimate, rng: np.random.Generator) -> Array:
    """With a dispersion, the margin is the negative binomial that has its variance."""
    model, counts, means = (
        estimate.spec.model,
        estimate.panel.data["count"].to_numpy(),
        estimate.means.clip(1e-12, 1e15),
    )
    delta, kappa, phi = (part[model.layout.cell_event] for part in model.variation(estimate.x[0]))
    odds = np.maximum(delta + (kappa + phi * (1 + kappa)) * means, 1e-7)
    below, up_to = (
        np.where(n > 0, betainc(means / odds, np.maximum(n, 1), 1 / (1 + odds)), 0) for n in (counts, counts + 1)
    )
    return ndtri(below + rng.random(len(counts)) * (up_to - below)).clip(-_EDGE, _EDGE)


def _binned(cells: pd.DataFrame) -> pd.DataFrame:
    """A subject's residuals go together, so the margin comes from their sums."""
    groups = cells.groupby(["event", "bin"])
    table = groups.agg(value=("value", "median"), residual=("residual", "mean"), size=("residual", "size"))
    sums = (
        (cells["residual"] - groups["residual"].transform("mean"))
        .groupby([cells[key] for key in ("event", "bin", "subject")])
        .sum()
    )
    margin = 1.96 * np.sqrt((sums**2).groupby(["event", "bin"]).sum()) / table["size"]
    return table.assign(margin=np.maximum(margin, 1 / np.sqrt(table["size"]))).reset_index().astype({"event": "str"})
