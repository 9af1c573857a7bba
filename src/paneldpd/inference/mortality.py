"""How deaths go with a model's covariates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import stdtr

from paneldpd.design.deaths import subject_rows, survival_of
from paneldpd.design.sample import sampling_of
from paneldpd.design.specification import Specification
from paneldpd.panel import Panel
from paneldpd.reading.table import as_text
from paneldpd.reading.values import labels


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

    sampling = sampling_of(subjects, spec.options)
    scores, information = survival_of(subjects, sampling.weights).log_rank(standardised)
    influence = np.linalg.pinv(information, 1e-10, hermitian=True) @ scores
    if sampling.cluster is not None:
        influence = np.stack([np.bincount(sampling.cluster, row) for row in influence])
    steps = influence.sum(axis=1)
    errors = np.maximum(np.linalg.norm(influence, axis=1), 1e-300)
    table.loc[fixed, "log_hazard_ratio"] = steps / scale
    table.loc[fixed, "p_value"] = 2 * stdtr(influence.shape[1] - 1, -np.abs(steps) / errors)
    return table


def deaths_by_level(spec: Specification) -> pd.DataFrame:
    """The subjects and deaths in each level, at entry, of each factor."""
    rows = _subjects(spec).data
    tables = [pd.DataFrame(columns=["covariate", "level", "subjects", "deaths"])]
    for name in spec.factors:
        table = _tally(rows, name).drop(columns="time_alive")
        tables.append(table.assign(covariate=name, level=table.index))
    return pd.concat(tables, ignore_index=True).astype({"subjects": int, "deaths": int})


def deaths_in_levels(spec: Specification, by: str, only: Mapping[str, object]) -> pd.DataFrame:
    """For each level of `by`: `subjects`, `deaths` and `time_alive`, among those with the values `only` at entry."""
    rows = _subjects(spec).data
    for name, value in only.items():
        rows = rows[labels(rows[name]) == as_text(value)]
    return _tally(rows, by)


def _tally(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    groups = rows.assign(time_alive=rows["end"] - rows["start"]).groupby(labels(rows[name]).array, observed=True)
    table = groups.agg(subjects=("count", "size"), deaths=("count", "sum"), time_alive=("time_alive", "sum"))
    return table.set_axis(table.index.astype(str))


def _subjects(spec: Specification) -> Panel:
    return subject_rows(spec.observed, spec.options, drop_incomplete=True)
