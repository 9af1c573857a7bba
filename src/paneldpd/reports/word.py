"""An analysis's paragraphs and main tables as a Word document. Text goes in as text, never as markup or a field."""

import io
import re
from collections.abc import Mapping, Sequence
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

import docx
import pandas as pd
from docx.document import Document
from docx.shared import Inches, Pt

from paneldpd.files import Place, atomically

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_TEXT_WIDTH = 6.5  # Inches.
_MOST_ROWS = 200  # Word is slow with longer tables, which the CSV files have whole.


def write_word(
    title: str, sections: Mapping[str, Sequence[str]], tables: Sequence[Mapping[str, Any]], path: Place
) -> None:
    """Each of `tables` has a `caption`, its `rows` as text, and a `note`."""
    document = docx.Document()
    page = document.sections[0]
    page.left_margin = page.right_margin = Inches(1)
    document.core_properties.title = _clean(title)[:255]
    document.core_properties.author = ""
    document.core_properties.comments = ""
    document.add_heading(_clean(title), level=1)
    for heading, paragraphs in sections.items():
        if paragraphs:
            document.add_heading(heading, level=2)
        for paragraph in paragraphs:
            document.add_paragraph(_clean(paragraph))

    document.add_heading("Tables", level=2)
    for number, table in enumerate(tables, 1):
        caption = document.add_paragraph(_clean(f"Table {number}. {table['caption']}"), style="Caption")
        caption.paragraph_format.keep_with_next = True
        _add_table(document, table["rows"])
        note = table["note"]
        if len(table["rows"]) > _MOST_ROWS:
            note += f" Only the first {_MOST_ROWS} rows are shown."
        document.add_paragraph().add_run(_clean(note)).font.size = Pt(8)
    _save_without_dates(document, path)


def _save_without_dates(document: Document, path: Place) -> None:
    """A Word file is a ZIP archive that dates its parts, so the same results would otherwise differ from run to run."""
    dated = io.BytesIO()
    document.save(dated)
    with atomically(path) as scratch, ZipFile(dated) as source, ZipFile(scratch, "w") as target:
        for name in source.namelist():
            target.writestr(ZipInfo(name), source.read(name), ZIP_DEFLATED)


def _add_table(document: Document, rows: pd.DataFrame) -> None:
    table = document.add_table(rows=0, cols=rows.shape[1], style="Table Grid")
    table.autofit = False
    # A cell may break at any space, so that a narrow column never cuts a number in two.
    rows = rows.head(_MOST_ROWS).astype(str).replace("\u00a0", " ", regex=True)
    longest = rows.map(len).max().clip(10, 30)
    for column, share in zip(table.columns, longest / longest.sum(), strict=True):
        column.width = Inches(_TEXT_WIDTH * share)
    for place, texts in enumerate([rows.columns, *rows.to_numpy()]):
        for cell, text in zip(table.add_row().cells, texts, strict=True):
            run = cell.paragraphs[0].add_run(_clean(text))
            run.font.size = Pt(9)
            run.bold = place == 0


def _clean(text: str) -> str:
    return _NOT_IN_XML.sub(" ", text)
