"""Tables as LaTeX that needs no package."""

import re
import textwrap
import unicodedata
from dataclasses import dataclass
from itertools import chain, product, zip_longest

import pandas as pd

from paneldpd.files import Place, write_csv, write_text

Rows = list[list[str]]  # The text of each cell, row by row.

_PAGE_WIDTH = 385  # Points: a 12 pt article's line.
_COLUMN_GAP = 8  # Points.
_PAGE_ROWS = 33  # That leaves room for a long caption.
_SCRIPT_SCALE = 0.85  # The width of text in \scriptsize, over that in \footnotesize.
_HEADING_LETTERS = 16  # On one line.
_CELL_LETTERS = 26
_USUAL_LETTER_WIDTH = 5.5  # Points.
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma sigma tau "
    "upsilon phi chi psi omega"
)
_REPLACEMENTS = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # After a line break these would be read as its options.
    **{chr(0x3B1 + place): f"$\\{name}$" for place, name in enumerate(_GREEK.split()) if name != "-"},
    **{chr(0x2080 + digit): f"$_{digit}$" for digit in range(10)},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "−": "$-$",
    "∞": r"$\infty$",
    "\u00a0": "~",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
}
_PLAIN_ACCENTS = set("\u0300\u0301\u0302\u0303\u0308\u030a\u030b\u030c\u0327")
_PLAIN_SYMBOLS = set("ßæøœłÆØŒŁ–—‘’“”°±×µ€£")
_END_OF_LATIN = 0x180  # The first code point after Latin Extended-A.


@dataclass(frozen=True)
class PaperTable:
    """`values` is the CSV. `blocks` holds the printed rows as text, with a rule between blocks."""

    caption: str
    values: pd.DataFrame
    header: Rows
    blocks: list[Rows]
    label_columns: int
    label: str

    def write(self, csv: Place, tex: Place) -> None:
        write_csv(self.values, csv)
        write_text(self.latex(), tex)

    def latex(self) -> str:
        """It fits a 12 pt article. Long text wraps, and what is still too wide or long goes on in another table."""
        header = _wrapped(self.header, _HEADING_LETTERS)
        blocks = [_wrapped(block, _CELL_LETTERS) for block in self.blocks]
        font_size, widths = _font_size_and_widths([*header, *chain(*blocks)])
        column_groups = self._split_columns(widths)
        block_groups = _split_blocks(blocks, most_rows=_PAGE_ROWS - len(header))

        lines = []
        heading = self._caption()
        for columns, part_blocks in product(column_groups, block_groups):
            lines.append(r"\begin{table}[htbp]")
            lines.append(rf"\centering{font_size}\setlength{{\tabcolsep}}{{{_COLUMN_GAP / 2:g}pt}}")
            lines.append(heading)
            lines.append(r"\medskip")
            lines.extend(self._tabular([header, *part_blocks], columns))
            lines.append(r"\end{table}")
            heading = r"Table~\thetable, continued\par"
        return "\n".join(lines) + "\n"

    def _caption(self) -> str:
        label = re.sub("[^A-Za-z0-9]+", "-", self.label)
        return rf"\caption{{{escape(self.caption)}}}\label{{tab:{label}}}"

    def _tabular(self, blocks: list[Rows], columns: list[int]) -> list[str]:
        """Labels are aligned left, and numbers right."""
        alignment = "".join("l" if column < self.label_columns else "r" for column in columns)
        lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline"]
        for block in blocks:
            for row in block:
                cells = [escape(row[column]) for column in columns]
                lines.append(" & ".join(cells) + r" \\")
            lines.append(r"\hline")
        lines.append(r"\end{tabular}")
        return lines

    def _split_columns(self, widths: list[float]) -> list[list[int]]:
        """Groups of columns that each fit across the page. All repeat the labels."""
        labels = list(range(self.label_columns))
        groups = [labels.copy()]
        for column in range(self.label_columns, len(widths)):
            has_numbers = groups[-1] != labels
            width_with_column = sum(widths[place] for place in [*groups[-1], column])
            if has_numbers and width_with_column > _PAGE_WIDTH:
                groups.append(labels.copy())
            groups[-1].append(column)
        return groups


def _font_size_and_widths(rows: Rows) -> tuple[str, list[float]]:
    """The larger size if the table then fits across the page, and each column's width with its gap."""
    text_widths = [max(_text_width(cell) for cell in column) for column in zip(*rows, strict=True)]
    if sum(text_widths) + _COLUMN_GAP * len(text_widths) <= _PAGE_WIDTH:
        return r"\footnotesize", [width + _COLUMN_GAP for width in text_widths]
    return r"\scriptsize", [_SCRIPT_SCALE * width + _COLUMN_GAP for width in text_widths]


def _split_blocks(blocks: list[Rows], most_rows: int) -> list[list[Rows]]:
    """Groups of blocks that each fit down the page. A block is cut only if it is longer than a page."""
    groups: list[list[Rows]] = [[]]
    for block in blocks:
        for first in range(0, len(block), most_rows):
            piece = block[first : first + most_rows]
            rows_so_far = sum(len(earlier) for earlier in groups[-1])
            if rows_so_far + len(piece) > most_rows:
                groups.append([])
            groups[-1].append(piece)
    return groups


def _wrapped(rows: Rows, letters: int) -> Rows:
    """A row with a long cell becomes several."""
    wrapped_rows: Rows = []
    for row in rows:
        cell_lines = [_wrap_cell(cell, letters) for cell in row]
        wrapped_rows.extend(list(line) for line in zip_longest(*cell_lines, fillvalue=""))
    return wrapped_rows


def _wrap_cell(text: str, letters: int) -> list[str]:
    """Text in wide letters gets fewer on a line."""
    narrowness = _USUAL_LETTER_WIDTH * len(text) / max(_text_width(text), 1)
    letters = int(letters * min(1, narrowness))
    return textwrap.wrap(text, max(4, letters)) or [""]


def _text_width(text: str) -> float:
    """In points at 10 pt, erring high."""
    return sum(_character_width(character) for character in text)


def _character_width(character: str) -> float:
    if escape(character).startswith(r"\ifdefined"):  # It may be set as its code point.
        return 45
    if character in " \u00a0.,:;[]()il":
        return 3.5
    if character.isdigit():
        return 5
    if character in "MW":
        return 10
    if character.islower() and character not in "mw":
        return 5.4
    return 8


def escape(text: str) -> str:
    return "".join(_escape_character(character) for character in text)


def _escape_character(character: str) -> str:
    if character in _REPLACEMENTS:
        return _REPLACEMENTS[character]
    if not character.isprintable():
        return " "
    if _pdflatex_can_set(character):
        return character
    # pdfLaTeX stops at other scripts, so it gets the code point. XeLaTeX and LuaLaTeX get the character.
    return rf"\ifdefined\Umathcode {character}\else{{[U+{ord(character):04X}]}}\fi{{}}"


def _pdflatex_can_set(character: str) -> bool:
    if character.isascii() or character in _PLAIN_SYMBOLS:
        return True
    letter, *accents = list(unicodedata.normalize("NFD", character))
    return letter.isascii() and ord(character) < _END_OF_LATIN and set(accents) <= _PLAIN_ACCENTS


def number(value: float) -> str:
    """Six decimals, as in the paper, unless they would hide the value or overflow the column."""
    if pd.isna(value):
        return "–"
    fits_in_decimals = value == 0 or 1e-4 <= abs(value) < 1e4
    text = f"{value:.6f}" if fits_in_decimals else f"{value:.2e}"
    return text.replace("-", "−")
