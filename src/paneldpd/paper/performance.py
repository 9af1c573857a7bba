"""The paper's study, summarised by the measures of `studies/measures.py` and by its loss."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.errors import join_words
from paneldpd.labels import symbol
from paneldpd.options import RULES
from paneldpd.paper.scenarios import CLEAN, Design
from paneldpd.studies.measures import measures, ratio_of_means, scored

SCENARIO = ["design", "contamination", "epsilon"]
ESTIMATOR = [*SCENARIO, "estimator", "restricted"]
_IN_PARAMETER_UNITS = ["truth", "bias", "bias_mcse", "median", "median_bias", "median_absolute_error"]
_IN_SQUARED_UNITS = ["mse", "mse_mcse"]


def with_errors(fits: pd.DataFrame, designs: Mapping[str, Design]) -> pd.DataFrame:
    """Add each estimate's error, and put the rows in an order that does not depend on the batches."""
    fits = fits.astype(dict.fromkeys(("design", "contamination", "estimator", "parameter"), "category"))
    fits = fits.sort_values([*ESTIMATOR, "parameter", "replicate"], ignore_index=True)
    fits = scored(fits.assign(truth=_true_values(fits, designs)))
    return fits.assign(loss=fits["loss"].mask(fits["failed"]))


def _true_values(fits: pd.DataFrame, designs: Mapping[str, Design]) -> Array:
    """For each row. Looking them up by category codes is quick, even for millions of rows."""
    parameter = fits["parameter"].cat
    design = fits["design"].cat
    truths = pd.DataFrame({name: each.truth for name, each in designs.items()})
    truths = truths.reindex(index=parameter.categories, columns=design.categories)
    return truths.to_numpy()[parameter.codes, design.codes]


def performance(fits: pd.DataFrame) -> pd.DataFrame:
    """A row for each scenario, estimator and parameter."""
    keys = [*ESTIMATOR, "parameter"]
    groups = fits.assign(absolute=fits["error"].abs()).groupby(keys)
    table = groups.agg(
        truth=("truth", "first"),
        replicates=("replicate", "size"),
        failed=("failed", "sum"),
        at_bound=("at_bound", "sum"),
        misfit=("misfit", "sum"),
    )
    found = measures(fits, keys)
    table = table.assign(
        bias=found["bias"]["value"],
        bias_mcse=found["bias"]["mcse"],
        mse=found["mse"]["value"],
        mse_mcse=found["mse"]["mcse"],
        coverage=found["coverage"]["value"],
        coverage_mcse=groups["covered"].sem(),  # As released, with n − 1 where a user's study has n.
        median_bias=groups["error"].median(),
        median_absolute_error=groups["absolute"].median(),
        empirical_se=found["empirical_se"]["value"],
        mean_se=groups["se"].mean(),
    )
    return table.assign(median=table["truth"] + table["median_bias"]).reset_index()


def losses(fits: pd.DataFrame) -> pd.DataFrame:
    """A row for each scenario and estimator: its loss against the best fixed γ, and the γ that it used."""
    groups = per_fit(fits).groupby(ESTIMATOR)
    table = groups.agg(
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
    ).reset_index()
    replicate_losses = {key: rows.to_numpy() for key, rows in groups["loss"]}

    table = table.assign(loss_ratio=np.nan, loss_ratio_mcse=np.nan)
    for _, rivals in table.groupby([*SCENARIO, "restricted"]):
        fixed_losses = rivals.loc[is_fixed(rivals), "loss"].dropna()
        if fixed_losses.empty:
            continue
        table.loc[rivals.index, "loss_ratio"] = rivals["loss"] / fixed_losses.min()
        best = tuple(rivals.loc[fixed_losses.idxmin(), ESTIMATOR])
        for place in rivals.index:
            rival = tuple(rivals.loc[place, ESTIMATOR])
            _, mcse = ratio_of_means(replicate_losses[rival], replicate_losses[best])
            table.loc[place, "loss_ratio_mcse"] = mcse
    return table


def clean_data_once(table: pd.DataFrame) -> pd.DataFrame:
    """At ε = 0 the contaminations share their data, so one of them stands for all, under the name `CLEAN`."""
    is_clean = table["epsilon"] == 0
    if not is_clean.any():
        return table
    most_complete = table.loc[is_clean, "contamination"].mode()[0]
    clean = table[is_clean & (table["contamination"] == most_complete)]
    contaminated = table[~is_clean].astype({"contamination": "str"})
    return pd.concat([clean.assign(contamination=CLEAN), contaminated])


def chosen_gammas(fits: pd.DataFrame) -> pd.DataFrame:
    """How often each rule chose each γ."""
    fits = per_fit(fits)
    tuned = fits[fits["estimator"].isin(RULES)]
    return tuned.groupby([*SCENARIO, "estimator", "gamma"]).size().reset_index(name="replicates")


def per_fit(fits: pd.DataFrame) -> pd.DataFrame:
    """One parameter's rows, so that each fit counts once. Every design has b[1]."""
    return fits[fits["parameter"] == "b[1]"]


def is_fixed(table: pd.DataFrame) -> pd.Series:
    """Whether a row's estimator is a fixed γ, not a rule."""
    fixed_gammas = [name for name in table["estimator"].unique() if name[0].isdigit()]
    return table["estimator"].isin(fixed_gammas)


def in_paper_scale(table: pd.DataFrame, design: Design) -> pd.DataFrame:
    """One design's rows of `performance`, with ζ at its true value, as the paper's tables have it."""
    table = table[table["design"] == design.name].copy()
    units = design.paper_units(table["parameter"].tolist())
    for column in _IN_PARAMETER_UNITS:
        table[column] = table[column] * units
    for column in _IN_SQUARED_UNITS:
        table[column] = table[column] * units**2
    return table.assign(mean=table["truth"] + table["bias"], mean_mcse=table["bias_mcse"])


def dominated_by_bounds(rows: pd.DataFrame) -> list[str]:
    """The parameters whose means and MSEs are dominated by a minority of fits that stopped at a bound."""
    heavy_tailed = rows["mse"] > 10 * rows["median_absolute_error"] ** 2  # Normal errors give a ratio of 2.2.
    reaches_bounds = rows["at_bound"] >= 0.01 * rows["replicates"]
    affected = set(rows.loc[heavy_tailed & reaches_bounds, "parameter"])
    return [name for name in rows["parameter"].unique() if name.startswith("a[") and name in affected]


def bound_note(parameters: list[str]) -> str:
    """Why medians are shown for the parameters that `dominated_by_bounds` names."""
    if not parameters:
        return ""
    names = join_words([symbol(name) for name in parameters])
    return (
        f"Fits at a bound dominate the means for {names}, since a grows without limit as b nears 0, "
        "so medians are shown too."
    )


def select_restricted(table: pd.DataFrame, restricted: bool) -> tuple[pd.DataFrame, str]:
    """The restricted or the unrestricted rows, and what to call them."""
    if not restricted:
        return table[~table["restricted"]], "unrestricted"
    if table["restricted"].any():
        return table[table["restricted"]], "restricted"
    return table, "without constraints, since there are none"
