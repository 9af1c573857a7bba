"""Rows that belong to a file's layout: repeats of the header, and footnotes."""

import re

import numpy as np

from paneldpd.reading.evidence import MOST
from paneldpd.reading.table import Table, are_empty, as_text
from paneldpd.reading.values import is_numeric

# A word beside a space or a colon, which an id that was cut short does not have.
PROSE = re.compile(r"[^\W\d].*[ :]| .*[^\W\d]")


def leave_out_layout(table: Table) -> None:
    first, *others = table.frame.columns
    if not others or is_numeric(table.frame[first]):
        return

    # A header whose names come in another order stays, since the rows below it would be misread.
    is_header = (table.frame[others[0]] == others[0]).to_numpy(bool, copy=True, na_value=False)
    if is_header.any():
        cells = table.frame[is_header].map(as_text).to_numpy()
        is_renamed = table.frame.columns.isin(table.unusable)
        is_header[is_header] = ((cells == table.frame.columns.to_numpy()) | is_renamed).all(axis=1)
        table.leave_out(is_header, "with the header again", table.notes)

    stands_alone = are_empty(table.frame[others])
    if stands_alone.any():
        is_prose = np.array([bool(PROSE.search(as_text(cell))) for cell in table.frame[first]])
        if is_prose.mean() < MOST:  # Otherwise the column holds such labels as "Patient 7".
            table.leave_out(stands_alone & is_prose, "with only a footnote or a heading", table.notes)
