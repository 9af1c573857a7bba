"""Settings as their writer meant them. Snakemake reads only UTF-8, names no line in errors, and guesses at types."""

import codecs
import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import yaml

from paneldpd.errors import InputError


class _Loader(yaml.SafeLoader):
    """It leaves 2024_01, 007 and 1:30 as text, where YAML 1.1 would make other numbers of them."""

    def construct_yaml_int(self, node: yaml.ScalarNode) -> Any:
        if re.fullmatch(r"[-+]?(0|[1-9]\d*)", node.value):
            return int(node.value)
        return node.value

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        for key, value in node.value:
            if key.value == "labels":
                _keep_as_words(value)
        return super().construct_mapping(node, deep)


def _keep_as_words(node: yaml.Node) -> None:
    """Among labels, Yes, No, On and Off are words, where YAML 1.1 would make truth values of them."""
    if isinstance(node, yaml.MappingNode):
        for part in chain.from_iterable(node.value):
            _keep_as_words(part)
    elif node.tag.endswith(":bool"):
        node.tag = _Loader.DEFAULT_SCALAR_TAG


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_yaml_int)


def merged(
    files: Sequence[Path], given: Mapping[str, Any], typed: Sequence[str], schema: Mapping[str, Any]
) -> dict[str, Any]:
    """The defaults, which come first, overlaid by the other files and by --config: as parsed, and as it was `typed`."""
    layers = [_read_layer(path) for path in files]
    layers.append(_command_line_layer(given, typed, schema))
    settings: dict[str, Any] = {}
    for layer in layers:
        settings = _overlay(settings, layer)

    # Null unsets a key. A setting that every run needs then has its default.
    defaults = layers[0]
    complete = defaults | settings
    for section in ("simulation", "tuning"):
        complete[section] = defaults[section] | settings.get(section, {})
    return complete


def _read_layer(path: Path) -> Any:
    settings = _parse(path.read_text(encoding="utf-8-sig")) or {}
    if "__use_yte__" in settings:
        from snakemake.common.configfile import load_configfile  # It expands the file's templates.

        return load_configfile(str(path))
    return settings


def _command_line_layer(given: Mapping[str, Any], typed: Sequence[str], schema: Mapping[str, Any]) -> dict[str, Any]:
    """Where the schema wants text, take what was typed. Snakemake would turn `name=007` into a number."""
    layer = _restore_nulls(given)
    for entry in typed:
        key, _, text = entry.partition("=")
        if text == "null":
            continue
        wanted_type = schema["properties"].get(key, {}).get("type")
        is_text = wanted_type in ("string", ["string", "null"])
        is_single_item = wanted_type == "array" and not text.startswith("[")
        if is_text or is_single_item:
            layer[key] = text
    return layer


def _restore_nulls(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _restore_nulls(item) for key, item in value.items()}
    if value == "null":
        return None
    return value


def _overlay(base: Any, update: Any) -> Any:
    """Mappings are merged key by key, and None removes a key. Any other value replaces what was there."""
    if not isinstance(update, Mapping):
        return update
    result = dict(base) if isinstance(base, Mapping) else {}
    for key, value in update.items():
        result[key] = _overlay(result.get(key), value)
    return {key: value for key, value in result.items() if value is not None}


def _parse(text: str) -> Any:
    try:
        return json.loads(text)  # As Snakemake does first. JSON may be indented with tabs.
    except ValueError:
        return yaml.load(text, _Loader)


def readable(path: Path) -> Path:
    """The file itself, or a copy of it in UTF-8. It is an error if the file holds no settings."""
    raw = path.read_bytes()
    text, encoding = _decode(raw)
    try:
        settings = _parse(text)
    except yaml.YAMLError as error:
        raise InputError(_syntax_message(path, text, error)) from None
    if not isinstance(settings, dict):
        raise InputError(f"{path} must hold settings such as `data: visits.csv`, one on each line.")
    if encoding == "utf-8":
        return path
    copy = Path(".snakemake") / f"config-{hashlib.sha256(raw).hexdigest()[:16]}.yaml"
    copy.parent.mkdir(exist_ok=True)
    copy.write_text(text, encoding="utf-8")
    return copy.resolve()


def _decode(raw: bytes) -> tuple[str, str]:
    """The text and its encoding. Editors on Windows may save as UTF-16 or cp1252."""
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if is_utf16 else "utf-8"
    try:
        return raw.decode(encoding), encoding
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace"), "cp1252"


def _syntax_message(path: Path, text: str, error: yaml.YAMLError) -> str:
    fault = getattr(error, "problem", None) or str(error).splitlines()[0]
    where = str(path)
    line = ""
    mark = getattr(error, "problem_mark", None)
    if mark:
        where += f", line {mark.line + 1}"
        lines = text.splitlines()
        if mark.line < len(lines):  # The fault may be that the file ends too soon.
            line = lines[mark.line]
    if "\t" in line:
        advice = "Indent with spaces, not tabs."
    else:
        advice = "Put each constraint, and any text with [ ] { } : or \\ in it, in single quotes."
    return f"{where}: {fault}. {advice}\n  {line}".rstrip()
