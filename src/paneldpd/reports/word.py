"""An analysis's paragraphs, main tables and figures as a Word document. Text goes in as text, never as markup."""

import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

import docx
import numpy as np
import pandas as pd
from docx.document import Document
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.shared import Inches, Pt

from paneldpd.files import Place, atomically

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_NUMBERS = r"(?:[\d\s.,()<%−–∞]|to|of)*"
_TEXT_WIDTH = 6.5  # Inches.
_TEXT_HEIGHT = 8.2  # That leaves room for a caption.
_CELL_MARGINS = 0.17
_FONT = "Times New Roman"
_LETTER_WIDTH = 0.0082  # Inches for each point of the font's size, erring high.
_BOLD_WIDTH = 1.25  # Of a heading's letters, over a cell's. It allows for a wider font in the place of ours.
_FONT_SIZES = (9, 8, 7)
_MOST_ROWS = 200  # Word is slow with longer tables, which the CSV files have whole.
_ROWS_ON_ONE_PAGE = 20  # A table with no more is never split.


def write_word(
    title: str,
    sections: Mapping[str, Sequence[str]],
    tables: Sequence[Mapping[str, Any]],
    figures: Mapping[Path, str],
    path: Place,
) -> None:
    """Each of `tables` has a `caption`, its `rows` as text, and a `note`. `figures` has each picture's caption."""
    document = docx.Document()
    page = document.sections[0]
    page.left_margin = page.right_margin = Inches(1)
    document.core_properties.title = _clean(title)[:255]
    document.core_properties.author = ""
    document.core_properties.comments = ""
    document.styles["Normal"].font.name = _FONT
    document.styles["Caption"].paragraph_format.keep_with_next = True
    for size in _FONT_SIZES:  # In a style, a size holds for empty cells too.
        style = document.styles.add_style(f"Table text {size}", WD_STYLE_TYPE.PARAGRAPH)
        style.font.name = _FONT
        style.font.size = Pt(size)
        style.paragraph_format.space_after = Pt(0)
    document.add_heading(_clean(title), level=1)
    for heading, paragraphs in sections.items():
        if paragraphs:
            document.add_heading(heading, level=2)
        for paragraph in paragraphs:
            document.add_paragraph(_clean(paragraph))

    document.add_heading("Tables", level=2)
    for number, table in enumerate(tables, 1):
        document.add_paragraph(_clean(f"Table {number}. {table['caption']}"), style="Caption")
        _add_table(document, table["rows"].head(_MOST_ROWS).astype(str))
        note = table["note"]
        if len(table["rows"]) > _MOST_ROWS:
            note += f" Only the first {_MOST_ROWS} rows are shown."
        document.add_paragraph().add_run(_clean(note)).font.size = Pt(8)

    document.add_heading("Figures", level=2)
    for number, (file, caption) in enumerate(figures.items(), 1):
        document.add_paragraph(_clean(f"Figure {number}. {caption}"), style="Caption")
        picture = document.add_picture(str(file))
        scale = min(Inches(_TEXT_WIDTH) / picture.width, Inches(_TEXT_HEIGHT) / picture.height)
        picture.width = int(picture.width * scale)
        picture.height = int(picture.height * scale)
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
    size, widths = _size_and_widths(rows)
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Inches(width)
    style = document.styles[f"Table text {size}"]
    is_numeric = [column.str.fullmatch(_NUMBERS).all() for _, column in rows.items()]
    for place, texts in enumerate([rows.columns, *rows.to_numpy()]):
        row = table.add_row()
        # python-docx has no public names for these: a row is not split, and the header is repeated on each page.
        properties = row._tr.get_or_add_trPr()  # noqa: SLF001
        properties.extend(map(OxmlElement, ["w:cantSplit"] if place else ["w:cantSplit", "w:tblHeader"]))
        for cell, text, numeric in zip(row.cells, texts, is_numeric, strict=True):
            paragraph = cell.paragraphs[0]
            paragraph._p.style = style.style_id  # noqa: SLF001  The public setter searches all styles each time.
            paragraph.paragraph_format.keep_with_next = len(rows) <= _ROWS_ON_ONE_PAGE or place in (0, 1, len(rows))
            if numeric:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            paragraph.add_run(_clean(text)).bold = place == 0


def _size_and_widths(rows: pd.DataFrame) -> tuple[int, np.ndarray]:
    """Each column has room for its longest word, in the largest font that allows it. Long cells share what is left."""
    headings = rows.columns.astype(str).str.split().map(lambda words: max(map(len, words), default=0))
    cells = [max(map(len, " ".join(column).split(" "))) for _, column in rows.items()]
    words = np.maximum(_BOLD_WIDTH * headings.to_numpy(float), cells)
    lines = np.maximum(rows.map(len).max().clip(upper=40).to_numpy(), words)
    for size in _FONT_SIZES:
        least = words * size * _LETTER_WIDTH + _CELL_MARGINS
        if least.sum() <= _TEXT_WIDTH:
            break
    wanted = lines - words + 2
    widths = least + max(_TEXT_WIDTH - least.sum(), 0) * wanted / wanted.sum()
    return size, widths * _TEXT_WIDTH / widths.sum()


def _clean(text: str) -> str:
    return _NOT_IN_XML.sub(" ", text)
