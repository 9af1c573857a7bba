"""A user's configuration file, made fit for Snakemake, which reads only UTF-8 and names no line in its errors."""

import codecs
import hashlib
import json
from pathlib import Path

import yaml

from paneldpd.errors import InputError


def _parsed(text: str) -> object:
    try:
        return json.loads(text)  # As Snakemake does first. JSON may be indented with tabs.
    except ValueError:
        return yaml.safe_load(text)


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
