"""The names that a constraint may use, and what its short forms stand for.

    treated             treated[x], for each event type x in turn
    arm:placebo         0, if placebo is the reference level of arm
    high                arm:high, if nothing else has that name

So "high <= low <= placebo" orders the rates of three arms.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

from paneldpd.constraints.parser import Comparison, Name, Program, names_in, parse
from paneldpd.errors import InputError, quoted


class Vocabulary:
    def __init__(
        self, names: Sequence[Name], events: Sequence[str], factor_levels: Mapping[str, Sequence[str]]
    ) -> None:
        self._names = names
        self._events = events
        self._known = set(names)
        heads = {name.head for name in names}
        self._references = {f"{factor}:{levels[0]}" for factor, levels in factor_levels.items()} - heads

        # Each short head, and the full one. A level that begins like a number would be taken for one.
        uses = Counter(level for levels in factor_levels.values() for level in levels)
        self._full_heads = {
            level: f"{factor}:{level}"
            for factor, levels in factor_levels.items()
            for level in levels
            if uses[level] == 1 and level not in heads and level[:1].isalpha()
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

    def _in_full(self, program: Program, event: str) -> Program:
        return tuple(self._full_name(item, event) if isinstance(item, Name) else item for item in program)

    def _full_name(self, name: Name, event: str) -> Name | float:
        if name in self._known:
            return name
        head = self._full_heads.get(name.head, name.head)
        if head in self._references:
            return 0.0
        return Name(head, event if name.event is None else name.event)
