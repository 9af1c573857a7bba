"""The data sets that a study's `data` describes."""

from collections.abc import Callable, Iterator, Sequence
from difflib import get_close_matches
from functools import partial
from itertools import groupby, repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from paneldpd.core.arrays import Array
from paneldpd.core.model.sampling import draw_given_frailty
from paneldpd.core.streams import streams
from paneldpd.design.named_model import numbered_events
from paneldpd.design.specification import specify_schedule
from paneldpd.errors import InputError
from paneldpd.options import Options
from paneldpd.pipeline.fingerprints import digest
from paneldpd.studies.contamination import contaminate, contaminated_subjects
from paneldpd.studies.design import OWN_SCHEDULE, SUBJECTS, Settings

Contamination = Callable[[np.random.Generator, Array, Array], Array]

# Small data sets are drawn several at a time, as one large one, since each call of a generator has a fixed cost.
_SUBJECTS_AT_A_TIME = 4000


class Sample(NamedTuple):
    """An interval that was not observed has no length."""

    counts: Array  # (subjects, events, intervals)
    times: Array  # (subjects, intervals + 1)
    died: Array  # (subjects,)


class Population:
    """One cell's model and true values. `used` has the settings that it took notice of."""

    def __init__(self, settings: Settings, seed: int, contamination: Contamination | None = None) -> None:
        self.settings = settings
        self.used: set[str] = set()
        self.truth: dict[str, float] = {}
        self._seed = seed
        self.subjects = self._setting("subjects", SUBJECTS)
        times = np.array(self._setting("times"), float)
        if (np.diff(times) <= 0).any():
            raise InputError("`times` must rise.")
        self.times = np.tile(times, (self.subjects, 1))
        self._together = max(1, _SUBJECTS_AT_A_TIME // self.subjects)
        self._drawn_subjects = np.tile(np.arange(self.subjects), self._together)
        self.events = numbered_events(np.size(self._setting("a")))
        self.covariates: dict[str, Array] = {}
        self._set_means()
        self._set_family(times)
        self._set_follow_up()

        self._outliers = 0
        if "contamination" in settings:
            self._outliers = contaminated_subjects(self._setting("epsilon"), self.subjects)
            kind = self._setting("contamination")
            self._contaminate = contamination or partial(contaminate, kind)

    def samples(self, replicates: Sequence[int]) -> Iterator[Sample]:
        """A replicate's clean subjects are the same under every contamination, which sharpens comparisons."""
        clean = {key: value for key, value in self.settings.items() if key not in ("contamination", "epsilon")}
        labels = [digest(clean)]
        for_outliers = streams(self._seed, [digest(self.settings), "outliers"], replicates)
        for group, members in groupby(replicates, key=lambda replicate: replicate // self._together):
            drawn, means = self._draw(next(streams(self._seed, labels, [group])))
            for replicate in members:
                first = replicate % self._together * self.subjects
                if self._outliers:
                    rows = slice(first, first + self._outliers)
                    drawn.counts[rows] = self._contaminate(next(for_outliers), drawn.counts[rows], means[rows].copy())
                rows = slice(first, first + self.subjects)
                yield Sample(drawn.counts[rows], drawn.times[rows], drawn.died[rows])

    def counts(self, replicates: Sequence[int]) -> Array:
        """(replicates, subjects, events, intervals), where all are seen at the planned times."""
        data_set = np.dtype((int, self._planned_means[: self.subjects].shape))
        return np.fromiter((sample.counts for sample in self.samples(replicates)), data_set, len(replicates))

    def tables(self, replicates: Sequence[int]) -> Iterator[tuple[pd.DataFrame, dict[str, float]]]:
        return zip(map(self.table, self.samples(replicates)), repeat(self.truth))

    def table(self, sample: Sample) -> pd.DataFrame:
        is_observed = np.broadcast_to(np.diff(sample.times)[:, None] > 0, sample.counts.shape)
        subject, event, interval = np.nonzero(is_observed)
        end = sample.times[subject, interval + 1]
        columns = {
            "subject": subject + 1,
            "event": np.take(self.events, event),
            "start": sample.times[subject, interval],
            "end": end,
            "count": sample.counts[is_observed],
        }
        columns |= {name: values[subject] for name, values in self.covariates.items()}
        if self._has_deaths:
            columns["died"] = (sample.died[subject] & (end == sample.times[subject, -1])).astype(int)
        return pd.DataFrame(columns)

    def planned_table(self, counts: Array | int = 1) -> pd.DataFrame:
        """With everyone seen at the planned times. By default it stands in for the data, to set up a model."""
        counts = np.broadcast_to(counts, self._planned_means[: self.subjects].shape)
        return self.table(Sample(counts, self.times, died=np.arange(self.subjects) % 3 == 0))

    def _draw(self, rng: np.random.Generator) -> tuple[Sample, Array]:
        frailties = self._draw_frailties(rng, who=self._drawn_subjects)
        times = self.times[self._drawn_subjects]
        means = self._planned_means
        died = np.zeros(len(times), bool)
        if self._has_own_schedule:
            times, died = self._follow_up(rng, self._visits(rng, times), frailties[:, 0])
            means = self._means(times)
        if self._never_at_risk is not None:
            frailties = frailties * (rng.random(len(times)) >= self._never_at_risk)[:, None]
        counts = draw_given_frailty(rng, frailties[:, :, None] * means, self._variation, self._event_codes)
        return Sample(counts, times, died), means

    def _means(self, times: Array) -> Array:
        return self._scales[:, :, None] * np.diff(times[:, None] ** self._exponents[:, None])

    def _visits(self, rng: np.random.Generator, planned: Array) -> Array:
        """The first and last times are kept. The count of a missed visit goes to the next one."""
        times = planned.copy()
        inner = times[:, 1:-1]
        gaps = np.diff(times)
        inner += self._jitter * rng.uniform(-1, 1, inner.shape) * np.minimum(gaps[:, :-1], gaps[:, 1:])
        inner[rng.random(inner.shape) < self._missed] = 0
        return np.maximum.accumulate(times, axis=1)

    def _follow_up(self, rng: np.random.Generator, times: Array, frailty: Array) -> tuple[Array, Array]:
        """A subject who drops out still comes to the next visit. A death ends its interval."""
        first = times[:, 0]
        with np.errstate(divide="ignore", over="ignore"):
            leaves = first + rng.exponential(size=len(times)) / (self._dropout * frailty**self._dropout_power)
            last = np.where(times >= leaves[:, None], times, times[:, -1:]).min(axis=1)
            dies = np.full(len(times), np.inf)
            if self._has_deaths:
                hazard = self._death_scales * frailty ** self.truth["frailty_power"]
                exponent = self.truth["b[death]"]
                dies = (first**exponent + rng.exponential(size=len(times)) / hazard) ** (1 / exponent)
        return np.minimum(times, np.minimum(last, dies)[:, None]), dies <= last

    def _set_means(self) -> None:
        effects = {}
        if "rate_ratio" in self.settings:
            self.covariates["treated"] = np.arange(self.subjects) % 2
            effects["treated"] = np.log(self._setting("rate_ratio"))
        for name, about in self._setting("covariates", {}).items():
            self.covariates[name] = self._covariate(name, about)
            effects[name] = about.get("effect", 0)

        scales = []
        exponents = []
        for event in self.events:
            scale = self._parameter(f"a[{event}]")
            exponents.append(self._parameter(f"b[{event}]"))
            scales.append(scale * np.exp(self._predictor(f"{{}}[{event}]", effects)))
        self._scales = np.column_stack(scales)
        self._exponents = np.array(exponents)
        self._planned_means = self._means(self.times[self._drawn_subjects])

    def _covariate(self, name: str, about: Settings) -> Array:
        """The distribution's quantiles in a random order, the same in every replicate."""
        rng = next(streams(self._seed, ["covariate", name], [self.subjects]))
        probabilities = (rng.permutation(self.subjects) + 0.5) / self.subjects
        if about["distribution"] == "binary":
            return (probabilities < about.get("probability", 0.5)).astype(int)
        return ndtri(probabilities)

    def _set_family(self, times: Array) -> None:
        options = Options(
            frailty=self._setting("frailty", "gamma"),
            shared_frailty=self._setting("shared_frailty", True),
            dispersion=any(key.startswith("dispersion") for key in self.settings),
        )
        spec = specify_schedule(self.subjects, len(self.events), times, options)
        values = [self._parameter(name) for name in spec.names[spec.model.mean_size :]]
        spread = spec.family.spread_of({head: np.take(values, places) for head, places in spec.family.places.items()})
        self._variation = spec.family.variation(spread)
        self._event_codes = np.arange(len(self.events))[:, None]
        self._draw_frailties = partial(spec.family.draw_frailties, spread=spread, layout=spec.model.layout)
        if np.isfinite(spec.family.fixed_variance):  # For methods that estimate it.
            self.truth["frailty_variance"] = spec.family.fixed_variance

        self._never_at_risk = None
        if "zero:intercept" in self.settings:
            self._never_at_risk = expit(self._parameter("zero:intercept") + self._predictor("zero:{}", {}))

    def _set_follow_up(self) -> None:
        self._has_own_schedule = any(self.settings.get(key) for key in OWN_SCHEDULE)
        self._jitter = self._setting("visit_jitter", 0)
        self._missed = self._setting("missed_visits", 0)
        self._dropout = self._setting("dropout", 0)
        self._dropout_power = self._setting("dropout_power", 0) if "dropout" in self.settings else 0
        self._has_deaths = "a[death]" in self.settings
        if self._has_deaths:
            self._death_scales = self._parameter("a[death]") * np.exp(self._predictor("{}[death]", {}))
            self._parameter("b[death]", 1)
            self._parameter("frailty_power", 0)

    def _predictor(self, pattern: str, defaults: dict[str, float]) -> Array:
        """xβ for each subject of a draw, where `pattern` turns a covariate's name into its effect's."""
        predictor = np.zeros(self.subjects)
        for name, values in self.covariates.items():
            predictor += values * self._parameter(pattern.format(name), defaults.get(name, 0))
        return predictor[self._drawn_subjects]

    def _parameter(self, name: str, default: float | None = None) -> float:
        """Note a true value. One that has no default may be given without its index: once, or for each event type."""
        head, _, index = name.removesuffix("]").partition("[")
        is_shorthand = name not in self.settings and default is None
        value = self._setting(head if is_shorthand else name, default)
        if isinstance(value, list):
            if index not in self.events or len(value) != len(self.events):
                raise InputError(f"`{head}` has {len(value)} values, which do not match the parameter {name}.")
            value = value[self.events.index(index)]
        self.truth[name] = float(value)
        return self.truth[name]

    def _setting(self, key: str, default: Any = None) -> Any:
        if key not in self.settings and default is None:
            near = get_close_matches(key, self.settings.keys() - self.used, n=1, cutoff=0.8)
            raise InputError(f"`{key}` is missing." + "".join(f" Is `{name}` a slip for it?" for name in near))
        self.used.add(key)
        return self.settings.get(key, default)
