"""Settings as their writer meant them. Snakemake reads only UTF-8, names no line in errors, and guesses at types."""

import codecs
import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from paneldpd.errors import InputError


class _Loader(yaml.SafeLoader):
    """It leaves 2024_01, 007 and 1:30 as text, where YAML 1.1 would make other numbers of them."""

    def construct_yaml_int(self, node: yaml.ScalarNode) -> Any:
        return int(node.value) if re.fullmatch(r"[-+]?(0|[1-9]\d*)", node.value) else node.value


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_yaml_int)


def merged(
    files: Sequence[Path], given: Mapping[str, Any], typed: Sequence[str], schema: Mapping[str, Any]
) -> dict[str, Any]:
    """The defaults, which come first, overlaid by the other files and by --config: as parsed, and as it was `typed`."""
    layers = [_layer(path) for path in files]
    layers.append(_with_nulls(given))
    for key, _, text in (entry.partition("=") for entry in typed):
        kinds = schema["properties"].get(key, {}).get("type")
        if text != "null" and (kinds in ("string", ["string", "null"]) or (kinds == "array" and text[:1] != "[")):
            layers[-1][key] = text
    settings: dict[str, Any] = {}
    for layer in layers:
        settings = _overlaid(settings, layer)
    # Null unsets a key. A setting that every run needs then has its default.
    return {**layers[0], **settings} | {key: layers[0][key] | settings.get(key, {}) for key in ("simulation", "tuning")}


def _layer(path: Path) -> Any:
    if "__use_yte__" in (found := _parsed(path.read_text(encoding="utf-8-sig")) or {}):
        from snakemake.common.configfile import load_configfile  # It expands the file's templates.

        return load_configfile(str(path))
    return found


def _with_nulls(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _with_nulls(item) for key, item in value.items()}
    return None if value == "null" else value


def _overlaid(under: Any, over: Any) -> Any:
    if not isinstance(over, Mapping):
        return over
    both = dict(under) if isinstance(under, Mapping) else {}
    both |= {key: _overlaid(both.get(key), value) for key, value in over.items()}
    return {key: value for key, value in both.items() if value is not None}


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)  # As Snakemake does first. JSON may be indented with tabs.
    except ValueError:
        return yaml.load(text, _Loader)


def readable(path: Path) -> Path:
    """The file itself, or a copy of it in UTF-8."""
    raw = path.read_bytes()
    try:
        encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8"
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        encoding, text = "cp1252", raw.decode("cp1252", errors="replace")
    try:
        settings = _parsed(text)
    except yaml.YAMLError as error:
        mark, fault = (
            getattr(error, "problem_mark", None),
            getattr(error, "problem", None) or str(error).splitlines()[0],
        )
        line = "".join(text.splitlines()[mark.line : mark.line + 1]) if mark else ""
        advice = (
            "Indent with spaces, not tabs."
            if "\t" in line
            else "Put each constraint, and any text with [ ] { } : or \\ in it, in single quotes."
        )
        raise InputError(
            f"{path}{f', line {mark.line + 1}' if mark else ''}: {fault}. {advice}\n  {line}".rstrip()
        ) from None
    if not isinstance(settings, dict):
        raise InputError(f"{path} must hold settings such as `data: visits.csv`, one on each line.")
    if encoding == "utf-8":
        return path
    copy = Path(".snakemake") / f"config-{hashlib.sha256(raw).hexdigest()[:16]}.yaml"
    copy.parent.mkdir(exist_ok=True)
    copy.write_text(text, encoding="utf-8")
    return copy.resolve()
