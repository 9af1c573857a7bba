"""The cells and columns that the tables share."""

import numpy as np
import pandas as pd

from paneldpd.labels import p_text, with_interval
from paneldpd.reports.names import Names

Exhibit = tuple[pd.DataFrame, str, str]  # A table as text, its caption, and the note under it.

RATIO = ["rate_ratio", "lower", "upper"]
_MOST_DECIMALS = 5
_WIDEST_SPAN = 1000  # Of a column's numbers. Beyond it, each has digits of its own.


def intervals(rows: pd.DataFrame) -> list[str]:
    """From three columns: an estimate and its limits. All get the same decimals, if one number of them suits."""
    values = rows.to_numpy(float)
    known = values[~np.isnan(values[:, 0])]
    widths = known[:, 2] - known[:, 1]
    with np.errstate(all="ignore"):
        typical = np.median(np.abs(known).max(axis=1)) / 2 if len(known) else np.nan
        least = np.min([typical / 100, *np.abs(known[:, 0]) / 10, *widths[widths > 0] / 10])
        decimals = np.maximum(-np.floor(np.log10(least)), 0)
    if not (decimals <= _MOST_DECIMALS and np.abs(known).max() < _WIDEST_SPAN * typical):
        return [with_interval(*row) for row in values.tolist()]
    texts = [[f"{value:,.{decimals:.0f}f}".replace("-", "−") for value in row] for row in values]
    return ["–" if value == "nan" else f"{value} ({lower}\u00a0to\u00a0{upper})" for value, lower, upper in texts]


def numbers(values: pd.Series) -> list[str]:
    """The same for estimates alone."""
    return [text.split(" ")[0] for text in intervals(pd.concat([values] * 3, axis=1))]


def limits_of(text: str) -> str:
    """What stands within the brackets of one of `intervals`."""
    return text.partition("(")[2].removesuffix(")")


def with_ci(value: float, lower: float, upper: float, *, p_value: float | None = None) -> str:
    """For a sentence: 0.730 (95% CI 0.600 to 0.890; p = 0.002)."""
    text = with_interval(value, lower, upper).replace("(", "(95% CI ")
    return text if p_value is None else text.replace(")", f"; {p_text(p_value)})")


def is_widened(rows: pd.DataFrame) -> pd.Series:
    """Flags the effects or contrasts whose sensitivity range is more than their interval."""
    return (rows["range_lower"] < rows["lower"]) | (rows["range_upper"] > rows["upper"])


def range_column(rows: pd.DataFrame) -> dict[str, list[str]]:
    """It is there only if it has something to say."""
    widened = is_widened(rows)
    if not widened.any():
        return {}
    texts = intervals(rows[["rate_ratio", "range_lower", "range_upper"]])
    return {"Sensitivity range": [limits_of(text) if shown else "" for text, shown in zip(texts, widened, strict=True)]}


def with_column(table: pd.DataFrame, name: str, value: str) -> pd.DataFrame:
    """It goes last but for the columns that came after version 0.3.0, so that a file's columns keep their places."""
    later = np.flatnonzero(table.columns.isin(["range_lower", "time_at_risk", "as_ratio"]))
    table = table.copy()
    table.insert(int(later.min(initial=table.shape[1])), name, value, allow_duplicates=True)
    return table


def without_lone_event(columns: dict[str, object], names: Names) -> pd.DataFrame:
    """The table, with its column of event types in the reader's words, or left out if there is one type."""
    table = pd.DataFrame(columns)
    if table["Event type"].nunique() == 1:
        return table.drop(columns="Event type")
    return table.assign(**{"Event type": table["Event type"].map(names.event_type)})
