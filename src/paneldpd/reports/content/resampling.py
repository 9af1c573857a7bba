"""What the bootstrap adds to an analysis's description. It reads tables only, since it comes after the fit's job."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from paneldpd.errors import join_words
from paneldpd.labels import rounded
from paneldpd.reports.settings import LEAST_RESAMPLES, TOO_FEW_RESAMPLES

_SCHEMES = {"subjects": "resampling the subjects", "parametric": "the parametric bootstrap"}
_LIMITS = ["lower", "upper"]


def with_bootstrap(description: Mapping[str, Any], summary: pd.DataFrame | None) -> dict[str, Any]:
    """The description as the page shows it. `summary` may hold other estimators than the reported one."""
    if summary is None:
        return {**description, "refit_notes": [], "samples": 0}

    gamma = math.nan if description["screened"] else description["gamma"]
    rows = summary[(summary["restricted"] == description["restricted"]) & summary["gamma"].isin([gamma])]
    refit_notes = _refit_notes(rows)
    has_interval = rows["samples"] - rows["failed"] >= LEAST_RESAMPLES
    rows = rows.assign(**{limit: rows[limit].where(has_interval) for limit in _LIMITS})
    warnings = list(description["warnings"])
    if (rows["failed"] > 0.01 * rows["samples"]).any():
        warnings += refit_notes
    if not has_interval.any():
        return {**description, "warnings": warnings, "refit_notes": [TOO_FEW_RESAMPLES], "samples": 0}
    dissent = _of_intervals(description["settled_effects"].set_index("parameter"), rows)
    return {
        **description,
        "warnings": [*warnings, *dissent, *description["bootstrap_cautions"]],
        "refit_notes": refit_notes,
        "estimates": _with_intervals(description["estimates"], rows, description["parametric"]),
        "samples": int(rows["samples"].max()),
    }


def _of_intervals(effects: pd.DataFrame, bootstrap: pd.DataFrame) -> list[str]:
    """Where the bootstrap and the standard errors disagree on whether an effect is significant."""
    dissent: dict[str, list[str]] = {}
    for scheme, words in _SCHEMES.items():
        rows = bootstrap[bootstrap["scheme"] == scheme].set_index("parameter")
        with np.errstate(over="ignore"):
            limits = np.exp(rows.loc[effects.index, _LIMITS])
        for name in effects.index[(_side(limits) != _side(effects)) & limits["lower"].notna()]:
            dissent.setdefault(name, []).append(f"{_limits(limits.loc[name])} from {words}")
    return [
        f"The intervals disagree on whether {effects.loc[name, 'words']} is significant, so treat it as "
        f"borderline: {join_words([f'{_limits(effects.loc[name])} from the standard error', *texts])}."
        for name, texts in dissent.items()
    ]


def _side(limits: pd.DataFrame) -> pd.Series:
    """+1 or −1 where an interval lies above or below 1, and otherwise 0."""
    return (limits["lower"] > 1).astype(int) - (limits["upper"] < 1)


def _limits(row: pd.Series) -> str:
    """With the digits that it takes to tell a limit from 1."""
    return " to ".join(f"{limit:.4f}" if abs(limit - 1) < 0.005 else rounded(limit) for limit in row[_LIMITS])


def _refit_notes(bootstrap: pd.DataFrame) -> list[str]:
    return [
        f"In the {row.scheme} bootstrap, {row.failed:,} of {row.samples:,} refits failed and are left "
        f"out; {row.at_bound:,} stopped at a bound and are included."
        for row in bootstrap.drop_duplicates("scheme").itertuples()
        if row.failed or row.at_bound
    ]


def _with_intervals(parameters: pd.DataFrame, bootstrap: pd.DataFrame, has_parametric: bool) -> pd.DataFrame:
    """The table of parameters, with the percentile intervals after the fit's own."""
    headings = {"subjects": "resampled"}
    if has_parametric:
        headings["parametric"] = "parametric"
    shown = parameters.set_index("parameter")
    for place, (scheme, heading) in enumerate(headings.items(), 1):
        limits = bootstrap[bootstrap["scheme"] == scheme].set_index("parameter")[_LIMITS]
        shown.insert(place, heading, pd.Series([_range(*row) for row in limits.to_numpy()], limits.index))
    return shown.reset_index()


def _range(lower: float, upper: float) -> str:
    return f"{rounded(lower)}\u00a0to\u00a0{rounded(upper)}" if np.isfinite(lower + upper) else "–"
