"""Find a table's header, and name its columns."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from paneldpd.errors import InputError, quoted
from paneldpd.reading.table import Table, are_empty, as_text, check_size, is_blank

TOP_ROWS = 60  # The header is looked for among these.

IsKnown = Callable[[str], bool]  # Whether a column's name is a usual one, or one that the user gave.


class Header(NamedTuple):
    place: int  # Rows above it are titles.
    known_names: int


def find_header(rows: Sequence[Sequence[Any]], is_known: IsKnown) -> Header:
    """The row with the most known names, or else the first that is as wide as most."""
    filled = [[text for text in map(as_text, row) if text] for row in rows]
    known = [sum(map(is_known, set(row))) if len(row) > 1 else 0 for row in filled]
    most = max(known, default=0)
    if most > 0:
        return Header(known.index(most), most)
    widths = [len(row) for row in filled]
    usual_width = int(np.median([width for width in widths if width] or [0]))
    place = next((place for place, width in enumerate(widths) if width >= usual_width), 0)
    return Header(place, 0)


def named_table(frame: pd.DataFrame, header: Iterable[Any], source: str) -> Table:
    """Name the columns, and drop empty rows, unnamed empty columns and a column of row names."""
    check_size(source, *frame.shape)
    names = [as_text(name) for name in header]
    frame = frame.set_axis(range(len(names)), axis=1)
    is_empty = are_empty(frame)
    if is_empty.any():
        frame = frame[~is_empty]
    if frame.empty:
        raise InputError(f"{source} has no rows of data, so it is empty. It needs a header, and a row for each count.")

    kept: list[int] = []
    row_names = None
    for place, name in enumerate(names):
        if name and not name.startswith("Unnamed: ") and name != "rownames":
            kept.append(place)
        elif not is_blank(frame[place]).all():
            if kept or not frame[place].is_unique:
                raise InputError(
                    f"{source}: column {place + 1} has values but no name. Name it in the header, or remove it."
                )
            row_names = frame[place].rename(name)

    table = Table(frame[kept], source, row_names=row_names)
    _name_columns(table, [names[place] for place in kept])
    return table


def _name_columns(table: Table, names: list[str]) -> None:
    """Columns that share a name are numbered. They are an error only once the reading or the model needs one."""
    uses = Counter(names)
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
        if uses[name] > 1:
            fault = f"is ambiguous, as there is more than one column named {quoted(name)}. To use it, rename it."
            table.unusable[distinct[-1]] = fault
    table.frame = table.frame.set_axis(distinct, axis=1)
