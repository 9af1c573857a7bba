"""Tables as LaTeX that needs no package."""

import unicodedata
from dataclasses import dataclass

import pandas as pd

from paneldpd.pipeline.storage import Place, write_csv, write_text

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

    def write(self, csv: Place, tex: Place) -> None:
        write_csv(self.values, csv)
        write_text(self.latex(), tex)

    def latex(self) -> str:
        columns = len(self.header[0])
        lines = [
            r"\begin{table}[htbp]",
            r"\centering\footnotesize",
            rf"\caption{{{escape(self.caption)}}}",
            r"\medskip",
        ]
        lines += [rf"\begin{{tabular}}{{{'l' * self.label_columns}{'r' * (columns - self.label_columns)}}}", r"\hline"]
        for block in [self.header, *self.blocks]:
            lines += [" & ".join(map(escape, row)) + r" \\" for row in block] + [r"\hline"]
        return "\n".join([*lines, r"\end{tabular}", r"\end{table}", ""])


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
