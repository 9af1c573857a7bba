"""Subgroups from a numeric column, such as age."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from paneldpd import limits
from paneldpd.errors import InputError, quoted
from paneldpd.options import as_list
from paneldpd.panel import Panel
from paneldpd.sensitivity.verdicts import Sensitivity


def with_bands(
    sensitivity: Sensitivity, within: str | None, bands: Mapping[str, Any] | None
) -> tuple[Sensitivity, str | None]:
    """The same fit with the column of subgroups in its panel, and that column's name."""
    main = sensitivity.main
    spec = main.spec
    if not isinstance(within, str):
        return sensitivity, within
    cuts = cuts_of(spec.observed, within, bands)
    if not cuts:
        return sensitivity, within
    column = spec.observed.column(within, "`within`").name
    name = f"{column} in bands"
    labels = [f"<{cuts[0]:g}", *(f"≥{low:g}, <{high:g}" for low, high in pairwise(cuts)), f"≥{cuts[-1]:g}"]

    def banded(rows: pd.DataFrame) -> pd.DataFrame:
        values = pd.cut(rows[column], [-np.inf, *cuts, np.inf], right=False, labels=labels)
        return rows.assign(**{name: values.cat.remove_unused_categories()})

    def with_column(panel: Panel) -> Panel:
        return replace(panel, data=banded(panel.data), endings=None if panel.endings is None else banded(panel.endings))

    spec = replace(spec, fitted_rows=with_column(spec.panel), observed_rows=with_column(spec.observed))
    return Sensitivity(replace(main, spec=spec)), name


def cuts_of(panel: Panel, within: str, bands: Mapping[str, Any] | None) -> list[float]:
    """In order. There are none if the column's own values are the subgroups."""
    column = panel.column(within, "`within`")
    if not isinstance(bands or {}, Mapping):
        raise InputError(f"bands is {quoted(bands)}, but it must name its column, as in {{{within!r}: [65, 75]}}.")
    given = {panel.numeric_column(name, "cut into bands").name: cuts for name, cuts in (bands or {}).items()}
    if column.name not in given:
        if column.dtype != "category" and column.nunique() > limits.GROUPS:
            raise InputError(
                f"{quoted(within)} has {column.nunique():,} values, too many for subgroups. Band it with `bands`, as "
                f"in {{{within!r}: [{column.median():g}]}}."
            )
        return []
    cuts = np.unique(pd.to_numeric(as_list(given[column.name]), errors="coerce"))
    if not len(cuts) or not ((column.min() < cuts) & (cuts <= column.max())).all():
        raise InputError(
            f"The bands of {quoted(within)} are cut at {quoted(given[column.name])}, but each cut must be a number "
            f"above {column.min():g} and at most {column.max():g}."
        )
    return cuts.tolist()
