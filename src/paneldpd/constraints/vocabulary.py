"""The names that a constraint may use, and what its short forms stand for.

    treated             treated[x], for each event type x in turn
    arm:placebo         0, if placebo is the reference level of arm
    high                arm:high, if nothing else has that name

So "high <= low <= placebo" orders the rates of three arms.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from paneldpd.constraints.parser import Comparison, Name, Program, names_in, parse
from paneldpd.errors import InputError, quoted

_LIKE_A_WORD = re.compile(r"[\d.]* ?(?![eE][-+]?\d)[^\W\d_]")  # Such as placebo, or 10 mg.


class Vocabulary:
    def __init__(
        self, names: Sequence[Name], events: Sequence[str], factor_levels: Mapping[str, Sequence[str]]
    ) -> None:
        self._names = names
        self._events = events
        self._known = set(names)
        heads = {name.head for name in names}
        self._references = {f"{factor}:{levels[0]}" for factor, levels in factor_levels.items()} - heads

        self._levels = {level: factor for factor, levels in factor_levels.items() for level in levels}
        self._level_heads = {f"{factor}:{level}" for factor, levels in factor_levels.items() for level in levels}
        self._ambiguous = heads & set(self._levels)

        # Each short head, and the full one. A level such as 10 or 1-2 would be taken for arithmetic.
        uses = Counter(level for levels in factor_levels.values() for level in levels)
        self._full_heads = {
            level: f"{factor}:{level}"
            for factor, levels in factor_levels.items()
            for level in levels
            if uses[level] == 1 and level not in heads and _LIKE_A_WORD.match(level)
        }
        by_event = {name.head for name in names if name.event is not None}
        self._short_forms = [
            Name(head, event) for head in {*by_event, *self._references, *self._full_heads} for event in (None, *events)
        ]

    def comparisons(self, text: str) -> list[Comparison]:
        """In full names. One that leaves an event type unsaid comes once for each."""
        found = []
        for written in parse(text, self._names, self._short_forms):
            names = names_in(written.greater + written.lesser)
            self._require_one_meaning(written, names)
            for_each_event = any(name.event is None and name not in self._known for name in names)
            for event in self._events if for_each_event else self._events[:1]:
                greater = self._in_full(written.greater, event)
                lesser = self._in_full(written.lesser, event)
                if not names_in(greater + lesser):
                    raise InputError(
                        f"The constraint {quoted(written.text)} names only a reference level, whose effect is 0."
                    )
                label = written.text
                if for_each_event and len(self._events) > 1:
                    label = f"{label} for {event}"
                found.append(Comparison(label, greater, lesser, written.equal))
        return found

    def _require_one_meaning(self, written: Comparison, names: Sequence[Name]) -> None:
        opening = f"The constraint {quoted(written.text)} cannot be used."
        for name in names:
            if name.event is None and name.head in self._ambiguous:
                raise InputError(
                    f"{opening} {quoted(name.head)} is both a level and a parameter. Write "
                    f"{self._levels[name.head]}:{name.head} for the level, or {Name(name.head, self._events[0])}."
                )
        for name in _multiplied_names(written.greater) + _multiplied_names(written.lesser):
            head = self._full_heads.get(name.head, name.head)
            if head in self._references or (name not in self._known and head in self._level_heads):
                raise InputError(
                    f"{opening} A level stands for its log rate ratio, so a product of it is no ratio of rates. For a "
                    "ratio of at most 0.8, write as in 'high - low <= log(0.8)'. To multiply the log, give the "
                    "parameter's full name, with its event type."
                )

    def _in_full(self, program: Program, event: str) -> Program:
        return tuple(self._full_name(item, event) if isinstance(item, Name) else item for item in program)

    def _full_name(self, name: Name, event: str) -> Name | float:
        if name in self._known:
            return name
        head = self._full_heads.get(name.head, name.head)
        if head in self._references:
            return 0.0
        return Name(head, event if name.event is None else name.event)


def _multiplied_names(program: Program) -> list[Name]:
    """Those that are themselves a factor of a product or a quotient, as x is in 2 * x but not in 2 * (x - y)."""
    stack: list[Name | None] = []
    found = []
    for item in program:
        if not isinstance(item, str):
            stack.append(item if isinstance(item, Name) else None)
            continue
        operands = [stack.pop() for _ in range(2 if item in ("+", "-", "*", "/", "^") else 1)]
        if item in ("*", "/"):
            found += [operand for operand in operands if operand is not None]
        stack.append(None)
    return found
