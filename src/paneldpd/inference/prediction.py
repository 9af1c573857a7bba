"""Mean curves for new rows and for groups."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from paneldpd.core.arrays import Array, chunks
from paneldpd.design.specification import Specification
from paneldpd.errors import InputError, listing, quoted, suggestion
from paneldpd.estimation.intervals import Uncertainty
from paneldpd.reading.table import as_text

_RESULTS = ["mean", "se", "lower", "upper"]
_TIMES = ("time", "end", "start")


def predicted(uncertainty: Uncertainty, times: Any, covariates: Any, level: float) -> pd.DataFrame:
    """Either argument may be a table, whose columns then lead the result."""
    spec, model, (first, last) = uncertainty.spec, uncertainty.spec.model, uncertainty.spec.model.baseline.window
    if hasattr(times, "columns") and (len(times.columns) > 1 or times.columns[0] in (*known_columns(spec), *_TIMES)):
        times, covariates = None, with_known_names(spec, times).assign(**given_values(spec, covariates))
    if hasattr(covariates, "columns"):
        rows = shown = _checked_rows(spec, with_known_names(spec, covariates))
    else:
        rows = pd.DataFrame([given_values(spec, covariates)])
        shown = rows[[]]
    if own := [name for name in _TIMES[:2] if name in rows and name not in spec.terms.covariates]:
        if times is not None:
            raise InputError(f"Give times, or a table with the column {quoted(own[0])}, but not both.")
        ends, place = _times(rows[own[0]], first), np.arange(len(rows))
    else:
        each = np.linspace(first, last, 101) if times is None else _times(times, first)
        ends, place = np.tile(each, len(rows)), np.arange(len(rows)).repeat(len(each))
    starts = _times(rows["start"], first)[place] if "start" in rows else np.full(len(ends), first)
    if (starts > ends).any():
        raise InputError(f"New row {place[starts > ends][0] + 1} ends before it starts.")
    matrix, exposure = _matrix(spec, rows)[place], exposure_of(spec, rows)[place]

    def means(x: Array, part: slice) -> Array:
        curves = model.baseline.between(model.split(x)[0], starts[part], ends[part]).mT
        return curves * model.factor(x[..., None, :], matrix[part, None]) * exposure[part, None]

    found = _with_bands(uncertainty, means, ends, level)
    table = pd.concat([shown.iloc[np.tile(place, len(spec.events))].reset_index(drop=True), found], axis=1)
    if "event" in shown:  # Each row then asks for one event type.
        table = table[table["event"].iloc[:, 0].map(as_text) == found["event"]]
    return table.loc[:, ~table.columns.duplicated(keep="last")].reset_index(drop=True)


def group_curves(uncertainty: Uncertainty, members: Array, level: float) -> pd.DataFrame:
    """The mean curve of the cells flagged as `members`: the average of their own curves, as they were observed."""
    model, layout = uncertainty.spec.model, uncertainty.spec.model.layout
    cells, first = layout.design_cell[members], model.baseline.window[0]
    time = (layout.ends - layout.starts)[layout.designs.interval[cells]]
    weights = time if layout.weights is None else time * layout.to_cells(layout.weights)[members]
    shares = np.bincount(cells, weights * np.exp(layout.designs.offset[cells]))
    shares, covariates = shares[shares > 0] / shares.sum(), layout.designs.covariates[:, np.flatnonzero(shares > 0)]
    ends, effects = np.linspace(first, layout.cell_end[members].max(), 101), model.split(uncertainty.x[0])[1]
    # To first order in the effects, which is all that the bands need, the average is one tilted subject's curve.
    rates = np.exp(effects @ covariates) * shares
    average, tilted = rates.sum(axis=1), rates @ covariates.T / rates.sum(axis=1, keepdims=True)

    def means(x: Array, part: slice) -> Array:
        coefficients, moved, _ = model.split(x)
        factor = average * np.exp(((moved - effects) * tilted).sum(axis=-1) - layout.offset_centre)
        return (
            model.baseline.between(coefficients, np.full(len(ends[part]), first), ends[part]).mT * factor[..., None, :]
        )

    return _with_bands(uncertainty, means, ends, level)


def _with_bands(
    uncertainty: Uncertainty, means: Callable[[Array, slice], Array], ends: Array, level: float
) -> pd.DataFrame:
    """`means` gives (..., times, events) for some of the times. The table runs through one event type after another."""
    events, found = uncertainty.spec.events, []
    for part in chunks(len(ends), 5_000 * len(events)):

        def flat(x: Array, part: slice = part) -> Array:
            return means(x, part).reshape(*x.shape[:-1], -1) + 0.0

        found.append(np.reshape(uncertainty.positive(flat, level), (4, -1, len(events))))
    columns = dict(zip(_RESULTS, np.concatenate(found, axis=1).mT.reshape(4, -1), strict=True))
    return pd.DataFrame({"event": np.repeat(events, len(ends)), "time": np.tile(ends, len(events)), **columns})


def known_columns(spec: Specification) -> list[str]:
    """The covariates, and last any exposure."""
    assert spec.panel
    exposure = spec.options.exposure
    return [
        *spec.terms.covariates,
        *([] if exposure is None else [str(spec.panel.column(exposure, "the exposure").name)]),
    ]


def with_known_names(spec: Specification, table: Any) -> pd.DataFrame:
    """As in a panel, letter case matters only where it tells two columns apart."""
    rows = table if isinstance(table, pd.DataFrame) else table.to_pandas()
    known = [*_TIMES, "event", *known_columns(spec)]
    absent = {name.casefold(): name for name in known if name not in rows}
    return rows.rename(columns=lambda name: name if name in known else absent.get(str(name).casefold(), name))


def given_values(spec: Specification, given: Mapping[str, Any] | None) -> dict[str, Any]:
    values = dict({} if given is None else given)
    if unknown := [name for name in values if name not in known_columns(spec)]:
        raise InputError(
            f"The fit has no covariate {listing(unknown)}. It has {listing(known_columns(spec)) or 'none'}."
        )
    if several := [name for name, value in values.items() if np.ndim(value)]:
        raise InputError(
            f"{listing(several)} has several values. Give one each, or a DataFrame with a row for each case."
        )
    return values


def _checked_rows(spec: Specification, rows: pd.DataFrame) -> pd.DataFrame:
    """A column that is absent stands at its average, so one that is misspelt must not pass for absent."""
    if rows.empty or rows.columns.has_duplicates:
        raise InputError("The table to predict on needs at least one row, and a name of its own for each column.")
    absent = [name for name in known_columns(spec) if name not in rows]
    if absent and (
        others := [name for name in rows if name not in (*known_columns(spec), *_TIMES, "event", "subject")]
    ):
        raise InputError(
            f"The table has {listing(others)}, which the fit does not use, and lacks {listing(absent)}."
            f"{suggestion(str(others[0]), absent)} Add or rename columns, or drop the unused ones to take averages."
        )
    if "event" in rows and (unknown := set(rows["event"].map(as_text)) - set(spec.events)):
        raise InputError(f"The fit has no event type {listing(sorted(unknown))}. It has {listing(spec.events)}.")
    return rows


def _times(given: ArrayLike, first: float) -> Array:
    values = np.asarray(given).ravel()
    times = (
        pd.to_numeric(values, errors="coerce").astype(float) if values.dtype.kind not in "mM" else np.array([np.nan])
    )
    if not len(times) or not (np.isfinite(times) & (times >= first)).all():
        raise InputError(f"times must be numbers from {first:g}, where the observed window begins.")
    return times


def exposure_of(spec: Specification, rows: pd.DataFrame) -> Array:
    if spec.options.exposure is None or (name := known_columns(spec)[-1]) not in rows:
        return np.ones(len(rows))
    values = pd.to_numeric(rows[name].astype(object), errors="coerce").to_numpy(float)
    if len(wrong := np.flatnonzero(~(np.isfinite(values) & (values > 0)))):
        raise InputError(
            f"New row {wrong[0] + 1} has {quoted(rows[name].iloc[wrong[0]])} for the exposure, which must be above 0."
        )
    return values


def _matrix(spec: Specification, rows: pd.DataFrame) -> Array:
    """Each row's covariates. Terms are averaged over the panel's own values of the columns that the rows lack."""
    assert spec.panel
    terms, layout = spec.terms, spec.model.layout
    given, absent = ([name for name in terms.covariates if (name in rows) == present] for present in (True, False))
    if not absent:
        return terms.matrix(rows)
    weights = pd.Series(np.ones(layout.cells) if layout.weights is None else layout.to_cells(layout.weights))
    shares = (
        weights.groupby([spec.panel.data[name].reset_index(drop=True) for name in absent], observed=True).sum()
        / weights.sum()
    )
    others = shares.index.to_frame(index=False).set_axis(absent, axis=1)
    cases = [tuple(case) for case in rows[given].to_numpy(object)]
    averages = {
        case: shares.to_numpy() @ terms.matrix(others.assign(**dict(zip(given, case, strict=True))))
        for case in set(cases)
    }
    return np.array([averages[case] for case in cases])
