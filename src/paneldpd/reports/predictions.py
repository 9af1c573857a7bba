"""Predictions for a file of new rows."""

import pandas as pd

from paneldpd.errors import InputError
from paneldpd.estimation.estimate import Estimate
from paneldpd.files import Place
from paneldpd.prediction.means import predict_with_warnings
from paneldpd.prediction.new_rows import TIME_COLUMNS, exposure_column, with_known_names
from paneldpd.read_options import ReadOptions
from paneldpd.reading.formats.loading import load
from paneldpd.reading.table import Problems
from paneldpd.reading.values import NumberReader


def predictions(estimate: Estimate, path: Place) -> pd.DataFrame:
    """For the rows of a file. Those without a time get the end of the window."""
    spec = estimate.spec
    options = ReadOptions(covariates=[*spec.options.columns, "time"])
    table = load(path, options)
    rows = with_known_names(spec, table.frame)
    numeric = [name for name, covariate in spec.covariates.items() if covariate.levels is None]
    reader = NumberReader(table, options, table.frame.columns)
    problems = Problems(table.source)
    for name in rows.columns.intersection([*numeric, exposure_column(spec), *TIME_COLUMNS]):
        rows[name] = reader.checked(rows[name], problems, "A new row needs a number there.", required=True)
    problems.raise_if_any()
    times = None if {"time", "end"} & set(rows) else [spec.model.baseline.window[1]]
    try:
        return predict_with_warnings(estimate, times, rows, level=0.95)
    except InputError as error:
        raise InputError(f"{table.source}, the rows for `predict`: {error}") from None
