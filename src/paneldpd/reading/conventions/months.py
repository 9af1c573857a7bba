"""Months that are named in other languages, or as Excel shortens them. Babel has the names, from Unicode's CLDR."""

import re
from datetime import datetime
from itertools import product

_ENGLISH = "january february march april may june july august september october november december"
_LANGUAGES = "fr de de_AT es pt it nl sv da nb fi pl cs sk hr sl ro hu tr id ca el ru uk"
_DATE = re.compile(
    r"(?i)(?:(?P<day>\d\d?)(?:er|º|\.)?[-/ ]*(?:de )?)?(?P<month>[^\W\d_]{3,})\.?[-/ ]*(?:de )?"
    r"(?P<year>(?:19|20)?\d\d)(?:\s[гр]\.|\.)?(?P<clock>,? \d\d?:.*|)"
)
_FEWEST_MONTHS = 2  # A single word, as in "Week 12", is no reason to look through the languages.
_MOST_YEARS = 10  # Oct-22 is a month if the last numbers are so few, and run on. Days of the month do not.


def in_english(texts: list[str]) -> list[str]:
    """The texts, with each date among them that names its month written as 14 may 22, or as may 2022."""
    dates = list(filter(None, map(_DATE.fullmatch, texts)))
    months = _months({date["month"].casefold() for date in dates})
    if not months:
        return texts
    years = sorted({int(date["year"]) for date in dates if not date["day"] and len(date["year"]) == 2})
    are_years = len(years) <= _MOST_YEARS and all(year + 1 in years for year in years[:-1])

    rewritten = {}
    for date in dates:
        month = months[date["month"].casefold()]
        if date["day"]:
            rewritten[date[0]] = f"{date['day']} {month} {date['year']}{date['clock']}"
        elif len(date["year"]) > 2:
            rewritten[date[0]] = f"{month} {date['year']}"
        elif are_years:
            rewritten[date[0]] = f"{month} {datetime.strptime(date['year'], '%y').year}"
    return [rewritten.get(text, text) for text in texts]


def _months(words: set[str]) -> dict[str, str]:
    """Each word's month, if some language has them all and none reads them otherwise."""
    english = _ENGLISH.split()
    if all(f" {word}" in f" {_ENGLISH}" for word in words):
        return {word: word for word in words}
    if len(words) < _FEWEST_MONTHS:
        return {}
    from babel import Locale

    readings = set()
    for language in _LANGUAGES.split():
        reading = set()
        for width, context in product(("wide", "abbreviated"), ("format", "stand-alone")):
            for number, name in Locale.parse(language).months[context][width].items():
                reading |= {(word, english[number - 1]) for word in words if name.casefold().startswith(word)}
        if len(reading) == len(dict(reading)) == len(words):
            readings.add(frozenset(reading))
    return dict(readings.pop()) if len(readings) == 1 else {}
