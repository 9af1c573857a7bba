"""Performance measures with their Monte Carlo standard errors (Morris, White and Crowther, 2019).

A minimum enters every measure, even at a bound or where it misses the data: those are the estimator's own errors.
A fit that found no minimum enters none. All three are counted.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from paneldpd.errors import join_words
from paneldpd.labels import USABLE, symbol
from paneldpd.options import RULES
from paneldpd.paper.scenarios import Design

SCENARIO = ["design", "contamination", "epsilon"]
ESTIMATOR = [*SCENARIO, "estimator", "restricted"]
SCORED = [*USABLE, "misfit"]


def with_errors(fits: pd.DataFrame, designs: Mapping[str, Design]) -> pd.DataFrame:
    """Add each estimate's error, and put the rows in an order that does not depend on the batches."""
    fits = fits.astype(dict.fromkeys(("design", "contamination", "estimator", "parameter"), "category"))
    fits = fits.sort_values([*ESTIMATOR, "parameter", "replicate"], ignore_index=True)
    truths = pd.DataFrame({name: design.truth for name, design in designs.items()})
    truths = truths.reindex(index=fits["parameter"].cat.categories, columns=fits["design"].cat.categories).to_numpy()
    truth, usable = truths[fits["parameter"].cat.codes, fits["design"].cat.codes], fits["status"].isin(SCORED)
    error = (fits["estimate"] - truth).where(usable)
    return fits.assign(
        truth=truth,
        error=error,
        square=error**2,
        covered=((fits["lower"] <= truth) & (truth <= fits["upper"])).astype(float).where(usable),
        se=fits["se"].where(usable),
        loss=fits["loss"].where(usable),
        failed=~usable,
        at_bound=fits["status"] == "at_bound",
        misfit=fits["status"] == "misfit",
    )


def performance(fits: pd.DataFrame) -> pd.DataFrame:
    """A row for each scenario, estimator and parameter."""
    groups = fits.assign(absolute=fits["error"].abs()).groupby([*ESTIMATOR, "parameter"])
    table = groups.agg(
        truth=("truth", "first"),
        replicates=("replicate", "size"),
        failed=("failed", "sum"),
        at_bound=("at_bound", "sum"),
        misfit=("misfit", "sum"),
        bias=("error", "mean"),
        bias_mcse=("error", "sem"),
        mse=("square", "mean"),
        mse_mcse=("square", "sem"),
        coverage=("covered", "mean"),
        coverage_mcse=("covered", "sem"),
        median_bias=("error", "median"),
        median_absolute_error=("absolute", "median"),
        empirical_se=("error", "std"),
        mean_se=("se", "mean"),
    )
    return table.assign(median=table["truth"] + table["median_bias"]).reset_index()


def losses(fits: pd.DataFrame) -> pd.DataFrame:
    """A row for each scenario and estimator: its loss against the best fixed γ, and the γ that it used."""
    table = (
        per_fit(fits)
        .groupby(ESTIMATOR)
        .agg(
            replicates=("replicate", "size"),
            failed=("failed", "sum"),
            at_bound=("at_bound", "sum"),
            misfit=("misfit", "sum"),
            loss=("loss", "mean"),
            loss_mcse=("loss", "sem"),
            mean_gamma=("gamma", "mean"),
            gamma_mcse=("gamma", "sem"),
            median_gamma=("gamma", "median"),
            on_edge=("on_edge", "mean"),
        )
        .reset_index()
    )
    best = (
        table["loss"]
        .where(is_fixed(table))
        .groupby([table[name] for name in (*SCENARIO, "restricted")])
        .transform("min")
    )
    return table.assign(loss_ratio=table["loss"] / best)


def chosen_gammas(fits: pd.DataFrame) -> pd.DataFrame:
    """How often each rule chose each γ."""
    tuned = per_fit(fits)
    return (
        tuned[tuned["estimator"].isin(RULES)]
        .groupby([*SCENARIO, "estimator", "gamma"])
        .size()
        .rename("replicates")
        .reset_index()
    )


def per_fit(fits: pd.DataFrame) -> pd.DataFrame:
    return fits[fits["parameter"] == "b[1]"]


def is_fixed(table: pd.DataFrame) -> pd.Series:
    """Whether a row's estimator is a fixed γ, not a rule."""
    return table["estimator"].isin([name for name in table["estimator"].unique() if name[0].isdigit()])


def in_paper_scale(table: pd.DataFrame, design: Design) -> pd.DataFrame:
    """One design's rows of `performance`, with ζ at its true value, as the paper's tables have it."""
    table = table[table["design"] == design.name]
    units = design.paper_units(table["parameter"].tolist())
    powers = {
        "truth": 1,
        "bias": 1,
        "bias_mcse": 1,
        "median": 1,
        "median_bias": 1,
        "median_absolute_error": 1,
        "mse": 2,
        "mse_mcse": 2,
    }
    table = table.assign(**{name: table[name] * np.power(units, power) for name, power in powers.items()})
    return table.assign(mean=table["truth"] + table["bias"], mean_mcse=table["bias_mcse"])


def ruled_by_bounds(rows: pd.DataFrame) -> list[str]:
    """The parameters whose means and MSEs a minority of fits at a bound can rule. Normal errors give a ratio of 2.2."""
    heavy = (rows["mse"] > 10 * rows["median_absolute_error"] ** 2) & (rows["at_bound"] >= 0.01 * rows["replicates"])
    return [
        name
        for name in rows["parameter"].unique()
        if name.startswith("a[") and (heavy & (rows["parameter"] == name)).any()
    ]


def bound_note(ruled: list[str]) -> str:
    words = "Fits at a bound rule the means for {}, since a grows without limit as b nears 0, so medians are shown too."
    return words.format(join_words([symbol(name) for name in ruled])) if ruled else ""


def under(table: pd.DataFrame, restricted: bool) -> tuple[pd.DataFrame, str]:
    """The restricted or the unrestricted rows, and what to call them."""
    if restricted and not table["restricted"].any():
        return table, "without constraints, since there are none"
    return table[table["restricted"] == restricted], "restricted" if restricted else "unrestricted"
