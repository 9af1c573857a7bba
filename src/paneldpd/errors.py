"""The one error for bad input, and help in wording it."""

import difflib
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The data or an option cannot be used. The message says where, why and what to change."""


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """The list gets the distinct warnings for the user, once the block has ended."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        yield texts
    texts += dict.fromkeys(str(warning.message) for warning in caught if warning.category is UserWarning)


def quoted(value: object) -> str:
    """A user's value as it appears in a message: short, with control characters made visible."""
    text = str(value)
    if len(text) > 60:
        text = text[:57] + "..."
    return repr(text)


def listing(values: Iterable[object], most: int = 12) -> str:
    """'a', 'b' and 3 more."""
    names = [quoted(value) for value in values]
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most} more"
    return text


def join_words(words: list[str], most: int = 5) -> str:
    """a, b and c."""
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most:,} more"]
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """A sentence to add to a message about a misspelt name, or nothing if no known name is close."""
    matches = difflib.get_close_matches(wrong, list(known), n=1)
    if not matches:
        return ""
    return f" Did you mean {quoted(matches[0])}?"


def column_hint(wrong: str, known: Iterable[str]) -> str:
    """A sentence to add to a message about a column that does not exist."""
    looks_like_a_term = re.search(r"\w ?[:*] ?\w|\w\(.+\)", wrong)
    if looks_like_a_term:
        return " For an interaction or a function of a column, use `formula`."
    if wrong in ("start", "end"):
        return " In a formula, write `time` for the time since the origin. For this one, copy it under another name."
    return suggestion(wrong, known)


def plural(count: int, noun: str) -> str:
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {quoted(value)}, but it must be one of {listing(choices)}.")
