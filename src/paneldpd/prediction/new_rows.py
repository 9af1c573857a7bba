"""The covariates, exposure and times that a user gives for a prediction, checked against the fit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from paneldpd.core.arrays import Array
from paneldpd.design.specification import Specification
from paneldpd.errors import InputError, listing, quoted, suggestion
from paneldpd.reading.table import as_text

TIME_COLUMNS = ("time", "end", "start")
_DEFAULT_TIMES = 101


class Request(NamedTuple):
    """Expected counts are wanted in some intervals, each for one of the cases."""

    cases: pd.DataFrame
    shown: pd.DataFrame  # The cases' columns that lead the result.
    case: Array  # (intervals,)
    starts: Array
    ends: Array


def read_request(spec: Specification, times: Any, covariates: Any) -> Request:
    """Either argument of `predict` may be a table."""
    if _is_table_of_cases(spec, times):
        covariates = with_known_names(spec, times).assign(**given_values(spec, covariates))
        times = None
    if hasattr(covariates, "columns"):
        cases = _checked_cases(spec, with_known_names(spec, covariates))
        shown = cases
    else:
        cases = pd.DataFrame([given_values(spec, covariates)])
        shown = cases[[]]

    first, last = spec.model.baseline.window
    end_columns = [name for name in ("time", "end") if name in cases and name not in spec.covariates]
    if end_columns and times is not None:
        raise InputError(f"Give times, or a table with the column {quoted(end_columns[0])}, but not both.")
    if end_columns:
        ends = _checked_times(cases[end_columns[0]], first)
        case = np.arange(len(cases))
    else:
        grid = np.linspace(first, last, _DEFAULT_TIMES) if times is None else _checked_times(times, first)
        ends = np.tile(grid, len(cases))
        case = np.arange(len(cases)).repeat(len(grid))
    starts = _checked_times(cases["start"], first)[case] if "start" in cases else np.full(len(ends), first)
    if (starts > ends).any():
        raise InputError(f"New row {case[starts > ends][0] + 1} ends before it starts.")
    return Request(cases, shown, case, starts, ends)


def exposure_column(spec: Specification) -> str | None:
    """As the panel spells it."""
    if spec.options.exposure is None:
        return None
    return str(spec.panel.column(spec.options.exposure, "the exposure").name)


def known_columns(spec: Specification) -> list[str]:
    """The covariates, and any exposure."""
    return [name for name in (*spec.covariates, exposure_column(spec)) if name is not None]


def with_known_names(spec: Specification, table: Any) -> pd.DataFrame:
    """As in a panel, letter case matters only where it tells two columns apart."""
    rows = table if isinstance(table, pd.DataFrame) else table.to_pandas()
    known = [*TIME_COLUMNS, "event", *known_columns(spec)]
    absent = {name.casefold(): name for name in known if name not in rows}
    return rows.rename(columns=lambda name: name if name in known else absent.get(str(name).casefold(), name))


def given_values(spec: Specification, given: Mapping[str, Any] | None) -> dict[str, Any]:
    values = dict({} if given is None else given)
    known = known_columns(spec)
    unknown = [name for name in values if name not in known]
    if unknown:
        raise InputError(f"The fit has no covariate {listing(unknown)}. It has {listing(known) or 'none'}.")
    several = [name for name, value in values.items() if np.ndim(value)]
    if several:
        raise InputError(
            f"{listing(several)} has several values. Give one each, or a DataFrame with a row for each case."
        )
    return values


def exposure_of(spec: Specification, cases: pd.DataFrame) -> Array:
    name = exposure_column(spec)
    if name not in cases:
        return np.ones(len(cases))
    values = pd.to_numeric(cases[name].astype(object), errors="coerce").to_numpy(float)
    wrong = np.flatnonzero(~(np.isfinite(values) & (values > 0)))
    if len(wrong):
        raise InputError(
            f"New row {wrong[0] + 1} has {quoted(cases[name].iloc[wrong[0]])} for the exposure, which must be above 0."
        )
    return values


def _is_table_of_cases(spec: Specification, times: Any) -> bool:
    if not hasattr(times, "columns"):
        return False
    return len(times.columns) > 1 or times.columns[0] in (*known_columns(spec), *TIME_COLUMNS)


def _checked_cases(spec: Specification, cases: pd.DataFrame) -> pd.DataFrame:
    """A column that is absent stands at its average, so one that is misspelt must not pass for absent."""
    if cases.empty or cases.columns.has_duplicates:
        raise InputError("The table to predict on needs at least one row, and a name of its own for each column.")
    known = known_columns(spec)
    absent = [name for name in known if name not in cases]
    unused = [name for name in cases if name not in (*known, *TIME_COLUMNS, "event", "subject")]
    if absent and unused:
        raise InputError(
            f"The table has {listing(unused)}, which the fit does not use, and lacks {listing(absent)}."
            f"{suggestion(str(unused[0]), absent)} Add or rename columns, or drop the unused ones to take averages."
        )
    if "event" in cases:
        unknown = set(cases["event"].map(as_text)) - set(spec.events)
        if unknown:
            raise InputError(f"The fit has no event type {listing(sorted(unknown))}. It has {listing(spec.events)}.")
    return cases


def _checked_times(given: ArrayLike, first: float) -> Array:
    values = np.asarray(given).ravel()
    are_dates = values.dtype.kind in "mM"
    times = np.array([np.nan]) if are_dates else pd.to_numeric(values, errors="coerce").astype(float)
    if not len(times) or not (np.isfinite(times) & (times >= first)).all():
        raise InputError(f"times must be numbers from {first:g}, where the observed window begins.")
    return times
