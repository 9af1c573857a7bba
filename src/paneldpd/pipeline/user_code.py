"""Python files that a configuration names, and the local modules that they import."""

import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from paneldpd.errors import InputError
from paneldpd.pipeline.fingerprints import file_digest, is_local, local_digests
from paneldpd.pipeline.receipts import Digests


class UserFile:
    """Its local modules are in `sys.modules` only while it runs, so that each file knows just which it imported."""

    def __init__(self, path: str) -> None:
        self.path = Path(path).absolute()
        self.sources: Digests = {os.path.relpath(path): file_digest(path)}
        # Not under its own name, which may be a library's.
        self._module = ModuleType(f"_user_{self.path.stem}")
        self._module.__file__ = str(self.path)
        self._local_modules = {self._module.__name__: self._module}
        try:
            with self._running():
                exec(compile(self.path.read_bytes(), self.path, "exec"), vars(self._module))
        except (Exception, SystemExit) as error:
            raise InputError(f"{path} cannot be loaded. {self.describe(error)}") from None

    def function(self, name: str) -> Callable[..., Any] | None:
        found = getattr(self._module, name, None)
        return self._running()(found) if callable(found) else None

    def describe(self, error: BaseException) -> str:
        """The error, and the last line of this file that it passed through."""
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(self.path)]
        place = f" ({self.path.name}, line {frames[-1].lineno})" if frames else ""
        return f"{type(error).__name__}: {error}{place}"

    @contextmanager
    def _running(self) -> Iterator[None]:
        folder = str(self.path.parent)
        sys.path.insert(0, folder)
        shadowed = {name: sys.modules[name] for name in self._local_modules if name in sys.modules}
        sys.modules.update(self._local_modules)
        loaded = len(sys.modules)
        try:
            yield
        finally:
            sys.path.remove(folder)
            if len(sys.modules) > loaded:
                self._adopt(list(sys.modules)[loaded:])
            for name in self._local_modules:
                sys.modules.pop(name, None)
            sys.modules.update(shadowed)

    def _adopt(self, names: list[str]) -> None:
        for name in names:
            module = sys.modules[name]
            file = getattr(module, "__file__", None)
            places = [file] if file else getattr(module, "__path__", [])  # A folder may be a package with no file.
            if any(map(is_local, places)):
                self._local_modules[name] = module
                self.sources |= local_digests([module])
