"""The one error for bad input, and help in wording it."""

import difflib
import re
from collections.abc import Iterable


class InputError(ValueError):
    """The data or an option cannot be used. The message says where, why and what to change."""


def quoted(value: object) -> str:
    """A user's value as it appears in a message: short, with control characters made visible."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(values: Iterable[object], most: int = 12) -> str:
    shown = [quoted(value) for value in values]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def join_words(words: list[str], most: int = 5) -> str:
    """a, b and c."""
    words = words if len(words) <= most else [*words[:most], f"{len(words) - most:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def suggestion(wrong: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(wrong, list(known), n=1)
    return f" Did you mean {quoted(close[0])}?" if close else ""


def column_hint(wrong: str, known: Iterable[str]) -> str:
    if re.search(r"\w ?[:*] ?\w|\w\(.+\)", wrong):
        return " For an interaction or a function of a column, use `formula`."
    if wrong in ("start", "end"):
        return " To use the time in a term, copy it into a column of another name."
    return suggestion(wrong, known)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {quoted(value)}, but it must be one of {listing(choices)}.")
