"""Decorators for the loops that numba compiles."""

import hashlib
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

from paneldpd.core.threads import allowed_threads

# No assumptions about NaN or infinity: a diverging fit must be able to show itself.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}
_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
_DIGEST = hashlib.sha256(b"".join(source for source in _SOURCES if b"@helper" in source)).hexdigest()[:12]


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only compiled code calls. A real call would copy its tuples of arrays."""
    # Unlike njit, this builds no wrappers for Python, which would be a third of the time spent compiling.
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def announce_compilation(message: str) -> None:
    """Print `message` to standard error the first time that anything has to be compiled."""

    class Announcer(event.Listener):
        said = False

        def on_start(self, _: event.Event) -> None:
            if not self.said:
                self.said = True
                print(message, file=sys.stderr, flush=True)

        def on_end(self, _: event.Event) -> None:
            pass

    event.register("numba:compile", Announcer())


class kernel:
    """Compile a function that Python calls, and keep the machine code on disk."""

    def __init__(self, function: Callable[..., Any]) -> None:
        # numba's cache notices edits to the kernel's own file only, so name it after its helpers too.
        function.__qualname__ += f"_{_DIGEST}"
        self._name = function.__qualname__
        self._helper: subprocess.Popen[bytes] | None = None
        self._compiled = self._uncached = numba.njit(nogil=True, **_OPTIONS)(function)
        with suppress(RuntimeError):  # There is nowhere to write the cache.
            self._compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)

    def __call__(self, *arguments: Any) -> Any:
        if self._helper:
            self._helper.wait()
        try:
            return self._compiled(*arguments)
        except Exception:  # A kernel raises nothing itself. A damaged or full cache can raise anything, before it runs.
            with suppress(OSError):
                for path in self._stored():
                    path.unlink()
        try:
            return self._compiled(*arguments)
        except Exception:
            return self._uncached(*arguments)

    def compile_ahead(self, call: Callable[[], object]) -> None:
        """If it is not on disk yet, have another process `call` it, while this one compiles the rest."""
        idle = not (self._helper or self._compiled.signatures or self._compiled is self._uncached)
        if idle and allowed_threads() > 1 and not self._stored():
            command = [sys.executable, "-P", "-c", f"from {call.__module__} import {call.__name__} as call; call()"]
            with suppress(OSError):
                self._helper = subprocess.Popen(command, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)

    def _stored(self) -> list[Path]:
        folder = self._compiled.stats.cache_path
        return list(Path(folder).glob(f"*.{self._name}-*.nb[ic]")) if folder else []
