"""Constraint text → postfix programs. The text is never run as Python.

    constraint = sum (">=" | "<=" | "==") sum {…}
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/") signed}
    signed     = {"+" | "-"} atom ["^" signed]
    atom       = number | name | ("log" | "exp" | "sqrt") "(" sum ")" | "(" sum ")"

Names are matched against those that the model has, so they may hold any character without quoting.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

from paneldpd import limits
from paneldpd.errors import InputError, listing, quoted, suggestion

_COMPARISON = re.compile(r"[<>=]=|[<>=≥≤]")
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_FUNCTION = re.compile(r"(log|exp|sqrt)\s*(?=\()")
_SUM, _PRODUCT, _POWER = re.compile(r"[-+−]"), re.compile(r"\*(?!\*)|/"), re.compile(r"\^|\*\*")
_OPEN, _CLOSE = re.compile(r"\("), re.compile(r"\)")
_LIKE_A_NAME = re.compile(r"[^\W\d][\w.:]*\s*(\[[^\]]*\])?")


class Name(NamedTuple):
    """`head[event]`, or a bare `head` if the event is None."""

    head: str
    event: str | None

    def __str__(self) -> str:
        return self.head if self.event is None else f"{self.head}[{self.event}]"


Program = tuple[float | Name | str, ...]  # Operands, and operators as strings.


class Comparison(NamedTuple):
    """greater ≥ lesser, or the two are equal."""

    text: str
    greater: Program
    lesser: Program
    equal: bool


def parse(text: str, names: Sequence[Name]) -> list[Comparison]:
    """One comparison for each link of a chain."""
    if len(text) > limits.CONSTRAINT_LENGTH:
        raise InputError(
            f"The constraint {quoted(text)} has over {limits.CONSTRAINT_LENGTH:,} characters. Split it up."
        )
    return _Parser(unicodedata.normalize("NFC", text), names).constraint()


class _Parser:
    def __init__(self, text: str, names: Sequence[Name]) -> None:
        self.text, self.names, self.place, self.depth = text, names, 0, 0
        self.program: list[float | Name | str] = []

        def either(words: set[str]) -> str:
            return "|".join(map(re.escape, sorted(words, key=len, reverse=True))) or "(?!)"

        heads = either({name.head for name in names if name.event is not None})
        events = either({name.event for name in names if name.event is not None})
        bare = either({name.head for name in names if name.event is None})
        self.name = re.compile(rf"""({heads})\s*\[\s*(["']??)({events})\2\s*\]|({bare})(?!\w)""")

    def constraint(self) -> list[Comparison]:
        left_text, left = self.side()
        comparisons = []
        while sign := self.take(_COMPARISON):
            right_text, right = self.side()
            if not any(isinstance(item, Name) for item in left + right):
                self.fail("It compares two numbers, and names no parameter.")
            greater, lesser = (right, left) if sign[0][0] in "<≤" else (left, right)
            comparisons.append(Comparison(f"{left_text} {sign[0]} {right_text}", greater, lesser, sign[0][0] == "="))
            left_text, left = right_text, right
        if self.place < len(self.text):
            self.fail(f"Expected an operator, >=, <= or == before {quoted(self.text[self.place :])}.")
        if not comparisons:
            self.fail("It needs one of >=, <= and ==.")
        return comparisons

    def side(self) -> tuple[str, Program]:
        first, self.program = self.place, []
        self.sum()
        return self.text[first : self.place].strip(), tuple(self.program)

    def sum(self) -> None:
        self.series(self.product, _SUM)

    def product(self) -> None:
        self.series(self.signed, _PRODUCT)

    def series(self, operand: Callable[[], None], operators: re.Pattern[str]) -> None:
        operand()
        while operator := self.take(operators):
            operand()
            self.program.append(operator[0].replace("−", "-"))

    def signed(self) -> None:
        self.depth += 1
        if self.depth > limits.CONSTRAINT_NESTING:
            self.fail(f"It is nested over {limits.CONSTRAINT_NESTING} deep. Simplify it.")
        if not self.next_is(self.name) and (sign := self.take(_SUM)):
            self.signed()
            if sign[0] != "+":
                self.program.append("negative")
        else:
            self.atom()
            if self.take(_POWER):
                self.signed()
                self.program.append("^")
        self.depth -= 1

    def atom(self) -> None:
        if found := self.take(self.name):
            self.program.append(Name(found[1] or found[4], found[3]))
        elif found := self.take(_NUMBER):
            if not math.isfinite(float(found[0])):
                self.fail(f"The number {quoted(found[0])} is too large.")
            self.program.append(float(found[0]))
        elif (function := self.take(_FUNCTION)) or self.next_is(_OPEN):
            self.take(_OPEN)
            self.sum()
            if not self.take(_CLOSE):
                self.fail(f"Expected ')' at character {self.place + 1}.")
            if function:
                self.program.append(function[1])
        elif found := self.take(_LIKE_A_NAME):
            known, wrong = [str(name) for name in self.names], found[0].strip()
            self.fail(
                f"It names the unknown parameter {quoted(wrong)}.{suggestion(wrong, known)} The names are "
                f"{listing(known, 30)}."
            )
        else:
            self.fail(f"Expected a number or a parameter at character {self.place + 1}.")

    def next_is(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        while self.text[self.place : self.place + 1].isspace():
            self.place += 1
        return pattern.match(self.text, self.place)

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if found := self.next_is(pattern):
            self.place = found.end()
        return found

    def fail(self, reason: str) -> NoReturn:
        raise InputError(f"The constraint {quoted(self.text)} cannot be used. {reason}")
