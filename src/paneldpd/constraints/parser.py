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
_PLUS_OR_MINUS = re.compile(r"[-+−]")
_TIMES_OR_DIVIDE = re.compile(r"\*(?!\*)|/")
_POWER = re.compile(r"\^|\*\*")
_OPEN = re.compile(r"\(")
_CLOSE = re.compile(r"\)")
_LIKE_A_NAME = re.compile(r"[^\W\d][\w.:]*\s*(\[[^\]]*\])?")


class Name(NamedTuple):
    """`head[event]`, or a bare `head` if the event is None."""

    head: str
    event: str | None

    def __str__(self) -> str:
        if self.event is None:
            return self.head
        return f"{self.head}[{self.event}]"


# One side of a comparison in postfix order, with operators as strings: 2 * a[x] is (2.0, Name("a", "x"), "*").
Program = tuple[float | Name | str, ...]


class Comparison(NamedTuple):
    """greater ≥ lesser, or the two are equal."""

    text: str
    greater: Program
    lesser: Program
    equal: bool


def parse(text: str, names: Sequence[Name], short_forms: Sequence[Name] = ()) -> list[Comparison]:
    """One comparison for each link of a chain, so "0 <= b[x] <= 1" gives two. Errors list only the `names`."""
    if len(text) > limits.CONSTRAINT_LENGTH:
        raise InputError(
            f"The constraint {quoted(text)} has over {limits.CONSTRAINT_LENGTH:,} characters. Split it up."
        )
    return _Parser(unicodedata.normalize("NFC", text), names, short_forms).constraint()


def names_in(program: Program) -> list[Name]:
    return [item for item in program if isinstance(item, Name)]


def _any_of(words: set[str]) -> str:
    """A pattern for any of the words. The longest come first, since one may begin with another."""
    longest_first = sorted(words, key=len, reverse=True)
    pattern = "|".join(re.escape(word) for word in longest_first)
    return pattern or "(?!)"  # With no words, nothing must match.


def _name_pattern(names: Sequence[Name]) -> re.Pattern[str]:
    """It matches head[event], perhaps with the event in quotes, or a name that has no event."""
    heads = _any_of({name.head for name in names if name.event is not None})
    events = _any_of({name.event for name in names if name.event is not None})
    bare_names = _any_of({name.head for name in names if name.event is None})
    with_event = rf"""(?P<head>{heads})\s*\[\s*(?P<quote>["']??)(?P<event>{events})(?P=quote)\s*\]"""
    without_event = rf"(?P<bare>{bare_names})(?!\w|[.:]\w|\s*[\[(])"
    return re.compile(f"{with_event}|{without_event}")


class _Parser:
    """Recursive descent: a method for each line of the grammar, which reads its part and adds it to `program`."""

    def __init__(self, text: str, names: Sequence[Name], short_forms: Sequence[Name]) -> None:
        self.text = text
        self.names = names
        self.name_pattern = _name_pattern([*names, *short_forms])
        self.position = 0
        self.depth = 0
        self.program: list[float | Name | str] = []

    def constraint(self) -> list[Comparison]:
        left_text, left = self.side()
        comparisons = []
        while found := self.take(_COMPARISON):
            sign = found.group()
            right_text, right = self.side()
            if not names_in(left + right):
                self.fail("It compares two numbers, and names no parameter.")
            text = f"{left_text} {sign} {right_text}"
            if sign.startswith(("<", "≤")):
                comparisons.append(Comparison(text, greater=right, lesser=left, equal=False))
            else:
                comparisons.append(Comparison(text, greater=left, lesser=right, equal=sign.startswith("=")))
            left_text = right_text
            left = right
        if self.position < len(self.text):
            self.fail(f"Expected an operator, >=, <= or == before {quoted(self.text[self.position :])}.")
        if not comparisons:
            self.fail("It needs one of >=, <= and ==.")
        return comparisons

    def side(self) -> tuple[str, Program]:
        """One side of a comparison, as it was written and as a program."""
        start = self.position
        self.program = []
        self.sum()
        return self.text[start : self.position].strip(), tuple(self.program)

    def sum(self) -> None:
        self.series(self.product, _PLUS_OR_MINUS)

    def product(self) -> None:
        self.series(self.signed, _TIMES_OR_DIVIDE)

    def series(self, read_operand: Callable[[], None], operators: re.Pattern[str]) -> None:
        read_operand()
        while operator := self.take(operators):
            read_operand()
            self.program.append(operator.group().replace("−", "-"))

    def signed(self) -> None:
        self.depth += 1
        if self.depth > limits.CONSTRAINT_NESTING:
            self.fail(f"It is nested over {limits.CONSTRAINT_NESTING} deep. Simplify it.")
        sign = None
        if not self.peek(self.name_pattern):  # A covariate's name may itself begin with a minus.
            sign = self.take(_PLUS_OR_MINUS)
        if sign:
            self.signed()
            if sign.group() != "+":
                self.program.append("negative")
        else:
            self.atom()
            if self.take(_POWER):
                self.signed()
                self.program.append("^")
        self.depth -= 1

    def atom(self) -> None:
        name = self.take(self.name_pattern)
        if name:
            self.program.append(Name(name["head"] or name["bare"], name["event"]))
            return

        number = self.take(_NUMBER)
        if number:
            value = float(number.group())
            if not math.isfinite(value):
                self.fail(f"The number {quoted(number.group())} is too large.")
            self.program.append(value)
            return

        function = self.take(_FUNCTION)
        if self.take(_OPEN):
            self.sum()
            if not self.take(_CLOSE):
                self.fail(f"Expected ')' at character {self.position + 1}.")
            if function:
                self.program.append(function.group(1))
            return

        unknown = self.take(_LIKE_A_NAME)
        if unknown:
            wrong = unknown.group().strip()
            known = [str(name) for name in self.names]
            self.fail(
                f"It names the unknown parameter {quoted(wrong)}.{suggestion(wrong, known)} The names are "
                f"{listing(known, most=30)}."
            )
        self.fail(f"Expected a number or a parameter at character {self.position + 1}.")

    def peek(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Skip any spaces, and see whether the pattern comes next."""
        while self.position < len(self.text) and self.text[self.position].isspace():
            self.position += 1
        return pattern.match(self.text, self.position)

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """As `peek`, but move past what matches."""
        found = self.peek(pattern)
        if found:
            self.position = found.end()
        return found

    def fail(self, reason: str) -> NoReturn:
        raise InputError(f"The constraint {quoted(self.text)} cannot be used. {reason}")
