"""R's .rds and .RData files. They are parsed, and nothing in them is run.

rdata parses the file. Its own conversion would take on every object of a workspace, and knows few of the classes that
a column can have, so only the chosen data frame is converted, a column at a time.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any
from zoneinfo import available_timezones

import numpy as np
import pandas as pd
from rdata import conversion, parser
from rdata.parser import RObject, RObjectType

from paneldpd.core.arrays import Array
from paneldpd.errors import InputError, listing
from paneldpd.reading.formats.frames import from_frame
from paneldpd.reading.table import Table, as_text, check_size

_SAVE_ONE = "In R, save the data frame alone, with saveRDS(as.data.frame(x), ...)."
_DURATION_UNITS = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}
_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)


def read_r(raw: bytes, source: str, kind: str, wanted: str | None, encoding: str | None) -> Table:
    with warnings.catch_warnings(action="ignore"):  # It warns of parts of other objects that it skips.
        file = _RFile(_parse(raw, source, kind), encoding)
        data_frame = _choose(file, source, kind, wanted)
        rows = max((len(column.value) for column in data_frame.value if file.is_plain_vector(column)), default=0)
        check_size(source, rows, len(data_frame.value))

        columns: list[pd.Series] = []
        nested = []
        labels = {}
        column_labels = {}
        for name, column in zip(file.attribute(data_frame, "names"), data_frame.value, strict=True):
            converted = file.columns(as_text(name), column)
            columns += converted
            if not converted:
                nested.append(as_text(name))
            labels[as_text(name)] = file.value_labels(column)
            column_labels[as_text(name)] = " ".join(map(as_text, file.attribute(column, "label")))
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    table = from_frame(frame, source, nested)
    table.value_labels = {name: codes for name, codes in labels.items() if codes}
    table.column_labels = column_labels
    return table


def _parse(raw: bytes, source: str, kind: str) -> parser.RData:
    def within_limits(expand: Callable[[RObject], Any]) -> Callable[[RObject], Any]:
        """R stores 1:n as three numbers, of which the first is n."""

        def checked(state: RObject) -> Any:
            check_size(source, int(state.value[0]), 1)
            return expand(state)

        return checked

    constructors = dict(parser.DEFAULT_ALTREP_MAP)
    for name in (b"compact_intseq", b"compact_realseq"):
        constructors[name] = within_limits(constructors[name])
    try:
        return parser.parse_data(raw, extension=f".{kind}", altrep_constructor_dict=constructors)
    except InputError:
        raise
    except (NotImplementedError, KeyError, RecursionError, ValueError) as error:
        if isinstance(error, ValueError) and "RObjectType" not in str(error):
            raise
        raise InputError(f"{source} holds an object that only R can read, such as a model. {_SAVE_ONE}") from error


def _choose(file: "_RFile", source: str, kind: str, wanted: str | None) -> RObject:
    objects = {"": file.parsed.object} if kind == "rds" else dict(_tagged(file.parsed.object))
    if kind == "rds" and file.parsed.object.info.type is RObjectType.VEC and not file.is_frame(objects[""]):
        objects = file.elements(objects[""])
    frames = {name: value for name, value in objects.items() if file.is_frame(value)}
    if not frames:
        raise InputError(f"{source} holds no data frame. {_SAVE_ONE}")
    if wanted in frames:
        return frames[wanted]
    if len(frames) > 1:
        raise InputError(f"{source} holds the data frames {listing(frames)}. Name one with `sheet`.")
    return next(iter(frames.values()))


def _tagged(pairs: RObject | None) -> Iterator[tuple[str, RObject]]:
    """The names and values of a pair list, which is how R keeps a workspace and an object's attributes."""
    while pairs is not None and pairs.info.type is RObjectType.LIST:
        value, rest = pairs.value
        if pairs.tag is not None:
            symbol = pairs.tag.referenced_object or pairs.tag
            yield as_text(symbol.value.value), value
        pairs = rest


class _RFile:
    def __init__(self, parsed: parser.RData, encoding: str | None) -> None:
        self.parsed = parsed
        self.encoding = encoding or "utf-8"

    def vector(self, value: RObject) -> Any:
        """Its bare values."""
        bare = replace(value, attributes=None, info=replace(value.info, attributes=False, object=False))
        return conversion.convert(replace(self.parsed, object=bare), default_encoding=self.encoding)

    def attribute(self, value: RObject, name: str) -> list[Any]:
        found = dict(_tagged(value.attributes)).get(name)
        if found is None or found.info.type not in _VECTORS:
            return []
        return list(self.vector(found).tolist())

    def elements(self, value: RObject) -> dict[str, RObject]:
        return dict(zip(self.attribute(value, "names"), value.value, strict=False))

    def is_frame(self, value: RObject) -> bool:
        return value.info.type is RObjectType.VEC and "data.frame" in self.attribute(value, "class")

    def is_plain_vector(self, value: RObject) -> bool:
        return value.info.type in _VECTORS and not self.attribute(value, "dim")

    def value_labels(self, column: RObject) -> dict[Any, str]:
        """haven keeps those of Stata, SPSS and SAS as a named vector."""
        labels = dict(_tagged(column.attributes)).get("labels")
        if labels is None or labels.info.type not in _VECTORS:
            return {}
        pairs = zip(self.vector(labels).tolist(), self.attribute(labels, "names"), strict=False)
        return {code: label for code, label in pairs if not pd.isna(code)}

    def columns(self, name: str, column: RObject) -> list[pd.Series]:
        """One for a vector, one for each column of a matrix, and none for a list."""
        classes = self.attribute(column, "class")
        if "POSIXlt" in classes:
            return [self._from_date_parts(column).rename(name)]
        shape = self.attribute(column, "dim")
        if column.info.type not in _VECTORS or len(shape) > 2:
            return []
        values = self._values(column, classes)
        if len(shape) < 2 or shape[1] == 1:
            return [values.rename(name)]

        rows, width = shape
        dimension_names = dict(_tagged(column.attributes)).get("dimnames")
        suffixes = range(1, width + 1)
        if dimension_names is not None and dimension_names.value[1].info.type is RObjectType.STR:
            suffixes = self.vector(dimension_names.value[1])
        return [
            values.iloc[place * rows : (place + 1) * rows].reset_index(drop=True).rename(f"{name}.{suffix}")
            for place, suffix in enumerate(suffixes)
        ]

    def _values(self, column: RObject, classes: list[str]) -> pd.Series:
        if column.info.type is RObjectType.STR:
            texts = pd.Series(self.vector(column).tolist(), dtype="str")
            return texts.mask(texts.isin(self.attribute(column, "na_values")))
        if "integer64" in classes:  # bit64 keeps each integer in the bits of a double, and the least means NA.
            integers = np.ma.getdata(column.value).view(np.int64)
            return pd.Series(integers, dtype="Int64").mask(integers == np.iinfo(np.int64).min)

        numbers = _numbers(column)
        if "factor" in classes:
            levels = pd.Index(self.attribute(column, "levels"), dtype="str")
            texts = levels.take(numbers.fillna(0).astype(int) - 1, allow_fill=True, fill_value=np.nan)
            return pd.Series(pd.Categorical(texts, levels.dropna().unique()))
        if "Date" in classes:
            return pd.to_datetime(numbers.where(np.isfinite(numbers)), unit="D")
        if "POSIXct" in classes:
            instants = pd.to_datetime(numbers.where(np.isfinite(numbers)), unit="s", utc=True)
            zone = next(iter(self.attribute(column, "tzone")), "")
            return instants.dt.tz_convert(zone if zone in available_timezones() else None)
        if "difftime" in classes:
            return pd.to_timedelta(numbers, _DURATION_UNITS[self.attribute(column, "units")[0]])

        # haven keeps SPSS's codes for a missing value beside the values.
        is_missing = numbers.isin(self.attribute(column, "na_values"))
        missing_range = self.attribute(column, "na_range")
        if missing_range:
            is_missing |= numbers.between(*missing_range)
        return numbers.mask(is_missing)

    def _from_date_parts(self, column: RObject) -> pd.Series:
        """A POSIXlt is a list. It counts years from 1900 and months from 0."""
        seconds, minutes, hours, days, months, years = map(_numbers, column.value[:6])
        dates = pd.to_datetime(pd.DataFrame({"year": years + 1900, "month": months + 1, "day": days}), errors="coerce")
        clock = (3600 * hours + 60 * minutes + seconds).reindex(dates.index).ffill()
        return dates + pd.to_timedelta(clock, "s")


def _numbers(vector: RObject) -> pd.Series:
    numbers: Array = np.ma.filled(np.ma.asarray(vector.value, float), np.nan)
    # R's NA is a signalling NaN, which would raise a warning in arithmetic.
    return pd.Series(np.where(np.isnan(numbers), np.nan, numbers))
