"""Digests of values, files and code. Code is known by its syntax: not by comments, docstrings or its place."""

import ast
import hashlib
import json
import os
import sysconfig
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

PACKAGE = Path(__file__).parents[1]
PRIVATE = Path(".snakemake/paneldpd")  # Nothing here is needed once a run has ended.
_RUNS_USER_CODE = PACKAGE / "pipeline" / "user_code.py"  # That code may import any part of the package.
_NOT_LOCAL = (f"{PACKAGE}{os.sep}", f"{sysconfig.get_path('stdlib')}{os.sep}")
_LONGEST_FILE_NAME = 29  # Longer strings in the code are not taken for the names of files.


def digest(value: Any) -> str:
    """Of anything that JSON can hold."""
    text = json.dumps(value, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def file_digest(path: str | Path) -> str | None:
    """Its SHA-256, or None if it cannot be read."""
    try:
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def is_local(file: str) -> bool:
    """Whether it is neither Python's, nor an installed library's, nor this package's."""
    return not file.startswith(_NOT_LOCAL) and {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)


def local_digests(modules: Iterable[ModuleType]) -> dict[str, str | None]:
    """Of those that are the user's own, by their paths."""
    files = (getattr(module, "__file__", None) for module in modules)
    return {os.path.relpath(file): file_digest(file) for file in files if file and is_local(file)}


def write_whole(value: Any, path: Path, indent: int | None = 1) -> None:
    """As JSON, and safely beside other processes that write the same."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".partial-{os.getpid()}-{path.name}")
    scratch.write_text(json.dumps(value, indent=indent), encoding="utf-8")
    scratch.replace(path)


def read_whole(path: Path) -> Any:
    """None if it is missing or damaged."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None


class _Syntax(NamedTuple):
    """What parsing a Python file finds."""

    digest: str
    imports: list[str]  # The dotted names that it imports from the package, at its top or in a function.
    strings: list[str]  # Any of them may name a file beside it.


class _Source(NamedTuple):
    digest: str
    needs: list[Path]  # The files that it uses directly.


class Code:
    """What scripts run: the package's modules that they import, and the files beside those that they name."""

    def __init__(self, folder: Path = Path()) -> None:
        parser = digest(file_digest(__file__))  # What another version of this file found would not do.
        self._run_store = folder / PRIVATE / f"code-{parser}.json"  # For the jobs, which may have another Python.
        self._shared_store = PACKAGE / "__pycache__" / self._run_store.name  # For runs in other folders.
        self._stored = (read_whole(self._shared_store) or {}) | (read_whole(self._run_store) or {})
        self._syntax_by_content: dict[str, _Syntax] = {}
        self._sources: dict[Path, _Source] = {}

    def files(self, script: Path) -> set[Path]:
        """The script and all that it needs, directly or not."""
        found = set()
        pending = [script]
        while pending:
            path = pending.pop()
            if path not in found:
                found.add(path)
                pending.extend(self._source(path).needs)
        return found

    def digest(self, script: Path) -> str:
        return digest(sorted(self._source(path).digest for path in self.files(script)))

    def remember(self) -> None:
        """Store what was parsed, since parsing the whole package takes seconds."""
        write_whole(self._stored | self._syntax_by_content, self._run_store, indent=None)
        if self._syntax_by_content.keys() - self._stored.keys():
            with suppress(OSError):  # The package may be read-only.
                write_whole(self._syntax_by_content, self._shared_store, indent=None)

    def _source(self, path: Path) -> _Source:
        if path not in self._sources:
            self._sources[path] = self._read_source(path)
        return self._sources[path]

    def _read_source(self, path: Path) -> _Source:
        content = str(file_digest(path))
        if path.suffix != ".py":
            return _Source(digest([path.name, content]), needs=[])
        syntax = _Syntax(*self._stored[content]) if content in self._stored else _parse(path)
        self._syntax_by_content[content] = syntax

        needs: set[Path] = set()
        for name in syntax.imports:
            needs.update(_files_loaded_by(name))
        if path == _RUNS_USER_CODE:
            needs.update(PACKAGE.rglob("*.py"))
        for resource in _resources(path.parent):
            if resource.name not in syntax.strings:
                continue
            if resource.is_dir():  # A folder of templates.
                needs.update(resource.glob("*.html"))
            else:
                needs.add(resource)
        return _Source(digest([path.name, syntax.digest]), needs=list(needs))


def _parse(path: Path) -> _Syntax:
    tree = ast.parse(path.read_bytes())
    strings = set()
    statements = list(tree.body)  # That leaves out imports under `if TYPE_CHECKING`, which never run.
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            statements.extend(inner for inner in ast.walk(node) if isinstance(inner, ast.Import | ast.ImportFrom))
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:]  # A new docstring must not rerun anything.
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and len(node.value) <= _LONGEST_FILE_NAME:
            strings.add(node.value)

    imports: list[str] = []
    for node in statements:
        if isinstance(node, ast.Import):
            imports.extend(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            imports.extend(f"{node.module}.{alias.name}" for alias in node.names)
    package_imports = [name for name in imports if name.startswith(PACKAGE.name)]
    return _Syntax(digest(ast.dump(tree)), imports=sorted(package_imports), strings=sorted(strings))


@cache
def _resources(folder: Path) -> list[Path]:
    return [path for path in folder.iterdir() if path.suffix != ".py"]


@cache
def _files_loaded_by(name: str) -> frozenset[Path]:
    """Importing a dotted name loads its module or package, and every package above it."""
    place = PACKAGE.joinpath(*name.split(".")[1:])
    candidates = (place / "__init__.py", place.with_name(f"{place.name}.py"))
    files = frozenset(path for path in candidates if path.is_file())
    parent, _, _ = name.rpartition(".")
    if parent:
        return files | _files_loaded_by(parent)
    return files
