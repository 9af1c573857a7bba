"""The reader's own words for columns, levels, event types, parameters and the unit of time.

They come from `labels`, then from the labels in the data file, and otherwise from the names themselves.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from paneldpd.constraints.system import DERIVED
from paneldpd.design.formula import Factor, Term
from paneldpd.design.specification import Specification
from paneldpd.design.terms import Column
from paneldpd.errors import listing
from paneldpd.labels import rounded
from paneldpd.options import TIME
from paneldpd.panel import Panel
from paneldpd.reading.table import as_text

_SUBJECTS = "subjects"
_UNNAMED_EVENTS = ("event", "events", "count", "counts", "status")
_DAYS_IN_A_YEAR = 365.25
_IN_A_YEAR = {"day": _DAYS_IN_A_YEAR, "week": _DAYS_IN_A_YEAR / 7, "month": 12, "year": 1}
_ENGLISH_UNITS = (*_IN_A_YEAR, "second", "minute", "hour", "night", "fortnight", "quarter", "cycle", "period", "visit")
_TRUTH_VALUES = {"true": ("yes", "true", "on", "1"), "false": ("no", "false", "off", "0")}
_RARE = 0.02  # Events for a subject, in a rate's period.
_PARAMETERS = {
    "a": "scale a",
    "b": "shape b",
    "total": "expected total",
    "mean": "mean curve",
    "typical_total": "typical subject's total",
    "typical_mean": "typical subject's mean curve",
}


class Units:
    """The words for time, and the scale on which rates are easy to read."""

    def __init__(self, panel: Panel, labels: Mapping[str, str]) -> None:
        self._panel = panel
        self._labels = {**panel.labels, **labels}
        self.subjects = self._labels.get(_SUBJECTS, _SUBJECTS)
        # Only English has its plural made or unmade. Any other word stays as it was given.
        given = self._labels.get(TIME, "")
        is_english = given.removesuffix("s").casefold() in _ENGLISH_UNITS
        self._unit = given.removesuffix("s") if is_english else given
        self._units = f"{self._unit}s" if is_english else given

    def duration(self, time: float) -> str:
        if not self._unit:
            return f"{rounded(time)} {'unit' if time == 1 else 'units'} of time"
        return f"{rounded(time)} {self._unit if time == 1 else self._units}"

    def in_time_units(self, quantity: str) -> str:
        return f"{quantity} ({self._units})" if self._units else quantity

    @property
    def person_time(self) -> tuple[str, float]:
        """The heading for a total time at risk, and the units of time in one of its."""
        if self._unit in _IN_A_YEAR:
            return "Person-years at risk", _IN_A_YEAR[self._unit]
        return self.in_time_units("Total time at risk"), 1

    @property
    def rate_scale(self) -> float:
        """What a rate for one subject and one unit of time is multiplied by, before it is shown."""
        return self._time_scale * self._subject_scale

    @property
    def per_time_alone(self) -> str:
        period = "year" if self._time_scale == _DAYS_IN_A_YEAR else self.duration(self._time_scale).removeprefix("1 ")
        if self._subject_scale == 1:
            return f"per {period}"
        return f"per {self._subject_scale:,} {self.subjects} per {period}"

    @cached_property
    def _subject_scale(self) -> int:
        """The subjects that a rate is for. That is 1,000 if all events are rare, so that the numbers can be read."""
        panel = self._panel
        time_at_risk = (panel.data["end"] - panel.data["start"]).sum() / len(panel.events)
        highest_rate = panel.totals.max() / time_at_risk * self._time_scale
        return 1000 if highest_rate < _RARE else 1

    @cached_property
    def _time_scale(self) -> float:
        """The units of time in a rate's. For a long study that is a year, or else a power of ten."""
        length = self._panel.data["end"].max() - self._panel.data["start"].min()
        if self._unit == "day" and length > _DAYS_IN_A_YEAR / 2:
            return _DAYS_IN_A_YEAR
        return 1.0 if length < 100 else 10.0 ** math.floor(math.log10(length))


class Names(Units):
    def __init__(self, spec: Specification, labels: Mapping[Any, Any]) -> None:
        self._spec = spec
        self._given = dict(_flattened(labels, spec.panel))
        super().__init__(spec.panel, self._given)

    def column(self, name: str) -> str:
        if name == TIME and not self._spec.panel.has_column(TIME):
            return TIME
        return self._labels.get(name) or name

    def group(self, column: str, level: object) -> str:
        """Such as "Placebo". A level that says nothing alone, such as 1 or "Yes", comes with its column."""
        words = self.level(column, level)
        is_truth_value = words.casefold() in ("yes", "no", "true", "false")
        if words != as_text(level) and not is_truth_value:
            return words
        if words.startswith(("<", ">", "≤", "≥")):
            return f"{self.column(column)} {words.replace('>=', '≥').replace('<=', '≤')}"
        if not words[:1].isalpha() or len(words) < 2 or is_truth_value:
            return f"{self.column(column)} = {words}"
        return words

    def level(self, column: str, level: object) -> str:
        level = as_text(level)
        alone = level if level in self._spec.panel.covariates else self._given.get(level, level)
        return self._labels.get(f"{column}:{level}", alone)

    def term(self, term: str) -> str:
        """Such as "Treatment × age"."""
        return " × ".join(self._factor(factor, None) for factor in self._factors_of(term))

    def event_type(self, event: str) -> str:
        return self._labels.get(event) or event

    def events(self, event: str) -> str:
        """As a plural, such as "seizures"."""
        if event in self._given:
            return self._given[event]
        return "events" if event.casefold() in _UNNAMED_EVENTS else f"{event} events"

    def of_event(self, event: str, link: str = " for") -> str:
        """Such as " for colds", or nothing if there is one event type."""
        return f"{link} {self.events(event)}" if len(self._spec.events) > 1 else ""

    @property
    def per_time(self) -> str:
        """The unit of a fitted rate, which has any exposure in it."""
        exposure = self._spec.options.exposure
        return f"{self.per_time_alone} and unit of {self.column(exposure)}" if exposure else self.per_time_alone

    def effect(self, column: Column) -> str:
        """Such as "High dose vs Placebo", "one more unit of age", or "one more unit of age (at Placebo)"."""
        conditions = self._conditions(column)
        if conditions:
            return f"{self._effect_alone(column, name_the_factor=False)} (at {' and '.join(conditions)})"
        return self._effect_alone(column, name_the_factor=True)

    def _conditions(self, column: Column) -> list[str]:
        """An effect that is also in an interaction holds where the other factors are 0, or at their reference."""
        terms = self._spec.terms
        own = set(self._factors_of(column.term))
        others = [factor for term in terms.terms if own < set(term) for factor in term if factor not in own]
        conditions = []
        for factor in dict.fromkeys(others):
            levels = terms.levels_of(factor)
            if factor.code or not (levels or factor.label in self._spec.factors):
                conditions.append(f"{self._factor(factor, None)} = 0")
            else:
                conditions.append(self.group(factor.label, levels[0] if levels else 0))
        return conditions

    def _effect_alone(self, column: Column, name_the_factor: bool) -> str:
        factors = list(self._factors(column))
        if len(factors) > 1:
            parts = [self._factor(factor, level) for factor, level in factors]
            return f"the interaction {' × '.join(parts)}"
        factor, level = factors[0]
        levels = self._spec.terms.levels_of(factor)
        if levels and level:
            words = self.comparison(factor.label, level, levels[0])
            name = self.column(factor.label)
            if name_the_factor and name.casefold() not in words.casefold():
                return f"{words} ({name})"
            return words
        if level:
            return self._factor(factor, level)
        data = self._spec.panel.data
        if not factor.code and factor.label in data and set(data[factor.label].unique()) == {0, 1}:
            return self.comparison(factor.label, 1, 0)
        return f"one more unit of {self._factor(factor, None)}"

    def comparison(self, column: str, level: object, reference: object) -> str:
        first = self.group(column, level)
        if first != self.level(column, level):  # It has named the column.
            return f"{first} vs {self.level(column, reference)}"
        return f"{first} vs {self.group(column, reference)}"

    @cached_property
    def effects(self) -> pd.DataFrame:
        """For each effect's name, its `words` with no event type, and that `event`."""
        spec = self._spec
        words = [self.effect(column) for column in spec.terms.columns]
        rows = [(text, event) for event in spec.events for text in words]
        return pd.DataFrame(rows, [spec.names[place] for place in spec.effect_places.ravel()], ["words", "event"])

    @cached_property
    def parameters(self) -> dict[str, str]:
        """For each parameter's name, and each total's."""
        spec = self._spec
        heads = {name.head: _PARAMETERS.get(name.head, name.head) for name in spec.parameters}
        heads |= {head: _PARAMETERS[head] for head in DERIVED}
        heads |= {parameter.head: parameter.words for parameter in spec.family.parameters if parameter.of}
        for column, place in zip(spec.terms.columns, spec.effect_places[0], strict=True):
            heads[spec.parameters[place].head] = self.effect(column)
        of_family = zip(spec.names[spec.model.mean_size :], spec.family.parameters, strict=True)
        words = {name: parameter.words for name, parameter in of_family}
        for event in spec.events:
            of_event = self.of_event(event)
            words |= {f"{head}[{event}]": f"{text}{of_event}" for head, text in heads.items()}
            for term in spec.terms.owners:  # A joint test has its term's name.
                words.setdefault(f"{term}[{event}]", f"{self.term(term)}{of_event}")
        return words

    def in_words(self, text: str) -> str:
        """A message of the package, with its names of parameters and groups replaced."""
        return self._pattern.sub(lambda found: self._replacements[found["name"]], text)

    def constraint(self, text: str) -> str:
        """As `in_words`, and with the levels that stand alone in it replaced too."""
        words: dict[str, str] = {}
        for factor, levels in self._spec.terms.factor_levels.items():
            words |= {f"{factor}:{level}": self.group(factor, level) for level in levels}
            words |= {level: self.group(factor, level) for level in levels if level[:1].isalpha()}
        words |= self._replacements
        return _pattern_of(words).sub(lambda found: words[found["name"]], text)

    def unused_labels(self) -> list[str]:
        """A warning, if some of the user's labels match nothing."""
        panel = self._spec.panel
        known = {TIME, _SUBJECTS, *panel.events, *panel.covariates}
        unused = [key for key in self._given if key not in known and not self._is_level(key)]
        return [f"`labels` has {listing(unused)}, which is no column, level or event type here."] if unused else []

    def _is_level(self, key: str) -> bool:
        data = self._spec.panel.data
        for column in self._spec.panel.covariates:
            level = key.removeprefix(f"{column}:")
            if (level != key or data[column].dtype == "category") and level in map(as_text, data[column].unique()):
                return True
        return False

    @cached_property
    def _replacements(self) -> dict[str, str]:
        data = self._spec.panel.data
        groups = {
            f"{column} = {as_text(level)}": self.group(column, level)
            for column in self._spec.factors
            for level in data[column].unique()
        }
        counts = {f"count of {event}": f"number of {self.events(event)}" for event in self._spec.events}
        return {**groups, **counts, **self.parameters, ">=": "≥", "<=": "≤", "==": "="}

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        return _pattern_of(self._replacements)

    def _factors(self, column: Column) -> Iterator[tuple[Factor, str | None]]:
        """Each factor of the column's term, with its level, or the number of a spline's piece."""
        terms = self._spec.terms
        rest = column.name
        for factor in self._factors_of(column.term):
            rest = rest.removeprefix(factor.label).removeprefix(":")
            pieces = re.findall(r"^\d+(?=:|$)", rest) if factor.code else []
            fitting = [level for level in terms.levels_of(factor) or pieces if f"{rest}:".startswith(f"{level}:")]
            level = max(fitting, key=len, default=None)
            rest = rest.removeprefix(level or "").removeprefix(":")
            yield factor, level

    def _factors_of(self, label: str) -> Term:
        return next(term for term in self._spec.terms.terms if ":".join(factor.label for factor in term) == label)

    def _factor(self, factor: Factor, level: str | None) -> str:
        if not factor.code:
            return self.column(factor.label) if level is None else self.group(factor.label, level)
        text = re.sub(r"^I\((.*)\)$", r"\1", factor.label).replace(" ** ", "^")
        for source in factor.inputs:
            text = re.sub(
                rf"(?<!\w){re.escape(source.column)}(?!\w)", self.column(source.column).replace("\\", r"\\"), text
            )
        return text if level is None else f"part {level} of {text}"


def capitalised(text: str) -> str:
    """For the package's own first words. A user's name keeps its letter case."""
    own_words = ("the ", "a ", "one more", "part ", "non-", "events", "subjects")
    return text[0].upper() + text[1:] if text.startswith(own_words) else text


def _pattern_of(names: Iterable[str]) -> re.Pattern[str]:
    """It finds any of them as a whole word, with any quotes around it."""
    longest_first = sorted(names, key=len, reverse=True)
    any_name = "|".join(map(re.escape, longest_first))
    return re.compile(rf"(?P<quote>')?(?<!\w)(?P<name>{any_name})(?!\w|\.\d)(?(quote)')")


def _flattened(labels: Mapping[Any, Any], panel: Panel) -> Iterator[tuple[str, str]]:
    """A column's levels become column:level. Any other nesting only groups the labels.

    YAML reads Yes and No as truth values, whether they are the levels or the words for them.
    """
    for key, value in labels.items():
        if isinstance(value, bool):
            value = "Yes" if value else "No"
        if not isinstance(value, Mapping):
            yield as_text(key), " ".join(str(value).split())
        elif key not in panel.covariates:
            yield from _flattened(value, panel)
        else:
            levels = {as_text(level).casefold(): as_text(level) for level in panel.data[key].unique()}
            for inner, words in _flattened(value, panel):
                meant = [levels[text] for text in _TRUTH_VALUES.get(inner.casefold(), ()) if text in levels]
                yield f"{key}:{next(iter(meant), inner)}", words
