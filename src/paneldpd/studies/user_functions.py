"""A user's generator, contamination and estimator, each held to its contract."""

import random
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from numbers import Real
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from paneldpd.core.arrays import Array
from paneldpd.core.streams import streams
from paneldpd.errors import InputError, listing, quoted
from paneldpd.panel import PLAIN_COLUMNS, Panel
from paneldpd.pipeline.fingerprints import digest
from paneldpd.pipeline.user_code import UserFile
from paneldpd.studies.design import Settings

Table: TypeAlias = pd.DataFrame | Panel
ESTIMATES = ["estimate", "se", "lower", "upper"]

_loaded = cache(UserFile)


class Failure(Exception):
    """A method failed on one data set. That is counted, and the study goes on."""


class UserFunction:
    def __init__(self, reference: str, paths: Mapping[str, str]) -> None:
        """`reference` is "file.py:function", and `paths` says where each such file is."""
        self.reference = reference
        file, _, name = reference.rpartition(":")
        self.file = _loaded(paths[file])
        function = self.file.function(name)
        if function is None:
            raise InputError(f"{file} has no function {quoted(name)}.")
        self._function = function

    def tables(self, settings: Settings, seed: int, replicates: Sequence[int]) -> Iterator[tuple[Table, Settings]]:
        """As a generator: `draw(rng, **settings)` returns a table and the true values."""
        for rng in streams(seed, [digest(settings)], replicates):
            drawn = self._call(rng, **settings)
            if not isinstance(drawn, tuple | list) or len(drawn) != 2 or not isinstance(drawn[0], Table):
                self._refuse(f"returned {_kind(drawn)}", "return a DataFrame and a dict of true values")
            table, truth = drawn
            if isinstance(table, pd.DataFrame) and not set(PLAIN_COLUMNS) <= set(table):
                self._refuse(f"returned the columns {listing(table)}", f"include {listing(PLAIN_COLUMNS)}")
            if not isinstance(truth, Mapping | pd.Series) or not all(isinstance(v, Real) for _, v in truth.items()):
                self._refuse(f"returned the true values {quoted(truth)}", "give a dict of numbers by parameter")
            yield table, {str(name): float(value) for name, value in truth.items()}

    def contaminate(self, rng: np.random.Generator, counts: Array, means: Array) -> Array:
        """As a contamination: `contaminate(rng, counts, means)` returns new counts."""
        changed = self._call(rng, counts, means)
        if not isinstance(changed, np.ndarray) or changed.shape != means.shape:
            self._refuse(f"returned {_kind(changed)}", f"return an array of the shape of its counts, {means.shape}")
        if changed.dtype.kind not in "iuf" or not ((changed >= 0) & (changed % 1 == 0)).all():
            self._refuse("returned values that are not counts", "return whole numbers from 0 up")
        return changed

    def estimate(self, table: Table, replicate: int) -> pd.DataFrame:
        """As a method: `estimate(table)` returns a row for each parameter."""
        # A method may resample with the global generators, and must not depend on what ran before it.
        random.seed(replicate)
        np.random.seed(replicate)  # noqa: NPY002
        try:
            found = self._function(table.copy() if isinstance(table, pd.DataFrame) else table)
        except (Exception, SystemExit) as error:
            raise Failure(self.file.describe(error)) from None
        if not isinstance(found, pd.DataFrame) or "estimate" not in found or not found.columns.is_unique:
            self._refuse(f"returned {_kind(found)}", "return a DataFrame with one column 'estimate'")
        if not found.index.is_unique or not all(isinstance(name, str) for name in found.index):
            self._refuse(f"returned the index {listing(found.index)}", "be indexed by parameter, with each name once")
        if ("lower" in found) != ("upper" in found):
            self._refuse(f"returned {_kind(found)}", "give both 'lower' and 'upper', or neither")
        try:
            return found.reindex(columns=ESTIMATES).astype(float)
        except (TypeError, ValueError) as error:
            self._refuse(f"returned a value that is not a number ({error})", f"give numbers for {listing(ESTIMATES)}")

    def _call(self, *arguments: Any, **settings: Any) -> Any:
        try:
            return self._function(*arguments, **settings)
        except (Exception, SystemExit) as error:
            raise InputError(f"{self.reference} could not draw its data. {self.file.describe(error)}") from None

    def _refuse(self, fault: str, rule: str) -> NoReturn:
        raise InputError(f"{self.reference} {fault}, but it must {rule}.")


def _kind(value: Any) -> str:
    if isinstance(value, pd.DataFrame):
        return f"a DataFrame with the columns {listing(value)}"
    if isinstance(value, np.ndarray):
        return f"an array of the shape {value.shape}"
    return f"a value of the type {type(value).__name__}"
