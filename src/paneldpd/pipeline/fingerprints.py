"""Digests of values, files and code. Code is known by its syntax: not by comments, docstrings or its place."""

import ast
import hashlib
import json
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).parents[1]
PRIVATE = Path(".snakemake/paneldpd")  # Nothing here is needed once a run has ended.
_FOOTER = 2**16


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def file_digest(path: str | Path, footer_only: bool = False) -> str | None:
    """None if it cannot be read. A Parquet file's footer holds its key, and is quick to read."""
    try:
        with Path(path).open("rb") as file:
            file.seek(max(0, Path(path).stat().st_size - _FOOTER) * footer_only)
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return None


def write_whole(value: Any, path: Path) -> None:
    """As JSON, and safely beside other processes that write the same."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{os.getpid()}-{path.name}")
    scratch.write_text(json.dumps(value, indent=1), encoding="utf-8")
    scratch.replace(path)


def read_whole(path: Path) -> Any:
    """None if it is missing or damaged."""
    with suppress(OSError, ValueError):
        return json.loads(path.read_bytes())
    return None


class Code:
    """What scripts run: the package's modules that they import, and the files beside those that they name."""

    def __init__(self) -> None:
        self._known: dict[str, Any] = read_whole(PRIVATE / "code.json") or {}
        self._stored, self._seen = len(self._known), dict[Path, tuple[str, list[Path]]]()

    def files(self, script: Path) -> set[Path]:
        found, pending = set(), [script]
        while pending:
            if (path := pending.pop()) not in found:
                found.add(path)
                pending += self._about(path)[1]
        return found

    def digest(self, script: Path) -> str:
        return digest(sorted(self._about(path)[0] for path in self.files(script)))

    def remember(self) -> None:
        """Parsing the whole package takes most of a second."""
        if len(self._known) > self._stored:
            write_whole(self._known, PRIVATE / "code.json")

    def _about(self, path: Path) -> tuple[str, list[Path]]:
        if path not in self._seen:
            raw = str(file_digest(path))
            if path.suffix != ".py":
                return digest([path.name, raw]), []
            if raw not in self._known:
                self._known[raw] = _parsed(path)
            own, modules, words = self._known[raw]
            beside = [each for each in _resources(path.parent) if each.name in words]
            named = [file for each in beside for file in (each.glob("*.html") if each.is_dir() else [each])]
            self._seen[path] = (
                digest([path.name, own]),
                [*{file for name in modules for file in _files_of(name)}, *named],
            )
        return self._seen[path]


def _parsed(path: Path) -> tuple[str, list[str], list[str]]:
    """Its digest, what it imports when it loads, and its short strings."""
    tree, words = ast.parse(path.read_bytes()), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:]
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and len(node.value) < 30:
            words.add(node.value)
    modules = [alias.name for node in tree.body if isinstance(node, ast.Import) for alias in node.names]
    modules += [
        f"{node.module}.{alias.name}" for node in tree.body if isinstance(node, ast.ImportFrom) for alias in node.names
    ]
    return digest(ast.dump(tree)), sorted(name for name in modules if name.startswith(PACKAGE.name)), sorted(words)


@cache
def _resources(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.suffix != ".py"]


@cache
def _files_of(name: str) -> frozenset[Path]:
    """Those that importing this dotted name loads."""
    place = PACKAGE.joinpath(*name.split(".")[1:])
    own = frozenset(path for path in (place / "__init__.py", place.with_name(f"{place.name}.py")) if path.is_file())
    return own | _files_of(name.rpartition(".")[0]) if "." in name else own
