"""How deaths go with a model's covariates."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from paneldpd.core.arrays import Array
from paneldpd.design.deaths import subject_rows, survival_of
from paneldpd.design.sample import sampling_of
from paneldpd.design.specification import Specification
from paneldpd.errors import join_words
from paneldpd.labels import p_text
from paneldpd.panel import Panel
from paneldpd.reading.table import as_text
from paneldpd.reading.values import labels


class Deaths(NamedTuple):
    """How they go with one effect or contrast."""

    log_hazard_ratio: float
    p_value: float
    tallies: list[str]  # Such as "3 of 90 with arm = A". A number has none.
    is_adjusted: bool = False  # For other covariates.

    @property
    def sentence(self) -> str:
        test = f"{'adjusted ' if self.is_adjusted else ''}log-rank {p_text(self.p_value)}"
        return f"The deaths are {join_words(self.tallies)} ({test})." if self.tallies else f"For the deaths, {test}."


def effects_on_death(spec: Specification) -> pd.DataFrame:
    """For each column at entry, one Newton step of Cox's model from no effect, with a robust p-value.

    For one factor that is the log-rank test. Unlike a full fit, it exists when a level has no deaths.
    """
    columns = spec.terms.columns
    table = pd.DataFrame({"log_hazard_ratio": 0.0, "p_value": 1.0}, index=spec.terms.names)
    fixed = np.array([not column.inputs & spec.paths.known for column in columns], bool)
    subjects = _subjects(spec)
    if not fixed.any() or not subjects.data["count"].any():
        return table
    values = spec.terms.matrix(subjects.data).T[fixed]
    scale = np.maximum(values.std(axis=1), 1e-300)
    standardised = (values - values.mean(axis=1, keepdims=True)) / scale[:, None]

    steps, p_values = _log_rank(spec, subjects, standardised, np.ones(len(subjects.data), bool))
    table.loc[fixed, "log_hazard_ratio"] = steps / scale
    table.loc[fixed, "p_value"] = p_values
    return table


def deaths_by_level(spec: Specification) -> pd.DataFrame:
    """The subjects and deaths in each level, at entry, of each factor."""
    rows = _subjects(spec).data
    tables = [pd.DataFrame(columns=["covariate", "level", "subjects", "deaths"])]
    for name in spec.factors:
        table = rows.groupby(labels(rows[name]).array, observed=True)["count"].agg(subjects="size", deaths="sum")
        tables.append(table.assign(covariate=name, level=table.index.astype(str)))
    return pd.concat(tables, ignore_index=True).astype({"subjects": int, "deaths": int})


def deaths_by_effect(spec: Specification) -> list[Deaths]:
    """For each column, given the others. One that sets a level against the reference has those two's tallies."""
    rows = _subjects(spec).data
    matrix = spec.terms.matrix(rows)
    found = []
    for column, values, test in zip(spec.terms.columns, matrix.T, effects_on_death(spec).to_numpy(), strict=True):
        name = min(column.inputs)
        tallies = []
        if len(column.inputs) == 1 and name in spec.factors:
            levels = labels(rows[name])
            of_term = matrix[:, np.array(spec.terms.owners) == column.term]
            shown = levels[(values != 0) | ~of_term.any(axis=1)].unique().sort_values()
            tallies = [_in_words(rows[levels == level], name, level) for level in shown]
        found.append(Deaths(test[0], test[1], tallies, is_adjusted=len(spec.terms.covariates) > 1))
    return found


def deaths_in_pair(spec: Specification, by: str, pair: Sequence[object], only: Mapping[str, object]) -> Deaths:
    """For the second level of `by` against the first, among those with the values `only` at entry."""
    subjects = _subjects(spec)
    rows = subjects.data
    among = np.ones(len(rows), bool)
    for name, value in only.items():
        among &= (labels(rows[name]) == as_text(value)).to_numpy()
    first, second = (among & (labels(rows[by]) == as_text(level)).to_numpy() for level in pair)
    steps, p_values = _log_rank(spec, subjects, 1.0 * second[None], first | second)
    tallies = [_in_words(rows[flags], by, as_text(level)) for flags, level in zip((first, second), pair, strict=True)]
    return Deaths(steps[0], p_values[0], tallies)


def _in_words(rows: pd.DataFrame, name: str, level: str) -> str:
    return f"{rows['count'].sum():,} of {len(rows):,} with {name} = {level}"


def _log_rank(spec: Specification, subjects: Panel, columns: Array, among: Array) -> tuple[Array, Array]:
    """Each column's Newton step, and its p-value."""
    sampling = sampling_of(subjects, spec.options)
    scores, information = survival_of(subjects, sampling.weights).select(among).log_rank(columns[:, among])
    influence = np.linalg.pinv(information, 1e-10, hermitian=True) @ scores
    if sampling.cluster is not None:
        influence = np.stack([np.bincount(sampling.cluster[among], row) for row in influence])
    steps = influence.sum(axis=1)
    errors = np.maximum(np.linalg.norm(influence, axis=1), 1e-300)
    return steps, 2 * stdtr(influence.shape[1] - 1, -np.abs(steps) / errors)


def _subjects(spec: Specification) -> Panel:
    return subject_rows(spec.observed, spec.options, drop_incomplete=True)
