"""Tables as LaTeX that needs no package."""

import re
import textwrap
import unicodedata
from dataclasses import dataclass
from itertools import chain, product, zip_longest

import pandas as pd

from paneldpd.files import Place, write_csv, write_text

_PAGE_WIDTH, _GAP = 385, 8  # Points: a 12 pt article's line, and the space between columns.
_PAGE_ROWS = 33  # That leaves room for a long caption.
_HEADING, _CELL = 16, 26  # Letters on a line.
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


@dataclass(frozen=True)
class PaperTable:
    """`values` is the CSV. `blocks` holds the printed rows as text, with a rule between blocks."""

    caption: str
    values: pd.DataFrame
    header: list[list[str]]
    blocks: list[list[list[str]]]
    label_columns: int
    label: str

    def write(self, csv: Place, tex: Place) -> None:
        write_csv(self.values, csv)
        write_text(self.latex(), tex)

    def latex(self) -> str:
        """It fits a 12 pt article. Long text wraps, and what is still too wide or long goes on in another table."""
        header, blocks = _wrapped(self.header, _HEADING), [_wrapped(block, _CELL) for block in self.blocks]
        widths = [max(map(_width, column)) for column in zip(*header, *chain(*blocks), strict=True)]
        size = r"\footnotesize" if sum(widths) + _GAP * len(widths) <= _PAGE_WIDTH else r"\scriptsize"
        scale, lines = 1 if size == r"\footnotesize" else 0.85, []
        parts = product(
            self._across([scale * width + _GAP for width in widths]), _down(blocks, _PAGE_ROWS - len(header))
        )
        for place, (columns, some) in enumerate(parts):
            label = re.sub("[^A-Za-z0-9]+", "-", self.label)
            caption = rf"\caption{{{escape(self.caption)}}}\label{{tab:{label}}}"
            lines += [r"\begin{table}[htbp]", rf"\centering{size}\setlength{{\tabcolsep}}{{{_GAP / 2:g}pt}}"]
            lines += [r"Table~\thetable, continued\par" if place else caption, r"\medskip"]
            lines += [rf"\begin{{tabular}}{{{''.join('lr'[k >= self.label_columns] for k in columns)}}}", r"\hline"]
            for block in [header, *some]:
                lines += [" & ".join(escape(row[k]) for k in columns) + r" \\" for row in block] + [r"\hline"]
            lines += [r"\end{tabular}", r"\end{table}"]
        return "\n".join([*lines, ""])

    def _across(self, widths: list[float]) -> list[list[int]]:
        """The columns of each part. All repeat the labels."""
        labels = list(range(self.label_columns))
        parts = [labels.copy()]
        for column in range(self.label_columns, len(widths)):
            if parts[-1] != labels and sum(widths[k] for k in [*parts[-1], column]) > _PAGE_WIDTH:
                parts.append(labels.copy())
            parts[-1].append(column)
        return parts


def _wrapped(rows: list[list[str]], letters: int) -> list[list[str]]:
    def lines(text: str) -> list[str]:
        return textwrap.wrap(text, max(4, int(letters * min(1, 5.5 * len(text) / max(_width(text), 1))))) or [""]

    return [list(line) for row in rows for line in zip_longest(*map(lines, row), fillvalue="")]


def _down(blocks: list[list[list[str]]], most: int) -> list[list[list[list[str]]]]:
    """The blocks of each part."""
    parts: list[list[list[list[str]]]] = [[]]
    for block in (whole[first : first + most] for whole in blocks for first in range(0, len(whole), most)):
        if sum(map(len, parts[-1])) + len(block) > most:
            parts.append([])
        parts[-1].append(block)
    return parts


def _width(text: str) -> float:
    """In points at 10 pt, erring high."""

    def one(letter: str) -> float:
        if escape(letter).startswith(r"\ifdefined"):
            return 45
        if letter in " \u00a0.,:;[]()il":
            return 3.5
        return (
            5 if letter.isdigit() else 10 if letter in "MW" else 5.4 if letter.islower() and letter not in "mw" else 8
        )

    return sum(map(one, text))


def escape(text: str) -> str:
    return "".join(map(_escape_character, text))


def _escape_character(character: str) -> str:
    if character in _REPLACEMENTS:
        return _REPLACEMENTS[character]
    if not character.isprintable():
        return " "
    base, *accents = list(unicodedata.normalize("NFD", character))
    if (
        character.isascii()
        or character in "ßæøœłÆØŒŁ–—‘’“”°±×µ€£"
        or (base.isascii() and ord(character) < 0x180 and set(accents) <= _PLAIN_ACCENTS)
    ):
        return character
    # pdfLaTeX stops at other scripts, so it gets the code point. XeLaTeX and LuaLaTeX get the character.
    return rf"\ifdefined\Umathcode {character}\else{{[U+{ord(character):04X}]}}\fi{{}}"


def number(value: float) -> str:
    """Six decimals, as in the paper, unless they would hide the value or overflow the column."""
    if pd.isna(value):
        return "–"
    return (f"{value:.6f}" if value == 0 or 1e-4 <= abs(value) < 1e4 else f"{value:.2e}").replace("-", "−")
